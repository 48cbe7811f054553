"""The moments of one particle's law and the user's observables, simulated under a DeepSet.

Each has an interval that covers three errors: the sampling noise, the simulation's time step, and
what the error of the control may do.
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
from meanfield_cli.model.resizing import LARGE_N, STAND_IN
from meanfield_cli.numerics.lattice import StratifiedRng
from meanfield_cli.numerics.report import Report, observable_tolerance
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.scales import observable_scales
from meanfield_cli.numerics.simulation.feedback import Feedback, Instant, followed
from meanfield_cli.numerics.simulation.step import Increment

if TYPE_CHECKING:
    from meanfield_cli.core.arrays import Array
    from meanfield_cli.solvers.outcome import Outcome

# Batches, whose spread shows the noise, and the coordinates of all the particles in one.
BATCHES, BATCH_SIZE = 6, 4000
# The fewest pairs of clouds in a batch. A common noise averages out only over clouds.
PAIRS, COMMON_PAIRS = 2, 16
# The control is made this much stronger and weaker, to see what its error would do.
NUDGE = 0.05
# An observable's noise may take this share of its tolerance. Beyond that the sample grows, by at
# most this factor.
NOISE_SHARE, MOST_EFFORT = 0.5, 16


class Batch(NamedTuple):
    """Initial clouds, and Brownian increments [steps, batch, ...] between `times`."""

    times: list[float]
    x: Tensor
    own: Tensor
    common: Tensor

    def halved(self) -> Batch:
        own, common = (part[::2] + part[1::2] for part in (self.own, self.common))
        return Batch(self.times[::2], self.x, own, common)

    def under(self, feedback: Feedback, rng: Rng) -> Iterator[Instant]:
        return followed(feedback, self.times, self.x, map(Increment, self.own, self.common), rng)


class Simulation:
    """Batches of clouds from t0 through the `wanted` times, with little sampling noise.

    One that is `like` another has its steps, moved to its own horizon and jumps in time.
    Its batches are `effort` times their usual size.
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
        """In antithetic pairs of clouds."""
        rng, steps, x = self.rng.child(number), len(self.times) - 1, self.starts[:, number]
        own, common = (
            torch.cat([half := rng.normal(steps, x.shape[1], *shape), -half], 1)
            for shape in (x.shape[2:], (1, self.factors))
        )
        x, roots = x.flatten(0, 1), rng.tensor(self.times).diff().sqrt().view(-1, 1, 1, 1)
        return Batch(self.times, x, roots * _matched(own, x), roots * common)

    def moments(self, batch: Batch, strength: float = 1.0) -> tuple[dict[str, Tensor], float]:
        """Each statistic at each time, and the mean cost, for a control of that `strength`."""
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
        """The mean over its particles."""
        return deque(batch.under(self.feedback, self.rng), 1)[0].paid.mean()

    def estimates(self) -> tuple[list[str], Tensor, Tensor]:
        """The statistics' names, and [names, times + 1] their means and the half-widths.

        Every second time of the simulation is given, and last the average over time.
        """
        names, means, errors, _ = self.estimates_by_cause()
        return names, means, errors.norm(dim=0)

    def estimates_by_cause(self) -> tuple[list[str], Tensor, Tensor, float]:
        """Return the `estimates` with a half-width each for noise, time step and control, and the
        relative error that the fit leaves in the control.
        """
        first = self.batch(0)
        (own, cost), (rough, _) = self.moments(first), self.moments(first.halved())
        (more, dearer), (less, cheaper) = (self.moments(first, 1 + s) for s in (NUDGE, -NUDGE))
        others = [self.moments(self.batch(n))[0] for n in range(1, BATCHES)]
        samples = torch.stack([self._table(each) for each in (own, *others)])
        noise = special.stdtrit(BATCHES - 1, 0.975) * samples.std(0) / math.sqrt(BATCHES)
        time_step = samples[0] - self._table(rough, stride=1)
        misfit = self._fit_error((dearer + cheaper - 2 * cost) / (2 * NUDGE**2))
        settings = self.outcome.settings
        error = math.hypot(misfit, settings.N_T**-settings.scheme.kind.order)
        # The effect of a stronger control may pass through zero, and that of its error does not.
        effect = self._table({name: (more[name] - less[name]).abs() for name in own})
        fit = error * torch.cat([effect[:, :-1].cummax(1).values, effect[:, -1:]], 1) / (2 * NUDGE)
        return list(own), samples.mean(0), torch.stack([noise, time_step, fit]), misfit

    def observable_scales(self) -> dict[str, float]:
        """Return the size against which each observable is judged where it is near zero."""
        batch = self.batch(0).halved()
        instants = islice(batch.under(self.feedback, self.rng), 0, None, 1 + len(batch.times) // 8)
        with self.problem.situated():
            return observable_scales(self.problem, (each[:3] for each in instants))

    def _table(self, paths: dict[str, Tensor], stride: int = 2) -> Tensor:
        rows, times = torch.stack(list(paths.values())), self.rng.tensor(self.times)[:: 3 - stride]
        average = torch.trapezoid(rows, times) / (times[-1] - times[0]).clamp_min(1e-30)
        return torch.cat([rows[:, ::stride], average[:, None]], 1)

    def _fit_error(self, curvature: float) -> float:
        """Return the relative error that the fit leaves in the control.

        A control that is off by e costs `curvature` e^2 more, and the run has measured that loss.
        """
        report, settings = self.outcome.report, self.outcome.settings
        gap = report.exploitability if settings.is_game else report.optimality_gap
        loss = abs(gap.mean) + gap.ci95 if gap else report.value_error
        return min(math.sqrt(loss / curvature), 1.0) if curvature > 0 else NUDGE


def _matched(noise: Tensor, x: Tensor) -> Tensor:
    """Moment matching (Boyle, Broadie and Glasserman, 1997), of standard normals [steps, ...].

    The particles' deviations from their cloud's mean get exactly their variance, and no correlation
    between steps or with the start x. Each cloud's own mean stays random.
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
    t, x, a, _ = instant
    spreads, means = torch.std_mean(torch.cat([x, a], 2), (0, 1), correction=0)
    found: dict[str, Tensor] = {}
    for name, mean, spread in zip(column_names(problem), means, spreads, strict=True):
        found |= {f"{name}_mean": mean, f"{name}_std": spread}
    with problem.situated():
        observed = problem.observables(t, x, a) if problem.has_observables else {}
    return found | {name: values.to(x).mean() for name, values in observed.items()}


def simulated_laws(
    outcome: Outcome, times: Sequence[float], seed: int
) -> list[tuple[Array, Array]]:
    """Return simulated particles of equal mass at each time, as `SolvedModel.laws` describes."""
    simulation = Simulation(outcome, times, seed)
    rows: dict[float, list[Tensor]] = {t: [] for t in times}
    for number in range(BATCHES):
        for t, x, a, _ in simulation.batch(number).under(simulation.feedback, simulation.rng):
            if t in rows:
                rows[t].append(torch.cat([x, a], 2).flatten(0, 1))
    particles = [torch.cat(rows[t]).cpu().numpy() for t in times]
    return [(each, np.full(len(each), 1 / len(each))) for each in particles]


def simulated_moments(
    outcome: Outcome, times: Sequence[float], seed: int
) -> dict[str, tuple[Array, Array]]:
    """Return each statistic by name: its values at those times, and their errors."""
    # The simulation runs to the end, because the control's error is measured by its whole cost.
    simulation = Simulation(outcome, [*times, outcome.model.times[-1]], seed)
    picked = [simulation.times[::2].index(t) for t in times]
    return {
        name: (np.array(mean[picked].tolist()), np.array(ci95[picked].tolist()))
        for name, mean, ci95 in zip(*simulation.estimates(), strict=True)
    }


def with_observables(outcome: Outcome, sharpen: bool = False) -> Report:
    """Return the outcome's report with the averages of the observables over the horizon.

    Those that the report already has stay. With `sharpen`, they are simulated again if their errors
    are too large, and the sharper estimate is kept.
    """
    problem, report, settings = outcome.problem, outcome.report, outcome.settings
    if not (isinstance(problem, ControlProblem) and problem.has_observables):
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
    """Return the observables' averages over the horizon, and their `observable_scales`."""
    settings, wanted = outcome.settings, [outcome.problem.T]
    simulation = Simulation(outcome, wanted, settings.seed)
    scales = simulation.observable_scales()
    own = slice(2 * len(column_names(simulation.problem)), None)
    names, means, errors, misfit = simulation.estimates_by_cause()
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
        _, means, errors, misfit = larger.estimates_by_cause()
    # Symmetry may cancel the effect of a stronger control, but not that of a lopsided fit.
    widths = errors[:, own, -1].norm(dim=0).maximum(misfit * floors)
    found = map(Estimate, means[own, -1].tolist(), widths.tolist())
    return dict(zip(names[own], found, strict=True)), scales
