"""This module estimates the moments of the solved law and the user's observables by simulation.

It serves the solvers that train networks. Each estimate has a 95% interval that covers three
errors: the sampling noise, the simulation's time step, and the effect of the control's error.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.errors import optional
from meanfield_cli.model.breaks import moved_times
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.events import has_statistics, statistics
from meanfield_cli.model.resizing import LARGE_N, STAND_IN
from meanfield_cli.numerics.lattice import StratifiedRng
from meanfield_cli.numerics.report import Report, observable_tolerance
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.scales import observable_scales
from meanfield_cli.numerics.simulation.feedback import Feedback, Instant, follow_feedback
from meanfield_cli.numerics.simulation.step import Increment

if TYPE_CHECKING:
    from meanfield_cli.core.arrays import Array
    from meanfield_cli.solvers.outcome import Outcome

# A simulation has this many batches, whose differences show its noise. Each has about this many
# particle coordinates.
BATCHES, BATCH_SIZE = 6, 4000
# A batch has at least this many antithetic pairs of clouds, without and with a common noise. A
# common noise averages out only over clouds, and not over particles.
PAIRS, COMMON_PAIRS = 2, 16
# The control is made stronger and weaker by this share, to see what its error would do.
NUDGE = 0.05
# An observable's noise may take this share of its tolerance. Beyond that the sample grows, by at
# most this factor.
NOISE_SHARE, MOST_EFFORT = 0.5, 16


class Batch(NamedTuple):
    """Initial clouds `x`, and the Brownian increments between the `times`.

    `own` [steps, batch, N, d] is the particles' own noise, and `common` [steps, batch, 1, factors]
    is the noise that a cloud shares.
    """

    times: list[float]
    x: Tensor
    own: Tensor
    common: Tensor

    def halved(self) -> Batch:
        """Return the same Brownian paths on every second time, which is half as many steps."""
        own, common = (part[::2] + part[1::2] for part in (self.own, self.common))
        return Batch(self.times[::2], self.x, own, common)

    def under(self, feedback: Feedback, rng: Rng) -> Iterator[Instant]:
        """Simulate the clouds under that feedback control, and yield their state at each time."""
        return follow_feedback(
            feedback, self.times, self.x, map(Increment, self.own, self.common), rng
        )


class Simulation:
    """A simulation of the solved control from t0 through the `wanted` times, in `BATCHES` batches.

    Stratified starts, antithetic pairs and moment matching reduce its noise. A very large N is
    simulated with fewer particles. If another simulation is given as `like`, its times are used,
    moved to this problem's horizon and jumps in time, so that the two can share their noise.
    `effort` multiplies the size of the batches.
    """

    def __init__(
        self,
        outcome: Outcome,
        wanted: Sequence[float],
        seed: int | str,
        like: Self | None = None,
        effort: int = 1,
    ) -> None:
        problem, model = outcome.problem, outcome.model
        assert isinstance(problem, ControlProblem)
        self.outcome, self.rng, N = outcome, model.stream(seed).child("statistics"), problem.N
        if N > LARGE_N:
            N = model.with_fewer_particles(problem, STAND_IN, self.rng).N
        self.feedback = model.feedback(problem, N)
        self.times = model.simulation_times(problem, problem.t0, wanted)
        self.problem = self.feedback.problem
        if like:
            self.times = moved_times(like.times, like.outcome.problem, problem, self.rng)
        self.factors = self.feedback.common_factors(
            self.problem.sample_initial(self.rng, 1), self.rng
        )
        pairs = affordable_clouds(BATCH_SIZE // problem.d, N) // 2
        clouds = 2 * effort * BATCHES * max(pairs, COMMON_PAIRS if self.factors else PAIRS)
        starts = model.initial_clouds(self.problem, StratifiedRng(self.rng, clouds), clouds)
        self.starts = starts.unflatten(0, (2, BATCHES, -1))

    def batch(self, number: int) -> Batch:
        """Return the batch of that number. Its second half has the opposite noise of its first."""
        rng, steps, x = self.rng.child(number), len(self.times) - 1, self.starts[:, number]
        own, common = (
            torch.cat([half := rng.normal(steps, x.shape[1], *shape), -half], 1)
            for shape in (x.shape[2:], (1, self.factors))
        )
        x, roots = x.flatten(0, 1), rng.tensor(self.times).diff().sqrt().view(-1, 1, 1, 1)
        return Batch(self.times, x, roots * _matched(own, x), roots * common)

    def moments(self, batch: Batch, strength: float = 1.0) -> tuple[dict[str, Tensor], float]:
        """Simulate the batch, and return each statistic's path [times] by name, and the mean cost.

        The control is nominal + `strength` * (solved - nominal), clamped to its bounds.
        """
        problem, solved, rows = self.problem, self.feedback.control, []

        def control(t: float, x: Tensor) -> Tensor:
            a = problem.nominal_control(t, x).lerp(solved(t, x), strength)
            return a if (bounds := problem.bounds_like(x)) is None else a.clamp(*bounds)

        feedback = self.feedback if strength == 1 else replace(self.feedback, control=control)
        for instant in batch.under(feedback, self.rng):
            rows.append(_statistics(problem, instant))
        paths = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
        return paths, float(instant.paid.mean())

    def cost(self, batch: Batch) -> Tensor:
        """Return the total cost of the solved control, averaged over the batch's particles."""
        return deque(batch.under(self.feedback, self.rng), 1)[0].paid.mean()

    def estimates(self) -> tuple[list[str], Tensor, Tensor]:
        """Return the statistics' names, their means, and the half-widths of their intervals.

        Both tensors have a row for each name. They have a column for every second time of the
        simulation, and a last one for the average over time.
        """
        names, means, errors, _ = self.estimates_by_cause()
        return names, means, errors.norm(dim=0)

    def estimates_by_cause(self) -> tuple[list[str], Tensor, Tensor, float]:
        """Return the names, the means, the half-widths by cause, and the control's fit error.

        The names and the means are as in `estimates`. The half-widths are [3, names, columns]:

        - The noise is a Student interval across the batches.
        - The time step's error is the signed change from the first batch on half the steps.
        - The control's effect is its relative error, from the fit and from the solver's time step,
          times the statistic's sensitivity to a stronger control.
        """
        first = self.batch(0)
        (own, cost), (rough, _) = self.moments(first), self.moments(first.halved())
        (more, dearer), (less, cheaper) = (self.moments(first, 1 + s) for s in (NUDGE, -NUDGE))
        others = [self.moments(self.batch(n))[0] for n in range(1, BATCHES)]
        samples = torch.stack([self._table(each) for each in (own, *others)])
        noise = special.stdtrit(BATCHES - 1, 0.975) * samples.std(0) / math.sqrt(BATCHES)
        time_step = samples[0] - self._table(rough, stride=1)
        control_error = self._fit_error((dearer + cheaper - 2 * cost) / (2 * NUDGE**2))
        settings = self.outcome.settings
        error = math.hypot(control_error, settings.N_T**-settings.scheme.kind.order)
        # The effect of a stronger control may pass through zero at some time, where that of the
        # true error need not. Its running maximum over time is therefore used.
        effect = self._table({name: (more[name] - less[name]).abs() for name in own})
        fit = error * torch.cat([effect[:, :-1].cummax(1).values, effect[:, -1:]], 1) / (2 * NUDGE)
        return list(own), samples.mean(0), torch.stack([noise, time_step, fit]), control_error

    def observable_scales(self) -> dict[str, float]:
        """Return the size against which each observable is judged where it is near zero."""
        batch = self.batch(0).halved()
        instants = islice(batch.under(self.feedback, self.rng), 0, None, 1 + len(batch.times) // 8)
        with self.problem.situated():
            return observable_scales(self.problem, (each[:3] for each in instants))

    def _table(self, paths: dict[str, Tensor], stride: int = 2) -> Tensor:
        """Stack the paths into a table with the columns of `estimates`.

        `stride` is 2 for paths on all the simulation's times, and 1 for those of a halved batch.
        """
        rows, times = torch.stack(list(paths.values())), self.rng.tensor(self.times)[:: 3 - stride]
        average = torch.trapezoid(rows, times) / (times[-1] - times[0]).clamp_min(1e-30)
        return torch.cat([rows[:, ::stride], average[:, None]], 1)

    def _fit_error(self, curvature: float) -> float:
        """Return the relative error, at most 1, that the fit leaves in the control.

        A control that is off by the share e costs `curvature` * e^2 more. The run has measured that
        loss, as its optimality gap, its exploitability or else its value's error, which gives e. If
        the curvature is not positive, the result is `NUDGE`.
        """
        report, settings = self.outcome.report, self.outcome.settings
        gap = report.exploitability if settings.is_game else report.optimality_gap
        loss = abs(gap.mean) + gap.ci95 if gap else report.value_error
        return min(math.sqrt(loss / curvature), 1.0) if curvature > 0 else NUDGE


def _matched(noise: Tensor, x: Tensor) -> Tensor:
    """Return standard normal `noise` [steps, batch, N, d] with its sample moments made exact.

    This is moment matching (Boyle, Broadie and Glasserman, 1997). In each coordinate, the
    particles' deviations from their cloud's mean are orthogonalised. They get exactly the right
    variance, and no correlation between steps or with the initial clouds x. Each cloud's own mean
    stays random. A sample that is small beside the number of steps is returned unchanged.
    """
    steps, batch, N, _ = noise.shape
    if batch * (N - 1) < 16 * steps:
        return noise
    columns = torch.cat([x[None], noise])
    means = columns.mean(2, keepdim=True)
    basis, sizes = torch.linalg.qr((columns - means).flatten(1, 2).permute(2, 1, 0))
    basis = basis * sizes.diagonal(dim1=1, dim2=2).sign()[:, None] * math.sqrt(batch * (N - 1))
    return (means + basis.permute(2, 1, 0).view_as(columns))[1:]


def _statistics(problem: ControlProblem, instant: Instant) -> dict[str, Tensor]:
    """Return each coordinate's and control's mean and spread, then the observables' means."""
    t, x, a, *_ = instant
    spreads, means = torch.std_mean(torch.cat([x, a], 2), (0, 1), correction=0)
    found: dict[str, Tensor] = {}
    for name, mean, spread in zip(column_names(problem), means, spreads, strict=True):
        found |= {f"{name}_mean": mean, f"{name}_std": spread}
    with problem.situated():
        observed = statistics(problem, t, x, a)
    return found | {name: values.to(x).mean() for name, values in observed.items()}


def simulated_laws(
    outcome: Outcome, times: Sequence[float], seed: int
) -> list[tuple[Array, Array]]:
    """Return simulated particles of equal mass at each time, as `SolvedModel.laws` describes."""
    simulation = Simulation(outcome, times, seed)
    rows: dict[float, list[Tensor]] = {t: [] for t in times}
    for number in range(BATCHES):
        for t, x, a, *_ in simulation.batch(number).under(simulation.feedback, simulation.rng):
            if t in rows:
                rows[t].append(torch.cat([x, a], 2).flatten(0, 1))
    particles = [torch.cat(rows[t]).cpu().numpy() for t in times]
    return [(each, np.full(len(each), 1 / len(each))) for each in particles]


def simulated_moments(
    outcome: Outcome, times: Sequence[float], seed: int
) -> dict[str, tuple[Array, Array]]:
    """Return each statistic by name: its values at those times, and their 95% half-widths."""
    # The simulation runs to the end, because the control's error is measured by its whole cost.
    simulation = Simulation(outcome, [*times, outcome.model.times[-1]], seed)
    picked = [simulation.times[::2].index(t) for t in times]
    return {
        name: (np.array(mean[picked].tolist()), np.array(ci95[picked].tolist()))
        for name, mean, ci95 in zip(*simulation.estimates(), strict=True)
    }


def with_observables(outcome: Outcome, sharpen: bool = False) -> Report:
    """Return the outcome's report with the averages of the observables over the horizon.

    A report that already has them is returned as it is. With `sharpen` and a finite horizon, they
    are simulated again if their errors are too large, and the narrower estimate of each is kept.
    """
    problem, report, settings = outcome.problem, outcome.report, outcome.settings
    if not (isinstance(problem, ControlProblem) and has_statistics(problem)):
        return report
    loose = report.loose_observables(settings.tolerance)
    may_sharpen = sharpen and loose and math.inf > problem.T
    if report.observables and not may_sharpen:
        return report
    with optional("the result of observables()"):
        found, scales = _averages(outcome)
        kept = {n: old for n, old in report.observables.items() if old.ci95 <= found[n].ci95}
        report = replace(report, observables=found | kept, observable_scales=scales)
    return report


def _averages(outcome: Outcome) -> tuple[dict[str, Estimate], dict[str, float]]:
    """Return the observables' averages over the horizon, and their `observable_scales`.

    If the noise is too large for the tolerance, the simulation is repeated once with more clouds.
    """
    settings, wanted = outcome.settings, [outcome.problem.T]
    simulation = Simulation(outcome, wanted, settings.seed)
    scales = simulation.observable_scales()
    own = slice(2 * len(column_names(simulation.problem)), None)
    names, means, errors, control_error = simulation.estimates_by_cause()
    floors = means.new_tensor([scales[name] for name in names[own]])
    goals = (
        NOISE_SHARE
        * observable_tolerance(settings.tolerance)
        * floors.maximum(means[own, -1].abs())
    )
    excess = max((errors[0, own, -1] / goals).nan_to_num(0, 0, 0).tolist(), default=0.0)
    if excess > 1 and not expired():
        effort = min(math.ceil(2 * excess**2), MOST_EFFORT)
        larger = Simulation(outcome, wanted, settings.seed, effort=effort)
        _, means, errors, control_error = larger.estimates_by_cause()
    # By symmetry a stronger control may have no effect on an observable, although an asymmetric
    # error of the fit has one. The width is therefore at least that error times the scale.
    widths = errors[:, own, -1].norm(dim=0).maximum(control_error * floors)
    found = map(Estimate, means[own, -1].tolist(), widths.tolist())
    return dict(zip(names[own], found, strict=True)), scales
