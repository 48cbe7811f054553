"""A DeepSet whose training is over, with its constants folded together for compiled loops."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.compiled import run_kernel
from meanfield_cli.solvers.backward.networks.expansion import Expansion, Pooled
from meanfield_cli.solvers.dbdp.networks import loops
from meanfield_cli.solvers.dbdp.networks.encoder import LayeredEncoder
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron, Shallow


class FrozenTable:
    """The means of piecewise `cubics` [k, cell, power], at the positions scale x + shift."""

    def __init__(self, cubics: Tensor, scale: float, shift: float, x: Tensor) -> None:
        self.x, self.table = x, (x[..., 0].contiguous().numpy(), cubics.numpy(), scale, shift)
        self.sums = self.along(x[:0])

    def _read(self, mix: Tensor, order: int) -> Tensor:
        out = self.x.new_empty(self.x.shape[:2])
        run_kernel(loops.table_reads, *self.table, mix, order, out)
        return out

    def slopes(self, mix: Tensor) -> Tensor:
        return self._read(mix, 1)[..., None]

    def along(self, vector: Tensor) -> Tensor:
        out = self.x.new_zeros(len(self.x), len(self.table[1]))
        run_kernel(loops.table_means, *self.table, vector[..., 0], out)
        return out

    def blocks(self, mix: Tensor, bend: Tensor | None) -> Tensor:
        out = self._read(mix, 2)
        if bend is not None:
            run_kernel(loops.add_table_forms, *self.table, bend, out)
        return out[..., None, None]


class Ridges:
    """The means of silu(x W + b) @ last."""

    def __init__(self, weight: Tensor, bias: Tensor, last: Tensor, x: Tensor) -> None:
        self.x, self.weight, self.bias, self.last = x, weight, bias, last / x.shape[1]
        rows = (self.last.T[:, None] * weight).flatten(0, 1)
        units, slopes = self._read(1, x.new_ones(len(x), len(bias)), rows)
        self.sums = units @ self.last
        # [batch, N, k, d]
        self.jacobian = slopes.unflatten(-1, (last.shape[1], -1))

    def _read(self, order: int, mix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        units, out = torch.zeros_like(mix), self.x.new_empty(*self.x.shape[:2], len(rows))
        run_kernel(loops.ridge_reads, self.x, self.weight, self.bias, order, mix, rows, units, out)
        return units, out

    def _mixed(self, matrices: Tensor) -> Tensor:
        """[batch, N, j, d], for `matrices` [batch, j, k]."""
        batch, N, _, d = self.jacobian.shape
        identity = torch.eye(d, device=matrices.device, dtype=matrices.dtype)
        spread = (matrices.mT[:, :, None, :, None] * identity[:, None]).flatten(3).flatten(1, 2)
        return (self.jacobian.flatten(2) @ spread).view(batch, N, -1, d)

    def slopes(self, mix: Tensor) -> Tensor:
        return self._mixed(mix[:, None])[:, :, 0]

    def along(self, vector: Tensor) -> Tensor:
        products = vector.mT @ self.jacobian.flatten(2)
        return products.unflatten(2, self.jacobian.shape[2:]).diagonal(dim1=1, dim2=3).sum(-1)

    def blocks(self, mix: Tensor, bend: Tensor | None) -> Tensor:
        rows = (self.weight[:, None] * self.weight).flatten(0, 1)
        own = self._read(2, mix @ self.last.T, rows)[1].unflatten(-1, (len(self.weight), -1))
        if bend is not None:
            run_kernel(loops.add_inner_products, self.jacobian, self._mixed(bend), own)
        return own


class _Head:
    def __init__(self, psi: Shallow, sums: Tensor) -> None:
        self.psi = psi
        self.value, self.inner = psi.at(sums)

    @cached_property
    def slope(self) -> Tensor:
        return self.psi.slope(self.inner)

    @cached_property
    def bend(self) -> Tensor:
        return self.psi.bend(self.inner)

    def bent(self, vector: Tensor) -> Tensor:
        return (self.bend * vector[:, None]).sum(-1)


def can_freeze(encoder: object, psi: Perceptron) -> bool:
    if not (isinstance(encoder, LayeredEncoder) and encoder.kind.linear and psi.is_shallow):
        return False
    return bool(encoder.knots) or (encoder.hidden.is_single and encoder.hidden.activation == "silu")


class Frozen:
    """level + scale psi(encoder(x)), for the weights as they are now."""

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
        self.pool: Callable[..., Pooled]
        if encoder.knots:
            values = encoder.hidden(encoder.knot_positions()) @ last
            cubics = (encoder.spline_map() @ values).permute(2, 1, 0).contiguous()
            density = (encoder.knots - 1) / (frame.high - frame.low)
            shift = 1 - density * (frame.low + frame.centre / frame.scale)
            self.pool, self.parts = (
                FrozenTable,
                [cubics, float(density / frame.scale), float(shift)],
            )
        else:
            weight = encoder.hidden.weights[0] / frame.scale[:, None]
            bias = encoder.hidden.biases[0] - frame.centre @ weight
            self.pool, self.parts = Ridges, [weight, bias, last]

    def at(self, x: Tensor) -> Expansion:
        x = x.detach()
        pooled = self.pool(*self.parts, self.frame.warped(x))
        return Expansion(x, pooled, _Head(self.psi, pooled.sums), self.frame.logarithmic)
