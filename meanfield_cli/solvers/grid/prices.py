"""The prices that clear the markets, and how far off they may be."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.solvers.grid.equilibrium import settled
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.hamiltonian import Crowd

# One price is found to this share of itself, or of its range if it is near zero.
PRICE_TOLERANCE, RANGE_TOLERANCE = 1e-7, 1e-13
# Steps in a price are measured in its range, but in no more than this many times the price.
MOST_UNITS = 10.0
# The slope of the excess demand is measured over this share of that unit.
PROBE = 0.02
# A market does not clear if its price may be off by more than this share of the unit.
LARGEST_ERROR = 0.05
# The excess demand is negligible at this share of what a probe changes.
NEGLIGIBLE = 1e-3
# Several prices are sought again at most so often.
RESTARTS = 4
# The first step of that search is at most this share of a unit, and less after a failure.
FIRST_STEP = 0.05


class Clearing(NamedTuple):
    """How far the prices may be from clearing their markets, and the effect of that on the cost.

    `leverage` is the effect on the cost of each unit of error in the excess demand, and
    `elasticity` that on the prices. All are infinite if the markets do not clear.
    """

    price_error: float = 0.0
    cost_error: float = 0.0
    elasticity: float = 0.0
    leverage: float = 0.0


UNCLEARED = Clearing(math.inf, math.inf, math.inf, math.inf)


class _Trial(NamedTuple):
    prices: Array
    excess: Array
    cost: float


def excess_demand(stage: MeshProblem, flow: MeshFlow) -> Array:
    """Return it as [steps, markets]. One that depends on states alone is taken at a step's end."""
    functions, scene = stage.functions, stage.scene(flow.caused, flow.prices)
    during = functions.evaluate("excess_demand", scene)[0]
    if not stage.is_stationary and functions.stocks.any():
        ends = scene._replace(times=stage.steps.times[1:], mass=flow.law.at[1:])
        during = np.where(
            functions.stocks[:, None, None], functions.evaluate("excess_demand", ends)[0], during
        )
    return (during * scene.mass).sum(2).T


def cleared(
    stage: MeshProblem,
    crowd: Crowd,
    prices: Array,
    tolerance: float,
    watch: Callable[[MeshFlow], object],
) -> tuple[MeshFlow, Clearing]:
    """Return the equilibrium that a first guess leads to, and how well its markets clear."""
    flow = settled(stage, stage.reply(crowd, prices, None, tolerance), tolerance, watch)
    if not prices.size:
        return flow, Clearing()
    markets = _Markets(stage, flow, tolerance / 100, watch)
    return markets.one_price() if prices.size == 1 else markets.several_prices()


