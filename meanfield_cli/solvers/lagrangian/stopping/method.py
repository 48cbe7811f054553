"""Optimal stopping: the bounds on a price, and what its time grid leaves out."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.numerics.controller import Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import ErrorParts, Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.initial_value import (
    finite_value,
    initial_gradient,
    initial_value,
)
from meanfield_cli.solvers.backward.iteration import Iterate
from meanfield_cli.solvers.backward.method import Allowance, Method, Pass
from meanfield_cli.solvers.backward.networks.obstacle import with_obstacle
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.planner import Planner
from meanfield_cli.solvers.lagrangian.stopping.bounds import (
    DRAWS_PER_PARTICLE,
    DRAWS_PER_STEP,
    bounds,
)
from meanfield_cli.solvers.outcome import Outcome

# The steps of a grid that nobody typed: where steps are exact, where not, and for `any`.
EXACT_STEPS, INEXACT_STEPS, CONTINUOUS_STEPS = 8, 16, 96
# The share of the gap to continuous exercise that its extrapolation may miss.
GAP_DOUBT = 0.1
# Without `accuracy`, the bounds aim at this relative error.
USUAL_GOAL = 1e-3
# The share of the goal by which inner noise may part the bounds. `accuracy` is for their midpoint,
# which is off by half of that at most.
USUAL_BIAS, ACCURACY_BIAS = 0.3, 0.6


class _Price(NamedTuple):
    raw: float
    lower: Estimate
    upper: Estimate

    @property
    def middle(self) -> Estimate:
        return Estimate(
            (self.lower.mean + self.upper.mean) / 2, max(self.lower.ci95, self.upper.ci95)
        )


class Stopping(Method):
    """A subclass adds the scheme's passes."""

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None = None
    ) -> None:
        super().__init__(grid, settings, rng, near)
        self.continuous = grid.problem.stops_any_time
        self.exact = not self.continuous and _steps_exactly(grid, rng.child("exact steps"))
        self.prices: dict[Size, _Price] = {}

    @property
    def free_steps(self) -> bool:
        return super().free_steps and not self.exact

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Every knot is on the grid, and on the coarser ones that measure its error."""
        unit = self.fewest_steps() * (16 if self.continuous else 1 if self.exact else 2)
        usual = (
            CONTINUOUS_STEPS if self.continuous else EXACT_STEPS if self.exact else INEXACT_STEPS
        )
        usual //= 2 if self.settings.is_loose and not self.exact else 1
        steps = self.settings.N_T if typed(self.settings.N_T) else usual
        size = self.first_size(Size(steps, 0), 0)
        size = size._replace(steps=unit * math.ceil(max(size.steps, steps) / unit))
        return super().start(journal)[0], size

    def fewest_steps(self) -> int:
        return len(self.grid.knots) - 1

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        settings, problem, steps = made.settings, self.grid.problem, made.settings.N_T
        draws: float = DRAWS_PER_PARTICLE * settings.check.particles
        if settings.accuracy and not typed(settings.check.particles):
            draws = max(draws, DRAWS_PER_STEP * allowance.left / 3)
        draws /= 1 if self.exact else 2

        def coarser(ratio: int) -> _Price:
            size = Size(steps // ratio, made.detail)
            if size not in self.prices:
                other = self.train(size, made.iterate, journal.variant(f"on {size.steps} steps"))
                self._price(other, draws / ratio, allowance.floor, journal)
            return self.prices[size]

        price = self._price(made, draws, allowance.floor, journal)
        lower, upper, value = price.lower, price.upper, price.middle
        fit, time = (upper.mean - lower.mean) / 2, 0.0
        if self.continuous:
            gap, time, noise = _gap_to_any_time(
                [price, coarser(4), coarser(16)], self.grid.traits.payoff_jumps
            )
            # The networks' errors raise a maximum over many dates, but hardly harm a rule.
            value, upper = (
                Estimate(lower.mean + fit / 2 + gap, noise),
                Estimate(upper.mean + gap + time, noise),
            )
        elif not self.exact:
            time = abs(lower.mean - coarser(2).lower.mean)
            lower, upper = (Estimate(side.mean, side.ci95 + time) for side in (lower, upper))
        parts, linear = ErrorParts(time, fit, value.ci95), self.grid.traits.linear
        first = with_obstacle(problem, problem.t0, made.timeline.steps[0])
        report = Report(
            finite_value(value).mean,
            initial_gradient(problem, first, self.rng),
            value.ci95,
            correction=value.mean - price.raw,
            value_error=parts.total,
            error_parts=parts,
            raw_value=price.raw,
            lower_bound=lower if linear else None,
            upper_bound=upper if linear else None,
        )
        levels = self.rng.tensor([value.mean - price.raw, *[0.0] * (steps - 1)])
        return made.timeline.raised(levels), report

    def _price(self, made: Pass, draws: float, floor: float, journal: Journal) -> _Price:
        journal.announce("bounds")
        grid, accuracy = (
            self.grid.with_steps(made.settings.N_T),
            self.settings.accuracy or USUAL_GOAL,
        )
        first = with_obstacle(grid.problem, grid.problem.t0, made.timeline.steps[0])
        raw = initial_value(grid.problem, first, self.rng, accuracy / 15, floor)
        goal = accuracy * max(abs(raw.mean), floor) / (2 if self.continuous else 1)
        bias = ACCURACY_BIAS if self.settings.accuracy else USUAL_BIAS
        lower, upper, work = bounds(grid, made.timeline.alone(), goal, bias, draws, self.rng)
        journal.meter.work += work
        price = self.prices[Size(grid.steps, made.detail)] = _Price(
            raw.mean, raw + lower, raw + upper
        )
        return price


class PlannerStopping(Stopping, Planner):
    pass


def _gap_to_any_time(prices: Sequence[_Price], jumps: bool) -> tuple[float, float, float]:
    """From the prices on n, n / 4 and n / 16 dates: the gap, its error, and the noise of their sum.

    n dates fall short by a / n + b / n^(3/2); or where the payoff jumps, as at a barrier, by
    a / n^(1/2) + b / n (Broadie, Glasserman and Kou, 1997). Grids far apart amplify little noise.
    """
    first, second = (2, 4) if jumps else (4, 8)
    gain, before = (a.lower.mean - b.lower.mean for a, b in pairwise(prices))
    divisor = (first - 1) * (second - 1)
    rest = (first * gain - before) / divisor
    gap = max(gain / (first - 1) + rest, 0.0)
    weights = first * second, first + second, 1
    noise = math.hypot(*(w * price.middle.ci95 for w, price in zip(weights, prices, strict=True)))
    return gap, max(abs(rest), GAP_DOUBT * gap), noise / divisor


def _steps_exactly(grid: TimeGrid, rng: Rng) -> bool:
    """The forward step is exact, and H is a constant times y, plus a constant."""
    problem, traits, dynamics = grid.problem, grid.traits, grid.dynamics
    if not dynamics.exact or traits.steerable or not traits.linear:
        return False
    x, found = problem.sample_initial(rng, 64), []
    for t in problem.sampled_times():
        dt = max(t - problem.t0, 1e-9)
        moved = dynamics.move(problem.t0, x, dt, dynamics.draw(rng, x, dt))
        ys = (x.new_full(x.shape[:1], y) for y in (0.0, 1.0))
        found.append(torch.stack([problem.nonlinearity(t, moved, y, 0 * x, None) for y in ys], 1))
    values = torch.cat(found)
    return torch.allclose(values, values[:1], rtol=1e-6, atol=1e-12)
