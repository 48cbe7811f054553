"""This module pools a trained phi and its derivatives on an accelerator, for `frozen.py`.

The compiled loops of a CPU are replaced by a few operations on arrays with an entry for each
particle and feature. Launching an operation takes an accelerator longer than running it, so their
number matters more than their size. Both classes implement the protocol `Pooled`, for the means
s_k = mean_i phi_k(x_i) over clouds x [batch, N, d].
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.solvers.dbdp.networks.perceptron import SLOPES


class _DenseMeans:
    """A subclass sets `sums` [batch, k], and defines `jacobian` and `own_blocks`."""

    sums: Tensor

    @cached_property
    def jacobian(self) -> Tensor:
        """This is the derivative of s in each particle, [batch, N, d, k]."""
        raise NotImplementedError

    def own_blocks(self, mix: Tensor) -> Tensor:
        """Return the Hessian of mix . s in each particle, as [batch, N, d, d]."""
        raise NotImplementedError

    def slopes(self, mix: Tensor) -> Tensor:
        """Return the gradient of mix . s in the particles, as [batch, N, d]."""
        return (self.jacobian * mix[:, None, None]).sum(-1)

    def along(self, vector: Tensor) -> Tensor:
        """Return the derivative of s along a vector [batch, N, d], as [batch, k]."""
        return (self.jacobian * vector[..., None]).sum((1, 2))

    def blocks(self, mix: Tensor, curvature: Tensor | None) -> Tensor:
        """Return D2(mix . s) + Ds' `curvature` Ds in each particle, as [batch, N, d, d]."""
        if curvature is None:
            return self.own_blocks(mix)
        jacobian = self.jacobian
        mixed = (jacobian.flatten(1, 2) @ curvature).view_as(jacobian)
        return self.own_blocks(mix) + (mixed[..., None, :] * jacobian[:, :, None]).sum(-1)


class DenseTable(_DenseMeans):
    """This pools a tabulated phi, for d = 1.

    A particle's position in units of cells is `scale` x + `shift`. `polynomials[n]` holds the
    coefficients [cell, power, k] of the n-th derivative of phi in x, for n = 0, 1 and 2.
    """

    def __init__(
        self, polynomials: Sequence[Tensor], scale: Tensor, shift: Tensor, x: Tensor
    ) -> None:
        position = torch.addcmul(shift, x, scale)
        self.polynomials, self.N = polynomials, x.shape[1]
        self.cell = position.long().clamp_(0, len(polynomials[0]) - 1)
        self.offset = (position - self.cell)[..., None]
        self.sums = self._derivative(0).mean((1, 2))

    def _derivative(self, order: int) -> Tensor:
        """Return that derivative of phi at each particle, [batch, N, 1, k], by Horner's rule."""
        *lower, result = self.polynomials[order][self.cell].unbind(-2)
        for term in reversed(lower):
            result = term.addcmul(result, self.offset)
        return result

    @cached_property
    def jacobian(self) -> Tensor:
        return self._derivative(1).div_(self.N)

    def own_blocks(self, mix: Tensor) -> Tensor:
        return (self._derivative(2) * (mix / self.N)[:, None, None]).sum(-1, keepdim=True)


class DenseRidges(_DenseMeans):
    """This pools phi(x_i) = silu(x_i weight + bias) @ last, in any dimension d."""

    def __init__(self, weight: Tensor, bias: Tensor, last: Tensor, x: Tensor) -> None:
        self.weight, self.last = weight, last / x.shape[1]
        self.inner = functional.linear(x, weight.T, bias)
        self.sums = functional.silu(self.inner).sum(1) @ self.last

    @cached_property
    def jacobian(self) -> Tensor:
        rows = (self.weight.T[..., None] * self.last[:, None]).flatten(1)
        return (SLOPES["silu"](self.inner, 1) @ rows).unflatten(-1, (len(self.weight), -1))

    def own_blocks(self, mix: Tensor) -> Tensor:
        pairs = (self.weight[:, None] * self.weight).flatten(0, 1)
        units = SLOPES["silu"](self.inner, 2).mul_((mix @ self.last.T)[:, None])
        return (units @ pairs.T).unflatten(-1, (len(self.weight), -1))
