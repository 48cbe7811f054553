"""This module decides whether exactly one bounded path leads back to a stationary state.

Far from the start, the Jacobian of the equilibrium conditions depends only on the lag. Its symbol
is that operator's matrix at each frequency. By Onatski (2006), the winding number of the symbol's
determinant around zero counts the missing or the surplus paths. Auclert, Rognlie and Straub (2023)
apply this to sequence-space Jacobians.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import InputError
from meanfield_cli.model.coordinates import Forward, is_market
from meanfield_cli.solvers.grid.fake_news import Columns
from meanfield_cli.solvers.grid.functions import ModelFunctions

# The symbol is evaluated at this many frequencies. The period of the lowest is about SLOWEST times
# the longest lag.
FREQUENCIES, SLOWEST = 600, 1e4


def _transform(lags: Array, rates: Array) -> Array:
    """Return weights [rates, lags] for the Laplace transform of a broken line's derivative."""
    steps = rates[:, None] * np.diff(lags)
    weights = np.exp(-rates[:, None] * lags[:-1]) * -np.expm1(-steps) / steps
    return -np.diff(weights, axis=1, prepend=0, append=0)


def winding_number(functions: ModelFunctions, lags: Array, columns: Columns) -> int:
    """Return the winding number: 0 for one bounded path, more for none, and less for many.

    The inputs of the square `columns` are the aggregates and then the channels. The symbol is that
    of implicit Euler steps as long as the first lag, so it is a closed curve.
    """
    angles = np.geomspace(2 * np.pi * lags[1] / (SLOWEST * lags[-1]), np.pi, FREQUENCIES)
    # These are the symbols of a backward difference, and of minus a forward difference.
    past, future = (-np.expm1(sign * 1j * angles) / lags[1] for sign in (-1, 1))
    ahead = np.c_[_transform(lags, future), np.ones(FREQUENCIES)]
    effects = np.tensordot(_transform(lags, past), columns.carried, (1, 1)) + columns.instant
    symbol, kinds = np.einsum("woil,wl->woi", effects, ahead), list(functions.markets.values())
    for n in range(symbol.shape[1]):
        if n >= len(kinds):
            symbol[:, n, n] -= 1
        elif not is_market(kinds[n]):
            symbol[:, n, n] += future if isinstance(kinds[n], Forward) else -past
    turns = np.unwrap(np.angle(np.linalg.slogdet(symbol)[0]))
    return round((turns[0] - turns[-1]) / np.pi)


def require_determinacy(functions: ModelFunctions, lags: Array, columns: Columns) -> None:
    """Raise an `InputError` unless exactly one bounded path leads back to the stationary state."""
    if not (winding := winding_number(functions, lags, columns)):
        return
    model = type(functions.problem).__name__
    if winding > 0:
        raise InputError(
            f"{model} has no bounded path back to its stationary state, which is unstable. That "
            "happens if a common Line such as debt is explosive, or should be a Forward coordinate"
        )
    raise InputError(
        f"{model} has many bounded paths back to its stationary state, so its response is "
        "indeterminate. That happens under a passive Taylor rule, or if a Forward coordinate "
        "should be a common Line"
    )
