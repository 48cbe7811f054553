"""This module estimates the memory that a solve on one mesh needs."""

import math
from collections.abc import Collection

from meanfield_cli.core.memory import LIBRARY_BYTES
from meanfield_cli.solvers.grid.functions import FunctionalForm
from meanfield_cli.solvers.grid.mesh import Mesh

# These are the bytes for each node and time step on a mesh with 0, 1 or 2 moving axes.
NODE_BYTES = (2000, 2000, 4000)
# Each further combination of regimes adds a move to every node, and widens the factorisation. That
# adds these bytes for each node and time step, again by the number of moving axes.
REGIME_BYTES = (100, 150, 600)
# Newton's method adds these bytes for each node and time step, for the vectors of GMRES and for the
# factorisations with the local density. The second grows with the number of regimes.
KRYLOV_BYTES, FACTOR_BYTES = 1500, 14_000
# These are the bytes for each pair of nodes, in a model's own N x N arrays and in a kernel of
# `pair_mean`.
PAIR_BYTES, KERNEL_BYTES = 100, 32


def mesh_memory(
    mesh: Mesh, steps: int, forms: Collection[FunctionalForm], uses_newton: bool
) -> float:
    """Return the bytes for that mesh and that many time steps, with functions of those `forms`."""
    dimension, states = len(mesh.moving), math.prod(len(axis.nodes) for axis in mesh.regimes)
    for_a_node = NODE_BYTES[dimension] + (states - 1) * REGIME_BYTES[dimension]
    if uses_newton:
        is_factorised = (dimension < 2 or not steps) and any(form.uses_density for form in forms)
        for_a_node += KRYLOV_BYTES + FACTOR_BYTES * states * is_factorised
    for_a_pair = max(
        PAIR_BYTES * form.pairs * (1 + 3 * form.uses_size) * (1 + 3 * form.uses_control_law)
        + KERNEL_BYTES * form.kernels
        for form in forms
    )
    return LIBRARY_BYTES + mesh.size * (max(steps, 1) * for_a_node + mesh.size * for_a_pair)
