"""This module prices an optimal stopping problem and estimates the error of that price.

The price lies between the bounds of `bounds.py`, which hold on the time grid. The error of the grid
itself is measured by solving again on fewer steps. With `exercise_dates=any` (American exercise),
prices on three grids are extrapolated to continuous exercise. The knots of a grid are the times
that it must contain, such as the exercise dates.

Between exercise dates the price v solves v_t + L v + H = 0, where L generates the forward process
and the nonlinearity H is a function of t, x, the value y = v and its gradient z. Each expectation
in the bounds is a mean over inner points, which are samples of the next state. A round trains the
networks at one `Size`, a number of time steps and a level of detail, and then estimates their
error. `solvers/backward/__init__.py` defines the other terms.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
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

# Unless the user sets N_T, a grid of exact steps has about this many.
EXACT_STEPS = 8
# A grid whose steps have a discretisation error has about this many.
INEXACT_STEPS = 16
# A grid for exercise at any time has about this many steps.
CONTINUOUS_STEPS = 96
# At least this share of the extrapolated gap to continuous exercise counts as an error.
GAP_ERROR_SHARE = 0.1
# Without `accuracy`, the bounds aim at this relative error.
DEFAULT_ACCURACY = 1e-3
# Without `accuracy`, the noise of the inner points may separate the bounds by this share of the
# goal.
DEFAULT_BIAS = 0.3
# With `accuracy` the share is this. That setting refers to the bounds' midpoint, whose error is at
# most half of their distance.
ACCURACY_BIAS = 0.6


class _Price(NamedTuple):
    """This holds the networks' own value, `raw`, and the bounds on the price, for one grid."""

    raw: float
    lower: Estimate
    upper: Estimate

    @property
    def middle(self) -> Estimate:
        """Return the midpoint of the bounds, with the wider of their two intervals."""
        return Estimate(
            (self.lower.mean + self.upper.mean) / 2, max(self.lower.ci95, self.upper.ci95)
        )


class Stopping(Method):
    """This method estimates the price of a stopping problem. A subclass supplies the training.

    `continuous` says that exercise is allowed at any time, and `exact` that the time steps have no
    discretisation error. `prices` caches the price at each size, for the comparison of grids.
    """

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None = None
    ) -> None:
        super().__init__(grid, settings, rng, near)
        self.continuous = grid.problem.stops_any_time
        self.exact = not self.continuous and _steps_exactly(grid, rng.child("exact steps"))
        self.prices: dict[Size, _Price] = {}

    @property
    def free_steps(self) -> bool:
        """True if the solver may refine the time grid, which is pointless if steps are exact."""
        return super().free_steps and not self.exact

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Return the state of policy iteration, and the size of the first round.

        That state holds the policy that moves the training samples, and so decides where the
        networks are accurate. The first round has the level of detail 0, unless a nearby solve
        suggests more. Its number of steps is rounded up so that every knot lies on the grid, and
        also on the coarser grids that measure its error.
        """
        if self.continuous:
            coarsening, usual = 16, CONTINUOUS_STEPS
        elif self.exact:
            coarsening, usual = 1, EXACT_STEPS
        else:
            coarsening, usual = 2, INEXACT_STEPS
        # A coarse `accuracy` starts on half the steps.
        if self.settings.is_loose and not self.exact:
            usual //= 2
        # The coarsest grid that `estimate` solves has the steps divided by `coarsening`.
        unit = self.fewest_steps() * coarsening
        steps = self.settings.N_T if set_by_user(self.settings.N_T) else usual
        size = self.first_size(Size(steps, 0), 0)
        size = size._replace(steps=unit * math.ceil(max(size.steps, steps) / unit))
        return super().start(journal)[0], size

    def fewest_steps(self) -> int:
        """Return the number of intervals between knots, each of which needs a step."""
        return len(self.grid.knots) - 1

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Return the networks, with the first one shifted to the estimated price, and the report.

        The error has three parts: the time step's, half the distance between the bounds, and the
        sampling noise. The bounds are reported only if the PDE is linear, since they hold only
        then.
        """
        settings, problem, steps = made.settings, self.grid.problem, made.settings.N_T
        draws: float = DRAWS_PER_PARTICLE * settings.check.particles
        # To reach `accuracy`, the bounds may spend a third of the work that is left.
        if settings.accuracy and not set_by_user(settings.check.particles):
            draws = max(draws, DRAWS_PER_STEP * allowance.left / 3)
        # Unless the steps are exact, half of the draws are kept for the coarser grids.
        draws /= 1 if self.exact else 2

        def coarser(ratio: int) -> _Price:
            """Return the price on 1 / `ratio` of the steps, training for it if it is not cached."""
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
            # The networks' errors raise a maximum over many dates, but hardly harm the stopping
            # rule. So the value lies only a quarter of the way from the lower bound to the upper.
            value = Estimate(lower.mean + fit / 2 + gap, noise)
            upper = Estimate(upper.mean + gap + time, noise)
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
        """Return the bounds for a pass, from at most about `draws` draws, and cache them.

        A draw is one coordinate of one particle at one inner point. The accuracy is relative to the
        value, or to `floor` if that is larger.
        """
        journal.announce("bounds")
        grid = self.grid.with_steps(made.settings.N_T)
        accuracy = self.settings.accuracy or DEFAULT_ACCURACY
        first = with_obstacle(grid.problem, grid.problem.t0, made.timeline.steps[0])
        # The networks' own value is sampled finely enough for its noise to be negligible.
        raw = initial_value(grid.problem, first, self.rng, accuracy / 15, floor)
        goal = accuracy * max(abs(raw.mean), floor) / (2 if self.continuous else 1)
        # Noise in the means over inner points raises the upper bound. `bias` is the share of the
        # goal by which it may do so.
        bias = ACCURACY_BIAS if self.settings.accuracy else DEFAULT_BIAS
        lower, upper, work = bounds(grid, made.timeline.alone(), goal, bias, draws, self.rng)
        journal.meter.work += work
        # `bounds` returns each bound less the networks' value, which is added back here.
        price = _Price(raw.mean, raw + lower, raw + upper)
        self.prices[Size(grid.steps, made.detail)] = price
        return price


