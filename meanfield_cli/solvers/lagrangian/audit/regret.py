"""What the error of the networks still costs, judged by a second, independent fit.

Residual sums are exact to first order in that error. What is left is, along the steered process,

    the integral of  H(v) - [the tangent of H at the networks](v),

which for a control problem is minus what a better control would save. It needs the true v. In its
place stands a challenger: the networks plus a finer correction, fitted backward on fresh paths of
their own control. The correction starts from G, and so owes nothing to the networks being right.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.deadline import OutOfTime
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import MAX_DETAIL, affordable_clouds
from meanfield_cli.errors import SolveError
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import FastTraining, Net, Scheme, Settings
from meanfield_cli.solvers.backward.flow_sampler import FlowSampler
from meanfield_cli.solvers.backward.loop import fit_backward
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import FORWARD
from meanfield_cli.solvers.backward.sizes import CLOUD_SIZE, Resolution, cloud_count, resolution
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import TrainingTask
from meanfield_cli.solvers.lagrangian.greedy import Greedy
from meanfield_cli.solvers.lagrangian.splines.trainer import SplineTrainer

# On less than this the challenger fits its own noise, and diverges.
MIN_CLOUDS, MIN_PARTICLES = 24, 1500
# Only the neighbourhood of the controlled law matters here.
WIDENING = 0.5
# The challenger clips only this share of the tail that the run did, or it could not see that cost.
TAIL_SHARE = 0.1
# A challenger needs at least so many steps.
FEWEST_STEPS = 4


class Regret(NamedTuple):
    """`total` is the integral; `below` and `above` are the sums of its parts of each sign."""

    total: Estimate
    below: float
    above: float
    work: float = 0.0

    @property
    def size(self) -> float:
        return max(-self.below, self.above)


class _Challenger(SplineTrainer):
    """It fits what the labels add to the networks `values`."""

    def __init__(
        self, task: TrainingTask, values: Timeline, sizes: Resolution, looser: bool
    ) -> None:
        super().__init__(task)
        self.values, self.resolution, self.looser = values, sizes, looser

    def base(self, k: int, step: Trained) -> Snapshot:
        values = self.values.clipped(step.bounds) if self.looser else self.values
        return values.along_paths(self.task.grid.times[k])


def regret(
    grid: TimeGrid, timeline: Timeline, settings: Settings, detail: int, small: float, rng: Rng
) -> Regret:
    """For a timeline that was trained with these settings in that detail.

    A challenger's own time error adds to what it finds. So one on half the steps of `grid` comes
    first, and is believed if its regret is `small` enough.
    """
    if grid.traits.linear:
        return Regret(Estimate(0.0, 0.0), 0.0, 0.0)
    work = 0.0
    if small and grid.steps >= 2 * FEWEST_STEPS:
        coarse = _measured(grid.with_steps(grid.steps // 2), timeline, settings, detail, rng)
        if coarse.size <= small:
            return coarse
        work = coarse.work
    found = _measured(grid, timeline, settings, detail, rng)
    return found._replace(work=found.work + work)


def _measured(
    grid: TimeGrid, timeline: Timeline, settings: Settings, detail: int, rng: Rng
) -> Regret:
    trainer = _challenger(grid, timeline.alone(), settings, detail, rng)
    grid, sampler = trainer.task.grid, trainer.task.sampler
    assert isinstance(sampler, FlowSampler)
    try:
        steps = fit_backward(trainer)
    except (SolveError, OutOfTime):
        return Regret(Estimate(math.nan, math.nan), -math.inf, math.inf)
    measured = []
    for k, (t, step) in enumerate(zip(grid.times, steps, strict=False)):
        new = trainer.solution(k, step)
        measure = partial(_beyond_tangent, grid.problem, t, timeline.along_paths(t), new)
        measured.append(torch.stack(in_chunks(measure, sampler.on_law(k), cost=new.cost)))
    parts, rates = torch.stack(measured, 1)
    lengths = parts.new_tensor(grid.times).diff()[:, None]
    discounts = functional.pad((lengths * rates).clamp_max(2).cumsum(0)[:-1], (0, 0, 1, 0)).exp()
    # The trapezoidal rule; at T the networks are exact.
    terms = (lengths + functional.pad(lengths[:-1], (0, 0, 1, 0))) / 2 * discounts * parts
    means = terms.mean(1)
    below, above = float(means.clamp_max(0).sum()), float(means.clamp_min(0).sum())
    return Regret(Estimate.of(terms.sum(0)), below, above, trainer.task.journal.meter.work)


def _challenger(
    grid: TimeGrid, values: Timeline, settings: Settings, detail: int, rng: Rng
) -> _Challenger:
    finer, level = min(detail + 1, MAX_DETAIL), settings.scheme.truncation
    grid = grid.with_particles(CLOUD_SIZE[finer]) if settings.net.kind.separable else grid
    # Beyond the default truncation there are too few particles to fit a Hessian.
    truncation = max(level, min(1 - TAIL_SHARE * (1 - level), Scheme.truncation))
    fresh = Settings(
        net=Net(basis="splines"),
        scheme=Scheme(name=SEMI_LAGRANGIAN, truncation=truncation),
        train=FastTraining(widen=WIDENING),
    )
    problem, N = grid.problem, grid.problem.N
    trained = min(N, CLOUD_SIZE[detail]) if problem.mean_field else N
    batch = cloud_count(fresh, problem, max(detail - 1, 0)) * trained // N
    batch = min(batch, affordable_clouds(settings.check.particles, N))
    fine, sizes = (resolution(fresh, problem, level) for level in (finer, 0))
    if batch * N >= MIN_PARTICLES:  # enough to fill a finer table
        sizes = replace(sizes, cells=fine.cells, paired=fine.paired)
    batch = max(batch, MIN_CLOUDS, min(MIN_PARTICLES // N, 10 * MIN_CLOUDS))
    policy = Greedy(values.along_paths) if grid.traits.steerable else FORWARD
    sampler = FlowSampler(grid, fresh, batch, policy, policy, rng.child("regret"))
    task = TrainingTask(grid, fresh, sampler, rng, Journal().stage("regret"))
    return _Challenger(task, values, sizes, looser=truncation > level)


def _beyond_tangent(
    problem: Problem, t: float, old: Snapshot, new: Snapshot, x: Tensor
) -> list[Tensor]:
    """H at `new` less its tangent at `old`, and the rate H_y."""
    linear, y, z = linearise(problem, old, t, x), new.value(x), new.gradient(x).detach()
    hessian = new.hessian(x) if problem.fully_nonlinear else None
    tangent = linear.source + linear.rate * y + (linear.velocity * z).sum((1, 2))
    if hessian is not None and linear.extra_covariance is not None:
        change = hessian.diagonal - old.hessian(x).diagonal
        tangent = tangent + (linear.extra_covariance * change).sum((1, 2, 3)) / 2
    return [problem.nonlinearity(t, x, y, z, hessian) - tangent, linear.rate]
