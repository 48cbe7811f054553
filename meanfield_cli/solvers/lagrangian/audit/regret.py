"""This module estimates the error that sums of residuals miss, by a second, independent fit.

Those sums are exact to first order in the networks' error. What is left is the regret: along the
process that the networks steer,

    the integral of  H(v) - [the tangent of H at the networks](v),

where H is the PDE's nonlinearity. For a control problem it is minus what a better control would
save. The true value v is unknown, so a challenger takes its place: the networks plus a finer spline
correction, fitted backward on new paths of the networks' own control. That fit starts from the
terminal condition, and so does not rely on the networks being right. `unseen.py` adds what the
challenger cannot represent either.
"""

import math
from collections.abc import Sequence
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
from meanfield_cli.model.control import ControlProblem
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
from meanfield_cli.solvers.control_error import Comparison, control_error
from meanfield_cli.solvers.lagrangian.audit.unseen import control_of, unseen_error
from meanfield_cli.solvers.lagrangian.greedy import Greedy
from meanfield_cli.solvers.lagrangian.splines.trainer import SplineTrainer

# The challenger is trained on at least this many clouds. On fewer it fits its own noise and
# diverges.
MIN_CLOUDS = 24
# For the same reason it gets this many particles, as far as ten times `MIN_CLOUDS` clouds hold
# them. It has finer splines only if its usual batch is at least this large.
MIN_PARTICLES = 1500
# This is the challenger's `train.widen`. It is small because only the neighbourhood of the
# controlled distribution matters here.
WIDENING = 0.5
# The challenger clips only this share of the tail that the run clipped under `scheme.truncation`.
# Otherwise it could not see what the clipping costs.
TAIL_SHARE = 0.1
# A challenger on half the steps is tried only if it would have at least this many.
FEWEST_STEPS = 4
# The distance to the challenger's control is multiplied by this, because the two share some error.
CONTROL_MARGIN = 1.4


class Regret(NamedTuple):
    """This holds the regret, `total`, and the `work` that its measurement took.

    `below` and `above` are the sums of the time steps' negative and positive mean contributions.
    `control_error` is estimated from the distance between the networks' control and the
    challenger's.
    """

    total: Estimate
    below: float
    above: float
    work: float = 0.0
    control_error: float = 0.0

    @property
    def size(self) -> float:
        """Return the larger magnitude of the two signed parts, so that they cannot cancel."""
        return max(-self.below, self.above)


class _Challenger(SplineTrainer):
    """This trainer fits a correction to the networks `values`, at the resolution `sizes`.

    With `looser`, the Hessians of those networks are clipped at the challenger's wider bounds.
    """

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
    """Return the regret of a timeline that was trained with these settings at that level of detail.

    The regret of a linear PDE is zero. A challenger's own time error adds to what it finds, so a
    coarse challenger errs on the high side. If `small` is positive, one on half the steps of `grid`
    is therefore tried first, and is accepted if the size of its regret is at most `small`.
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
    """Train a challenger on that grid, and integrate the regret along the networks' paths.

    If the training fails or runs out of time, the regret is unbounded on both sides.
    """
    trainer = _challenger(grid, timeline.alone(), settings, detail, rng)
    grid, sampler = trainer.task.grid, trainer.task.sampler
    assert isinstance(sampler, FlowSampler)
    try:
        steps = fit_backward(trainer)
    except (SolveError, OutOfTime):
        return Regret(Estimate(math.nan, math.nan), -math.inf, math.inf, control_error=math.inf)
    measured = []
    for k, (t, step) in enumerate(zip(grid.times, steps, strict=False)):
        new = trainer.solution(k, step)
        measure = partial(_beyond_tangent, grid.problem, t, timeline.along_paths(t), new)
        measured.append(torch.stack(in_chunks(measure, sampler.on_law(k), cost=new.cost)))
    parts, rates = torch.stack(measured, 1)
    lengths = parts.new_tensor(grid.times).diff()[:, None]
    discounts = functional.pad((lengths * rates).clamp_max(2).cumsum(0)[:-1], (0, 0, 1, 0)).exp()
    # These are the weights of the trapezoidal rule. The term at T is zero, since G is exact.
    terms = (lengths + functional.pad(lengths[:-1], (0, 0, 1, 0))) / 2 * discounts * parts
    means = terms.mean(1)
    below, above = float(means.clamp_max(0).sum()), float(means.clamp_min(0).sum())
    fits = [trainer.solution(k, step) for k, step in enumerate(steps)]
    unseen = unseen_error(sampler, fits, timeline, rng.child("unseen"))
    below, above = below + min(unseen.regret, 0.0), above + max(unseen.regret, 0.0)
    distance = math.hypot(_control_distance(timeline, sampler, fits), unseen.control_error)
    work = trainer.task.journal.meter.work
    return Regret(
        Estimate.of(terms.sum(0)) + Estimate(unseen.regret, 0.0), below, above, work, distance
    )


def _control_distance(timeline: Timeline, sampler: FlowSampler, fits: Sequence[Snapshot]) -> float:
    """Return the timeline's `control_error` against the challenger's `fits`, or 0 for a PDE."""
    grid, problem = sampler.grid, sampler.grid.problem
    if not isinstance(problem, ControlProblem):
        return 0.0

    def better(t: float, x: Tensor) -> Tensor:
        return control_of(problem, fits[grid.times.index(t)], t, x)

    own = timeline.feedback(problem, problem.N)
    path = [(t, sampler.on_law(k)) for k, t in enumerate(grid.times[:-1])]
    return control_error(own, [Comparison(CONTROL_MARGIN, own, replace(own, control=better))], path)


def _challenger(
    grid: TimeGrid, values: Timeline, settings: Settings, detail: int, rng: Rng
) -> _Challenger:
    """Return the trainer of a challenger, whose splines are up to one level finer than `detail`."""
    finer, level = min(detail + 1, MAX_DETAIL), settings.scheme.truncation
    grid = grid.with_particles(CLOUD_SIZE[finer]) if settings.net.kind.separable else grid
    # Beyond the default truncation there are too few particles to fit a Hessian, so the challenger
    # goes further only if the run did.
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
    if batch * N >= MIN_PARTICLES:  # These are enough to determine finer splines.
        sizes = replace(sizes, cells=fine.cells, plane_cells=fine.plane_cells)
    batch = max(batch, MIN_CLOUDS, min(MIN_PARTICLES // N, 10 * MIN_CLOUDS))
    policy = Greedy(values.along_paths) if grid.traits.steerable else FORWARD
    sampler = FlowSampler(grid, fresh, batch, policy, policy, rng.child("regret"))
    task = TrainingTask(grid, fresh, sampler, rng, Journal().stage("regret"))
    return _Challenger(task, values, sizes, looser=truncation > level)


def _beyond_tangent(
    problem: Problem, t: float, old: Snapshot, new: Snapshot, x: Tensor
) -> list[Tensor]:
    """Return H at `new` less its tangent at `old`, and the rate H_y at `old`, each [batch]."""
    linear, y, z = linearise(problem, old, t, x), new.value(x), new.gradient(x).detach()
    hessian = new.hessian(x) if problem.fully_nonlinear else None
    tangent = linear.source + linear.rate * y + (linear.velocity * z).sum((1, 2))
    if hessian is not None and linear.extra_covariance is not None:
        change = hessian.diagonal - old.hessian(x).diagonal
        tangent = tangent + (linear.extra_covariance * change).sum((1, 2, 3)) / 2
    return [problem.nonlinearity(t, x, y, z, hessian) - tangent, linear.rate]
