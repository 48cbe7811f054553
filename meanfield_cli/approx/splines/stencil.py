"""Cubic B-splines on an even grid in one or two coordinates, continued linearly outside it."""

from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.approx.splines import kernels
from meanfield_cli.core.compiled import is_compiled, run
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


class Stencil:
    """Particles [batch, N, axes], with positions in cells, and the splines alive at each."""

    def __init__(self, position: Tensor, cells: int) -> None:
        self.position, self.cells, self.count = position, cells, position.shape[-1]
        self.size = (cells + 3) ** self.count

    @cached_property
    def axes(self) -> list[_Axis]:
        return [_Axis(column, self.cells) for column in self.position.detach().unbind(-1)]

    @cached_property
    def columns(self) -> Tensor:
        """[4^axes, batch, N]: which splines are alive at each particle."""
        four = torch.arange(4, device=self.position.device)[:, None, None]
        rows = (axis.cell + four for axis in self.axes)
        return reduce(lambda a, b: (a[:, None] * (self.cells + 3) + b).flatten(0, 1), rows)

    def weights(self, order: Order) -> Tensor:
        """That derivative of those splines."""
        rows = (axis.weights(n) for axis, n in zip(self.axes, order, strict=True))
        return reduce(lambda a, b: (a[:, None] * b).flatten(0, 1), rows)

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
    return slopes if by is None else (by[..., None] * slopes.unflatten(-1, (-1, count))).sum(-2)


class _Read(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, tables: Tensor, position: Tensor, stencil: Stencil, orders: tuple[Order, ...]
    ) -> Tensor:
        ctx.save_for_backward(tables)
        ctx.stencil, ctx.orders = stencil, orders
        if is_compiled(position):
            out = position.new_empty(*position.shape[:2], len(orders))
            run(kernels.read, tables, position, stencil.cells, np.array(orders), out)
            return out
        alive = tables.expand(len(stencil.columns), -1, -1).gather(2, stencil.columns)
        return torch.stack([(alive * stencil.weights(order)).sum(0) for order in orders], -1)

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
            run(kernels.spread, factors, position, stencil.cells, np.array(orders), sums)
            return sums
        for n, order in enumerate(orders):
            terms = stencil.weights(order) * (1 if factors is None else factors[..., n])
            sums.scatter_add_(
                1, *(part.transpose(0, 1).flatten(1) for part in (stencil.columns, terms))
            )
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
