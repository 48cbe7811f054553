"""This module finds the prices that clear the markets, and estimates their error.

The excess demand at given prices needs a whole equilibrium at those prices, so the root search here
is an outer loop around the fixed-point iteration. A time-dependent problem has one unknown price
for each market and time step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.equilibrium import find_fixed_point
from meanfield_cli.solvers.grid.hamiltonian import Population

# A single price is found to the first share of itself, or near zero to the second share of its
# range.
PRICE_TOLERANCE, RANGE_TOLERANCE = 1e-7, 1e-13
# The scale of a price, in which its steps are measured, is its range, but no more than this many
# times the price itself.
MOST_UNITS = 10.0
# The slope of the excess demand is measured over this share of the price's scale.
PROBE = 0.02
# A market does not clear if its price may be off by more than this share of its scale, or, with
# several prices, if its excess demand exceeds this share of what a probe changes.
LARGEST_ERROR = 0.05
# An excess demand is negligible if it is below this share of that at nearby trial prices.
NEGLIGIBLE = 1e-3
# The search for several prices starts again at most this often.
RESTARTS = 4
# This bounds the first step of that search, as a share of the prices' scales. The bound is lower
# after a failure.
FIRST_STEP = 0.05


class Clearing(NamedTuple):
    """The errors that the remaining excess demand causes in the prices and in the cost.

    `price_sensitivity` and `cost_sensitivity` are the changes of the prices and of the cost for
    each unit of excess demand. `price_error` and `cost_error` are those times the excess demand
    that is left. All four are infinite if the markets do not clear.
    """

    price_error: float = 0.0
    cost_error: float = 0.0
    price_sensitivity: float = 0.0
    cost_sensitivity: float = 0.0


UNCLEARED = Clearing(math.inf, math.inf, math.inf, math.inf)


class _Trial(NamedTuple):
    """The `excess` demand and the `cost` of the equilibrium at some `prices`, with flat arrays."""

    prices: Array
    excess: Array
    cost: float


def excess_demand(discrete: DiscreteProblem, flow: MeshFlow) -> Array:
    """Return the mean excess demand of the flow's induced population, as [steps, markets].

    An excess demand that depends on states alone is taken at the end of each step, because the
    price during a step cannot change the states at its start.
    """
    functions, mean_field = discrete.functions, discrete.mean_field(flow.induced, flow.prices)
    during = functions.evaluate("excess_demand", mean_field)[0]
    if not discrete.is_stationary and functions.stocks.any():
        ends = mean_field._replace(times=discrete.steps.times[1:], mass=flow.law.at[1:])
        during = np.where(
            functions.stocks[:, None, None], functions.evaluate("excess_demand", ends)[0], during
        )
    return (during * mean_field.mass).sum(2).T


def clear_markets(
    discrete: DiscreteProblem,
    population: Population,
    prices: Array,
    tolerance: float,
    watch: Callable[[MeshFlow], object],
) -> tuple[MeshFlow, Clearing]:
    """Return the equilibrium that a guess of the population and prices leads to, and its errors.

    Without markets this is only the fixed-point iteration, which takes `tolerance` and `watch` as
    `find_fixed_point` does. During the search for prices, the tolerance is 100 times smaller.
    """
    flow = find_fixed_point(
        discrete, discrete.best_response(population, prices, None, tolerance), tolerance, watch
    )
    if not prices.size:
        return flow, Clearing()
    markets = _Markets(discrete, flow, tolerance / 100, watch)
    return markets.one_price() if prices.size == 1 else markets.several_prices()


class _Markets:
    """The state of a search for market-clearing prices.

    Prices are flattened from [steps, markets], and lie between `low` and `high`. `flow` is the
    latest equilibrium, from which the next solve starts, and `trials` records all that were tried.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        flow: MeshFlow,
        tolerance: float,
        watch: Callable[[MeshFlow], object],
    ) -> None:
        self.discrete, self.flow, self.tolerance, self.watch = discrete, flow, tolerance, watch
        ranges = [[market.low, market.high] for market in discrete.functions.markets.values()]
        self.low, self.high = np.tile(np.array(ranges).T, len(flow.prices))
        self.trials: list[_Trial] = []

    def solve_at(self, prices: Array | float) -> _Trial:
        """Solve for the equilibrium at those prices, and record and return its excess demand."""
        discrete, flow, prices = self.discrete, self.flow, np.clip(prices, self.low, self.high)
        if not (np.array_equal(prices, flow.prices.ravel()) or expired()):
            population = flow.induced._replace(cost_field=None)
            start = discrete.best_response(
                population, np.reshape(prices, flow.prices.shape), flow, self.tolerance
            )
            self.flow = flow = find_fixed_point(discrete, start, self.tolerance, self.watch)
        self.trials.append(
            _Trial(flow.prices.ravel(), excess_demand(discrete, flow).ravel(), flow.cost)
        )
        return self.trials[-1]

    def price_scales(self) -> Array:
        """Return the scale of each price: its range, unless that is far wider than the price."""
        sizes = np.tile(abs(self.flow.prices).max(0), len(self.flow.prices))
        least = np.where(self.low * self.high < 0, np.minimum(-self.low, self.high), 0)
        ranges = self.high - self.low
        return np.minimum(ranges, np.maximum(MOST_UNITS * sizes, np.maximum(least, 1e-9 * ranges)))

    def one_price(self) -> tuple[MeshFlow, Clearing]:
        """Find a single price by Brent's method, and return its equilibrium and errors.

        A change of sign is sought ever further from the guess. If there is none in the whole range,
        the price with the smallest excess demand is returned as UNCLEARED.
        """
        low, high, guess = self.low[0], self.high[0], float(self.flow.prices[0, 0])
        known: dict[float, float] = {}

        def excess(price: float) -> float:
            if price not in known:
                known[price] = float(self.solve_at(price).excess[0])
            return known[price]

        first, unit = excess(guess), self.price_scales()[0]
        distances = [*(unit * np.array([0.01, 0.04, 0.16, 0.5])), (high - low) / 4, high - low]
        for distance in sorted(distances):
            for price in max(guess - distance, low), min(guess + distance, high):
                if excess(price) * first <= 0:
                    alike = (p for p in known if known[p] * first >= 0 and p != price)
                    near = min(alike, key=lambda p: abs(p - price), default=price)
                    tolerances = {"xtol": RANGE_TOLERANCE * (high - low), "rtol": PRICE_TOLERANCE}
                    root = optimize.brentq(excess, near, price, disp=False, **tolerances)
                    return self._assess_root(self.solve_at(root), np.sign((price - near) * first))
        self.solve_at(min(known, key=lambda price: abs(known[price])))
        return self.flow, UNCLEARED

    def _assess_root(self, root: _Trial, towards_negative: float) -> tuple[MeshFlow, Clearing]:
        """Return the flow at the `root` with its errors, or as UNCLEARED at a jump or a pole.

        Brent's method also converges to a discontinuity. So the remaining excess demand is compared
        with the slope on its own side of the root, which a jump does not steepen.
        `towards_negative` is the direction in the price, 1 or -1, in which the excess demand turns
        negative.
        """
        flow, unit = self.flow, self.price_scales()[0]
        near = [
            each for each in self.trials if 1e-4 < abs(each.prices - root.prices)[0] / unit < 0.05
        ]
        if near and abs(root.excess) <= NEGLIGIBLE * min(abs(each.excess) for each in near):
            return flow, _clearing(root, near[0])
        side = -towards_negative * (np.sign(root.excess[0]) or 1)
        other = self.solve_at(root.prices + side * PROBE * unit)
        clearing = _clearing(root, other)
        # Beside a pole, the excess demand shrinks with the distance.
        grows = abs(other.excess[0]) > abs(root.excess[0]) or not root.excess[0]
        return (
            flow,
            clearing if grows and clearing.price_error <= LARGEST_ERROR * unit else UNCLEARED,
        )

    def several_prices(self) -> tuple[MeshFlow, Clearing]:
        """Find several prices by Powell's hybrid method, and return their equilibrium and errors.

        The search starts again after a first failure, and if the prices turn out to be far smaller
        than the scales that it used.
        """
        failures, start, units = 0, self.flow.prices.ravel(), self.price_scales()
        for _ in range(RESTARTS + 1):
            # The method sizes its differences by the unknowns, so those are kept away from zero.
            found = optimize.root(
                lambda u: self.solve_at(start + (u - 1) * units).excess,  # noqa: B023
                np.ones(len(start)),
                options={"eps": 1e-8, "xtol": 1e-6, "factor": FIRST_STEP / 5**failures},
            )
            root = self.solve_at(start + (found.x - 1) * units)
            has_shrunk = (self.price_scales() < units / MOST_UNITS**2).any()
            failures += not (found.success or has_shrunk)
            if expired() or failures > 1 or (found.success and not has_shrunk):
                break
            if has_shrunk:
                start, units = root.prices, self.price_scales()
        flow, units = self.flow, self.price_scales()
        # Unequal steps also change the prices' ratios, which may be all that matters.
        steps = PROBE * units * np.linspace(0.5, 1, len(units))
        other = self.solve_at(
            root.prices + np.where(root.prices + steps < self.high, steps, -steps)
        )
        # Each market is judged on its own, because their excess demands have different units.
        left, change = (
            abs(each).reshape(flow.prices.shape).max(0)
            for each in (root.excess, other.excess - root.excess)
        )
        if not (left <= LARGEST_ERROR * change).all():
            return flow, UNCLEARED
        worst = (left / (change + 1e-300)).argmax()
        own = (each._replace(excess=each.excess[worst :: len(left)]) for each in (root, other))
        return flow, _clearing(*own)


def _clearing(root: _Trial, other: _Trial) -> Clearing:
    """Return the errors of the `root`, from the slopes of the secant to an `other` trial."""
    change, left = abs(other.excess - root.excess).max() + 1e-300, abs(root.excess).max()
    price_sensitivity = abs(other.prices - root.prices).max() / change
    cost_sensitivity = abs(other.cost - root.cost) / change
    return Clearing(
        *map(
            float,
            (
                left * price_sensitivity,
                left * cost_sensitivity,
                price_sensitivity,
                cost_sensitivity,
            ),
        )
    )
