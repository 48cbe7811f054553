"""This module evaluates the head of a `SplineSet` together with its derivatives.

A `SplineSet` first averages 1 + m spline functions over the particles of each cloud, which gives
`sums` [batch, 1 + m]. The head is the outer function, which maps those sums to the value:

    U = level + sums[0] + sum_j g_j(s) (1, q) . weights_j
        + sum_k heights_k sigmoid(steepness_k q . ridge - rises_k)

Here `level` is a constant, the moments q are the other m sums less their `origin`, and the features
are s = q @ `directions`. The gates g_j are 1, the rescaled features, and Gaussian bumps in s around
the `centres`. In the sum over j, q saturates outside the range `seen`, and s outside the range
`limits`. `network.py` explains the purpose of each term.

Autograd takes about sixty operations for the value and the gradient, so on a CPU one compiled loop
computes both.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from numba import njit
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.calculus import derivative, tracked, value_and_gradient
from meanfield_cli.core.compiled import FAST, kernel, run_kernel
from meanfield_cli.core.exponentials import exp, sigmoid, tanh

# The compiled loops take this many clouds together, along the last axis of every array, so that
# they are vectorised.
BLOCK = 64
# This is the step of the central differences, as a share of the range of the moments q. It leaves
# about nine correct digits in a second derivative.
DIFFERENCE_STEP = 1e-6


@njit(fastmath=FAST, error_model="numpy")
def _level(values: Array, limits: Array, rates: Array) -> None:
    """Saturate `values` [k, BLOCK] in place, and write the derivative of that map into `rates`.

    This is the compiled form of `network.levelled`. A value within its `limits` [2, k] is
    unchanged, and any excess beyond them passes through a tanh.
    """
    for j in range(limits.shape[1]):
        low, high = limits[0, j], limits[1, j]
        room = (high - low) / 4
        for c in range(BLOCK):
            inside = low if values[j, c] < low else high if values[j, c] > high else values[j, c]
            beyond = tanh((values[j, c] - inside) * (1 / room))
            values[j, c], rates[j, c] = inside + room * beyond, 1 - beyond * beyond


@njit(fastmath=FAST)
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Write the matrix product of `left` [i, j] and `right` [j, BLOCK] into `out`."""
    for i in range(left.shape[0]):
        for c in range(BLOCK):
            out[i, c] = 0.0
        for j in range(left.shape[1]):
            factor = left[i, j]
            for c in range(BLOCK):
                out[i, c] += factor * right[j, c]


@kernel("f2 f1 f2 f2 f2 f2 f2 f1 f1 f1 f1 f2 f1", fastmath=FAST, error_model="numpy")
def _head(
    sums: Array,
    origin: Array,
    seen: Array,
    directions: Array,
    limits: Array,
    centres: Array,
    weights: Array,
    ridge: Array,
    steepness: Array,
    rises: Array,
    heights: Array,
    slopes: Array,
    values: Array,
) -> None:
    """Write the head's value into `values` [batch], and its gradient into `slopes` [batch, 1 + m].

    The gradient is skipped if `slopes` is empty. The parameters are those of the formula in the
    module's docstring, except that `origin` [1 + m] has -`level` as an additional first entry. The
    locals `by_q`, `by_s`, `by_g` and `by_along` are derivatives of the value with respect to q, s,
    the gates g and `along` = q . ridge.
    """
    (m, r), gates = directions.shape, len(weights)
    row, mixed = np.ones((1 + m, BLOCK)), np.empty((1 + m, BLOCK))
    q, q_rates, by_q = row[1:], np.empty((m, BLOCK)), np.empty((m, BLOCK))
    s, s_rates, by_s = np.empty((r, BLOCK)), np.empty((r, BLOCK)), np.empty((r, BLOCK))
    g, by_g = np.ones((gates, BLOCK)), np.empty((gates, BLOCK))
    total, along, by_along = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, len(sums), BLOCK):
        count = min(BLOCK, len(sums) - start)
        for c in range(BLOCK):
            total[c] = along[c] = by_along[c] = 0.0
        for c in range(count):
            total[c] = sums[start + c, 0] - origin[0]
            for j in range(m):
                q[j, c] = sums[start + c, 1 + j] - origin[1 + j]
        for j in range(m if len(rises) else 0):
            for c in range(BLOCK):
                along[c] += ridge[j] * q[j, c]
        for k in range(len(rises)):
            steep, rise, height = steepness[k], rises[k], heights[k]
            for c in range(BLOCK):
                ramp = sigmoid(along[c] * steep - rise)
                total[c] += height * ramp
                by_along[c] += height * steep * ramp * (1 - ramp)
        _level(q, seen, q_rates)
        _multiply(directions.T, q, s)
        _level(s, limits, s_rates)
        _multiply(weights, row, by_g)
        for a in range(r):
            unit = 2 / (limits[1, a] - limits[0, a])
            for c in range(BLOCK):
                g[1 + a, c], by_s[a, c] = unit * s[a, c], unit * by_g[1 + a, c]
        for b in range(len(centres)):
            j = 1 + r + b
            for c in range(BLOCK):
                g[j, c] = 0.0
            for a in range(r):
                for c in range(BLOCK):
                    g[j, c] += (s[a, c] - centres[b, a]) ** 2
            for c in range(BLOCK):
                g[j, c] = exp(-0.5 * g[j, c])
            for a in range(r if len(slopes) else 0):
                for c in range(BLOCK):
                    by_s[a, c] += by_g[j, c] * g[j, c] * (centres[b, a] - s[a, c])
        for j in range(gates):
            for c in range(BLOCK):
                total[c] += g[j, c] * by_g[j, c]
        for c in range(count):
            values[start + c] = total[c]
        if not len(slopes):
            continue
        for a in range(r):
            for c in range(BLOCK):
                by_s[a, c] *= s_rates[a, c]
        _multiply(directions, by_s, by_q)
        _multiply(weights.T, g, mixed)
        for c in range(count):
            slopes[start + c, 0] = 1.0
            for j in range(m):
                gated = (mixed[1 + j, c] + by_q[j, c]) * q_rates[j, c]
                slopes[start + c, 1 + j] = gated + by_along[c] * ridge[j]


