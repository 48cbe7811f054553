"""This module chooses the cells over which a discontinuous function of the model is averaged.

A function's value at a node misplaces a nearby jump by up to half a cell, and no extrapolation
removes that error. Its average around the node puts the jump in the right place.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.functions import MeanField
from meanfield_cli.solvers.grid.hamiltonian import TERMINAL
from meanfield_cli.solvers.grid.smoothness import MOST_PAIRED, residual_at_nodes
from meanfield_cli.solvers.grid.subcells import hat_rule

# At most this many time steps are probed to find where a function jumps.
FLAGGING_STEPS = 256
# The nodes with the largest residuals are averaged, until they make up this share of the total.
FLAGGED = 0.99
# Averaging may use POINTS_PER_NODE points for each node of the mesh, plus SPARE_POINTS.
POINTS_PER_NODE, SPARE_POINTS = 8, 4096
# These are the fewest and the most points for one averaged node.
POINTS_OF_A_NODE = (4, 1024)


def set_averaging(discrete: DiscreteProblem, mean_field: MeanField, final: Array) -> None:
    """Choose averaging points for each function in `functions.rough`, on that problem's mesh.

    A node is averaged if the test for smoothness finds a large residual there or at a neighbour,
    weighted by mass. `mean_field` and the `final` law are a guess of the solution. The points are
    stored in `functions.averaged`, where later evaluations find them.
    """
    functions, mesh, random = discrete.functions, discrete.mesh, np.random.default_rng(0)
    k = np.unique(np.linspace(0, len(mean_field.times) - 1, FLAGGING_STEPS).round().astype(int))
    some = MeanField(
        mesh,
        mean_field.times[k],
        mean_field.prices[k],
        mean_field.mass[k],
        mean_field.control[:, k],
    )
    last = mean_field.at_the_end(discrete.steps.times[-1], final)
    chosen = {}
    for name in sorted(functions.rough):
        own = last if name == TERMINAL else some
        weights = own.mass + 1e-3 / mesh.size
        residuals = (abs(residual_at_nodes(functions, name, own, random)) * weights).sum(1)
        sizes = (np.nan_to_num(abs(functions.evaluate(name, own)[0]), posinf=0) * weights).sum(
            (1, 2)
        )
        rough = np.zeros(mesh.size, bool)
        for row in residuals[residuals.sum(1) > 1e-9 * sizes]:
            order = np.argsort(-row)
            rough[order[: np.searchsorted(row[order].cumsum(), FLAGGED * row.sum()) + 1]] = True
        rough |= rough[mesh.targets[: 2 * len(mesh.moving)]].any(0)
        budget = POINTS_PER_NODE * mesh.size + SPARE_POINTS
        if functions.forms[name].has_pairs:
            budget = MOST_PAIRED * (mesh.size <= MOST_PAIRED)
        count = min(budget // max(rough.sum(), 1), functions.rough[name], POINTS_OF_A_NODE[1])
        if rough.any() and count >= POINTS_OF_A_NODE[0]:
            chosen[name] = hat_rule(mesh, rough, count)
    functions.averaged[mesh] = chosen
