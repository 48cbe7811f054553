"""A game: every player wants to arrive at 1, and pays for the congestion just ahead."""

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
        # This is each player's own cost, of shape [batch, N]. The kernel's argument is x_i - x_j.
        ahead = pair_mean(x, lambda r: torch.exp(-8 * (r[..., 0] + 0.2) ** 2))
        return a[..., 0] ** 2 / 2 + self.aversion * ahead

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2
