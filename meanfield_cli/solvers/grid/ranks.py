"""This module computes ranks and quantiles of weighted points, continuously in the weights.

Each value's mass is spread evenly between the midpoints to its neighbouring values. If the mass
stayed at the points, every quantile would be pinned to a node, and would have no useful derivative
in the law.
"""

import torch
from torch import Tensor
from torch.nn import functional


class Ranking:
    """The empirical distribution of the values y [..., N] along their last axis.

    The `weights` broadcast to y and sum to 1. `sorted` has the values in increasing order,
    `sorting` is the permutation that gives it, and `levels` [..., N + 1] are the cumulative
    weights.
    """

    def __init__(self, y: Tensor, weights: Tensor) -> None:
        self.N = y.shape[-1]
        self.sorted, self.sorting = y.contiguous().sort(-1)
        self.weights = weights.expand_as(y).gather(-1, self.sorting)
        self.levels = functional.pad(self.weights.cumsum(-1), (1, 0))
        # Equal values share one cell. For each sorted point, `first` is the first point of its
        # cell, and `beyond` is the first point of the next cell.
        starts = functional.pad(self.sorted.diff() != 0, (1, 1), value=True)
        numbers = torch.arange(self.N + 1)
        self.first = (numbers * starts)[..., :-1].cummax(-1).values
        self.beyond = numbers.where(starts, self.N)[..., 1:].flip(-1).cummin(-1).values.flip(-1)

    def _holding(self, levels: Tensor) -> Tensor:
        """Return the index of the sorted point whose mass contains each cumulative level."""
        wanted = levels.expand(*self.sorted.shape[:-1], -1).contiguous()
        return (torch.searchsorted(self.levels.detach(), wanted, right=True) - 1).clamp(
            0, self.N - 1
        )

    def quantiles(self) -> Tensor:
        """Return N equally weighted values [..., N] that represent the distribution.

        Entry k is the mean of the quantile function between the levels k / N and (k + 1) / N.
        """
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
        """Return the index of the point at each level (k + 1/2) / N, in place of an `argsort`."""
        levels = (torch.arange(self.N).to(self.sorted) + 0.5) / self.N
        return self.sorting.gather(-1, self._holding(levels))

    def ranks(self) -> Tensor:
        """Return each point's rank, as `argsort` applied twice would, but without rounding.

        The rank is N F - 1/2, where F is the cumulative weight at the middle of the point's cell.
        """
        middle = (self.levels.gather(-1, self.first) + self.levels.gather(-1, self.beyond)) / 2
        return torch.empty_like(middle).scatter(-1, self.sorting, self.N * middle - 0.5)


def read_at_ranks(table: Tensor, ranks: Tensor) -> Tensor:
    """Return table[ranks] for fractional ranks, by linear interpolation."""
    below = ranks.detach().floor().clamp(0, len(table) - 2)
    share = (ranks - below).view(*ranks.shape, *[1] * (table.ndim - 1))
    return table[below.long()] * (1 - share) + table[below.long() + 1] * share
