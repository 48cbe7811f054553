"""This module gives all the coefficients of a control problem at one instant, in one form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.model.base import Coefficient, covariance
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Regime
from meanfield_cli.model.events import JUMPS, EventTable, event_methods, jump_table


class Coefficients(NamedTuple):
    """The clouds, the controls and the coefficients of a control problem at one time.

    `x` [batch, N, d] includes any prices of that time, and `control` is [batch, N, control_size].
    `drift` has the shape of x. The volatilities `sigma` and `common` are as the model returned
    them. `cost` [batch, N] is the running cost, and `jumps` maps the name of each regime without
    fixed rates to its `switching_rates` [batch, N, K]. `events` has the model's own jumps, if any.
    """

    x: Tensor
    control: Tensor
    drift: Tensor
    sigma: Coefficient
    common: Coefficient | None
    cost: Tensor
    jumps: Mapping[str, Tensor]
    events: EventTable | None = None

    @classmethod
    def of(
        cls, problem: ControlProblem, t: float, x: Tensor, a: Tensor, paid: bool = True
    ) -> Coefficients:
        """Evaluate the problem's coefficients at time t, clouds x and controls a.

        If `paid` is false, the running cost is not evaluated and is left at zero. A model without a
        `Line` or a `Circle` need not define a drift or a volatility, and gets zero for both.
        """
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
        events = jump_table(problem, t, x, a) if JUMPS in event_methods(problem) else None
        return cls(x, a, drift, sigma, common, cost, jumps, events)

    def expected_cost(self) -> Tensor:
        """Return [batch, N]: the running cost, plus each jump's cost times its rate."""
        return (
            self.cost + (self.events.rate * self.events.cost).sum(2) if self.events else self.cost
        )

    def variances(self) -> Tensor:
        """Return the variance per unit of time, of the own plus the common noise, [batch, N, d]."""
        noises = (noise for noise in (self.sigma, self.common) if noise is not None)
        parts = (covariance(noise, self.x).diagonal(dim1=-2, dim2=-1) for noise in noises)
        return sum(parts, torch.zeros_like(self.x))


def terminal_costs(problem: ControlProblem, x: Tensor) -> Tensor:
    """Return each particle's terminal cost [batch, N] at the clouds x.

    If the model gives one `terminal` for a whole cloud, each particle gets that number.
    """
    costs = (
        problem.terminal(x)[:, None] if problem.has_shared_terminal else problem.terminal_cost(x)
    )
    return costs.to(x).expand(x.shape[:2])
