"""Ranks and quantiles of weighted points, as smooth functions of the weights.

Each value's mass is spread evenly between the midpoints to its neighbours. Left at points, it would
pin every quantile to a node.
"""

import torch
from torch import Tensor
from torch.nn import functional


class Ranking:
    """Of the values y [..., N] along their last axis, with `weights` that broadcast to them."""

    def __init__(self, y: Tensor, weights: Tensor) -> None:
        self.N = y.shape[-1]
        self.sorted, self.sorting = y.contiguous().sort(-1)
        self.weights = weights.expand_as(y).gather(-1, self.sorting)
        self.levels = functional.pad(self.weights.cumsum(-1), (1, 0))
        # Equal values share one cell: these are its first point, and the first beyond it.
        starts = functional.pad(self.sorted.diff() != 0, (1, 1), value=True)
        numbers = torch.arange(self.N + 1)
        self.first = (numbers * starts)[..., :-1].cummax(-1).values
        self.beyond = numbers.where(starts, self.N)[..., 1:].flip(-1).cummin(-1).values.flip(-1)

    def _holding(self, levels: Tensor) -> Tensor:
        """The sorted point at each level."""
        wanted = levels.expand(*self.sorted.shape[:-1], -1).contiguous()
        return (torch.searchsorted(self.levels.detach(), wanted, right=True) - 1).clamp(
            0, self.N - 1
        )

    def quantiles(self) -> Tensor:
        """[..., N]: the mean of the quantile function from k / N to (k + 1) / N."""
        y = self.sorted
        low = (y + y.gather(-1, (self.first - 1).clamp_min(0))) / 2
        high = (y + y.gather(-1, self.beyond.clamp_max(self.N - 1))) / 2
        sums = functional.pad((self.weights * (low + high) / 2).cumsum(-1), (1, 0))
        levels = torch.arange(1, self.N).to(y) / self.N
        point = self._holding(levels)
        first, beyond, low, high = (
            part.gather(-1, point) for part in (self.first, self.beyond, low, high)
        )
        below = self.levels.gather(-1, first)
        mass, inside = (self.levels.gather(-1, beyond) - below).clamp_min(1e-12), levels - below
        integrals = sums.gather(-1, first) + inside * (low + (high - low) * inside / (2 * mass))
        return self.N * integrals.diff(prepend=sums[..., :1], append=sums[..., -1:])

    def order(self) -> Tensor:
        """The point that stands for each quantile."""
        levels = (torch.arange(self.N).to(self.sorted) + 0.5) / self.N
        return self.sorting.gather(-1, self._holding(levels))

    def ranks(self) -> Tensor:
        """From 0 to N - 1, as `argsort` twice gives them, but not rounded."""
        middle = (self.levels.gather(-1, self.first) + self.levels.gather(-1, self.beyond)) / 2
        return torch.empty_like(middle).scatter(-1, self.sorting, self.N * middle - 0.5)


def read_at_ranks(table: Tensor, ranks: Tensor) -> Tensor:
    """table[ranks], by linear interpolation."""
    below = ranks.detach().floor().clamp(0, len(table) - 2)
    share = (ranks - below).view(*ranks.shape, *[1] * (table.ndim - 1))
    return table[below.long()] * (1 - share) + table[below.long() + 1] * share
