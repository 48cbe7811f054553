"""Cubic B-splines on even grids in one or two coordinates, continued linearly outside them."""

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

# How many times to differentiate along each axis.
Order = tuple[int, ...]

# Row j holds the coefficients of 1, f, f^2, f^3 of the j-th spline that is alive in a cell.
_CUBICS = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


class _Axis:
    """Particles [batch, N] on one axis. Positions are in cells."""

    def __init__(self, position: Tensor, cells: int) -> None:
        inside = position.nan_to_num(0.0).clamp(0, cells)
        cell = inside.floor().clamp_max(cells - 1)
        self.cell, self.offset, self.beyond = cell.long(), inside - cell, position - inside
        self.known: dict[int, Tensor] = {}

    def weights(self, order: int) -> Tensor:
        """[4, batch, N]: that derivative of the four splines alive at each particle."""
        if order not in self.known:
            f, beyond = self.offset, self.beyond
            powers = f.new_zeros(4, *f.shape)
            if order == 0:
                # Beyond the grid f^n goes on along its tangent.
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
            self.known[order] = (constant(_CUBICS, f) / 6 @ powers.flatten(1)).view_as(powers)
        return self.known[order]


@cache
def _terms(count: int, width: int, cells: int, orders: tuple[Order, ...]) -> np.ndarray:
    """A row for each order and each grid whose splines have that derivative: the order's number,
    the grid's first spline, and then its first and its last axis, each with the order along it.
    """
    rows = [
        (n, g * (cells + 3) ** width, axes[0], order[axes[0]], axes[-1], order[axes[-1]])
        for n, order in enumerate(orders)
        for g, axes in enumerate(combinations(range(count), width))
        if sum(order[axis] for axis in axes) == sum(order)
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 6)


class Stencil:
    """Particles [batch, N, axes], with positions in cells, and the splines alive at each.

    There is a grid for each choice of `width` axes, and by default one for all of them.
    """

    def __init__(self, position: Tensor, cells: int, width: int | None = None) -> None:
        self.position, self.cells, self.count = position, cells, position.shape[-1]
        self.width = width or self.count
        self.size = math.comb(self.count, self.width) * (cells + 3) ** self.width
        self.known: dict[tuple[int, ...], Tensor] = {}

    def terms(self, *orders: Order) -> np.ndarray:
        return _terms(self.count, self.width, self.cells, orders)

    @cached_property
    def axes(self) -> list[_Axis]:
        return [_Axis(column, self.cells) for column in self.position.detach().unbind(-1)]

    def alive(self, order: Order) -> tuple[Tensor, Tensor]:
        """[alive, batch, N] each: which splines are alive at a particle, and that derivative."""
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
        if axes not in self.known:
            four = torch.arange(4, device=self.position.device)[:, None, None]
            rows = (self.axes[axis].cell + four for axis in axes)
            own = reduce(lambda a, b: (a[:, None] * (self.cells + 3) + b).flatten(0, 1), rows)
            self.known[axes] = start + own if start else own
        return self.known[axes]

    def entries(self, order: Order) -> tuple[Tensor, Tensor]:
        """The same as a sparse matrix, [batch * N, alive] each."""
        if not is_compiled(self.position):
            columns, weights = self.alive(order)
            return columns.flatten(1).T.contiguous(), weights.flatten(1).T.contiguous()
        points, terms = self.position.flatten(0, 1), self.terms(order)
        weights = points.new_empty(len(points), len(terms) * 4**self.width)
        columns = torch.empty_like(weights, dtype=torch.long)
        run_kernel(kernels.list_entries, points, self.cells, terms, columns, weights)
        return columns, weights

    def sums(self) -> Tensor:
        """[batch, size]: each spline summed over each cloud. Differentiable to any order."""
        return _Spread.apply(None, self.position, self, ((0,) * self.count,))

    def read(self, tables: Tensor, orders: tuple[Order, ...]) -> Tensor:
        """[batch, N, orders]: derivatives of each cloud's spline, `tables` [batch, size]."""
        return _Read.apply(tables, self.position, self, orders)


def _chain(stencil: Stencil, tables: Tensor, orders: tuple[Order, ...], by: Any) -> Tensor:
    """The derivative in the positions of sum(by * read(tables, orders))."""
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
            for columns, weights in map(stencil.alive, orders)
        ]
        return torch.stack(reads, -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (tables,), stencil = ctx.saved_tensors, ctx.stencil
        by_tables = by_position = None
        if ctx.needs_input_grad[0]:
            by_tables = _Spread.apply(grad, stencil.position, stencil, ctx.orders)
        if ctx.needs_input_grad[1]:
            by_position = _chain(stencil, tables, ctx.orders, grad)
        return by_tables, by_position, None, None


class _Spread(torch.autograd.Function):
    """The adjoint of `_Read`."""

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
            columns, weights = stencil.alive(order)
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
            by_position = _chain(stencil, grad, ctx.orders, factors)
        return by_factors, by_position, None, None
