"""Policy iteration: coarse passes, each around the law of the last, until that law settles."""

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

# The passes start coarse, and never cost more than a main one.
FIRST_STEPS, MOST_STEPS = 8, 32
# Labels grow noisy with the length of a step, so a median loss above this asks for more steps.
NOISY_LOSS = 0.02


@dataclass(frozen=True)
class Iterate:
    """The latest policy and the one before it, and the `steps` for the next pass.

    The latest pass had that median `loss`, needed the `penalty`-th weight against unfamiliar laws,
    and moved the law by `movement`.
    """

    policy: Policy = FORWARD
    before: Policy = FORWARD
    steps: int = FIRST_STEPS
    loss: float = math.inf
    penalty: int = 0
    movement: float = math.inf

    def then(self, policy: Policy, steps: Sequence[Trained]) -> Self:
        """After a pass that trained those steps."""
        loss = statistics.median(step.loss for step in steps)
        return replace(self, policy=policy, before=self.policy, loss=loss, movement=math.inf)


@dataclass
class PolicyIteration:
    """`improve` makes one pass. A pass that fails is tried on twice the steps, up to `finest`.

    Passes are numbered across calls, and there are at most `limit` of them in all.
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
                    break  # if the main pass fails too, it will say why
                iterate = replace(iterate, steps=min(2 * iterate.steps, self.finest))
            if until(iterate):
                break
        return iterate
