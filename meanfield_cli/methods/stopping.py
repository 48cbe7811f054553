"""The report of a stopping problem: its bounds, and what its time grid leaves out."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import pairwise
from typing import NamedTuple

import torch

from meanfield_cli.approx.obstacle import with_obstacle
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.values import typed
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.audit import by_stable_rule
from meanfield_cli.estimate.bounds import DRAWS_PER_PARTICLE, DRAWS_PER_STEP, bounds
from meanfield_cli.estimate.levels import require_finite
from meanfield_cli.estimate.report import ErrorParts, Report
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.start import initial_gradient, initial_value, terminal_spread
from meanfield_cli.events import Stage
from meanfield_cli.methods.assess import Assessment

# The steps of a grid that nobody typed: where steps are exact, where not, and for `any`.
EXACT_STEPS, INEXACT_STEPS, CONTINUOUS_STEPS = 8, 24, 96
# The share of the gap to continuous exercise that its extrapolation may miss.
GAP_DOUBT = 0.1
# Without `accuracy`, the bounds aim at this relative error.
USUAL_GOAL = 1e-3


class _Price(NamedTuple):
    raw: float
    lower: Estimate
    upper: Estimate

    @property
    def middle(self) -> float:
        return (self.lower.mean + self.upper.mean) / 2

    @property
    def noise(self) -> float:
        return max(self.lower.ci95, self.upper.ci95)


class Stopping:
    """Judges the rounds of one solve. `train` solves on another grid."""

    def __init__(self, context: Context, train: Callable[[Context], Timeline]) -> None:
        self.train, self.continuous = train, context.problem.stops_any_time
        self.exact = not self.continuous and _steps_exactly(context)
        self.known: dict[tuple[int, int], _Price] = {}
        self.work = 0

    def first_steps(self, context: Context) -> int:
        """Every date is on the grid, and on the coarser ones that measure its error."""
        settings, dates = context.settings, context.problem.date_count
        usual = CONTINUOUS_STEPS if self.continuous else INEXACT_STEPS
        unit = 16 if self.continuous else dates * (1 if self.exact else 2)
        steps = settings.N_T if typed(settings.N_T) else EXACT_STEPS if self.exact else usual
        return unit * math.ceil(steps / unit)

    def assess(self, context: Context, timeline: Timeline, left: float) -> Assessment:
        """`left` is the work that may still be done."""
        self.work, steps = 0, context.settings.N_T
        draws: float = DRAWS_PER_PARTICLE * context.settings.check.particles
        if context.settings.accuracy and not typed(context.settings.check.particles):
            draws = max(draws, DRAWS_PER_STEP * left / 3)
        draws /= 1 if self.exact else 2
        price = self._price(context, timeline, draws)
        lower, upper, value = price.lower, price.upper, price.middle
        fit, noise, time = (upper.mean - lower.mean) / 2, price.noise, 0.0
        if self.continuous:
            # n dates fall short by a / n + b / n^(3/2). Grids far apart amplify little noise.
            fewer, fewest = (self._coarser(context, steps // n, draws / n) for n in (4, 16))
            gain, before = (
                a.lower.mean - b.lower.mean for a, b in pairwise((price, fewer, fewest))
            )
            rest = (4 * gain - before) / 21
            gap = max(gain / 3 + rest, 0.0)
            time = max(abs(rest), GAP_DOUBT * gap)
            noise = math.hypot(32 * noise, 12 * fewer.noise, fewest.noise) / 21
            # The networks' errors raise a maximum over many dates, but hardly harm a rule.
            value, upper = lower.mean + fit / 2 + gap, Estimate(upper.mean + gap + time, noise)
        elif not self.exact:
            half = self._coarser(context, steps // 2, draws / 2)
            time = abs(price.middle - half.middle)
            lower, upper = (Estimate(side.mean, side.ci95 + time) for side in (lower, upper))
        require_finite(value)
        linear = context.traits.linear
        start = with_obstacle(context.problem, context.problem.t0, timeline.steps[0])
        report = Report(
            value,
            initial_gradient(context, start),
            noise,
            correction=value - price.raw,
            value_error=fit + noise + time,
            error_parts=ErrorParts(time, fit, noise),
            raw_value=price.raw,
            zero_scale=terminal_spread(context),
            traits=asdict(context.traits),
            lower_bound=lower if linear else None,
            upper_bound=upper if linear else None,
        )
        levels = context.rng.tensor([value - price.raw, *[0.0] * (steps - 1)])
        return Assessment(timeline.raised(levels), report, self.work // context.effort)

    def _coarser(self, context: Context, steps: int, draws: float) -> _Price:
        if (steps, context.detail) not in self.known:
            grid = replace(context.with_steps(steps), label=f"{context.label} on {steps} steps")
            self._price(grid, self.train(grid), draws)
        return self.known[steps, context.detail]

    def _price(self, context: Context, timeline: Timeline, draws: float) -> _Price:
        context.listener(Stage("bounds"))
        problem, accuracy = context.problem, context.settings.accuracy or USUAL_GOAL
        start = with_obstacle(problem, problem.t0, timeline.steps[0])
        raw = initial_value(context, start, accuracy / 15)
        require_finite(raw.mean)
        goal = accuracy * max(abs(raw.mean), 1e-12) / (2 if self.continuous else 1)
        found = bounds(by_stable_rule(context), timeline.alone(), goal, draws)
        lower, upper = (
            Estimate(raw.mean + side.mean, math.hypot(raw.ci95, side.ci95))
            for side in (found.lower, found.upper)
        )
        self.work += found.work
        price = self.known[context.settings.N_T, context.detail] = _Price(raw.mean, lower, upper)
        return price


def _steps_exactly(context: Context) -> bool:
    """The forward step is exact, and H is a constant times y, plus a constant."""
    problem, traits, rng = context.problem, context.traits, context.rng.child("exact steps")
    if not context.dynamics.exact or traits.steerable or not traits.linear:
        return False
    x, found = problem.sample_initial(rng, 64), []
    for t in problem.probing_times():
        dt = max(t - problem.t0, 1e-9)
        moved = context.dynamics.move(problem.t0, x, dt, context.dynamics.draw(rng, x, dt))
        ys = (x.new_full(x.shape[:1], y) for y in (0.0, 1.0))
        found.append(torch.stack([problem.nonlinearity(t, moved, y, 0 * x, None) for y in ys], 1))
    values = torch.cat(found)
    return torch.allclose(values, values[:1], rtol=1e-6, atol=1e-12)
