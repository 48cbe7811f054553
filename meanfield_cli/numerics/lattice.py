"""This module provides random streams whose draws cover their range evenly across a batch.

They can replace an `Rng` to reduce the variance of a mean over the batch. The rows of a batch are
then dependent, so their sample variance does not measure the error of that mean.
"""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng


class LatticeRng(Rng):
    """This stream draws arrays [batch, ...] from a randomly shifted rank-one lattice.

    Row i of a uniform column is frac(shift + i stride / batch), where each column has its own
    random shift and integer stride. `batch` must be prime, so that a column has one draw in each
    interval of length 1 / batch. A sum of functions of single particles is then averaged almost
    exactly. Each row alone consists of independent draws, so a mean over the rows has no bias.

    Arrays whose first axis has another length are drawn independently.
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
        """Return standard normal draws, by applying the inverse distribution function."""
        edge = 1 - torch.finfo(self.dtype).eps
        return 2**0.5 * self.uniform(*shape, low=-edge, high=edge).erfinv_()

    def integers(self, count: int, *shape: int) -> Tensor:
        return (count * self.uniform(*shape)).long().clamp_max(count - 1)


class StratifiedRng(LatticeRng):
    """This stream draws arrays [batch, ...] as an antithetic Latin hypercube sample.

    `batch` may be any even number. A uniform column has one draw in each interval of length
    1 / batch, and the second half of its rows is one minus the first. Each row alone consists of
    independent draws.
    """

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        if shape[:1] != (self.batch,):
            return Rng.uniform(self, *shape, low=low, high=high)
        order, within, side = Rng.uniform(self, 3, self.batch // 2, *shape[1:])
        half = (order.argsort(0) + within) / self.batch
        half = half.where(side < 0.5, 1 - half)
        return low + (high - low) * torch.cat([half, 1 - half])
