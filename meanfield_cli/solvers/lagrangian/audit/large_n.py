"""This module extrapolates a solve on small clouds to a very large or infinite N.

A mean-field value is v + c / N + o(1 / N). The networks take clouds of any size, so the value is
measured at three sizes. The larger two give the slope c. The smaller two give another slope, and
the disagreement shows how well the expansion holds.

A cloud is a joint state of the particles, and its size is their number. A round trains and checks
the networks at one resolution. Work is counted in particle-steps: time steps of one particle.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch

from meanfield_cli.core.chunks import has_pair_arrays
from meanfield_cli.core.deadline import expired
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite, with_size
from meanfield_cli.numerics.inverse_size import size_weights, weighted_estimate
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.initial_value import initial_value
from meanfield_cli.solvers.backward.method import Method
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.preparation import Prepared
from meanfield_cli.solvers.backward.rounds import solve_in_rounds
from meanfield_cli.solvers.lagrangian.audit.residual import Sweep
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import for_problem
from meanfield_cli.solvers.statistics import with_observables

# Each measured size is this many times the one before, and none exceeds the second number.
SIZE_RATIO, LARGEST_MEASURED = 4, 65_536
# This share of `accuracy` is reserved for the extrapolation. The standard error at one size aims at
# the second share of that reserve.
SIZE_SHARE, SIZE_NOISE = 0.15, 0.6
# Each size first gets this much work, in particle-steps, which takes a second or two.
SIZE_WORK = 2_500_000
# If more paths are needed, each size aims at a standard error of the unused accuracy over this.
ROOM_ERRORS = 3


class _ValueAtSize:
    """The value of trained networks on clouds of the size of `problem`.

    After `sharpen`, `raw` is the networks' own mean value at t0, and `value` is that plus the sum
    of their residuals. `path` is the work of one particle's path.
    """

    def __init__(self, method: Method, timeline: Timeline, problem: Problem) -> None:
        self.rng, steps = method.rng.child("size", problem.N), timeline.alone().steps
        grid, scheme = (
            method.grid.with_problem(problem).with_steps(len(steps)),
            method.residuals(timeline),
        )
        self.path = len(steps) * scheme.effort(grid)
        self.sweep = Sweep(grid, scheme, steps, self.rng, SIZE_WORK // self.path)

    def sharpen(self, work: float, noise: float, size: float) -> None:
        """Sample until the standard errors are `noise`, spending at most `work` on residuals.

        `size` is the scale of the value.
        """
        sweep = self.sweep
        self.raw = initial_value(sweep.grid.problem, sweep.steps[0], self.rng, noise / size, size)
        self.value = self.raw + sweep.sharpen(int(work) // self.path, noise).first


class _Line(NamedTuple):
    """The extrapolation along a line in 1 / N, from the trained size to the problem's N.

    `shift` is the change of value according to the larger two sizes, and `weights` gives it as a
    combination of the values at each size. `other` is the change according to the smaller two.
    """

    shift: Estimate
    weights: dict[int, float]
    other: Estimate

    @property
    def bias(self) -> float:
        """The difference between the two extrapolations, which estimates the bias of `shift`.

        About this much bias would remain if the next term decayed as slowly as 1 / sqrt(N).
        """
        return abs(self.shift.mean - self.other.mean)

    @property
    def error(self) -> float:
        """The total error of `shift`, from its bias and its noise."""
        return math.hypot(self.bias, self.shift.ci95)

    def needs_paths(self, room: float) -> bool:
        """Return whether the error exceeds `room`, and sampling noise alone may be the cause."""
        return 0 < room < self.error and self.bias < room + self.other.ci95 + self.shift.ci95


def solve_at_any_size(kind: type[Method], ready: Prepared, journal: Journal) -> Outcome:
    """Solve in rounds by that method, and extrapolate to N if the clouds had fewer particles.

    The answer is then compared with the grid solver's limit, where that is cheap. For a finite N
    the comparison is skipped if the scheme is explicit or the problem has reference values of its
    own.
    """
    problem, grid, settings, rng, memory, start = ready
    accuracy, is_whole = settings.accuracy, grid.problem.N == problem.N
    if accuracy and not is_whole:
        settings = replace(settings, accuracy=(1 - SIZE_SHARE) * accuracy)
        if settings.absolute_accuracy:
            settings.absolute_accuracy *= 1 - SIZE_SHARE
    method = kind(grid, settings, rng, start)
    outcome = solve_in_rounds(method, journal, memory.holds, with_observables)
    if not is_whole:
        outcome = at_full_size(method, outcome, problem, accuracy, journal)
    report, is_limit = outcome.report, math.isinf(problem.N)
    if is_limit or not (settings.scheme.kind.explicit or _knows_references(problem, settings)):
        report = method.limit.checked(report, journal.meter.work, is_limit)
    return replace(outcome, problem=problem, report=report)


def _knows_references(problem: Problem, settings: Settings) -> bool:
    """Return whether the problem's class overrides the method that gives its exact values."""
    name = "equilibrium_references" if settings.is_game else "references"
    return getattr(type(problem), name, None) is not getattr(ControlProblem, name)


