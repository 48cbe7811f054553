"""This module evaluates cubic B-splines on uniform grids in one or two coordinates.

Positions are measured in cells, so an axis runs from 0 to `cells` and carries cells + 3 splines.
Only four of them are nonzero in any cell. Outside the grid they continue linearly. A grid in two
coordinates carries the products of the splines of its two axes.

The two main operations are adjoint to each other. `_Read` evaluates a spline function at the
particles, and `_Spread` sums each B-spline over the particles. The backward pass of each is written
with these same operations, so both can be differentiated to any order.
"""

from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.bsplines import kernels
from meanfield_cli.core.bsplines.arrays import ArraySplines
from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.core.transfers import constant, indices

# An order says how many times to differentiate along each axis.
Order = tuple[int, ...]
# A group lists the axes that one grid spans. All the groups of a stencil have the same length.
Groups = tuple[tuple[int, ...], ...]


@cache
def _terms(groups: Groups, cells: int, orders: tuple[Order, ...]) -> np.ndarray:
    """Return a table with a row for each derivative and each grid on which it can be nonzero.

    There is a grid for each of the `groups` of axes. A derivative along any other
    axis vanishes on that grid. The six columns are the index into `orders`, the index of the grid's
    first spline, its first axis, the order along that axis, its last axis, and the order along that
    one.
    """
    rows = [
        (n, g * (cells + 3) ** len(axes), axes[0], order[axes[0]], axes[-1], order[axes[-1]])
        for n, order in enumerate(orders)
        for g, axes in enumerate(groups)
        if sum(order[axis] for axis in axes) == sum(order)
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 6)


class Stencil:
    """This evaluates a B-spline basis at the particles `position` [batch, N, axes].

    There is one grid for each of the `groups`, which have `width` axes each, 1 or 2. By default a
    single grid spans all the axes. The basis holds the splines of all the grids, `size` in total.
    Positions and derivatives are in units of cells.
    """

    def __init__(self, position: Tensor, cells: int, groups: Groups = ()) -> None:
        self.position, self.cells, self.count = position, cells, position.shape[-1]
        self.groups = groups or (tuple(range(self.count)),)
        self.width = len(self.groups[0])
        self.size = len(self.groups) * (cells + 3) ** self.width

    def terms(self, *orders: Order) -> np.ndarray:
        """Return the table of the grids that contribute to these derivatives (see `_terms`)."""
        return _terms(self.groups, self.cells, orders)

    @cached_property
    def arrays(self) -> ArraySplines:
        """This evaluates the splines on a device that has no compiled loops."""
        return ArraySplines(self.position, self.cells, self.width)

    def entries(self, order: Order) -> tuple[Tensor, Tensor]:
        """Return the sparse design matrix of the derivative `order`, with a row for each particle.

        The results are the column indices and the values of the nonzero entries,
        [batch * N, splines] each.
        """
        if not is_compiled(self.position):
            columns, weights = self.arrays.nonzero_splines(self.terms(order))
            return columns.flatten(2).flatten(0, 1), weights.flatten(2).flatten(0, 1).clone()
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
        terms = stencil.terms(*orders)
        columns, weights = stencil.arrays.nonzero_splines(terms)
        reads = tables.gather(1, columns.flatten(1)).view_as(weights).mul_(weights).sum(-1)
        if terms[:, 0].tolist() == list(range(len(orders))):
            return reads
        # A derivative is the sum of its terms on the grids, of which there may be none.
        return reads @ constant(terms[:, :1] == np.arange(len(orders)), reads)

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
        terms = stencil.terms(*orders)
        columns, weights = stencil.arrays.nonzero_splines(terms)
        if factors is not None:
            weights = weights * factors.index_select(2, indices(terms[:, 0], factors))[..., None]
        return sums.scatter_add_(1, columns.flatten(1), weights.flatten(1))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (factors,), stencil = ctx.saved_tensors, ctx.stencil
        by_factors = by_position = None
        if ctx.needs_input_grad[0]:
            by_factors = stencil.read(grad, ctx.orders)
        if ctx.needs_input_grad[1]:
            by_position = _position_gradient(stencil, grad, ctx.orders, factors)
        return by_factors, by_position, None, None
