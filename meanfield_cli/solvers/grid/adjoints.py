"""This module computes the derivative of the population's total cost in the model's dynamics.

If the drift at a node changes by db, the cost changes at the rate m v_x db, where m is the mass
there and v is the value. The adjoint of the drift is m v_x, and the other coefficients have similar
ones. If the law enters the dynamics, the adjoints give a planner's externality, and they express
the residual of the fixed point in units of the cost.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.hamiltonian import COST, EXIT, CoefficientRows, Hamiltonian
from meanfield_cli.solvers.grid.parabolas import Parabola

# A drift counts as zero if it is below this share of the control's contribution to it.
ZERO_DRIFT = 1e-7


def dynamics_adjoints(
    hamiltonian: Hamiltonian,
    a: Array,
    rows: CoefficientRows,
    value: Array,
    mass: Array,
    rates: Array,
) -> CoefficientRows:
    """Return the adjoint [rows, steps, nodes] of each part of the dynamics that uses the law.

    The particles have the distribution `mass` and the `value`, both [steps, nodes]. They use the
    optimal controls a, with the coefficients `rows` and the transition `rates`.

    For the drift, the diffusion and the switching rates, the adjoint is the mass times the
    Hamiltonian's derivative in that coefficient. For the exit cost, it is the flow of mass into
    each node of an absorbing wall.
    """
    mesh, adjoints = hamiltonian.mesh, {}
    for name in hamiltonian.names:
        if name == COST or not hamiltonian.forms[name].uses_law:
            continue
        if name == EXIT:
            inflow = np.zeros_like(mass)
            for targets, flux in zip(mesh.targets, rates * mass, strict=True):
                np.add.at(inflow.T, targets, flux.T)
            adjoints[name] = (inflow * ~mesh.alive)[None]
        else:
            increments = hamiltonian.increments(rows, value)
            slopes = hamiltonian.linear_coefficients(name, increments)
            if name != "switching_rates":
                slopes |= _costates(hamiltonian, name == "drift", a, rows, increments)
            adjoints[name] = mass * np.array([slopes[n] for n in range(len(rows[name]))])
    return adjoints


def _costates(
    hamiltonian: Hamiltonian, of_drift: bool, a: Array, rows: CoefficientRows, increments: Array
) -> dict[int, Array]:
    """Return the minimised Hamiltonian's derivative in each axis's drift, or else its diffusion.

    With central differences these are the value's first and second differences. Under upwinding the
    first becomes a one-sided difference, and the second is zero. The result maps the number of each
    moving axis to an array [steps, nodes].
    """
    assert hamiltonian.fit
    centre, parabolas = hamiltonian.fit
    cost, axis_terms = hamiltonian.decomposed(parabolas, increments)
    (low, high), slopes = hamiltonian.limits, {}
    for n, (drift, _, first, second, stencil) in enumerate(axis_terms):
        b, D = rows["drift"][n], rows["volatility"][n]
        up, down = (b * side for side in stencil.upwind)
        central = np.maximum(up, down) < D
        upwind = np.where(up > down, stencil.upwind[0], stencil.upwind[1])
        slopes[n] = first + ~central * second * upwind if of_drift else central * second
        if of_drift and drift.slopes:
            # With no drift and no noise, as on a constraint, the Hamiltonian has a kink. The
            # derivative is then the Lagrange multiplier p that solves f_a + p b_a = 0, by least
            # squares over the components of the control that are not at a bound.
            drift_gradient = _gradient(drift, a - centre) * (a > low) * (a < high)
            effect = (drift_gradient**2).sum(0)
            is_at_rest = (
                (effect > 0) & (D == 0) & (abs(b) <= ZERO_DRIFT * abs(drift_gradient * a).sum(0))
            )
            multiplier = -(drift_gradient * _gradient(cost, a - centre)).sum(0) / (effect + 1e-300)
            slopes[n] = np.where(is_at_rest, multiplier, slopes[n])
    return slopes


def _gradient(part: Parabola, s: Array) -> Array:
    """Return the parabola's gradient in the control at the step s, in the shape of s."""
    return np.array([part.slope(s, i) + 0 * s[0] for i in range(len(s))])
