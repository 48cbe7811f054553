"""This module follows particles without noise along their paths, so that their law stays sharp.

The Markov chain replaces a drift by random jumps. That spreads a point mass over a width of order
sqrt(h) for the gap h, although every mean is right to the order h. The method of characteristics
spreads it only over the nodes next to it.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.grading import build_mesh

# For 0, 1 or 2 moving axes, each cell of the initial law is split into this many along each axis.
PARTS = (0, 4, 2)
# Parts with less mass than this are left out.
LEAST_MASS = 1e-12


def is_deterministic(discrete: DiscreteProblem, flow: MeshFlow) -> bool:
    """Return whether the particles move, over time, with no noise and no random switching.

    A model that reads the local density does not count, since that is defined by the chain's law.
    """
    mesh = discrete.mesh
    if (
        discrete.is_stationary
        or not mesh.moving
        or discrete.functions.uses_density
        or discrete.functions.events
    ):
        return False
    switches = any(np.any(getattr(axis.coordinate, "rates", None) or 0) for axis in mesh.regimes)
    return not (switches or "switching_rates" in flow.rows or flow.rows["volatility"].any())


def traced_laws(discrete: DiscreteProblem, flow: MeshFlow) -> Array:
    """Return the laws [steps + 1, nodes] of particles that follow the flow's drift exactly.

    A step is linearly implicit, with the drift's slope from a secant. So it is stable where the
    paths converge fast, however long it is.
    """
    mesh, moving = discrete.mesh, [axis.index for axis in discrete.mesh.moving]
    parts = [PARTS[len(moving)] * (len(axis.nodes) - 1) * axis.moves for axis in mesh.axes]
    fine = build_mesh(mesh, parts)
    masses = fine.transferred(mesh, discrete.start, is_mass=True)
    x, masses = fine.points[masses > LEAST_MASS], masses[masses > LEAST_MASS]
    ends = np.array(
        [[-np.inf, np.inf] if axis.period else axis.nodes[[0, -1]] for axis in mesh.moving]
    ).T
    laws = [discrete.start]
    for length, drift in zip(
        discrete.steps.lengths, flow.rows["drift"].transpose(1, 2, 0), strict=True
    ):
        ahead, b = x.copy(), mesh.interpolate(drift, x)
        ahead[:, moving] += length * b
        slowing = np.nan_to_num(1 - mesh.interpolate(drift, ahead) / b, posinf=0).clip(0)
        x[:, moving] = (x[:, moving] + length * b / (1 + slowing)).clip(*ends)
        laws.append(mesh.deposit(x, masses))
    return np.array(laws)
