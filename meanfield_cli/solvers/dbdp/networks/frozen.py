"""This module evaluates a trained DeepSet and its derivatives in closed form.

Once the weights are fixed, the frame, the whitening and the scales can be folded into phi and psi.
The network is then psi(s), where s_k = mean_i phi_k(x_i). The classes here implement the protocols
`Pooled` and `Head` of `backward.networks.expansion`, which combines their derivatives by the chain
rule. The pooled functions here are for a CPU, and their loops over the particles are in `loops.py`.
Those for an accelerator are in `dense.py`.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.solvers.backward.networks.expansion import Expansion, Pooled
from meanfield_cli.solvers.dbdp.networks import loops
from meanfield_cli.solvers.dbdp.networks.dense import DenseRidges, DenseTable
from meanfield_cli.solvers.dbdp.networks.encoder import LayeredEncoder
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron, Shallow
from meanfield_cli.solvers.dbdp.networks.table import differentiate


class FrozenTable:
    """This holds the means s [batch, k] of a tabulated phi over the clouds x [batch, N, 1].

    phi is given by `cubics` [k, cell, power], and a particle's position in units of cells is
    `scale` x + `shift`. The means are the attribute `sums`.
    """

    def __init__(self, cubics: Tensor, scale: float, shift: float, x: Tensor) -> None:
        self.x, self.table = x, (x[..., 0].contiguous().numpy(), cubics.numpy(), scale, shift)
        self.sums = self.along(x[:0])

    def _read(self, mix: Tensor, order: int) -> Tensor:
        """Return the derivative of mix . s in each particle, of order 1 or 2, as [batch, N]."""
        out = self.x.new_empty(self.x.shape[:2])
        run_kernel(loops.table_reads, *self.table, mix, order, out)
        return out

    def slopes(self, mix: Tensor) -> Tensor:
        """Return the gradient of mix . s in the particles, as [batch, N, 1]."""
        return self._read(mix, 1)[..., None]

    def along(self, vector: Tensor) -> Tensor:
        """Return the derivative of s along a vector [batch, N, 1], or s if the vector is empty."""
        out = self.x.new_zeros(len(self.x), len(self.table[1]))
        run_kernel(loops.table_means, *self.table, vector[..., 0], out)
        return out

    def blocks(self, mix: Tensor, curvature: Tensor | None) -> Tensor:
        """Return D2(mix . s) + Ds' `curvature` Ds in each particle, as [batch, N, 1, 1]."""
        out = self._read(mix, 2)
        if curvature is not None:
            run_kernel(loops.add_table_forms, *self.table, curvature, out)
        return out[..., None, None]


