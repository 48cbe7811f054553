"""This module finds controls that give a wanted drift, as starts for policy iteration."""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.hamiltonian import COST

# Controls of these sizes are tried as starts in the search for a control that holds a state.
SIZES = (1.0, 0.03, 30.0)
# Drifts that differ by less than this are equally near to rest.
REST = 1e-8


def control_for_drift(
    functions: ModelFunctions, mean_field: MeanField, wanted: Array | float
) -> Array:
    """Return a control whose drift is near the `wanted` one [moving axes, steps, nodes].

    This is one Gauss-Newton step from the control of `mean_field`, clipped to the control's bounds.
    """
    a, (low, high) = mean_field.control, functions.control_limits
    drift, nudge = (
        functions.evaluate("drift", mean_field, a)[0],
        np.where(a + 1e-4 < high, 1e-4, -1e-4),
    )
    slopes = [
        (functions.evaluate("drift", mean_field, a + unit[:, None, None] * nudge)[0] - drift) / own
        for unit, own in zip(np.eye(len(a)), nudge, strict=True)
    ]
    inverse = np.linalg.pinv(np.nan_to_num(np.array(slopes)).transpose(2, 3, 1, 0))
    return (a - np.einsum("knij,jkn->ikn", inverse, np.nan_to_num(drift - wanted))).clip(low, high)


def resting_control(
    functions: ModelFunctions, mean_field: MeanField, is_quiet: bool = False
) -> Array:
    """Return a control with no drift where there is one, and with a moderate cost.

    Several controls may cancel each other, as work and consumption do. The nearest way to rest may
    then be to do neither, at a huge cost, so the search also starts from controls of other sizes.
    With `is_quiet`, less noise comes before a lower cost.
    """
    best = control_for_drift(functions, mean_field, 0.0)
    if functions.size <= len(mean_field.mesh.moving):
        return best

    def merits(a: Array) -> tuple[Array, Array]:
        drift, noise, cost = (
            functions.evaluate(name, mean_field, a)[0] for name in ("drift", "volatility", COST)
        )
        return abs(drift).sum(0) + is_quiet * abs(noise).sum(0), np.nan_to_num(cost[0], nan=np.inf)

    motion, lowest = merits(best)
    for size in (*SIZES, *[0.0] * is_quiet):
        start = np.full_like(best, size).clip(*functions.control_limits)
        start[functions.size :] = best[functions.size :]
        a = control_for_drift(functions, mean_field._replace(control=start), 0.0)
        moved, cost = merits(a)
        is_better = (moved < motion - REST) | ((moved <= motion + REST) & (cost < lowest))
        best, motion, lowest = (
            np.where(is_better, *pair) for pair in ((a, best), (moved, motion), (cost, lowest))
        )
    return best
