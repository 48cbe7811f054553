"""One semi-Lagrangian pass from a policy to the next, made again with a penalty if need be."""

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

# The weights against unfamiliar laws, in the fit's own errors. The first is none, because a penalty
# also slows the law on its way to a better place.
PENALTIES = (0.0, 4.0, 12.0)
# A false minimum shows in some step's loss, so a pass that stays below this is not simulated.
TRUSTED_LOSS = 3e-3
# A rise in the cost counts from this share of its stake. Below that, refining does better.
SETBACK = 0.01
# Such a rise is gross, and shows on few particles.
TRIAL_PARTICLES = 2000


class Trial(NamedTuple):
    """The value that some networks give, and what their control costs.

    `stake` is the size of that cost without its constant part.
    """

    value: float
    cost: Estimate
    stake: float

    @property
    def most(self) -> float:
        """Wild networks make the estimate itself wild, and then its interval shows it."""
        most = self.cost.mean + self.cost.ci95
        return most if math.isfinite(most) else math.inf

    def is_worse_than(self, other: "Trial") -> bool:
        return self.most > other.most + other.cost.ci95 + SETBACK * other.stake


def own_value(grid: TimeGrid, policy: Policy, rng: Rng) -> float:
    """What the policy's networks say at the start."""
    assert isinstance(policy, Greedy)
    x = grid.problem.sample_initial(rng.child("trial"), max(LAW_PARTICLES // grid.problem.N, 32))
    return float(policy.values(grid.times[0]).value(x).mean())


def trial(grid: TimeGrid, policy: Policy, particles: int, rng: Rng, meter: Meter) -> Trial:
    """On paths that are the same for every policy."""
    assert isinstance(policy, Greedy)
    steps, value = [policy.values(t) for t in grid.times[:-1]], own_value(grid, policy, rng)
    sweep = Sweep(
        grid, scheme_named(SEMI_LAGRANGIAN), steps, rng.child("trial", "paths"), particles
    )
    meter.work += sweep.work
    assert isinstance(grid.problem, ControlProblem)
    cost = Estimate(value, 0.0) + sweep.errors.first
    return Trial(value, cost, CostLevels.of(grid.problem, rng).stake(cost.mean))


def improved(
    grid: TimeGrid,
    settings: Settings,
    detail: int,
    iterate: Iterate,
    slack: float,
    rng: Rng,
    journal: Journal,
) -> tuple[list[Trained], Iterate]:
    """The steps of a pass around the iterate's law, and the iterate after it.

    The penalty rises while the new control costs more than the old one did, or more than its own
    networks say by the share `slack`. The cheapest try is kept, but a control that is worse than
    the old one does not replace it.
    """
    batch, draws = cloud_count(settings, grid.problem, detail), rng.child(journal.name, "paths")
    sampler = FlowSampler(grid, settings, batch, iterate.policy, iterate.before, draws)

    def trained(level: int, stage: Journal) -> tuple[list[Trained], Iterate]:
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
    known = cache(lambda: trial(grid, iterate.policy, TRIAL_PARTICLES, rng, journal.meter))
    tries: list[tuple[float, list[Trained], Iterate]] = []
    for level in range(iterate.penalty, len(PENALTIES)):
        again = journal.variant(f"with caution {level}", f"with penalty {PENALTIES[level]:g}")
        try:
            steps, after = trained(level, again if level > iterate.penalty else journal)
        except (SolveError, OutOfTime):
            if not tries and (expired() or level + 1 == len(PENALTIES)):
                raise
            continue
        if expired() or (not level and max(step.loss for step in steps) < TRUSTED_LOSS):
            return steps, after
        found = trial(grid, after.policy, TRIAL_PARTICLES, rng, journal.meter)
        consistent = not level and found.most < found.value + SETBACK * found.stake
        worse = not consistent and iterate.loss < math.inf and found.is_worse_than(known())
        tries.append(
            (found.most, steps, replace(iterate, penalty=level, movement=0.0) if worse else after)
        )
        if not worse and found.cost.mean - found.cost.ci95 - found.value <= slack * found.stake:
            break
    return min(tries, key=lambda done: done[0])[1:]
