"""Richardson's extrapolation of a quantity to a time step or a mesh size of zero.

If the error at the step h is c h^p, and the coarse step is r times the fine one, then the coarse
error is `ratio` = r^p times the fine error, and the limit is

    fine + (fine - coarse) / (ratio - 1).

The values may be numbers, arrays, tensors or independent `Estimate`s.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.numerics.sampling import Estimate

# Even at a clean order, an extrapolation is taken to miss this share of what it changes.
LEAST_MISSED = 0.15
# The first three meshes of a plane are so coarse and so alike that they may show it by accident.
FIRST_MISSED = 0.5
# Differences that shrink more slowly than at this order, or grow, are taken to have it.
LOWEST_ORDER = 0.25
# The margin for the distance to the limit at an order below the first.
SLOW_MARGIN = 1.25


# These are the ratios of the errors when a step is halved, at the first and at the second order.
FIRST_ORDER, SECOND_ORDER = 2, 4

Value = TypeVar("Value", float, Array, Tensor, Estimate)


def richardson_weight(ratio: float) -> float:
    """Return the weight of fine - coarse in the limit."""
    return 1 / (ratio - 1)


def richardson_correction(coarse: Value, fine: Value, ratio: float) -> Value:
    """Return what must be added to the fine value to give the limit."""
    return richardson_weight(ratio) * (fine - coarse)


def richardson_limit(coarse: Value, fine: Value, ratio: float) -> Value:
    """Return the limit. Each value enters once, so that the intervals of estimates add rightly."""
    weight = richardson_weight(ratio)
    return (1 + weight) * fine - weight * coarse


def three_mesh_limit(
    sizes: Sequence[float],
    values: Sequence[float] | Sequence[Array],
    upwind: bool,
    least_missed: float = LEAST_MISSED,
    uncorrected: Sequence[float] | None = None,
) -> tuple[Array, Array]:
    """Return the limit and its error, for three meshes of falling `sizes` h, entry by entry.

    v + c h + c' h^2 goes through the three values. The last two alone give Richardson's limit at
    the second order, and its distance is the error. Under `upwind` differences the first order may
    be nearer, and is then taken. The ratio of the two differences gives the observed order p. If
    that is below 1, the error reaches to the limit of v + c h^p (Aitken, 1926).

    Where upwinding is slight, it fades irregularly, and so does a correction for it. The order is
    then low only if the `uncorrected` values show that too.
    """
    h, (coarse, middle, last) = np.array(sizes) / sizes[-1], np.array(values, float)
    fitted = np.tensordot(_weights(h), np.array([coarse, middle, last]), 1)
    first, second = (last + richardson_correction(middle, last, h[1] ** p) for p in (1, 2))
    is_first = upwind & (abs(first - fitted) < abs(second - fitted))
    value, error = (
        np.where(is_first, fitted, second),
        abs(np.where(is_first, first, second) - fitted),
    )
    orders = np.linspace(LOWEST_ORDER, 1, 31)
    ratios = (h[0] ** orders - h[1] ** orders) / (h[1] ** orders - 1)
    with np.errstate(all="ignore"):
        ratio = (middle - coarse) / (last - middle)
        if uncorrected is not None and not upwind:
            ratio = np.where(ratio < 0, ratio, np.maximum(ratio, np.divide(*np.diff(uncorrected))))
    slow = last + richardson_correction(middle, last, h[1] ** np.interp(ratio, ratios, orders))
    error = np.where(
        (ratio >= 0) & (ratio < ratios[-1]),
        np.maximum(error, SLOW_MARGIN * abs(slow - value)),
        error,
    )
    return value, np.maximum(error, least_missed * abs(second - last))


def amplification(sizes: Sequence[float]) -> float:
    """Return the factor by which `three_mesh_limit` may enlarge an error in each value."""
    return float(abs(_weights(np.array(sizes))).sum())


def _weights(h: Array) -> Array:
    return np.linalg.inv(np.vander(h, increasing=True))[0]
