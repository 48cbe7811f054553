"""This module evaluates the equations that determine the aggregates, and their derivatives.

A `Price` makes its excess demand zero. A `Forward` or a common `Line` z follows z' = g, where g is
its drift. The grid treats it as one more price, whose excess demand is the residual of

    z(t) = z(t0) + integral of g from t0 to t       for a common `Line`,
    z(t) = z(end) - integral of g from t to the end  for a `Forward`.

In a stationary state that residual is g itself.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Forward, Line, is_market
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.chain import StationarySteps, TimeSteps
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.mesh import interpolate_in_time

EXCESS = "excess_demand"
# The scale of a price, in which its steps are measured, is its range, but no more than this many
# times the price itself.
MOST_UNITS = 10.0


def price_limits(functions: ModelFunctions) -> Array:
    """Return the lowest and the highest value of each price, as [2, markets]."""
    return np.array([[each.low, each.high] for each in functions.markets.values()]).reshape(-1, 2).T


def price_scales(functions: ModelFunctions, prices: Array) -> Array:
    """Return the scale [markets] of each price: its range, unless that dwarfs the `prices`."""
    low, high = price_limits(functions)
    least = np.maximum(np.where(low * high < 0, np.minimum(-low, high), 0), 1e-9 * (high - low))
    scales = np.minimum(high - low, np.maximum(MOST_UNITS * abs(prices).max(0), least))
    return np.where(np.isfinite(high - low), scales, abs(prices).max(0).clip(1))


def search_ranges(functions: ModelFunctions, prices: Array) -> Array:
    """Return `price_limits`, with an infinite end replaced by one far from those `prices`."""
    limits = price_limits(functions)
    far = prices.mean(0) + np.outer([-MOST_UNITS, MOST_UNITS], price_scales(functions, prices))
    return np.where(np.isfinite(limits), limits, far)


def market_residuals(
    functions: ModelFunctions, steps: TimeSteps, means: Array, prices: Array | None = None
) -> Array:
    """Return the residuals [steps, markets, ...], from the `means` of the rows of `excess_demand`.

    They are linear in the means and in the `prices`, which default to zero. A common `Line` counts
    as if it started at zero, and a `Forward` ends with its value in the last step.
    """
    if isinstance(steps, StationarySteps):
        return means
    residuals = means.copy()
    for n, kind in enumerate(functions.markets.values()):
        if not is_market(kind):
            moves, z = (
                (steps.lengths * means[:, n].T).T,
                0 * means[:, n] if prices is None else prices[:, n],
            )
            if isinstance(kind, Forward):
                ahead = moves[::-1].cumsum(0)[::-1] - ((1 - steps.theta) * moves.T).T
                residuals[:, n] = z[-1] - ahead - z
            else:
                residuals[:, n] = moves.cumsum(0) - ((1 - steps.phi) * moves.T).T - z
    return residuals


def prices_between_steps(discrete: DiscreteProblem, prices: Array) -> Array:
    """Return the `prices` of the steps at the times between them, as [steps + 1, markets]."""
    found = interpolate_in_time(discrete.steps.times, discrete.steps.middles, prices)
    if not discrete.is_stationary:
        found[0] = np.where(is_predetermined(discrete.functions), discrete.first_prices, found[0])
    return found


def is_dynamic(functions: ModelFunctions) -> Array:
    """Return for each aggregate whether it follows a drift, unlike a `Price`."""
    return np.array([not is_market(kind) for kind in functions.markets.values()], bool)


def is_predetermined(functions: ModelFunctions) -> Array:
    """Return for each aggregate whether it is a common `Line`, whose first value is given."""
    return np.array([isinstance(kind, Line) for kind in functions.markets.values()], bool)


def _by_timing(
    discrete: DiscreteProblem, during: MeanField, law: Array
) -> Iterator[tuple[Array, MeanField]]:
    """Yield the numbers of some markets, and the mean field under which they must clear.

    A stock, which is an excess demand that depends on states alone, is taken at the end of each
    step, because the price during a step cannot change the states at its start.
    """
    at_end = discrete.functions.stocks & (not discrete.is_stationary)
    if not at_end.all():
        yield np.flatnonzero(~at_end), during
    if at_end.any():
        yield np.flatnonzero(at_end), during._replace(times=discrete.steps.times[1:], mass=law[1:])


def market_means(discrete: DiscreteProblem, during: MeanField, law: Array) -> Array:
    """Return the means [steps, markets] of the rows of `excess_demand`.

    `during` is the mean field in each step, and `law` has the laws at the times between the steps.
    """
    excess = np.zeros_like(during.prices)
    for markets, mean_field in _by_timing(discrete, during, law):
        rows = discrete.functions.evaluate(EXCESS, mean_field)[0][markets]
        excess[:, markets] = (rows * mean_field.mass).sum(2).T
    return excess


def excess_demand(discrete: DiscreteProblem, during: MeanField, law: Array) -> Array:
    """Return the excess demand [steps, markets], for the arguments of `market_means`."""
    functions, means = discrete.functions, market_means(discrete, during, law)
    first = is_predetermined(functions) * (not discrete.is_stationary) * discrete.first_prices
    return (
        market_residuals(functions, discrete.steps, means, during.prices)
        + first
        - discrete.stock_bias
    )


def stock_bias(discrete: DiscreteProblem, exact: Array) -> Array:
    """Return the excess demand [steps, markets] that is allowed for the mesh's error at the start.

    The mesh's initial law has a slightly different mean from the `exact` one. Removing that from a
    stock within the first step could take an extreme price, so it fades out over the whole horizon.
    """
    functions, steps = discrete.functions, discrete.steps
    laws, prices = (
        np.array([discrete.start, exact]),
        np.tile(search_ranges(functions, np.zeros((1, len(functions.markets)))).mean(0), (2, 1)),
    )
    control = np.ones((1, *laws.shape)).clip(*functions.control_limits)
    mean_field = MeanField(discrete.mesh, steps.times[[0, 0]], prices, laws, control)
    own, wanted = (functions.evaluate(EXCESS, mean_field)[0] * laws).sum(2).T
    return np.outer(
        1 - steps.lengths.cumsum() / steps.lengths.sum(),
        np.where(functions.stocks, own - wanted, 0),
    )


class ExcessSlopes(NamedTuple):
    """The derivatives of the mean excess demand of each market.

    `during` and `at_end` [markets, steps, nodes] are those in the mass during a step and at its
    end. `control` [markets, control_size, steps, nodes] are those in the population's control.
    """

    during: Array
    at_end: Array
    control: Array

    @classmethod
    def at(cls, discrete: DiscreteProblem, during: MeanField, law: Array) -> "ExcessSlopes":
        """Differentiate `market_means` with those arguments, by automatic differentiation."""
        count = during.prices.shape[1]
        slopes = np.zeros((count, 2 + len(during.control), *during.mass.shape))
        for markets, mean_field in _by_timing(discrete, during, law):
            for n in markets:
                adjoint = np.eye(count)[n, :, None, None] * mean_field.mass
                rows, found = discrete.functions.evaluate(EXCESS, mean_field, None, adjoint, True)
                assert not isinstance(found, float)
                slopes[n, int(mean_field is not during)], slopes[n, 2:] = (
                    rows[n] + found[0],
                    found[1:],
                )
        return cls(slopes[:, 0], slopes[:, 1], slopes[:, 2:])

    def times(self, during: Array, at_end: Array, control: Array) -> Array:
        """Return the change [steps, markets, ...] for those changes of the masses and controls."""
        return (
            np.einsum("pkn,kn...->kp...", self.during, during)
            + np.einsum("pkn,kn...->kp...", self.at_end, at_end)
            + np.einsum("pikn,ikn...->kp...", self.control, control)
        )
