"""This module differentiates a trained DeepSet in closed form, and lets autograd use the results.

A DeepSet is U(x) = head(s), where the vector s pools k functions of one particle over the cloud.
With J_i = ds/dx_i, the chain rule gives

    dU/dx_i       = J_i' D head,
    d2U/dx_i dx_j = [i = j] (d2s/dx_i2) . D head + J_i' (D2 head) J_j.

Autograd would take dozens of small operations for each of these. Third derivatives are seldom
needed, and are left to it. The weights are treated as constants.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, is_tracked, tracked
from meanfield_cli.solvers.backward.networks.frame import SMALLEST_PRICE

# Such a function computes the network's value with ordinary PyTorch operations.
Plain = Callable[[Tensor], Tensor]


class Pooled(Protocol):
    """The pooled functions s of clouds [batch, N, d]. `sums` [batch, k] holds their values."""

    sums: Tensor

    def slopes(self, mix: Tensor) -> Tensor:
        """Return [batch, N, d]: the gradient in x of mix . s, for weights `mix` [batch, k]."""

    def along(self, vector: Tensor) -> Tensor:
        """Return [batch, k]: the derivative of s along a `vector` [batch, N, d]."""

    def blocks(self, mix: Tensor, curvature: Tensor | None) -> Tensor:
        """Return [batch, N, d, d]: the diagonal blocks of the Hessian of mix . s.

        If the matrices C = `curvature` [batch, k, k] are given, J_i' C J_i is added to the i-th
        block, where J_i = ds/dx_i.
        """


class Head(Protocol):
    """The outer function of a DeepSet, evaluated at the pooled functions s [batch, k]."""

    @property
    def value(self) -> Tensor:
        """Its value, as [batch]."""

    @property
    def slope(self) -> Tensor:
        """Its gradient in s, as [batch, k]."""

    @property
    def curvature(self) -> Tensor:
        """Its Hessian in s, as [batch, k, k]."""

    def hessian_product(self, vector: Tensor) -> Tensor:
        """Return its Hessian times a `vector` [batch, k]."""


class Expansion:
    """The first and second derivatives in x of a DeepSet head(s(x)), at the clouds x.

    If `logarithmic`, then `pooled` is a function of log x and gives derivatives in log x. They are
    converted to derivatives in x with the factor `stretch` = 1 / x.
    """

    def __init__(self, x: Tensor, pooled: Pooled, head: Head, logarithmic: bool) -> None:
        self.pooled, self.head = pooled, head
        self.stretch = torch.where(x > SMALLEST_PRICE, 1 / x, 0.0) if logarithmic else None

    def _stretched(self, field: Tensor) -> Tensor:
        """Multiply a field [batch, N, d] by the derivative of the pooled coordinates in x."""
        return field if self.stretch is None else field * self.stretch

    def gradient(self, factors: Tensor | None = None) -> Tensor:
        """Return the gradient [batch, N, d], times any `factors` [batch] for the clouds."""
        mix = self.head.slope if factors is None else self.head.slope * factors[:, None]
        return self._stretched(self.pooled.slopes(mix))

    def _blocks(self, curvature: Tensor | None) -> Tensor:
        """Return the Hessian's diagonal blocks, given the head's Hessian, or None to omit it."""
        blocks, stretch = self.pooled.blocks(self.head.slope, curvature), self.stretch
        if stretch is None:
            return blocks
        squares = stretch[..., None] * stretch[..., None, :]
        return blocks * squares - torch.diag_embed(stretch * self.gradient())

    def diagonal(self) -> Tensor:
        """Return the diagonal blocks of the Hessian, as [batch, N, d, d]."""
        return self._blocks(self.head.curvature)

    @cached_property
    def own_curvature(self) -> Tensor:
        """The diagonal blocks [batch, N, d, d] without the term in the head's Hessian."""
        return self._blocks(None)

    def times(self, vector: Tensor) -> Tensor:
        """Return the whole Hessian times a `vector` [batch, N, d]."""
        moved = self.pooled.along(self._stretched(vector))
        through = self.pooled.slopes(self.head.hessian_product(moved))
        if vector.shape[-1] == 1:
            return self._stretched(through).addcmul_(self.own_curvature[..., 0], vector)
        return self._stretched(through) + (self.own_curvature * vector[..., None, :]).sum(-1)


class _Value(torch.autograd.Function):
    """The DeepSet's value as an autograd operation, whose backward pass is in closed form."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, expansion: Expansion, plain: Plain) -> Tensor:
        ctx.save_for_backward(x)
        ctx.expansion, ctx.plain = expansion, plain
        return expansion.head.value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return gradient_of(ctx.saved_tensors[0], ctx.expansion, ctx.plain, grad), None, None


class _Gradient(torch.autograd.Function):
    """The DeepSet's gradient, times `factors` [batch], as an autograd operation.

    Its backward pass is a Hessian-vector product in closed form. If that product must itself be
    differentiable, autograd computes it from `plain`.
    """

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
    """Return the value [batch] of the `expansion` at x, differentiable in x if x is tracked.

    `plain` is the same function of clouds in ordinary PyTorch operations. It is called only for
    third derivatives.
    """
    return _Value.apply(x, expansion, plain) if is_tracked(x) else expansion.head.value


def gradient_of(
    x: Tensor, expansion: Expansion, plain: Plain, factors: Tensor | None = None
) -> Tensor:
    """Return the gradient [batch, N, d] of the `expansion`, differentiable if x is tracked.

    Each cloud's gradient is multiplied by its entry of `factors`, if those are given. `plain` is as
    in `value_of`.
    """
    if is_tracked(x):
        return _Gradient.apply(x, factors, expansion, plain)
    return expansion.gradient(factors)
