"""This module evaluates cubic B-splines on uniform grids in one or two coordinates.

Positions are measured in cells, so an axis runs from 0 to `cells` and carries cells + 3 splines.
Only four of them are nonzero in any cell. Outside the grid they continue linearly. A grid in two
coordinates carries the products of the splines of its two axes.

The two main operations are adjoint to each other. `_Read` evaluates a spline function at the
particles, and `_Spread` sums each B-spline over the particles. The backward pass of each is written
with these same operations, so both can be differentiated to any order.
"""

import math
from functools import cache, cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.bsplines import kernels
from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.core.transfers import constant

# An order says how many times to differentiate along each axis.
Order = tuple[int, ...]

# At the offset f within a cell, the j-th nonzero spline is a cubic in f. Row j holds six times its
# coefficients of 1, f, f^2 and f^3.
_CUBICS = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


class _Axis:
    """This locates particles [batch, N] on one axis, for the PyTorch version of the operations.

    `cell` is the index of the nearest cell, `offset` is the position within it from 0 to 1, and
    `beyond` is the signed distance outside the grid.
    """

    def __init__(self, position: Tensor, cells: int) -> None:
        inside = position.nan_to_num(0.0).clamp(0, cells)
        cell = inside.floor().clamp_max(cells - 1)
        self.cell, self.offset, self.beyond = cell.long(), inside - cell, position - inside
        self.cached: dict[int, Tensor] = {}

    def weights(self, order: int) -> Tensor:
        """Return that derivative of the four splines of each particle's cell, as [4, batch, N]."""
        if order not in self.cached:
            f, beyond = self.offset, self.beyond
            powers = f.new_zeros(4, *f.shape)
            if order == 0:
                # Beyond the grid f^n continues along its tangent.
                powers[0] = 1
                torch.add(f, beyond, out=powers[1])
                torch.mul(f, f.add(beyond, alpha=2), out=powers[2])
                torch.mul(f * f, f.add(beyond, alpha=3), out=powers[3])
            elif order == 1:
                powers[1], powers[2], powers[3] = 1, 2 * f, 3 * f * f
            elif order <= 3:
                inside = (beyond == 0).to(f.dtype)
                powers[order] = (2 if order == 2 else 6) * inside
                if order == 2:
                    powers[3] = 6 * f * inside
            self.cached[order] = (constant(_CUBICS, f) / 6 @ powers.flatten(1)).view_as(powers)
        return self.cached[order]


@cache
def _terms(count: int, width: int, cells: int, orders: tuple[Order, ...]) -> np.ndarray:
    """Return a table with a row for each derivative and each grid on which it can be nonzero.

    There is a grid for each choice of `width` axes out of `count`. A derivative along any other
    axis vanishes on that grid. The six columns are the index into `orders`, the index of the grid's
    first spline, its first axis, the order along that axis, its last axis, and the order along that
    one.
    """
    rows = [
        (n, g * (cells + 3) ** width, axes[0], order[axes[0]], axes[-1], order[axes[-1]])
        for n, order in enumerate(orders)
        for g, axes in enumerate(combinations(range(count), width))
        if sum(order[axis] for axis in axes) == sum(order)
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 6)


class Stencil:
    """This evaluates a B-spline basis at the particles `position` [batch, N, axes].

    There is one grid for each choice of `width` axes, where `width` is 1 or 2. By default a single
    grid spans all the axes. The basis holds the splines of all the grids, `size` in total.
    Positions and derivatives are in units of cells.
    """

    def __init__(self, position: Tensor, cells: int, width: int | None = None) -> None:
        self.position, self.cells, self.count = position, cells, position.shape[-1]
        self.width = width or self.count
        self.size = math.comb(self.count, self.width) * (cells + 3) ** self.width
        self.cached: dict[tuple[int, ...], Tensor] = {}

    def terms(self, *orders: Order) -> np.ndarray:
        """Return the table of the grids that contribute to these derivatives (see `_terms`)."""
        return _terms(self.count, self.width, self.cells, orders)

    @cached_property
    def axes(self) -> list[_Axis]:
        """Return the location of the particles along each axis, detached from the graph."""
        return [_Axis(column, self.cells) for column in self.position.detach().unbind(-1)]

    def nonzero_splines(self, order: Order) -> tuple[Tensor, Tensor]:
        """Return the indices of the splines that are nonzero at each particle, and their values.

        The values are those of the derivative `order`. Both results are [splines, batch, N].
        """
        columns, weights = [], []
        for _, start, first, along, last, across in self.terms(order).tolist():
            orders = {first: along, last: across}
            rows = (self.axes[axis].weights(n) for axis, n in orders.items())
            weights.append(reduce(lambda a, b: (a[:, None] * b).flatten(0, 1), rows))
            columns.append(self._columns(start, *orders))
        if len(columns) == 1:
            return columns[0], weights[0]
        none = self.position.new_zeros(0, *self.position.shape[:2])
        return torch.cat([none.long(), *columns]), torch.cat([none, *weights])

    def _columns(self, start: int, *axes: int) -> Tensor:
        """Return the indices [4 or 16, batch, N] of each particle's nonzero splines on one grid.

        The grid spans those `axes`, and its first spline has the index `start`.
        """
        if axes not in self.cached:
            four = torch.arange(4, device=self.position.device)[:, None, None]
            rows = (self.axes[axis].cell + four for axis in axes)
            own = reduce(lambda a, b: (a[:, None] * (self.cells + 3) + b).flatten(0, 1), rows)
            self.cached[axes] = start + own if start else own
        return self.cached[axes]

    def entries(self, order: Order) -> tuple[Tensor, Tensor]:
        """Return the sparse design matrix of the derivative `order`, with a row for each particle.

        The results are the column indices and the values of the nonzero entries,
        [batch * N, splines] each.
        """
        if not is_compiled(self.position):
            columns, weights = self.nonzero_splines(order)
            return columns.flatten(1).T.contiguous(), weights.flatten(1).T.contiguous()
        points, terms = self.position.flatten(0, 1), self.terms(order)
        weights = points.new_empty(len(points), len(terms) * 4**self.width)
        columns = torch.empty_like(weights, dtype=torch.long)
        run_kernel(kernels.list_entries, points, self.cells, terms, columns, weights)
        return columns, weights

    def sums(self) -> Tensor:
        """Return the sum of each B-spline over each cloud's particles, as [batch, size]."""
        return _Spread.apply(None, self.position, self, ((0,) * self.count,))

    def read(self, tables: Tensor, orders: tuple[Order, ...]) -> Tensor:
        """Return derivatives [batch, N, orders] of each cloud's spline at its particles.

        The function of the cloud b is sum_j tables[b, j] B_j, where `tables` is [batch, size].
        """
        return _Read.apply(tables, self.position, self, orders)


