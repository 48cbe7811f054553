"""A `SplineSet`'s head and its gradient in one compiled loop, for a CPU.

Autograd takes about sixty operations for them. Higher derivatives are left to it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from meanfield_cli.core.calculus import derivative, is_tracked, tracked
from meanfield_cli.core.compiled import FAST, kernel, run
from meanfield_cli.core.exponentials import exp, sigmoid, tanh

Array = np.ndarray
Plain = Callable[[Tensor], Tensor]

# Clouds that are taken together, along the last axis of every array, so that loops are vectorised.
BLOCK = 64
# Of the range of q. It leaves a second derivative nine digits or so.
DIFFERENCE = 1e-6


@njit(fastmath=FAST, error_model="numpy")
def _level(values: Array, limits: Array, rates: Array) -> None:
    """`levelled`, in place, and its derivative."""
    for j in range(limits.shape[1]):
        low, high = limits[0, j], limits[1, j]
        room = (high - low) / 4
        for c in range(BLOCK):
            inside = low if values[j, c] < low else high if values[j, c] > high else values[j, c]
            beyond = tanh((values[j, c] - inside) * (1 / room))
            values[j, c], rates[j, c] = inside + room * beyond, 1 - beyond * beyond


@njit(fastmath=FAST)
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(left.shape[0]):
        for c in range(BLOCK):
            out[i, c] = 0.0
        for j in range(left.shape[1]):
            factor = left[i, j]
            for c in range(BLOCK):
                out[i, c] += factor * right[j, c]


@kernel(fastmath=FAST, error_model="numpy")
def _head(
    moments: Array,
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
    """Empty `slopes` are not computed. A name `by_x` is the derivative of the value in x."""
    (m, r), gates = directions.shape, len(weights)
    row, mixed = np.ones((1 + m, BLOCK)), np.empty((1 + m, BLOCK))
    q, q_rates, by_q = row[1:], np.empty((m, BLOCK)), np.empty((m, BLOCK))
    s, s_rates, by_s = np.empty((r, BLOCK)), np.empty((r, BLOCK)), np.empty((r, BLOCK))
    g, by_g = np.ones((gates, BLOCK)), np.empty((gates, BLOCK))
    total, along, by_along = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, len(moments), BLOCK):
        count = min(BLOCK, len(moments) - start)
        for c in range(BLOCK):
            total[c] = along[c] = by_along[c] = 0.0
        for c in range(count):
            for j in range(m):
                q[j, c] = moments[start + c, j]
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
            for j in range(m):
                gated = (mixed[1 + j, c] + by_q[j, c]) * q_rates[j, c]
                slopes[start + c, j] = gated + by_along[c] * ridge[j]


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, parts: Sequence[Tensor], plain: Plain) -> Tensor:
        ctx.save_for_backward(q)
        ctx.slopes, ctx.plain, values = q.new_empty(q.shape), plain, q.new_empty(len(q))
        run(_head, q, *parts, ctx.slopes, values)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (q,), slopes = ctx.saved_tensors, ctx.slopes
        if is_tracked(q):
            slopes = _Slope.apply(q, slopes, ctx.plain)
        return grad[:, None] * slopes, None, None


class _Slope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, slopes: Tensor, plain: Plain) -> Tensor:
        ctx.save_for_backward(q)
        ctx.plain, ctx.graph = plain, None
        return slopes.clone()

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor, None, None]:
        if ctx.graph is None:
            with torch.enable_grad():
                q = tracked(ctx.saved_tensors[0])
                ctx.graph = derivative(ctx.plain(q), q), q
        slopes, q = ctx.graph
        higher = torch.is_grad_enabled()
        (by_q,) = torch.autograd.grad(slopes, q, vector, retain_graph=True, create_graph=higher)
        return by_q, None, None


def compiled_head(q: Tensor, parts: Sequence[Tensor], plain: Plain) -> Tensor:
    """For q [batch, m], and the network's `parts` in the order of `_head`.

    `plain` is the same function, made of PyTorch's own operations.
    """
    if is_tracked(q):
        return _Value.apply(q, parts, plain)
    values = q.new_empty(len(q))
    run(_head, q, *parts, q[:0], values)
    return values


def compiled_bend(q: Tensor, parts: Sequence[Tensor]) -> Tensor:
    """[batch, m, m]: the head's Hessian, by central differences of its gradient."""
    parts = [part.double() for part in parts]
    (low, high), m = parts[0], q.shape[1]
    steps = DIFFERENCE * (high - low)
    points = (q.double()[:, None] + torch.cat([steps.diag(), -steps.diag()])).flatten(0, 1)
    slopes = points.new_empty(points.shape)
    run(_head, points, *parts, slopes, points.new_empty(len(points)))
    above, below = slopes.view(len(q), 2, m, m).unbind(1)
    return ((above - below) / (2 * steps[:, None])).to(q.dtype)