def at_full_size(
    method: Method, outcome: Outcome, problem: Problem, accuracy: float | None, journal: Journal
) -> Outcome:
    """Return the `outcome` of a solve with fewer particles, extrapolated to the N of `problem`.

    The three measured sizes end at the trained one. They move up while the two extrapolations
    disagree, unless the model builds N x N arrays. More paths are then drawn if noise keeps the
    total error above `accuracy`. The report gains the error "cloud_size", and each step's network
    is shifted by the extrapolated change in its residuals.
    """
    report, timeline, trained = outcome.report, outcome.model, method.grid.problem.N
    assert isinstance(timeline, Timeline)
    journal.announce("sizes")
    size, largest = report.size or 1.0, min(LARGEST_MEASURED, problem.N)
    # Without `accuracy`, the extrapolation works as if a relative 1e-3 had been asked for.
    goal = SIZE_SHARE * (accuracy or 1e-3) * size
    sizes = [trained // SIZE_RATIO**2, trained // SIZE_RATIO, trained]
    at: dict[int, _ValueAtSize] = {}
    while True:
        for n in set(sizes) - set(at):
            at[n] = _ValueAtSize(method, timeline, with_size(problem, n))
            at[n].sharpen(SIZE_WORK, SIZE_NOISE * goal, size)
        line, larger = _line(at, sizes, trained, problem.N), SIZE_RATIO * sizes[2]
        straight = line.bias <= max(goal, line.other.ci95)
        if straight or has_pair_arrays() or larger > largest or expired():
            break
        sizes = [*sizes[1:], larger]
    room = accuracy * size - report.value_error if accuracy else math.inf
    if line.needs_paths(room):
        # `max_work` is in millions of particle-steps.
        left = 1e6 * method.settings.max_work - journal.meter.work
        for n in {*sizes, trained}:
            at[n].sharpen(left / len(at), room / ROOM_ERRORS, size)
        line = _line(at, sizes, trained, problem.N)
    shift, weights, error, cost = line.shift, line.weights, line.error, report.policy_cost
    report = replace(
        report.widened("cloud_size", error),
        value=report.value + shift.mean,
        value_ci95=math.hypot(report.value_ci95, shift.ci95),
        raw_value=(report.raw_value or 0.0) + sum(w * at[n].raw.mean for n, w in weights.items()),
        policy_cost=cost and cost + Estimate(shift.mean, error),
        gradient=report.gradient and report.gradient * trained / problem.N,
    )
    levels = torch.stack([w * at[n].sweep.errors.all for n, w in weights.items()]).sum(0)
    model = for_problem(timeline.raised(levels), finite(problem))
    return replace(
        outcome,
        problem=problem,
        model=model,
        report=report,
        stop=Stop.TIME if expired() else outcome.stop,
    )


def _line(at: dict[int, _ValueAtSize], sizes: list[int], start: int, N: float) -> _Line:
    """Return the extrapolation from `start` to N particles, given the values `at` three sizes."""
    rougher, weights = (_weights(a, b, start, N) for a, b in pairwise(sizes))
    values = {size: each.value for size, each in at.items()}
    return _Line(weighted_estimate(weights, values), weights, weighted_estimate(rougher, values))


def _weights(small: int, large: int, start: int, N: float) -> dict[int, float]:
    """Return, by size, the weights of the measured values in v(N) - v(start).

    The sizes `small` and `large` give the slope in 1 / N.
    """
    # The line passes through the value at the larger of `large` and `start`.
    weights = size_weights(small, large, max(large, start), N)
    return weights | {start: weights.get(start, 0.0) - 1}