class CompiledHead:
    """This is the head at `sums`, computed by the compiled loop.

    `parts` are the network's parameters, in the order of the arguments of `_head`. With
    `with_slope`, the value and the gradient are computed at once in one loop. Otherwise each is
    computed when it is first read.
    """

    def __init__(self, sums: Tensor, parts: Sequence[Array], with_slope: bool) -> None:
        self.sums, self.parts = sums, parts
        if with_slope:
            self.value, self.slope = self._read(sums, True)

    def _read(self, sums: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
        """Return the values at `sums`, and the gradients, which are empty without `with_slopes`."""
        slopes = sums.new_empty(len(sums) if with_slopes else 0, sums.shape[1])
        values = sums.new_empty(len(sums))
        run_kernel(_head, sums, *self.parts, slopes, values)
        return values, slopes

    @cached_property
    def value(self) -> Tensor:
        return self._read(self.sums, False)[0]

    @cached_property
    def slope(self) -> Tensor:
        """Return the gradient in the sums, [batch, 1 + m]."""
        return self._read(self.sums, True)[1]

    @cached_property
    def curvature(self) -> Tensor:
        """Return the Hessian in the sums, [batch, 1 + m, 1 + m]."""
        size = self.sums.shape[1]
        return self._differences(torch.eye(size, device=self.sums.device)[None])

    def hessian_product(self, vector: Tensor) -> Tensor:
        """Return the Hessian times `vector` [batch, 1 + m]."""
        return self._differences(vector[:, None])[:, 0]

    def _differences(self, vectors: Tensor) -> Tensor:
        """Return the Hessian times each of `vectors` [batch, j, 1 + m], in the same shape.

        The products are central differences of the gradient. Each vector is scaled so that no
        moment moves by more than `DIFFERENCE_STEP` times its range `seen`, which is `parts[1]`.
        """
        low, high = torch.from_numpy(self.parts[1]).double()
        lengths = (vectors[..., 1:].abs() / (high - low)).amax(2, keepdim=True) / DIFFERENCE_STEP
        # The head is linear in the first sum, so a vector along that sum alone needs no move.
        moves = (vectors / lengths).nan_to_num(0.0, 0.0, 0.0)
        points = self.sums[:, None] + torch.stack([moves, -moves])
        above, below = self._read(points.flatten(0, 2), True)[1].view_as(points)
        return ((above - below) * (lengths / 2)).to(self.sums.dtype)


class PlainHead:
    """This is the head `function` at `sums`, with its derivatives computed by autograd."""

    def __init__(self, sums: Tensor, function: Callable[[Tensor], Tensor]) -> None:
        self.sums, self.function = sums, function
        self.value, self.slope = value_and_gradient(function, sums)

    @cached_property
    @torch.enable_grad()
    def curvature(self) -> Tensor:
        """Return the Hessian in the sums, [batch, 1 + m, 1 + m]."""
        copies = tracked(self.sums[:, None].expand(-1, self.sums.shape[1], -1))
        first = derivative(self.function(copies), copies)
        return derivative(first.diagonal(dim1=1, dim2=2), copies, graph=False)

    def hessian_product(self, vector: Tensor) -> Tensor:
        """Return the Hessian times `vector` [batch, 1 + m]."""
        return (self.curvature * vector[:, None]).sum(-1)
