"""This module runs policy iteration, which finds out where the networks must be trained.

A pass trains the networks of all time steps on clouds that follow a policy, and its control becomes
the next policy. Passes on a coarse time grid are repeated until the law of the clouds converges.
The main pass, on the full time grid, then trains around that law.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import SETTLED
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.policies import FORWARD, Policy

# Policy iteration starts with this many time steps.
FIRST_STEPS = 8
# Policy iteration takes at most this many time steps, so that it stays cheaper than the main pass.
MOST_STEPS = 32
# Labels get noisier as the steps get longer, so a median loss above this calls for more steps.
NOISY_LOSS = 0.02


@dataclass(frozen=True)
class Iterate:
    """The state of policy iteration between two passes.

    `policy` is the latest policy and `before` is the previous one. The next pass takes `steps` time
    steps. The other fields describe the latest pass. `loss` is its median loss over the steps.
    `penalty` is the index of the weight with which it penalised laws far from its training clouds.
    `movement` is how far it moved the law, in standard deviations, and is infinite until measured.
    """

    policy: Policy = FORWARD
    before: Policy = FORWARD
    steps: int = FIRST_STEPS
    loss: float = math.inf
    penalty: int = 0
    movement: float = math.inf

    def then(self, policy: Policy, steps: Sequence[Trained]) -> Self:
        """Return the state after a pass that trained those steps and led to that policy."""
        loss = statistics.median(step.loss for step in steps)
        return replace(self, policy=policy, before=self.policy, loss=loss, movement=math.inf)


@dataclass
class PolicyIteration:
    """The loop of policy iteration, in which `improve` makes one pass.

    After a pass fails, the next has twice the time steps, up to `finest`. The iteration has
    converged when a pass moves the law by less than `settled`. `count` numbers the passes across
    all calls of `run`, and never exceeds `limit`.
    """

    improve: Callable[[Iterate, Journal], Iterate]
    journal: Journal
    finest: int
    limit: float = math.inf
    settled: float = SETTLED
    count: int = 0

    def run(
        self, iterate: Iterate, most: int, until: Callable[[Iterate], bool] = lambda iterate: False
    ) -> Iterate:
        """Make up to `most` passes from that iterate, and return the last iterate.

        The loop ends early if the law converges, `until` holds after a pass, time runs out, or a
        pass fails on the finest grid.
        """
        for _ in range(most):
            if iterate.movement < self.settled or self.count >= self.limit or expired():
                break
            self.count += 1
            stage = self.journal.stage(f"pilot {self.count}", f"policy iteration {self.count}")
            try:
                iterate = self.improve(iterate, stage)
            except OutOfTime:
                break
            except SolveError:
                if iterate.steps >= self.finest:
                    break  # If the main pass fails too, its error will say why.
                iterate = replace(iterate, steps=min(2 * iterate.steps, self.finest))
            if until(iterate):
                break
        return iterate