class FrozenRidges:
    """This holds the means s [batch, k] of a phi with one SiLU layer over the clouds x.

    Here phi(x_i) = silu(x_i weight + bias) @ last, in any dimension d. The means are the attribute
    `sums`.
    """

    def __init__(self, weight: Tensor, bias: Tensor, last: Tensor, x: Tensor) -> None:
        self.x, self.weight, self.bias, self.last = x, weight, bias, last / x.shape[1]
        rows = (self.last.T[:, None] * weight).flatten(0, 1)
        units, slopes = self._read(1, x.new_ones(len(x), len(bias)), rows)
        self.sums = units @ self.last
        # This is the derivative of s in each particle, [batch, N, k, d].
        self.jacobian = slopes.unflatten(-1, (last.shape[1], -1))

    def _read(self, order: int, mix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cloud's sums of the hidden units, and combinations of their derivatives.

        With z a particle's pre-activations, the second result holds rows @ (mix silu^(order)(z)).
        The shapes are [batch, units] and [batch, N, rows].
        """
        units, out = torch.zeros_like(mix), self.x.new_empty(*self.x.shape[:2], len(rows))
        run_kernel(loops.ridge_reads, self.x, self.weight, self.bias, order, mix, rows, units, out)
        return units, out

    def _mixed(self, matrices: Tensor) -> Tensor:
        """Multiply each particle's Jacobian by `matrices` [batch, j, k], into [batch, N, j, d]."""
        batch, N, _, d = self.jacobian.shape
        identity = torch.eye(d, device=matrices.device, dtype=matrices.dtype)
        spread = (matrices.mT[:, :, None, :, None] * identity[:, None]).flatten(3).flatten(1, 2)
        return (self.jacobian.flatten(2) @ spread).view(batch, N, -1, d)

    def slopes(self, mix: Tensor) -> Tensor:
        """Return the gradient of mix . s in the particles, as [batch, N, d]."""
        return self._mixed(mix[:, None])[:, :, 0]

    def along(self, vector: Tensor) -> Tensor:
        """Return the derivative of s along a vector [batch, N, d], as [batch, k]."""
        products = vector.mT @ self.jacobian.flatten(2)
        return products.unflatten(2, self.jacobian.shape[2:]).diagonal(dim1=1, dim2=3).sum(-1)

    def blocks(self, mix: Tensor, curvature: Tensor | None) -> Tensor:
        """Return D2(mix . s) + Ds' `curvature` Ds in each particle, as [batch, N, d, d]."""
        rows = (self.weight[:, None] * self.weight).flatten(0, 1)
        own = self._read(2, mix @ self.last.T, rows)[1].unflatten(-1, (len(self.weight), -1))
        if curvature is not None:
            run_kernel(loops.add_inner_products, self.jacobian, self._mixed(curvature), own)
        return own


class _Head:
    """This holds psi's value at the means [batch, k], and computes its derivatives on demand."""

    def __init__(self, psi: Shallow, sums: Tensor) -> None:
        self.psi = psi
        self.value, self.inner = psi.at(sums)

    @cached_property
    def slope(self) -> Tensor:
        """This is the gradient of psi, [batch, k]."""
        return self.psi.slope(self.inner)

    @cached_property
    def curvature(self) -> Tensor:
        """This is the Hessian of psi, [batch, k, k]."""
        return self.psi.hessian(self.inner)

    def hessian_product(self, vector: Tensor) -> Tensor:
        """Return the Hessian of psi times a vector [batch, k]."""
        return (self.curvature * vector[:, None]).sum(-1)


def can_freeze(encoder: object, psi: Perceptron) -> bool:
    """Return whether the closed forms of this module cover a DeepSet with those parts.

    They need a mean or a sum as the pooling, a psi with one hidden layer, and a phi that is either
    tabulated or a single SiLU layer.
    """
    if not (isinstance(encoder, LayeredEncoder) and encoder.kind.linear and psi.is_shallow):
        return False
    return bool(encoder.knots) or (encoder.hidden.is_single and encoder.hidden.activation == "silu")


def _table_pool(encoder: LayeredEncoder, last: Tensor) -> Callable[[Tensor], Pooled]:
    """Return the function that pools a tabulated phi, whose last layer is `last`, over clouds."""
    frame = encoder.frame
    cubics = encoder.spline_map() @ (encoder.hidden(encoder.knot_positions()) @ last)
    density = (encoder.knots - 1) / (frame.high - frame.low)
    scale, shift = density / frame.scale, 1 - density * (frame.low + frame.centre / frame.scale)
    if is_compiled(last):
        return partial(
            FrozenTable, cubics.permute(2, 1, 0).contiguous(), float(scale), float(shift)
        )
    polynomials = [cubics.transpose(0, 1).contiguous()]
    for _ in range(2):
        polynomials.append(scale * differentiate(polynomials[-1]))
    return partial(DenseTable, polynomials, scale, shift)


def _ridge_pool(encoder: LayeredEncoder, last: Tensor) -> Callable[[Tensor], Pooled]:
    """Return the function that pools a phi of one SiLU layer, followed by `last`, over clouds."""
    weight = encoder.hidden.weights[0] / encoder.frame.scale[:, None]
    bias = encoder.hidden.biases[0] - encoder.frame.centre @ weight
    return partial(FrozenRidges if is_compiled(last) else DenseRidges, weight, bias, last)


class FrozenDeepSet:
    """This is level + scale psi(encoder(x)), with all constants folded into phi and psi.

    It is valid only until the network's weights change.
    """

    @torch.no_grad()
    def __init__(
        self, encoder: LayeredEncoder, psi: Perceptron, level: Tensor, scale: Tensor
    ) -> None:
        frame, last = encoder.frame, encoder.factor * encoder.last_layer()
        self.frame, own = frame, psi.shallow()
        self.psi = own._replace(
            offset=own.offset - encoder.origin @ own.weight,
            output=scale * own.output,
            linear=scale * own.linear,
            bias=level + scale * (own.bias - encoder.origin @ own.linear),
        )
        self.pool = (_table_pool if encoder.knots else _ridge_pool)(encoder, last)

    def at(self, x: Tensor) -> Expansion:
        """Return the value and the derivatives at the clouds x [batch, N, d], as an `Expansion`."""
        x = x.detach()
        pooled = self.pool(self.frame.warped(x))
        return Expansion(x, pooled, _Head(self.psi, pooled.sums), self.frame.logarithmic)
