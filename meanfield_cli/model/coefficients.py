"""This module gives all the coefficients of a control problem at one instant, in one form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.model.base import Coefficient, covariance
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Regime


class Coefficients(NamedTuple):
    """At one time: the clouds, with any prices of that time; their controls; and what those cause.

    `cost` is the running cost, and `jumps` are the `switching_rates`.
    """

    x: Tensor
    control: Tensor
    drift: Tensor
    sigma: Coefficient
    common: Coefficient | None
    cost: Tensor
    jumps: Mapping[str, Tensor]

    @classmethod
    def of(
        cls, problem: ControlProblem, t: float, x: Tensor, a: Tensor, paid: bool = True
    ) -> Coefficients:
        """Unless it is `paid`, the cost is left at zero. Regimes alone have no drift to ask for."""
        named = problem.named_coordinates
        drift, common = torch.zeros_like(x), None
        sigma: Coefficient = 0.0
        if any(isinstance(kind, Line | Circle) for kind in named.values()):
            drift = drift + problem.drift(t, x, a)
            sigma, common = problem.volatility(t, x, a), problem.common_volatility_under(t, x, a)
        counts = {
            n: len(k.values) for n, k in named.items() if isinstance(k, Regime) and not k.rates
        }
        rates = problem.switching_rates(t, x, a) if counts else {}
        jumps = {
            name: rates[name].to(x).expand(*x.shape[:2], count) for name, count in counts.items()
        }
        cost = problem.running_cost(t, x, a).to(x) if paid else x.new_zeros(x.shape[:2])
        return cls(x, a, drift, sigma, common, cost, jumps)

    def variances(self) -> Tensor:
        """[batch, N, d]: of both noises, for each unit of time."""
        noises = (noise for noise in (self.sigma, self.common) if noise is not None)
        parts = (covariance(noise, self.x).diagonal(dim1=-2, dim2=-1) for noise in noises)
        return sum(parts, torch.zeros_like(self.x))


def terminal_costs(problem: ControlProblem, x: Tensor) -> Tensor:
    """[batch, N]."""
    costs = (
        problem.terminal(x)[:, None] if problem.has_shared_terminal else problem.terminal_cost(x)
    )
    return costs.to(x).expand(x.shape[:2])
