"""This module estimates the error of market clearing, and searches for prices from a poor guess.

Newton's method finds the prices together with the other unknowns, if it starts near enough. The
searches here are slower and safer, since they solve a whole equilibrium at each trial. A
time-dependent problem has one unknown price for each market and time step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.coupled import Equations, Sources, point_of
from meanfield_cli.solvers.grid.fixed_point import find_fixed_point
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.markets import excess_demand, price_scales, search_ranges

# A single price is found to the first share of itself, or near zero to the second share of its
# range.
PRICE_TOLERANCE, RANGE_TOLERANCE = 1e-7, 1e-13
# The slope of the excess demand is measured over this share of the price's scale.
PROBE = 0.02
# A market does not clear if its price may be off by more than this share of its scale.
LARGEST_ERROR = 0.05
# An excess demand is negligible if it is below this share of that at nearby trial prices.
NEGLIGIBLE = 1e-3
# The search for several prices takes at most MOST_STEPS steps. The first is at most the share
# FIRST_STEP of the prices' scales, and it ends with a step below the share NEAR.
MOST_STEPS, FIRST_STEP, NEAR = 30, 0.1, 1e-4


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


def flow_excess(discrete: DiscreteProblem, flow: MeshFlow) -> Array:
    """Return the mean excess demand of the flow's induced population, as [steps, markets]."""
    return excess_demand(discrete, discrete.mean_field(flow.induced, flow.prices), flow.law.at)


class PriceSearch:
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
        self.low, self.high = np.tile(
            search_ranges(discrete.functions, flow.prices), len(flow.prices)
        )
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
            _Trial(flow.prices.ravel(), flow_excess(discrete, flow).ravel(), flow.cost)
        )
        return self.trials[-1]

    def price_scales(self) -> Array:
        return np.tile(
            price_scales(self.discrete.functions, self.flow.prices), len(self.flow.prices)
        )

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

    def nearer_prices(self) -> MeshFlow:
        """Take damped Newton steps in the prices alone, and return the last equilibrium.

        Each trial is solved to its fixed point. This is slower than a step in all the unknowns at
        once, but it also works far from the solution.
        """
        latest, reach = self.solve_at(self.flow.prices.ravel()), FIRST_STEP
        for _ in range(MOST_STEPS):
            if expired():
                break
            flow, units = self.flow, self.price_scales()
            linear = Linearisation(Equations(self.discrete, point_of(self.discrete, flow)))
            step = linear.step(linear.equations.residual).prices.ravel()
            size = abs(step / units).max()
            if not size > NEAR:
                break
            length = np.linalg.norm(linear.price_jacobian.inverse @ latest.excess / units)
            while reach > NEAR / 10:
                trial = self.solve_at(latest.prices + step * min(reach / size, 1))
                if np.linalg.norm(linear.price_jacobian.inverse @ trial.excess / units) < length:
                    latest, reach = trial, 2 * min(reach, size)
                    break
                self.flow, reach = flow, min(reach, size) / 4
            else:
                break
        return self.flow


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


def clearing_at(linear: Linearisation, flow: MeshFlow) -> Clearing:
    """Return the errors of a `flow` that Newton's method has found, from its last linearisation."""
    if not flow.prices.size:
        return Clearing()
    left = flow_excess(linear.discrete, flow)
    # Newton's method takes no step against an excess demand that no price changes.
    share = float((abs(left).ravel() / linear.price_jacobian.reach).max())
    if not share <= LARGEST_ERROR:
        return UNCLEARED
    price_error, cost_error = _effects(linear, flow, left)
    least = share * float(price_scales(linear.discrete.functions, flow.prices).min())
    return Clearing(
        max(price_error, least), cost_error, *_effects(linear, flow, np.ones_like(left))
    )


def _effects(linear: Linearisation, flow: MeshFlow, excess: Array) -> tuple[float, float]:
    """Return how much the prices and the cost must change to remove that `excess` demand."""
    costs, final, flows, control = (0 * each for each in linear.equations.residual[:4])
    step, law = linear.step(Sources(costs, final, flows, control, excess, {})), flow.law.at[0]
    cost = step.value[0] @ law + flow.value.at[0] @ step.law[0]
    if linear.discrete.is_stationary and not linear.discrete.steps.discount:
        # The value is then only relative, and the long-run cost changes by the mean of its source.
        cost = linear.sources_of_prices(step.prices).costs[0] @ law
    return float(abs(step.prices).max()), abs(float(cost))
