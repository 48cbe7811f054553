"""This module gives the value function of an optimal stopping problem.

At a time when one may stop, the value is max(payoff, continuation value). The networks represent
only the continuation value, which is smooth, and the maximum is taken here. The payoff is the
obstacle of the variational inequality.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked
from meanfield_cli.model.base import Hessian, Problem
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.snapshot import FieldHessian, Snapshot

# A continuation value that is negative by less than this share of the networks' scale may be only
# their error around zero.
ZERO_MARGIN = 0.02


class StoppingValue(Snapshot):
    """The greater of the payoff for stopping at t and the continuation value `going_on`."""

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
        """Return [batch]: whether it is best to stop at each of the clouds x."""
        return self.decided(x)[0]

    def value(self, x: Tensor) -> Tensor:
        return self.decided(x)[1]

    def decided(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return whether to stop at each of the clouds x, and the value there, both as [batch]."""
        payoff, going_on = self.payoff(x), self.going_on.value(x)
        paid = payoff >= going_on
        # Far out of the money the payoff is zero, and a network is near zero with either sign. A
        # slightly negative one is no reason to stop.
        margin = sum(abs(weight) * U.scale for weight, U in self.networks) * ZERO_MARGIN
        return paid & ((payoff != 0) | (going_on < -margin)), torch.where(paid, payoff, going_on)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the Hessian's blocks: the payoff's where one stops, and else the networks'."""
        x = tracked(x.detach())
        paid = probed_diagonal(derivative(self.payoff(x), x), x)
        stops = self.stops(x)[:, None, None, None]
        return torch.where(stops, paid, self.going_on.hessian(x).diagonal)

    def hessian(self, x: Tensor) -> Hessian:
        return FieldHessian(self, x)


def with_obstacle(problem: Problem, t: float, going_on: Snapshot) -> Snapshot:
    """Return the value function at t, given the continuation value `going_on`.

    That is a `StoppingValue` if one may stop at t, and otherwise `going_on` itself. It is also
    `going_on` at T, because `Terminal` already includes the payoff.
    """
    early = t < problem.T - 1e-9 * problem.horizon
    return StoppingValue(problem, t, going_on) if early and problem.may_stop(t) else going_on
