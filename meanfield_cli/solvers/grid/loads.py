"""What a change of the dynamics costs a crowd: the derivative of its cost in each of their rows.

Where the law enters the dynamics, these give a planner's externality and a fixed point's residual.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.hamiltonian import COST, EXIT, CoefficientRows, Hamiltonian
from meanfield_cli.solvers.grid.parabolas import Parabola

# A drift that is this share of its terms is zero.
STILL = 1e-7


def loads_of(
    hamiltonian: Hamiltonian,
    a: Array,
    rows: CoefficientRows,
    value: Array,
    mass: Array,
    rates: Array,
) -> CoefficientRows:
    """For particles of that `mass`, which use the best controls a."""
    mesh, loads = hamiltonian.mesh, {}
    for name in hamiltonian.names:
        if name == COST or not hamiltonian.forms[name].interacts:
            continue
        if name == EXIT:
            inflow = np.zeros_like(mass)
            for targets, flux in zip(mesh.targets, rates * mass, strict=True):
                np.add.at(inflow.T, targets, flux.T)
            loads[name] = (inflow * ~mesh.alive)[None]
        else:
            gains = hamiltonian.gains(rows, value)
            slopes = hamiltonian.factors(name, gains)
            if name != "switching_rates":
                slopes |= _costates(hamiltonian, name == "drift", a, rows, gains)
            loads[name] = mass * np.array([slopes[n] for n in range(len(rows[name]))])
    return loads


def _costates(
    hamiltonian: Hamiltonian, of_drift: bool, a: Array, rows: CoefficientRows, gains: Array
) -> dict[int, Array]:
    """The least Hamiltonian's derivative in each b, or in each D."""
    assert hamiltonian.fit
    centre, parabolas = hamiltonian.fit
    cost, motions = hamiltonian.pieces(parabolas, gains)
    (low, high), slopes = hamiltonian.limits, {}
    for n, (drift, _, first, second, stencil) in enumerate(motions):
        b, D = rows["drift"][n], rows["volatility"][n]
        up, down = (b * side for side in stencil.upwind)
        central = np.maximum(up, down) < D
        upwind = np.where(up > down, stencil.upwind[0], stencil.upwind[1])
        slopes[n] = first + ~central * second * upwind if of_drift else central * second
        if of_drift and drift.slopes:
            # At rest, as on a constraint, it is the multiplier that makes the control best.
            pushes = _gradient(drift, a - centre) * (a > low) * (a < high)
            effect = (pushes**2).sum(0)
            still = (effect > 0) & (D == 0) & (abs(b) <= STILL * abs(pushes * a).sum(0))
            multiplier = -(pushes * _gradient(cost, a - centre)).sum(0) / (effect + 1e-300)
            slopes[n] = np.where(still, multiplier, slopes[n])
    return slopes


def _gradient(part: Parabola, s: Array) -> Array:
    return np.array([part.slope(s, i) + 0 * s[0] for i in range(len(s))])
