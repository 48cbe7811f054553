"""A frozen network's derivatives in closed form, behind autograd's interface.

Autograd would take dozens of small operations for each of them. Third derivatives are seldom
needed, and are left to it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, is_tracked, tracked
from meanfield_cli.solvers.backward.networks.frame import SMALLEST_PRICE

Plain = Callable[[Tensor], Tensor]


class Pooled(Protocol):
    """Functions phi_k of one particle, at clouds [batch, N, d]. `sums` [batch, k] pools them."""

    sums: Tensor

    def slopes(self, mix: Tensor) -> Tensor:
        """[batch, N, d]: the gradient of each cloud's mixture of the functions."""

    def along(self, vector: Tensor) -> Tensor:
        """[batch, k]: the derivative of `sums` along a vector [batch, N, d]."""

    def blocks(self, mix: Tensor, bend: Tensor | None) -> Tensor:
        """[batch, N, d, d]: that mixture's Hessian, plus Dphi' bend Dphi."""


class Head(Protocol):
    """A function of the pooled sums, with its gradient and its Hessian there."""

    @property
    def value(self) -> Tensor: ...

    @property
    def slope(self) -> Tensor: ...

    @property
    def bend(self) -> Tensor: ...

    def bent(self, vector: Tensor) -> Tensor:
        """The Hessian times a vector [batch, k]."""


class Expansion:
    """head(sums) at clouds x. If `logarithmic`, the pooled functions are those of log x."""

    def __init__(self, x: Tensor, pooled: Pooled, head: Head, logarithmic: bool) -> None:
        self.pooled, self.head = pooled, head
        self.stretch = torch.where(x > SMALLEST_PRICE, 1 / x, 0.0) if logarithmic else None

    def _stretched(self, field: Tensor) -> Tensor:
        return field if self.stretch is None else field * self.stretch

    def gradient(self, factors: Tensor | None = None) -> Tensor:
        """Times a factor for each cloud."""
        mix = self.head.slope if factors is None else self.head.slope * factors[:, None]
        return self._stretched(self.pooled.slopes(mix))

    def _blocks(self, bend: Tensor | None) -> Tensor:
        blocks, stretch = self.pooled.blocks(self.head.slope, bend), self.stretch
        if stretch is None:
            return blocks
        squares = stretch[..., None] * stretch[..., None, :]
        return blocks * squares - torch.diag_embed(stretch * self.gradient())

    def diagonal(self) -> Tensor:
        return self._blocks(self.head.bend)

    @cached_property
    def own_curvature(self) -> Tensor:
        return self._blocks(None)

    def times(self, vector: Tensor) -> Tensor:
        moved = self.pooled.along(self._stretched(vector))
        through = self.pooled.slopes(self.head.bent(moved))
        if vector.shape[-1] == 1:
            return self._stretched(through).addcmul_(self.own_curvature[..., 0], vector)
        return self._stretched(through) + (self.own_curvature * vector[..., None, :]).sum(-1)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, expansion: Expansion, plain: Plain) -> Tensor:
        ctx.save_for_backward(x)
        ctx.expansion, ctx.plain = expansion, plain
        return expansion.head.value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return gradient_of(ctx.saved_tensors[0], ctx.expansion, ctx.plain, grad), None, None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, factors: Tensor | None, expansion: Expansion, plain: Plain
    ) -> Tensor:
        ctx.save_for_backward(x, factors)
        ctx.expansion, ctx.plain = expansion, plain
        return expansion.gradient(factors)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor | None, ...]:
        x, factors = ctx.saved_tensors
        scaled = vector if factors is None else vector * factors[:, None, None]
        if torch.is_grad_enabled():
            x = tracked(x)
            gradient = derivative(ctx.plain(x), x)
            (by_x,) = torch.autograd.grad(gradient, x, scaled, create_graph=True)
        else:
            by_x = ctx.expansion.times(scaled)
            gradient = ctx.expansion.gradient() if ctx.needs_input_grad[1] else x
        by_factors = (gradient * vector).sum((1, 2)) if ctx.needs_input_grad[1] else None
        return by_x, by_factors, None, None


def value_of(x: Tensor, expansion: Expansion, plain: Plain) -> Tensor:
    """`plain` is the same function, made of PyTorch's own operations."""
    return _Value.apply(x, expansion, plain) if is_tracked(x) else expansion.head.value


def gradient_of(
    x: Tensor, expansion: Expansion, plain: Plain, factors: Tensor | None = None
) -> Tensor:
    if is_tracked(x):
        return _Gradient.apply(x, factors, expansion, plain)
    return expansion.gradient(factors)
