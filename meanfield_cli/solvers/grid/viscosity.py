"""This module chooses the numerical diffusion for a model in which the local density matters.

Upwinding adds the diffusion |b| h / 2 for the drift b and the gap h, which has two faults here.
Where the value is concave it rewards speed, so the best control jumps, and the discrete equations
may have no solution. And if the drift depends on the density m, waves of the law travel at the
speed b + m db/dm, which in dense traffic is against the drift.

The scheme of Lax and Friedrichs mends both. Its diffusion is s h / 2, where s bounds both speeds
and does not depend on the control. Here s is taken from an approximate solution, and then held
fixed.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.coupled import Equations
from meanfield_cli.solvers.grid.local_response import LocalResponse
from meanfield_cli.solvers.grid.mesh import Mesh

# The bound on the speed is MARGIN times the speed that only the share FASTEST of the mass exceeds.
MARGIN, FASTEST = 1.2, 0.01
# The derivative in the density is a difference over this share of it.
NUDGE = 1e-4


def _wave_speeds(equations: Equations) -> Array:
    """Return the larger of |b| and |b + m db/dm|, as [moving axes, steps, nodes]."""
    discrete, population, hamiltonian = (
        equations.discrete,
        equations.population,
        equations.hamiltonian,
    )
    crowded = population._replace(crowding=NUDGE * np.vstack([population.mass, population.final]))
    response = LocalResponse(hamiltonian, equations.a, equations.rows, equations.value.during)
    names = [name for name in hamiltonian.names if hamiltonian.forms[name].uses_density]
    change = response.change_under(discrete.hamiltonian(crowded, equations.point.prices), names)
    mesh, speeds = discrete.mesh, []
    for n, axis in enumerate(mesh.moving):
        below, above = (mesh.spread(axis, gap) for gap in axis.gaps)
        b, (down, up) = equations.rows["drift"][n], change.rates[2 * n : 2 * n + 2] / NUDGE
        speeds.append(np.maximum(abs(b), abs(b + up * above - down * below)))
    return np.array(speeds)


def _half_gaps(mesh: Mesh) -> Array:
    """Return h / 2 [moving axes, 1, nodes]. It is 0 on a constraint, which allows no noise."""
    return np.array(
        [
            [abs(each.upwind).max(0) * (wall == 0)]
            for each, wall in zip(mesh.stencils, mesh.constraints, strict=True)
        ]
    )


def with_viscosity(equations: Equations) -> Equations:
    """Return the equations with that diffusion on each noiseless axis, if the density matters.

    Extrapolation needs the same scheme on every mesh. So the problem's tactics keep the bound on
    the speed, and it changes only if it is off by more than its margin.
    """
    discrete, tactics, mass = (
        equations.discrete,
        equations.discrete.tactics,
        equations.population.mass,
    )
    if not (discrete.functions.uses_density and tactics.is_noiseless.any()):
        return equations
    found = np.array(
        [
            np.quantile(each, 1 - FASTEST, weights=mass, method="inverted_cdf")
            for each in _wave_speeds(equations)
        ]
    )
    is_kept = (found <= tactics.speeds) & (tactics.speeds <= MARGIN**2 * found)
    tactics.speeds = np.where(is_kept, tactics.speeds, MARGIN * found)
    diffusion = (tactics.speeds * tactics.is_noiseless)[:, None, None] * _half_gaps(discrete.mesh)
    return Equations(discrete.with_diffusion(diffusion), equations.point)
