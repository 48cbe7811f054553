"""This module evaluates the excess demand in each market, and its derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions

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
    return np.minimum(high - low, np.maximum(MOST_UNITS * abs(prices).max(0), least))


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


def excess_demand(discrete: DiscreteProblem, during: MeanField, law: Array) -> Array:
    """Return the mean excess demand [steps, markets].

    `during` is the mean field in each step, and `law` has the laws at the times between the steps.
    """
    excess = np.zeros_like(during.prices)
    for markets, mean_field in _by_timing(discrete, during, law):
        rows = discrete.functions.evaluate(EXCESS, mean_field)[0][markets]
        excess[:, markets] = (rows * mean_field.mass).sum(2).T
    return excess - discrete.stock_bias


def stock_bias(discrete: DiscreteProblem, exact: Array) -> Array:
    """Return the excess demand [steps, markets] that is allowed for the mesh's error at the start.

    The mesh's initial law has a slightly different mean from the `exact` one. Removing that from a
    stock within the first step could take an extreme price, so it fades out over the whole horizon.
    """
    functions, steps = discrete.functions, discrete.steps
    laws, prices = (
        np.array([discrete.start, exact]),
        np.tile(price_limits(functions).mean(0), (2, 1)),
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
        """Differentiate `excess_demand` with those arguments, by automatic differentiation."""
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
