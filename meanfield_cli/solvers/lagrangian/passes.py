"""This module makes one step of policy iteration: a backward pass around the current policy.

A pass trains a network for each time step on clouds that follow the current policy, and the next
policy is greedy for those networks. A fit may have false minima away from its training clouds,
which the new control then exploits. If a simulation shows that, the pass is repeated with a penalty
on unfamiliar distributions (see `splines/penalised.py`).

A cloud is a joint state of the N particles, and a policy is the rule that moves clouds forward. It
is greedy if it minimises the cost of each step plus the networks' value at the step's end. An
`Iterate` holds the state of policy iteration between passes.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal, Meter
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.scales import CostLevels
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.flow_sampler import FlowSampler
from meanfield_cli.solvers.backward.iteration import Iterate
from meanfield_cli.solvers.backward.loop import fit_backward
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import FORWARD, LAW_PARTICLES, Policy
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.backward.sizes import cloud_count
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import TrainingTask
from meanfield_cli.solvers.lagrangian.audit.residual import Sweep
from meanfield_cli.solvers.lagrangian.greedy import Greedy

# These weights of the penalty are tried in turn. They are in units of the fit's own error. The
# first is zero, because a penalty also slows the distribution on its way to a better region.
PENALTIES = (0.0, 4.0, 12.0)
# An unpenalised pass is accepted without a simulation if every step's loss is below this, since a
# false minimum shows in the loss of some step.
TRUSTED_LOSS = 3e-3
# A rise in the cost counts only if it exceeds this share of `PolicyEvaluation.stake`. Refining the
# networks removes a smaller rise better than a penalty does.
SIGNIFICANT_RISE = 0.01
# A control is evaluated on about this many particles. The rises that count are large, so few
# suffice.
EVALUATION_PARTICLES = 2000


class PolicyEvaluation(NamedTuple):
    """This holds the `value` that some networks predict, and the simulated `cost` of their control.

    `stake` is the size of that cost without its constant part.
    """

    value: float
    cost: Estimate
    stake: float

    @property
    def upper_cost(self) -> float:
        """Return the upper end of the cost's 95% interval, or infinity if that is not finite.

        Very poor networks make the estimate itself unreliable, and then its interval is wide.
        """
        upper_cost = self.cost.mean + self.cost.ci95
        return upper_cost if math.isfinite(upper_cost) else math.inf

    def is_worse_than(self, other: "PolicyEvaluation") -> bool:
        """Return whether this control costs significantly more than the other."""
        return self.upper_cost > other.upper_cost + other.cost.ci95 + SIGNIFICANT_RISE * other.stake


def network_value(grid: TimeGrid, policy: Policy, rng: Rng) -> float:
    """Return the value that a greedy policy's networks predict, averaged over initial clouds."""
    assert isinstance(policy, Greedy)
    x = grid.problem.sample_initial(rng.child("trial"), max(LAW_PARTICLES // grid.problem.N, 32))
    return float(policy.values(grid.times[0]).value(x).mean())


def evaluate_policy(
    grid: TimeGrid, policy: Policy, particles: int, rng: Rng, meter: Meter
) -> PolicyEvaluation:
    """Estimate the cost of a greedy policy by simulating about `particles` particles.

    The cost is the networks' value plus the sum of their residuals along the paths. Every policy
    meets the same noise. The work is added to `meter`.
    """
    assert isinstance(policy, Greedy)
    steps, value = [policy.values(t) for t in grid.times[:-1]], network_value(grid, policy, rng)
    sweep = Sweep(
        grid, scheme_named(SEMI_LAGRANGIAN), steps, rng.child("trial", "paths"), particles
    )
    meter.work += sweep.work
    assert isinstance(grid.problem, ControlProblem)
    cost = Estimate(value, 0.0) + sweep.errors.first
    return PolicyEvaluation(value, cost, CostLevels.of(grid.problem, rng).stake(cost.mean))


def improved(
    grid: TimeGrid,
    settings: Settings,
    detail: int,
    iterate: Iterate,
    slack: float,
    rng: Rng,
    journal: Journal,
) -> tuple[list[Trained], Iterate]:
    """Make a pass around the iterate's distribution, and return its networks and the next iterate.

    For a control problem with spline networks, the pass is repeated with the next larger penalty
    while the new control costs more than the old one did, or exceeds its own networks' value by
    more than the share `slack` of the cost's size. The cheapest attempt is returned. If its control
    is worse than the old one, the next iterate keeps the old policy and reports no movement.
    """
    batch, draws = cloud_count(settings, grid.problem, detail), rng.child(journal.name, "paths")
    sampler = FlowSampler(grid, settings, batch, iterate.policy, iterate.before, draws)

    def trained(level: int, stage: Journal) -> tuple[list[Trained], Iterate]:
        """Make one pass with the penalty `PENALTIES[level]`."""
        task = TrainingTask(grid, settings, sampler, rng, stage, detail, PENALTIES[level])
        steps = fit_backward(settings.train.kind.load()(task))
        values = Timeline(grid.problem, grid.times, steps).alone().at
        after = iterate.then(Greedy(values) if grid.traits.steerable else FORWARD, steps)
        return steps, replace(after, penalty=level)

    if not (
        isinstance(grid.problem, ControlProblem)
        and grid.traits.steerable
        and settings.net.has_splines
    ):
        return trained(0, journal)
    old_evaluation = cache(
        lambda: evaluate_policy(grid, iterate.policy, EVALUATION_PARTICLES, rng, journal.meter)
    )
    attempts: list[tuple[float, list[Trained], Iterate]] = []
    for level in range(iterate.penalty, len(PENALTIES)):
        again = journal.variant(f"with caution {level}", f"with penalty {PENALTIES[level]:g}")
        try:
            steps, after = trained(level, again if level > iterate.penalty else journal)
        except (SolveError, OutOfTime):
            if not attempts and (expired() or level + 1 == len(PENALTIES)):
                raise
            continue
        if expired() or (not level and max(step.loss for step in steps) < TRUSTED_LOSS):
            return steps, after
        evaluation = evaluate_policy(grid, after.policy, EVALUATION_PARTICLES, rng, journal.meter)
        # The new control is not compared with the old one if it is unpenalised and costs hardly
        # more than its own networks predict, or if there was no earlier pass (an infinite loss).
        consistent = (
            not level
            and evaluation.upper_cost < evaluation.value + SIGNIFICANT_RISE * evaluation.stake
        )
        worse = (
            not consistent
            and iterate.loss < math.inf
            and evaluation.is_worse_than(old_evaluation())
        )
        if worse:
            after = replace(iterate, penalty=level, movement=0.0)
        attempts.append((evaluation.upper_cost, steps, after))
        excess = evaluation.cost.mean - evaluation.cost.ci95 - evaluation.value
        if not worse and excess <= slack * evaluation.stake:
            break
    return min(attempts, key=lambda done: done[0])[1:]
