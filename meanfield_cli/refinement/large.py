"""From a solve on small clouds to a very large N, or to the limit.

A mean-field value is v + c / N + o(1 / N). The networks take clouds of any size, so the cost of
their control is measured at three sizes. The larger two give c, and the third how far it holds.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.analysis.audit import by_stable_rule
from meanfield_cli.analysis.estimate import Estimate
from meanfield_cli.analysis.outcome import Outcome
from meanfield_cli.analysis.residual import Sweep
from meanfield_cli.analysis.start import initial_value
from meanfield_cli.core.chunks import has_pair_arrays
from meanfield_cli.engine.context import Context
from meanfield_cli.equations.base import Problem
from meanfield_cli.equations.resizing import finite, with_size
from meanfield_cli.events import Stage
from meanfield_cli.networks.timeline import Timeline
from meanfield_cli.sampling.transition import Transition
from meanfield_cli.tuning.passes import (
    LARGEST_MEASURED,
    SIZE_NOISE,
    SIZE_RATIO,
    SIZE_SHARE,
    SIZE_WORK,
)


class _Measured(NamedTuple):
    """At one size: the networks' value, the whole value, and what each step's level lacks."""

    raw: float
    value: Estimate
    levels: Tensor


def at_full_size(context: Context, outcome: Outcome, problem: Problem) -> Outcome:
    """`outcome` is that of the context's stand-in for `problem`."""
    context = by_stable_rule(replace(context, settings=outcome.settings))
    report, timeline, trained = outcome.report, outcome.model, context.problem.N
    assert isinstance(timeline, Timeline) and report.error_parts is not None
    context.listener(Stage("sizes"))
    goal = SIZE_SHARE * (context.settings.accuracy or 1e-3) * report.size
    sizes = [trained // SIZE_RATIO**2, trained // SIZE_RATIO, trained]
    at = {n: _measured(context, timeline, with_size(problem, n), goal) for n in sizes}
    while True:
        rougher, weights = (_weights(a, b, trained, problem.N) for a, b in pairwise(sizes))
        shift, other = (_combined(at, pair) for pair in (weights, rougher))
        # Were the next term as slow as 1 / sqrt(N), about this much of it would be left.
        doubt, larger = abs(shift.mean - other.mean), SIZE_RATIO * sizes[2]
        largest = trained if has_pair_arrays() else min(LARGEST_MEASURED, problem.N)
        if doubt <= max(goal, other.ci95) or larger > largest:
            break
        sizes = [*sizes[1:], larger]
        at[larger] = _measured(context, timeline, with_size(problem, larger), goal)
    error, cost = math.hypot(doubt, shift.ci95), report.policy_cost
    report = replace(
        report,
        value=report.value + shift.mean,
        value_ci95=math.hypot(report.value_ci95, shift.ci95),
        value_error=report.value_error + error,
        error_parts=replace(report.error_parts, cloud_size=error),
        raw_value=(report.raw_value or 0.0) + sum(w * at[n].raw for n, w in weights.items()),
        policy_cost=cost and Estimate(cost.mean + shift.mean, math.hypot(cost.ci95, error)),
        gradient=report.gradient and report.gradient * trained / problem.N,
    )
    levels = sum((w * at[n].levels for n, w in weights.items()), 0 * at[trained].levels)
    model = timeline.raised(levels)
    model.problem = finite(problem)
    return replace(outcome, problem=problem, model=model, report=report)


def _measured(context: Context, timeline: Timeline, problem: Problem, goal: float) -> _Measured:
    rng = context.rng.child("size", problem.N)
    context = replace(context, transition=Transition.of(problem, rng), rng=rng)
    steps, noise = timeline.alone().steps, SIZE_NOISE * goal
    raw = initial_value(context, steps[0], SIZE_NOISE * SIZE_SHARE * 1e-3)
    particles = SIZE_WORK // (len(steps) * context.effort)
    rest, levels = Sweep(context, steps, rng, particles).sharpen(particles, noise)
    return _Measured(
        raw.mean, Estimate(raw.mean + rest.mean, math.hypot(raw.ci95, rest.ci95)), levels
    )


def _weights(small: int, large: int, start: int, N: float) -> dict[int, float]:
    """Of the values at those sizes, in the change from `start` to N particles."""
    # The line goes through the largest size that it may, and otherwise only lends its slope.
    anchor = max(large, start)
    lever = (1 / N - 1 / anchor) / (1 / small - 1 / large)
    weights: dict[int, float] = defaultdict(float)
    for size, weight in ((small, lever), (large, -lever), (anchor, 1), (start, -1)):
        weights[size] += weight
    return weights


def _combined(at: dict[int, _Measured], weights: dict[int, float]) -> Estimate:
    return Estimate(
        sum(weight * at[n].value.mean for n, weight in weights.items()),
        math.hypot(*(weight * at[n].value.ci95 for n, weight in weights.items())),
    )
