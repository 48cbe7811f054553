"""A game: all want to arrive at 1, and each minds the crowd just ahead of them."""

from dataclasses import dataclass

import torch

from meanfield_cli import ControlProblem, pair_mean


@dataclass(kw_only=True)
class Commuters(ControlProblem):
    sigma: float = 0.3
    aversion: float = 1.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def running_cost(self, t, x, a):
        # Each player's own cost, [batch, N]. The kernel is read at x_i - x_j.
        ahead = pair_mean(x, lambda r: torch.exp(-8 * (r[..., 0] + 0.2) ** 2))
        return a[..., 0] ** 2 / 2 + self.aversion * ahead

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2