class PlannerStopping(Stopping, Planner):
    """This method prices a stopping problem with the semi-Lagrangian scheme's networks."""


def _gap_to_any_time(prices: Sequence[_Price], jumps: bool) -> tuple[float, float, float]:
    """Extrapolate the lower bounds on n, n / 4 and n / 16 dates to continuous exercise.

    Return the gap between the price on n dates and the limit, the error of that gap, and the
    half-width of the 95% interval of the extrapolated price.

    The gap is taken to be a / n + b / n^(3/2). If the payoff `jumps`, as at a barrier, it is a /
    n^(1/2) + b / n (Broadie, Glasserman and Kou, 1997). The grids are far apart so that the
    extrapolation amplifies little noise.
    """
    # The two terms of the gap shrink by these factors when the dates are quadrupled.
    first, second = (2, 4) if jumps else (4, 8)
    # `gain` is the rise in price from n / 4 to n dates, and `before` that from n / 16 to n / 4.
    # `rest` is what the second term adds to an extrapolation with the first alone.
    gain, before = (a.lower.mean - b.lower.mean for a, b in pairwise(prices))
    divisor = (first - 1) * (second - 1)
    rest = (first * gain - before) / divisor
    gap = max(gain / (first - 1) + rest, 0.0)
    # Over `divisor`, these are the sizes of the three prices' weights in the limit.
    weights = first * second, first + second, 1
    noise = math.hypot(*(w * price.middle.ci95 for w, price in zip(weights, prices, strict=True)))
    return gap, max(abs(rest), GAP_ERROR_SHARE * gap), noise / divisor


def _steps_exactly(grid: TimeGrid, rng: Rng) -> bool:
    """Return whether a time step of any length has no discretisation error.

    That holds if the forward process can be sampled exactly, and the nonlinearity is H = c y + c'
    in the value y, with constants c and c'. The traits show that H is affine (`linear`) and does
    not depend on derivatives of the value (not `steerable`). It remains to test that H at y = 0 and
    at y = 1 is the same at all sampled times and states.
    """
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
