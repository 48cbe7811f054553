"""This module computes the derivative of the population's total cost in the model's dynamics.

If the drift at a node changes by db, the cost changes at the rate m v_x db, where m is the mass
there and v is the value. The costate of the drift is v_x, its adjoint is m v_x, and the other
coefficients have similar ones. If the law enters the dynamics, the adjoints give a planner's
externality, and they express the residual of the fixed point in units of the cost.
"""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.hamiltonian import DYNAMICS, EXIT, CoefficientRows, Hamiltonian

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

    For the drift, the diffusion and the switching rates, the adjoint is the mass times the costate.
    For the exit cost, it is the flow of mass into each node of an absorbing wall.
    """
    mesh, adjoints = hamiltonian.mesh, {}
    names = [name for name in hamiltonian.names if hamiltonian.forms[name].uses_law]
    if set(names) & set(DYNAMICS):
        slopes = costates(hamiltonian, a, rows, hamiltonian.increments(rows, value))
        adjoints = {name: mass * slopes[name] for name in names if name in DYNAMICS}
    if EXIT in names:
        adjoints[EXIT] = (mesh.inflow(rates * mass) * mesh.absorbed)[None]
    return adjoints


def costates(
    hamiltonian: Hamiltonian, a: Array, rows: CoefficientRows, increments: Array
) -> CoefficientRows:
    """Return the minimised Hamiltonian's derivatives in the rows of each part of the dynamics.

    With central differences, those in an axis's drift and diffusion are the value's first and
    second differences. Under upwinding the first becomes a one-sided difference, and the second is
    zero.
    """
    assert hamiltonian.fit
    centre, parabolas = hamiltonian.fit
    cost, axis_terms = hamiltonian.decomposed(parabolas, increments)
    names, (low, high) = [name for name in DYNAMICS[:3] if name in rows], hamiltonian.limits
    slopes = {name: hamiltonian.linear_coefficients(name, increments) for name in names}
    for n, (drift, _, first, second, stencil) in enumerate(axis_terms):
        b, D = rows["drift"][n], rows["volatility"][n]
        up, down = (b * side for side in stencil.upwind)
        central = np.maximum(up, down) < D
        slopes["drift"][n] = first + ~central * second * np.where(up > down, *stencil.upwind)
        slopes["volatility"][n] = central * second
        if drift.slopes and not D.all():
            # With no drift and no noise, as on a constraint, the Hamiltonian has a kink. The
            # derivative is then the Lagrange multiplier p that solves f_a + p b_a = 0, by least
            # squares over the components of the control that are not at a bound.
            drift_gradient = drift.gradient(a - centre) * (a > low) * (a < high)
            effect = (drift_gradient**2).sum(0)
            is_at_rest = (
                (effect > 0) & (D == 0) & (abs(b) <= ZERO_DRIFT * abs(drift_gradient * a).sum(0))
            )
            multiplier = -(drift_gradient * cost.gradient(a - centre)).sum(0) / (effect + 1e-300)
            slopes["drift"][n] = np.where(is_at_rest, multiplier, slopes["drift"][n])
    found = {name: np.array([slopes[name][n] for n in range(len(rows[name]))]) for name in names}
    for name in hamiltonian.functions.events:
        events = hamiltonian.transfers({name: rows[name]})
        assert events
        found[name] = events.costates(increments[-1])
    return found
