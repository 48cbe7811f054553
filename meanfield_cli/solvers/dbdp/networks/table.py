"""This module evaluates and averages cubic splines on evenly spaced knots, differentiably.

Such a spline, called a table, stands in for a network phi of one variable. The knots divide the
line into cells, and on each cell the spline is a cubic in the offset f, which runs from 0 to 1
across the cell. So its mean over a cloud depends only on the sums of 1, f, f^2 and f^3 over the
particles in each cell. A piecewise polynomial for each cloud is stored as [cloud, power, cell].
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.solvers.dbdp.networks.loops import add_powers


@lru_cache(maxsize=16)
def interpolation(knots: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return the linear map [power, cell, knot] from values at the knots to each cell's cubic.

    There are knots + 1 cells. The first and the last are unbounded, and continue the spline by its
    Taylor polynomial of degree two.
    """
    spline = CubicSpline(np.arange(knots), np.eye(knots))
    value, slope, curve = (spline([0, knots - 1], order) for order in range(3))
    zero = np.zeros(knots)
    left = [value[0] - slope[0] + curve[0] / 2, slope[0] - curve[0], curve[0] / 2, zero]
    right = [value[1], slope[1], curve[1] / 2, zero]
    cells = np.concatenate([np.array(left)[:, None], spline.c[::-1], np.array(right)[:, None]], 1)
    # The weights of distant knots are negligible, and subnormal numbers slow a CPU down.
    cells[np.abs(cells) < 1e-20] = 0
    return torch.as_tensor(cells, device=device, dtype=dtype)


def differentiate(polynomial: Tensor, dim: int = 1) -> Tensor:
    """Return the derivative of a polynomial whose coefficients, lowest first, run along `dim`."""
    powers = polynomial.unbind(dim)
    if len(powers) == 1:
        return torch.zeros_like(polynomial)
    return torch.stack([n * term for n, term in enumerate(powers) if n], dim)


def multiply(first: Tensor, second: Tensor) -> Tensor:
    """Return the product of polynomials whose coefficients run along the first dimension."""
    terms: list[Any] = [0] * (len(first) + len(second) - 1)
    for m, a in enumerate(first):
        for n, b in enumerate(second):
            terms[m + n] = terms[m + n] + a * b
    return torch.stack(terms)


class _Read(torch.autograd.Function):
    """This evaluates each cloud's piecewise polynomial at its particles, giving [cloud, N].

    It is the adjoint of `_Spread`, so each of the two serves in the other's backward pass.
    """

    @staticmethod
    def forward(ctx: Any, polynomial: Tensor, offset: Tensor, cell: Tensor) -> Tensor:
        ctx.save_for_backward(polynomial, offset, cell)
        *lower, top = polynomial.unbind(1)
        result = top.gather(1, cell)
        for term in reversed(lower):
            result = term.gather(1, cell).addcmul_(result, offset)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        polynomial, offset, cell = ctx.saved_tensors
        by_polynomial = by_offset = None
        if ctx.needs_input_grad[0]:
            by_polynomial = _Spread.apply(grad, offset, cell, *polynomial.shape[1:])
        if ctx.needs_input_grad[1]:
            by_offset = grad * _Read.apply(differentiate(polynomial), offset, cell)
        return by_polynomial, by_offset, None


class _Spread(torch.autograd.Function):
    """This sums weight times offset^n over each cell's particles, giving [cloud, power, cell]."""

    @staticmethod
    def forward(
        ctx: Any, weight: Tensor | None, offset: Tensor, cell: Tensor, powers: int, cells: int
    ) -> Tensor:
        ctx.save_for_backward(weight, offset, cell)
        sums = offset.new_zeros(len(offset), powers, cells)
        if is_compiled(offset):
            run_kernel(add_powers, offset[:0] if weight is None else weight, offset, cell, sums)
            return sums
        term = torch.ones_like(offset) if weight is None else weight.clone()
        for n in range(powers):
            sums[:, n].scatter_add_(1, cell, term.mul_(offset) if n else term)
        return sums

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weight, offset, cell = ctx.saved_tensors
        by_weight = by_offset = None
        if ctx.needs_input_grad[0]:
            by_weight = _Read.apply(grad, offset, cell)
        if ctx.needs_input_grad[1]:
            slope = _Read.apply(differentiate(grad), offset, cell)
            by_offset = slope if weight is None else weight * slope
        return by_weight, by_offset, None, None, None


class Located:
    """This holds the positions of particles u [cloud, N] among evenly spaced knots on [low, high].

    `position` is in units of cells, and is 1 at `low`, because cell 0 lies to the left of the first
    knot. `density` is its derivative in u. `cell` is the index of a particle's cell, and `offset`
    its position within it. `read` and `moments` can be differentiated in u to any order.
    """

    def __init__(self, u: Tensor, low: Tensor, high: Tensor, knots: int) -> None:
        self.cells = knots + 1
        self.density = (knots - 1) / (high - low)
        self.position = torch.addcmul(1 - low * self.density, u, self.density)

    @cached_property
    def cell(self) -> Tensor:
        return self.position.detach().long().clamp_(0, self.cells - 1)

    @cached_property
    def offset(self) -> Tensor:
        return self.position - self.cell

    def read(self, polynomial: Tensor) -> Tensor:
        """Evaluate polynomials [cloud, power, cell] at the particles, giving [cloud, N]."""
        return _Read.apply(polynomial, self.offset, self.cell)

    def moments(self, powers: int, weight: Tensor | None = None) -> Tensor:
        """Return the sums of weight times offset^n in each cell, divided by N, for n < `powers`.

        The result is [cloud, power * cell]. Its product with a piecewise polynomial's flattened
        coefficients is that polynomial's weighted mean over the cloud.
        """
        sums = _Spread.apply(weight, self.offset, self.cell, powers, self.cells)
        return sums.flatten(1) / self.offset.shape[1]
