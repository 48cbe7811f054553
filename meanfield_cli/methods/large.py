"""From a solve on small clouds to a very large N, or to the limit.

A mean-field value is v + c / N + o(1 / N). The networks take clouds of any size, so the cost of
their control is measured at three sizes. The larger two give c, and the third how far it holds.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.chunks import has_pair_arrays
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.audit import by_stable_rule
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.residual import Sweep
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.start import initial_value
from meanfield_cli.events import Stage
from meanfield_cli.model.base import Problem
from meanfield_cli.model.resizing import finite, with_size

# The sizes at which the value is measured are this far apart, and go no higher than this.
SIZE_RATIO, LARGEST_MEASURED = 4, 65_536
# The share of `accuracy` that is kept for that step, and of that the standard error at one size.
SIZE_SHARE, SIZE_NOISE = 0.15, 0.6
# Particle-steps at each size, to begin with: a second or two.
SIZE_WORK = 2_500_000


class _Size:
    """On clouds of one size: the networks' own value, and the whole value."""

    def __init__(self, context: Context, timeline: Timeline, problem: Problem) -> None:
        rng, steps = context.rng.child("size", problem.N), timeline.alone().steps
        context = replace(context, dynamics=Dynamics.of(problem, rng), rng=rng)
        self.path = len(steps) * context.effort
        self.sweep = Sweep(context, steps, rng, SIZE_WORK // self.path)

    def measure(self, work: int, share: float, scale: float) -> None:
        """Towards a noise that is that `share` of the `scale`."""
        sweep, noise = self.sweep, SIZE_NOISE * share
        self.raw = raw = initial_value(sweep.context, sweep.steps[0], noise)
        rest = sweep.sharpen(work // self.path, noise * scale).first
        self.value = Estimate(raw.mean + rest.mean, math.hypot(raw.ci95, rest.ci95))


class _Line(NamedTuple):
    """The change of value by the larger two sizes, their weights, and that by the smaller two."""

    shift: Estimate
    weights: dict[int, float]
    other: Estimate

    @property
    def doubt(self) -> float:
        """Were the next term as slow as 1 / sqrt(N), about this much of it would be left."""
        return abs(self.shift.mean - self.other.mean)

    @property
    def error(self) -> float:
        return math.hypot(self.doubt, self.shift.ci95)

    def needs_paths(self, room: float) -> bool:
        """Whether it may be noise alone that keeps the error from fitting into the `room`."""
        return 0 < room < self.error and self.doubt < room + self.other.ci95


def at_full_size(context: Context, outcome: Outcome, problem: Problem) -> Outcome:
    """`outcome` is that of the context's stand-in for `problem`."""
    context = by_stable_rule(replace(context, settings=outcome.settings))
    report, timeline, trained = outcome.report, outcome.model, context.problem.N
    assert isinstance(timeline, Timeline) and report.error_parts is not None
    context.listener(Stage("sizes"))
    accuracy, largest = context.settings.accuracy, min(LARGEST_MEASURED, problem.N)
    work, share = SIZE_WORK, SIZE_SHARE * (accuracy or 1e-3)
    sizes = [trained // SIZE_RATIO**2, trained // SIZE_RATIO, trained]
    at: dict[int, _Size] = {}
    while True:
        for n in set(sizes) - set(at):
            at[n] = _Size(context, timeline, with_size(problem, n))
            at[n].measure(work, share, report.size)
        line, larger = _line(at, sizes, trained, problem.N), SIZE_RATIO * sizes[2]
        straight = line.doubt <= max(share * report.size, line.other.ci95)
        if straight or has_pair_arrays() or larger > largest:
            break
        sizes = [*sizes[1:], larger]
    room = accuracy * report.size - report.value_error if accuracy else math.inf
    while line.needs_paths(room) and 4 * work * len(sizes) <= 1e6 * context.settings.max_work:
        work, share = 4 * work, share / 2
        for n in {*sizes, trained}:
            at[n].measure(work, share, report.size)
        line = _line(at, sizes, trained, problem.N)
    shift, weights, error, cost = line.shift, line.weights, line.error, report.policy_cost
    report = replace(
        report,
        value=report.value + shift.mean,
        value_ci95=math.hypot(report.value_ci95, shift.ci95),
        value_error=report.value_error + error,
        error_parts=replace(report.error_parts, cloud_size=error),
        raw_value=(report.raw_value or 0.0) + sum(w * at[n].raw.mean for n, w in weights.items()),
        policy_cost=cost and Estimate(cost.mean + shift.mean, math.hypot(cost.ci95, error)),
        gradient=report.gradient and report.gradient * trained / problem.N,
    )
    levels = torch.stack([w * at[n].sweep.errors.all for n, w in weights.items()]).sum(0)
    model = timeline.raised(levels)
    model.problem = finite(problem)
    return replace(outcome, problem=problem, model=model, report=report)


def _line(at: dict[int, _Size], sizes: list[int], start: int, N: float) -> _Line:
    rougher, weights = (_weights(a, b, start, N) for a, b in pairwise(sizes))
    return _Line(_combined(at, weights), weights, _combined(at, rougher))


def _weights(small: int, large: int, start: int, N: float) -> dict[int, float]:
    """Of the values at those sizes, in the change from `start` to N particles."""
    # The line goes through the largest size that it may, and otherwise only lends its slope.
    anchor = max(large, start)
    lever = (1 / N - 1 / anchor) / (1 / small - 1 / large)
    weights: dict[int, float] = defaultdict(float)
    for size, weight in ((small, lever), (large, -lever), (anchor, 1), (start, -1)):
        weights[size] += weight
    return weights


def _combined(at: dict[int, _Size], weights: dict[int, float]) -> Estimate:
    return Estimate(
        sum(weight * at[n].value.mean for n, weight in weights.items()),
        math.hypot(*(weight * at[n].value.ci95 for n, weight in weights.items())),
    )
