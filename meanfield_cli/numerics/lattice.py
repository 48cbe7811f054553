"""Random draws that cover their range evenly across a batch."""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng


class LatticeRng(Rng):
    """For arrays [batch, ...], `batch` being prime: a rank-one lattice, shifted at random.

    Each row alone is a set of independent draws, so a mean over the rows has no bias. Each column
    has one draw in every 1/batch of its range, which averages a sum over particles almost exactly.
    """

    def __init__(self, rng: Rng, batch: int) -> None:
        super().__init__(f"{rng.name}/lattice", rng.device, rng.dtype)
        self.batch = batch

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        if shape[:1] != (self.batch,):
            return super().uniform(*shape, low=low, high=high)
        rows = torch.arange(self.batch, device=self.device, dtype=self.dtype) / self.batch
        strides = 1 + super().integers(self.batch - 1, 1, *shape[1:]).to(self.dtype)
        draws = torch.addcmul(
            super().uniform(1, *shape[1:]), rows.view(-1, *[1] * len(shape[1:])), strides
        )
        return low + (high - low) * draws.frac_()

    def normal(self, *shape: int) -> Tensor:
        edge = 1 - torch.finfo(self.dtype).eps
        return 2**0.5 * self.uniform(*shape, low=-edge, high=edge).erfinv_()

    def integers(self, count: int, *shape: int) -> Tensor:
        return (count * self.uniform(*shape)).long().clamp_max(count - 1)


class StratifiedRng(LatticeRng):
    """Each number has one draw in every 1 / `batch` of its range, for any even `batch`, and the
    second half of the rows mirrors the first. Each row alone is a set of independent draws.
    """

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        if shape[:1] != (self.batch,):
            return Rng.uniform(self, *shape, low=low, high=high)
        order, within, side = Rng.uniform(self, 3, self.batch // 2, *shape[1:])
        half = (order.argsort(0) + within) / self.batch
        half = half.where(side < 0.5, 1 - half)
        return low + (high - low) * torch.cat([half, 1 - half])
