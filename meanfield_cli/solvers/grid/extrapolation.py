"""A quantity at mesh size zero, from its values on three meshes."""

from collections.abc import Sequence

import numpy as np

from meanfield_cli.core.arrays import Array

# Even at a clean order, an extrapolation is taken to miss this share of what it changes.
LEAST_MISSED = 0.15
# The first three meshes of a plane are so coarse and so alike that they may show it by accident.
FIRST_MISSED = 0.5
# Differences that shrink more slowly than at this order, or grow, are taken to have it.
LOWEST_ORDER = 0.25
# The margin for the distance to the limit at an order below the first.
SLOW_MARGIN = 1.25


def extrapolated(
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
    first, second = (last + (last - middle) / (h[1] ** p - 1) for p in (1, 2))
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
    slow = last + (last - middle) / (h[1] ** np.interp(ratio, ratios, orders) - 1)
    error = np.where(
        (ratio >= 0) & (ratio < ratios[-1]),
        np.maximum(error, SLOW_MARGIN * abs(slow - value)),
        error,
    )
    return value, np.maximum(error, least_missed * abs(second - last))


def amplification(sizes: Sequence[float]) -> float:
    """Return the factor by which `extrapolated` may enlarge an error in each value."""
    return float(abs(_weights(np.array(sizes))).sum())


def _weights(h: Array) -> Array:
    return np.linalg.inv(np.vander(h, increasing=True))[0]
