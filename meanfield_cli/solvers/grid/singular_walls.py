"""This module finds the walls at which a cost is infinite, as at a saver's natural borrowing limit.

No particle reaches such a wall, but the value is singular there, and it shapes the control far
inside. The mesh puts the wall a small margin further in, and grades its nodes geometrically towards
it. `errors.margin_error` estimates what that margin changes.
"""

import math
from dataclasses import replace

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import COST, TERMINAL
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.steering import resting_control

# The costs are compared on the wall and at these distances from it, as shares of the law's spread.
# The margin is the least of them at which a particle can rest, but no more than WIDEST_MARGIN.
DISTANCES, WIDEST_MARGIN = 10.0 ** np.arange(-7, 1), 1e-3
# A cost diverges if it changes, between 1e-4 and 1e-2 of the spread, by at least this share of its
# change over the next two decades. For a logarithm the share is 1, and for a smooth cost it is
# 0.01.
DIVERGING = 0.9


@np.errstate(all="ignore")
def wall_margin(functions: ModelFunctions, guess: Guess, n: int, side: int, spread: float) -> float:
    """Return the margin for that side of axis n of the guess's mesh, or 0 if it needs none.

    The costs are those of a particle that rests, among the guessed population. A margin is needed
    if one is not finite on the wall, or if it diverges towards a wall on which nobody can rest
    cheaply.
    """
    old, (mass, _, control, *_) = guess.mesh, guess.population
    axis, inwards = old.axes[n], 1 - 2 * side
    if axis.end(side) not in ("constrain", "reflect"):
        return 0.0
    places = axis.walls[side] + inwards * spread * np.r_[0, DISTANCES]
    nodes = np.unique(np.r_[places, axis.nodes[:: len(axis.nodes) // 24]])
    mesh = Mesh(
        [*old.axes[:n], replace(axis, nodes=nodes), *old.axes[n + 1 :]], old.d, old.correlated
    )
    mean_field = MeanField(
        mesh,
        guess.times,
        guess.prices,
        mesh.transferred(old, mass, True),
        mesh.transferred(old, control),
    )
    is_constraint = axis.end(side) == "constrain"
    if is_constraint:
        mean_field = mean_field._replace(
            control=resting_control(functions, mean_field, is_quiet=True)
        )

    def near_wall(values: Array) -> Array:
        """Return `values` [1, nodes] at the `places`, as [places, nodes of the other axes]."""
        table = values.reshape(mesh.shape).take(nodes.searchsorted(places), n)
        return np.moveaxis(table, n, 0).reshape(len(places), -1)

    names = [COST, TERMINAL][: 1 + (math.inf > functions.problem.T)]
    costs = np.hstack([near_wall(functions.evaluate(name, mean_field)[0]) for name in names])
    wall, close, near, far = costs[[0, -5, -3, -1]]
    diverges = (
        (close - near >= DIVERGING * (near - far)) & (near > far) & (wall - close > close - near)
    )
    if not ((diverges | ~np.isfinite(wall)) & np.isfinite(near)).any():
        return 0.0
    is_usable = np.isfinite(costs[1:, np.isfinite(near)]).all(1)
    if is_constraint:
        (low, high), a = functions.control_limits, mean_field.control
        drift = functions.evaluate("drift", mean_field)[0][mesh.moving.index(mesh.axes[n])]
        is_usable &= near_wall((inwards * drift >= 0) | ((low < a) & (a < high)).any(0))[1:].all(1)
    usable = DISTANCES[is_usable & (DISTANCES <= WIDEST_MARGIN)]
    return float(spread * usable[0]) if len(usable) else 0.0
