"""The decision that is best where it leads: the fixed point that makes a step stable."""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.calculus import dots
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.lagrangian.scheme.characteristics import Characteristics

MAX_ITERATIONS = 8
# The relative error of a decision. A value label is wrong by its square.
FINE, ROUGH = 3e-3, 1.5e-2
FIRST_RELAXATION = 0.6


def phi1(exponent: Tensor) -> Tensor:
    """(e^r - 1) / r: the mean growth over a step, exact however stiff the rate."""
    return torch.where(exponent.abs() < 1e-12, 1.0, exponent.expm1() / exponent)


class Secant:
    """Solves a = answer(a) by a <- a + relaxation (answer(a) - a), particle by particle.

    Each particle's relaxation is the secant's estimate of 1 / (1 + dt * curvature). Where the
    answer jumps, as a bang-bang control does, it shrinks, and a closes in on the switch.
    """

    def __init__(self, motion: Characteristics, a: Tensor) -> None:
        self.motion, self.relaxation = motion, torch.full_like(a[..., :1], FIRST_RELAXATION)
        self.limits: tuple[Tensor, Tensor] | None = None

    def confine(self, ahead: Snapshot, rest: Tensor, miss: Tensor) -> None:
        """Keep outliers from chasing the false slopes of a network that is not tame."""
        if not all(network.tame for _, network in ahead.networks):
            sizes = miss.abs().nan_to_num(0.0).flatten(0, 1)
            reach = 2 * sizes[:: 1 + len(sizes) // 20_000].quantile(0.98, dim=0)
            self.limits = rest - reach, rest + reach

    def solve(
        self,
        a: Tensor,
        miss: Tensor,
        answer: Callable[[Tensor], Tensor],
        tolerance: float,
        least: int = 0,
    ) -> Tensor:
        """`miss` is answer(a) - a. The last step, which is below `tolerance`, is not tried."""
        for number in range(MAX_ITERATIONS):
            if number >= least and not (self.relaxation * miss).norm() > tolerance * a.norm():
                break
            before, missed = a, miss
            a = self._stepped(a, miss)
            miss = answer(a) - a
            self.learn(a - before, missed - miss, growth=2.0)
        return self._stepped(a, miss)

    def learn(self, step: Tensor, fall: Tensor, growth: float) -> None:
        """From a step in a, and the fall of the miss along it."""
        # It is infinite where the miss does not fall.
        secant = (dots(step, step) / dots(step, fall).relu().abs()).nan_to_num(torch.inf)
        self.relaxation = secant.minimum(growth * self.relaxation).clamp_(1e-9, 2)

    def _stepped(self, a: Tensor, miss: Tensor) -> Tensor:
        a = self.motion.allowed(a.addcmul(self.relaxation, miss.nan_to_num(0.0, 0.0, 0.0)))
        return a if self.limits is None else a.clamp(*self.limits)
