"""Values where one may stop: the networks hold the value of going on, which is smooth."""

from collections.abc import Sequence

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked
from meanfield_cli.model.base import Hessian, Problem
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.snapshot import TERMINAL_PROBES, FieldHessian, Snapshot

# A value of going on that is negative by less than this share of its range may be zero.
WORTHLESS = 0.02


class StoppingValue(Snapshot):
    """The greater of the payoff at time t and the value of `going_on`."""

    def __init__(self, problem: Problem, t: float, going_on: Snapshot) -> None:
        self.problem, self.t, self.going_on = problem, t, going_on

    @property
    def cost(self) -> int:
        return self.going_on.cost

    @property
    def networks(self) -> Sequence[tuple[float, Network]]:
        return self.going_on.networks

    def payoff(self, x: Tensor) -> Tensor:
        return self.problem.stopping_payoff(self.t, x)

    def stops(self, x: Tensor) -> Tensor:
        return self.decided(x)[0]

    def value(self, x: Tensor) -> Tensor:
        return self.decided(x)[1]

    def decided(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Whether to stop, and the value."""
        payoff, going_on = self.payoff(x), self.going_on.value(x)
        paid = payoff >= going_on
        # Far out of the money a network is near zero, on either side. That is no reason to stop.
        doubt = sum(abs(weight) * U.scale for weight, U in self.networks) * WORTHLESS
        return paid & ((payoff != 0) | (going_on < -doubt)), torch.where(paid, payoff, going_on)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        x = tracked(x.detach())
        paid = probed_diagonal(derivative(self.payoff(x), x), x, TERMINAL_PROBES)
        stops = self.stops(x)[:, None, None, None]
        return torch.where(stops, paid, self.going_on.hessian(x).diagonal)

    def hessian(self, x: Tensor) -> Hessian:
        return FieldHessian(self, x)


def with_obstacle(problem: Problem, t: float, going_on: Snapshot) -> Snapshot:
    """The value at t. That of G already holds the payoff at T."""
    early = t < problem.T - 1e-9 * problem.horizon
    return StoppingValue(problem, t, going_on) if early and problem.may_stop(t) else going_on