class _Markets:
    """The search for prices, which are flat arrays here. `flow` is the latest that was solved."""

    def __init__(
        self,
        stage: MeshProblem,
        flow: MeshFlow,
        tolerance: float,
        watch: Callable[[MeshFlow], object],
    ) -> None:
        self.stage, self.flow, self.tolerance, self.watch = stage, flow, tolerance, watch
        ranges = [[market.low, market.high] for market in stage.functions.markets.values()]
        self.low, self.high = np.tile(np.array(ranges).T, len(flow.prices))
        self.trials: list[_Trial] = []

    def tried(self, prices: Array | float) -> _Trial:
        """Solve at those prices, from the latest flow."""
        stage, flow, prices = self.stage, self.flow, np.clip(prices, self.low, self.high)
        if not (np.array_equal(prices, flow.prices.ravel()) or expired()):
            crowd = flow.caused._replace(potential=None)
            start = stage.reply(crowd, np.reshape(prices, flow.prices.shape), flow, self.tolerance)
            self.flow = flow = settled(stage, start, self.tolerance, self.watch)
        self.trials.append(
            _Trial(flow.prices.ravel(), excess_demand(stage, flow).ravel(), flow.cost)
        )
        return self.trials[-1]

    def units(self) -> Array:
        """Return the scale of each price, which a needlessly wide range must not set."""
        sizes = np.tile(abs(self.flow.prices).max(0), len(self.flow.prices))
        least = np.where(self.low * self.high < 0, np.minimum(-self.low, self.high), 0)
        ranges = self.high - self.low
        return np.minimum(ranges, np.maximum(MOST_UNITS * sizes, np.maximum(least, 1e-9 * ranges)))

    def one_price(self) -> tuple[MeshFlow, Clearing]:
        """Look for a change of sign ever further from the guess, and then use Brent's method."""
        low, high, guess = self.low[0], self.high[0], float(self.flow.prices[0, 0])
        known: dict[float, float] = {}

        def excess(price: float) -> float:
            if price not in known:
                known[price] = float(self.tried(price).excess[0])
            return known[price]

        first, unit = excess(guess), self.units()[0]
        distances = [*(unit * np.array([0.01, 0.04, 0.16, 0.5])), (high - low) / 4, high - low]
        for distance in sorted(distances):
            for price in max(guess - distance, low), min(guess + distance, high):
                if excess(price) * first <= 0:
                    alike = (p for p in known if known[p] * first >= 0 and p != price)
                    near = min(alike, key=lambda p: abs(p - price), default=price)
                    tolerances = {"xtol": RANGE_TOLERANCE * (high - low), "rtol": PRICE_TOLERANCE}
                    root = optimize.brentq(excess, near, price, disp=False, **tolerances)
                    return self._judged_alone(self.tried(root), np.sign((price - near) * first))
        self.tried(min(known, key=lambda price: abs(known[price])))
        return self.flow, UNCLEARED

    def _judged_alone(self, root: _Trial, towards_negative: float) -> tuple[MeshFlow, Clearing]:
        """Read the residual against the slope on its own side, which a jump does not steepen."""
        flow, unit = self.flow, self.units()[0]
        near = [
            each for each in self.trials if 1e-4 < abs(each.prices - root.prices)[0] / unit < 0.05
        ]
        if near and abs(root.excess) <= NEGLIGIBLE * min(abs(each.excess) for each in near):
            return flow, _clearing(root, near[0])
        side = -towards_negative * (np.sign(root.excess[0]) or 1)
        other = self.tried(root.prices + side * PROBE * unit)
        clearing = _clearing(root, other)
        # Beside a pole, the excess demand shrinks with the distance.
        grows = abs(other.excess[0]) > abs(root.excess[0]) or not root.excess[0]
        return (
            flow,
            clearing if grows and clearing.price_error <= LARGEST_ERROR * unit else UNCLEARED,
        )

    def several_prices(self) -> tuple[MeshFlow, Clearing]:
        """Use Powell's hybrid method, and again if it fails or the prices turn out far smaller."""
        failures, start, units = 0, self.flow.prices.ravel(), self.units()
        for _ in range(RESTARTS + 1):
            # The method sizes its differences by the unknowns, so those are kept away from zero.
            found = optimize.root(
                lambda u: self.tried(start + (u - 1) * units).excess,  # noqa: B023
                np.ones(len(start)),
                options={"eps": 1e-8, "xtol": 1e-6, "factor": FIRST_STEP / 5**failures},
            )
            root = self.tried(start + (found.x - 1) * units)
            has_shrunk = (self.units() < units / MOST_UNITS**2).any()
            failures += not (found.success or has_shrunk)
            if expired() or failures > 1 or (found.success and not has_shrunk):
                break
            if has_shrunk:
                start, units = root.prices, self.units()
        flow, units = self.flow, self.units()
        # Unequal steps also change the prices' ratios, which may be all that matters.
        steps = PROBE * units * np.linspace(0.5, 1, len(units))
        other = self.tried(root.prices + np.where(root.prices + steps < self.high, steps, -steps))
        # Each market has units of its own.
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
    """Return the errors that the secant through two trials gives to the first."""
    change, left = abs(other.excess - root.excess).max() + 1e-300, abs(root.excess).max()
    elasticity = abs(other.prices - root.prices).max() / change
    leverage = abs(other.cost - root.cost) / change
    return Clearing(*map(float, (left * elasticity, left * leverage, elasticity, leverage)))
