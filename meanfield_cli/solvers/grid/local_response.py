"""This module differentiates the minimised Hamiltonian and its minimiser, at each node and step.

Write the Hamiltonian as L(a) = sum_r w_r y_r(a), where y are the rows of the model's functions and
the costates w are differences of the value. If y changes by dy, the envelope theorem and the
implicit function theorem give

    dH = sum_r w_r dy_r,    da = -W sum_r w_r d(dy_r / da),

where W is the inverse of L's Hessian in the control. A component at a bound stays there. A control
on a state constraint, or on a kink of upwinding, moves along it.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.solvers.grid.adjoints import ZERO_DRIFT, costates
from meanfield_cli.solvers.grid.chain import generator_matrix
from meanfield_cli.solvers.grid.hamiltonian import DYNAMICS, EXIT, CoefficientRows, Hamiltonian
from meanfield_cli.solvers.grid.impulses import acting_shares
from meanfield_cli.solvers.grid.parabolas import Parabola
from meanfield_cli.solvers.grid.transfers import Transfers

# A component in which the Hamiltonian is not strictly convex gets this curvature. It then moves
# only if a constraint forces it to.
STIFF = 1e30
# The derivative of an event in the control is a difference over this share of the control's scale.
NUDGE = 1e-6


class LocalChange(NamedTuple):
    """The change of the minimised Hamiltonian `H`, of the chain's `rates` and of the `control`.

    `transfers` are the events after the change, if there are any.
    """

    H: Array
    rates: Array
    control: Array
    transfers: Transfers | None


class _Pin(NamedTuple):
    """A constraint k(a) = 0 that holds the control, where k is a combination of one axis's rows.

    `factors` has the weights of the drift and the diffusion in k, and `normal` is k's gradient. The
    control moves by `gain` to undo a unit change of k. The gain is zero where the pin is not
    active.
    """

    factors: dict[str, Array]
    normal: Array
    gain: Array


class LocalResponse:
    """The derivatives of the best controls a, which the `hamiltonian` has just found for a `value`.

    `rows` are the coefficients at a. `rate_slopes` [control_size, moves, steps, nodes] are the
    derivatives of the rates in the control, and `inverse` [control_size, control_size, steps,
    nodes] is the matrix W.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, a: Array, rows: CoefficientRows, value: Array
    ) -> None:
        assert hamiltonian.fit
        self.hamiltonian, self.mesh, self.rates = (
            hamiltonian,
            hamiltonian.mesh,
            hamiltonian.rates(rows),
        )
        (self.centre, self.parabolas), self.a, self.rows = hamiltonian.fit, a, rows
        increments = hamiltonian.increments(rows, value)
        if IMPULSES in self.parabolas:
            own = hamiltonian.fitted(
                IMPULSES, self.centre, hamiltonian.probes, self.parabolas[IMPULSES].value
            )
            self.parabolas = self.parabolas | {IMPULSES: own}
        # An event's part of H is not linear in its rows, so it has a parabola of its own.
        self.event_parabola = partial(hamiltonian.event_parabola, value=increments[-1])
        self.events = {
            name: self.event_parabola(self.parabolas, name) for name in hamiltonian.functions.events
        }
        self.slopes = {
            name: each.gradient(a - self.centre) for name, each in self.parabolas.items()
        }
        self.costates = costates(hamiltonian, a, rows, increments)
        self.upwinding = []
        for n, stencil in enumerate(self.mesh.stencils):
            up, down = (rows["drift"][n] * side for side in stencil.upwind)
            is_central = np.maximum(up, down) < rows["volatility"][n]
            self.upwinding.append(
                (np.where(up > down, stencil.upwind[0], stencil.upwind[1]), is_central)
            )
        self.inverse, self.pins = self._free_inverse(), list[_Pin]()
        for n in range(len(self.mesh.moving)):
            self._add_pin(n, rows)
        self.rate_slopes = np.array(
            [
                self._rate_change({name: each[i] for name, each in self.slopes.items()})
                for i in range(len(a))
            ]
        )

    def _weighted(self, name: str, rows: Array) -> Array:
        """Return sum_r w_r rows_r for a function's `rows` [..., rows + 1, steps, nodes]."""
        if name not in DYNAMICS:
            return rows[..., (name == EXIT) :, :, :].sum(-3)
        return (rows[..., :-1, :, :] * self.costates[name]).sum(-3) + rows[..., -1, :, :]

    def _free_inverse(self) -> Array:
        """Return the inverse Hessian, with zeros for the components that are at a bound."""
        size, (low, high) = len(self.a), self.hamiltonian.limits
        curved = {name: each for name, each in self.parabolas.items() if each.quadratic}
        hessian = np.zeros((size, *self.a.shape))
        for name, each in curved.items():
            hessian += 0 if name in self.events else self._weighted(name, each.hessian(size))
        hessian += sum(each.hessian(size) for each in self.events.values())
        diagonal, is_free = np.einsum("ii...->i...", hessian), (self.a > low) & (self.a < high)
        is_convex = is_free & (diagonal > 0)
        curvatures = np.where(is_convex, diagonal * (1 + 1e-9), STIFF)
        if size == 1:
            return (is_free / curvatures)[None]
        hessian *= is_convex * is_convex[:, None]
        diagonal[:] = curvatures
        inverse = np.linalg.inv(hessian.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
        return inverse * is_free * is_free[:, None]

    def average_free_boundaries(self, value: Array) -> None:
        """Let the rate of an impulse respond in the share of each cell in which it is taken.

        The exact derivative counts a node fully or not at all. That suits Newton's method, but the
        motion of a free boundary would then be off by a tenth or so, however fine the mesh.
        """
        entries = np.arange(len(self.a))[self.hamiltonian.functions.impulse_entries]
        shares = acting_shares(self.hamiltonian, self.a, value)
        self.inverse[entries, entries] = shares / self.hamiltonian.smoothing.penalty

    def _add_pin(self, n: int, rows: CoefficientRows) -> None:
        """Confine the control to the kinks and constraints of moving axis n on which it lies."""
        b, D, (upwind, _) = rows["drift"][n], rows["volatility"][n], self.upwinding[n]
        drift_slopes, diffusion_slopes = (self.slopes[name][:, n] for name in DYNAMICS[:2])
        slack = ZERO_DRIFT * abs(drift_slopes * self.a).sum(0)
        is_at_rest = (abs(b) <= slack) & ((D == 0) | (self.mesh.stencils[n].outward != 0))
        is_on_kink = (abs(b * upwind - D) <= ZERO_DRIFT * D) & (D > 0) & ~is_at_rest
        factors = {"drift": is_at_rest + is_on_kink * upwind, "volatility": -1.0 * is_on_kink}
        normal = factors["drift"] * drift_slopes + factors["volatility"] * diffusion_slopes
        push = np.einsum("ij...,j...->i...", self.inverse, normal)
        effect = (normal * push).sum(0)
        gain = push / np.where(effect > 0, effect, np.inf)
        self.inverse = self.inverse - gain[:, None] * push
        self.pins.append(_Pin(factors, normal, gain))

    def _rate_change(self, changes: CoefficientRows) -> Array:
        """Return the change of the rates [moves, steps, nodes] for those changes of the rows."""
        mesh, found = self.mesh, np.zeros_like(self.rates)
        for n, stencil in enumerate(mesh.stencils):
            b, D = (changes[name][n] if name in changes else 0.0 for name in DYNAMICS[:2])
            upwind, is_central = self.upwinding[n]
            diffusion = np.where(is_central, D, b * upwind)
            found[2 * n : 2 * n + 2] = (
                b * stencil.drift[:, None] + diffusion * stencil.diffusion[:, None]
            )
        if mesh.correlated and "volatility" in changes:
            found[4:8] = changes["volatility"][2] * mesh.corners[:, None]
        if "switching_rates" in changes:
            found[mesh.chosen_moves] = changes["switching_rates"][:-1]
        return found

    def change_under(self, other: Hamiltonian, names: list[str]) -> LocalChange:
        """Return the first-order change if the named functions become those of `other`."""
        values, s = {}, self.a - self.centre
        H, pull = np.zeros_like(s[0]), np.zeros_like(s)
        for name in names:
            changed: Parabola = other.fitted(name, self.centre, self.hamiltonian.probes)
            values[name] = changed.at(s) - self.parabolas[name].at(s)
            H += self._weighted(name, values[name])
            if name not in self.events:
                pull += self._weighted(name, changed.gradient(s) - self.slopes[name])
            elif changed.slopes:
                pull += self.event_parabola({name: changed}, name).gradient(s) - self.events[
                    name
                ].gradient(s)
        if EXIT in values:
            increments = self.hamiltonian.increments({}, values[EXIT][0])[: len(self.rates)]
            H += (self.rates * increments).sum(0)
            pull += (self.rate_slopes * increments).sum(1)
        control = -np.einsum("ij...,j...->i...", self.inverse, pull)
        for n, (factors, normal, gain) in enumerate(self.pins):
            moved = sum(
                factor * values[name][n] for name, factor in factors.items() if name in values
            )
            control -= gain * (moved + (normal * control).sum(0))
        rates = self._rate_change(values) + (self.rate_slopes * control[:, None]).sum(0)
        return LocalChange(H, rates, control, self.transfers_after(control, values))

    def transfers_after(self, control: Array, changes: CoefficientRows) -> Transfers | None:
        """Return the events after that change of the `control`, and those `changes` of the rows."""
        moved = {
            name: (self.slopes[name] * control[:, None]).sum(0) + changes.get(name, 0)
            for name in self.events
        }
        return self.hamiltonian.transfers(
            {name: self.rows[name] + each[:-1] for name, each in moved.items()}
        )

    def steering(self, moves_mass: bool) -> list[Any]:
        """Return the derivative of `Transfers.generator` in each entry of the control."""
        found = [generator_matrix(self.mesh, each) for each in self.rate_slopes]
        events, nudges = (
            self.hamiltonian.transfers(self.rows),
            NUDGE * self.hamiltonian.control_scales(self.a),
        )
        for i, unit in enumerate(np.eye(len(self.a))[..., None, None]):
            if events and any(
                each[i].any() for name, each in self.slopes.items() if name in self.events
            ):
                moved = self.transfers_after(unit * nudges, {})
                assert moved
                change = moved.generator(moves_mass) - events.generator(moves_mass)
                found[i] = found[i] + sparse.diags_array(1 / nudges[i].ravel()) @ change
        return found