def _position_gradient(
    stencil: Stencil, tables: Tensor, orders: tuple[Order, ...], by: Any
) -> Tensor:
    """Return the gradient [batch, N, axes] of sum(by * read(tables, orders)) in the positions.

    `by` is [batch, N, orders]. None stands for ones, and requires that there is only one order.
    """
    count = stencil.count
    higher = tuple(
        tuple(n + (axis == moved) for axis, n in enumerate(order))
        for order in orders
        for moved in range(count)
    )
    slopes = stencil.read(tables, higher)
    if by is None:
        return slopes
    parts = zip(by.split(1, -1), slopes.split(count, -1), strict=True)
    return reduce(torch.add, (factor * part for factor, part in parts))


class _Read(torch.autograd.Function):
    """This is the autograd function behind `Stencil.read`.

    `position` repeats `stencil.position`, because autograd tracks only the tensors among the
    arguments.
    """

    @staticmethod
    def forward(
        ctx: Any, tables: Tensor, position: Tensor, stencil: Stencil, orders: tuple[Order, ...]
    ) -> Tensor:
        ctx.save_for_backward(tables)
        ctx.stencil, ctx.orders = stencil, orders
        if is_compiled(position):
            out = position.new_zeros(*position.shape[:2], len(orders))
            run_kernel(kernels.read, tables, position, stencil.cells, stencil.terms(*orders), out)
            return out
        reads = [
            (tables.expand(len(columns), -1, -1).gather(2, columns) * weights).sum(0)
            for columns, weights in map(stencil.nonzero_splines, orders)
        ]
        return torch.stack(reads, -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (tables,), stencil = ctx.saved_tensors, ctx.stencil
        by_tables = by_position = None
        if ctx.needs_input_grad[0]:
            by_tables = _Spread.apply(grad, stencil.position, stencil, ctx.orders)
        if ctx.needs_input_grad[1]:
            by_position = _position_gradient(stencil, tables, ctx.orders, grad)
        return by_tables, by_position, None, None


class _Spread(torch.autograd.Function):
    """This autograd function is the adjoint of `_Read` in its tables.

    It returns, as [batch, size], the sum over particles i and orders n of factors[b, i, n] times
    that derivative of B_j at the particle. `factors` of None stand for ones.
    """

    @staticmethod
    def forward(
        ctx: Any,
        factors: Tensor | None,
        position: Tensor,
        stencil: Stencil,
        orders: tuple[Order, ...],
    ) -> Tensor:
        ctx.save_for_backward(factors)
        ctx.stencil, ctx.orders = stencil, orders
        sums = position.new_zeros(len(position), stencil.size)
        if is_compiled(position):
            factors = position[:0] if factors is None else factors
            run_kernel(
                kernels.spread, factors, position, stencil.cells, stencil.terms(*orders), sums
            )
            return sums
        for n, order in enumerate(orders):
            columns, weights = stencil.nonzero_splines(order)
            terms = weights if factors is None else weights * factors[..., n]
            sums.scatter_add_(1, *(part.transpose(0, 1).flatten(1) for part in (columns, terms)))
        return sums

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (factors,), stencil = ctx.saved_tensors, ctx.stencil
        by_factors = by_position = None
        if ctx.needs_input_grad[0]:
            by_factors = stencil.read(grad, ctx.orders)
        if ctx.needs_input_grad[1]:
            by_position = _position_gradient(stencil, grad, ctx.orders, factors)
        return by_factors, by_position, None, None
