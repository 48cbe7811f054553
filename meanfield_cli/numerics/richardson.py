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

# The error of an extrapolation is at least this share of its correction, even if the values
# converge at exactly the expected order.
ERROR_FLOOR = 0.15
# This larger share applies to the first three meshes in two dimensions. They are so coarse and so
# alike that they may show the expected order by accident.
FIRST_ERROR_FLOOR = 0.5
# An observed order of convergence below this one, even a negative one, is replaced by it.
LOWEST_ORDER = 0.25
# At an observed order below 1, the error is this factor times the distance to that order's limit.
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
    """Return the limit. Each value enters once, so that `Estimate`s get the right interval."""
    weight = richardson_weight(ratio)
    return (1 + weight) * fine - weight * coarse


def three_mesh_limit(
    sizes: Sequence[float],
    values: Sequence[float] | Sequence[Array],
    upwind: bool,
    error_floor: float = ERROR_FLOOR,
    uncorrected: Sequence[float] | None = None,
) -> tuple[Array, Array]:
    """Return the limit at h = 0 and its error, from the `values` on three meshes.

    The mesh `sizes` h must decrease. Arrays are treated entry by entry. The limit is Richardson's
    at the second order, from the two finest meshes. Its error is its distance from the v of the
    parabola v + c h + c' h^2 through all three values. With `upwind` differences, the first-order
    limit may be nearer to that v. Then v is returned, with its distance from the first-order limit
    as the error.

    The ratio of the two successive differences gives the observed order p. If p < 1, the error is
    widened to cover the limit of v + c h^p (Aitken, 1926). The error is always at least the share
    `error_floor` of the second-order correction.

    `uncorrected` are three numbers: the values before a correction for upwinding. Slight upwinding
    vanishes irregularly as h falls, and so does its correction. So without `upwind`, the order
    counts as low only if the uncorrected values show that too.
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
    return value, np.maximum(error, error_floor * abs(second - last))


def amplification(sizes: Sequence[float]) -> float:
    """Return the factor by which `three_mesh_limit` may enlarge an error in each value."""
    return float(abs(_weights(np.array(sizes))).sum())


def _weights(h: Array) -> Array:
    """Return the weights that extrapolate the polynomial through values at the sizes h to 0."""
    return np.linalg.inv(np.vander(h, increasing=True))[0]
