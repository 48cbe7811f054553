"""This module linearises the coupled equations around a point, and solves the linear system.

Let A be the generator, F its derivative in the control, and W as in `local_response`. The changes
of the value v, the control a and the law m solve

    -dv_t + (discount - A) dv = dH,    da = -W F dv + ...,    dm_t - A' dm = F' (m da) + ...,

where dH and the omitted terms come from the changes of the law and of the prices. Those terms are
found by calling the model's functions again, so the user supplies no derivatives. They are of three
kinds:

- The local density couples each node only to itself. `congestion` puts it into a sparse matrix.
- The prices have a small dense Jacobian, which is formed explicitly.
- Means, kernels and ranks couple all nodes. They are left to GMRES (Saad and Schultz, 1986), with
  the rest as its preconditioner. Each of its iterations takes one finite difference.
"""

import math
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lgmres

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.chain import TimePath
from meanfield_cli.solvers.grid.congestion import Congestion
from meanfield_cli.solvers.grid.coupled import Equations, Sources, Unknowns
from meanfield_cli.solvers.grid.hamiltonian import Population
from meanfield_cli.solvers.grid.local_response import LocalChange, LocalResponse
from meanfield_cli.solvers.grid.markets import (
    ExcessSlopes,
    market_means,
    market_residuals,
    price_limits,
    price_scales,
)
from meanfield_cli.solvers.grid.step_norm import StepNorm

# A finite difference changes the law, or a price, by this share.
NUDGE = 1e-6
# GMRES reduces its residual to TOLERANCE, in at most MOST_ITERATIONS iterations.
TOLERANCE, MOST_ITERATIONS = 1e-3, 60
# With impulses it aims at this instead.
STIFF_TOLERANCE = 1e-6
# With no moving axis and up to this many states, the whole dependence on the law is treated as
# local.
FEW_STATES = 32
# The Jacobian of the prices is computed in batches of columns with about this many numbers.
BATCH = 2_000_000
# In the count of work, a finite difference and a linear solve equal these shares of a best
# response's step.
DIFFERENCE_WORK, SOLVE_WORK = 0.5, 0.2


class PriceJacobian(NamedTuple):
    """The pseudo-`inverse` of the excess demand's Jacobian in the flattened prices, at fixed means.

    `reach` has for each excess demand the most that one price changes it, over that price's scale.
    """

    inverse: Array
    reach: Array

    @classmethod
    def of(cls, jacobian: Array, scales: Array) -> "PriceJacobian":
        """Invert that matrix. The `scales` of the prices keep units from deciding its rank."""
        scaled = np.nan_to_num(jacobian) * scales
        reach = abs(scaled).max(1) + 1e-300
        return cls(scales[:, None] * linalg.pinv(scaled / reach[:, None]) / reach, reach)


class Linearisation:
    """The derivative of the `equations` at their point. `step` solves the linear system.

    `steering` has the matrix F for each component of the control, and `moving` has it for the law.
    `coupled` names the functions that depend on the law. The `price_jacobian` serves only as a
    preconditioner, so it may be that of an earlier point.
    """

    def __init__(self, equations: Equations, price_jacobian: PriceJacobian | None = None) -> None:
        self.equations, self.discrete = equations, equations.discrete
        hamiltonian, mesh, functions = (
            equations.hamiltonian,
            self.discrete.mesh,
            self.discrete.functions,
        )
        self.response = LocalResponse(
            hamiltonian, equations.a, equations.rows, equations.value.during
        )
        self.chain, self.steering = equations.chain, self.response.steering(False)
        self.moving = self.response.steering(True) if self.chain.has_deaths else self.steering
        self.coupled = [name for name in hamiltonian.names if hamiltonian.forms[name].uses_law]
        self.uses_control_law = any(
            hamiltonian.forms[name].uses_control_law for name in self.coupled
        )
        # Where particles may be indifferent, the feedback cancels nearly all of a first step.
        self.is_stiff = self.discrete.smoothing.penalty is not None
        self.norm = StepNorm(equations, self.uses_control_law)
        self.has_few_states = (
            not mesh.moving
            and mesh.size <= FEW_STATES
            and functions.uses_law
            and not functions.events
        )
        is_congested = functions.uses_density and mesh.moving
        self.congestion = Congestion(self) if is_congested or self.has_few_states else None
        self.price_jacobian = (
            price_jacobian or self.discrete.price_jacobian or self._price_jacobian()
        )

    @property
    def is_costly(self) -> bool:
        """Whether a new linearisation would cost far more than a step with this one."""
        discrete = self.discrete
        is_factorised = self.congestion and discrete.mesh.moving and not discrete.is_stationary
        return bool(is_factorised or discrete.price_jacobian)

    def step(self, sources: Sources) -> Unknowns:
        """Return the change of the unknowns that cancels those changes of the residuals."""
        return self.refined(self.first_step(sources))

    def first_step(self, sources: Sources) -> Unknowns:
        """Return an estimate of `step`, which leaves out the couplings that GMRES adds.

        The control's own residual has already changed the other residuals, so it is only added.
        """
        step = self._preconditioned(sources._replace(control=0 * sources.control))
        step = step._replace(control=step.control + sources.control)
        return self._with_feedback(step, STIFF_TOLERANCE) if self.is_stiff else step

    def refined(self, first: Unknowns) -> Unknowns:
        """Turn a `first_step` into the `step`, which is the first plus its own feedback."""
        return first if self.is_stiff else self._with_feedback(first, TOLERANCE)

    def _with_feedback(self, first: Unknowns, tolerance: float) -> Unknowns:
        if not (self.discrete.functions.uses_law or first.prices.size):
            return first
        norm, right = self.norm, self.norm.flattened(first)

        def product(flat: Array) -> Array:
            return (
                flat - norm.flattened(self._feedback(norm.restored(flat))) if flat.any() else flat
            )

        operator = LinearOperator((len(right),) * 2, product, dtype=float)
        found, _ = lgmres(
            operator, right, rtol=tolerance, maxiter=1, inner_m=MOST_ITERATIONS, outer_k=0
        )
        return norm.restored(found)

    def change_among(
        self, population: Population, prices: Array, names: list[str]
    ) -> tuple[LocalChange, Array]:
        """Return the changes at each node, and of the final cost, among a nearby population.

        Only the functions with those `names` are called again.
        """
        other = self.discrete.hamiltonian(population, prices)
        self.discrete.count_work(DIFFERENCE_WORK)
        final = (self.discrete.final_costs(other) - self.equations.final).sum(0)
        return self.response.change_under(other, names), final

    def _sources(self, change: LocalChange, final: Array, nudge: float = 1.0) -> Sources:
        """Return the changes of the residuals that those changes cause, divided by the `nudge`."""
        flows = self.equations.net_inflow(change.rates, change.transfers)
        if self.chain.transfers:
            flows -= self.chain.transfers.net_inflow(self.equations.law.during)
        parts = change.H, final, flows, change.control
        costs, final, flows, control = (each / nudge for each in parts)
        return Sources(costs, final, flows, control, 0 * self.equations.point.prices, {})

    def sources_among(
        self, population: Population, prices: Array, names: list[str], nudge: float
    ) -> Sources:
        """Return the changes of the residuals for `change_among`, divided by the `nudge`."""
        return self._sources(*self.change_among(population, prices, names), nudge)

    def sources_in(self, other: DiscreteProblem) -> Sources:
        """Return the changes of the residuals under the smoothing of an `other` problem."""
        equations = self.equations
        hamiltonian = other.hamiltonian(equations.population, equations.point.prices)
        return self._sources(
            self.response.change_under(hamiltonian, hamiltonian.names), 0 * equations.final[0]
        )

    @cached_property
    def excess_slopes(self) -> ExcessSlopes:
        return ExcessSlopes.at(self.discrete, self.equations.market, self.equations.point.law)

    @cached_property
    def price_sources(self) -> list[Sources]:
        """For each market, the derivatives of the residuals in its price at the same step.

        Their `excess` has those of the `market_means`.
        """
        equations, functions, found = self.equations, self.discrete.functions, []
        prices, names = equations.point.prices, equations.hamiltonian.names
        means = partial(market_means, self.discrete, law=equations.point.law)
        own = means(equations.market)
        nudges, highest = NUDGE * price_scales(functions, prices), price_limits(functions)[1]
        for n, nudge in enumerate(np.where(prices.max(0) + nudges < highest, nudges, -nudges)):
            other = prices + nudge * np.eye(len(nudges))[n]
            sources = self.sources_among(equations.population, other, names, nudge)
            excess = means(equations.market._replace(prices=other)) - own
            found.append(sources._replace(excess=excess / nudge))
        return found

    def sources_of_prices(self, prices: Array) -> Sources:
        """Return the changes of the residuals for a change of `prices` [steps, markets, ...]."""
        costs, final, flows, control, excess, _ = zip(*self.price_sources, strict=True)
        by_step = "pkn,kp...->kn..."
        return Sources(
            np.einsum(by_step, costs, prices),
            np.einsum("pn,p...->n...", final, prices[-1]),
            np.einsum(by_step, flows, prices),
            np.einsum("pikn,kp...->ikn...", control, prices),
            self._residuals(np.einsum(by_step, excess, prices), prices),
            {},
        )

    def _residuals(self, means: Array, prices: Array | None = None) -> Array:
        return market_residuals(self.discrete.functions, self.discrete.steps, means, prices)

    def _price_jacobian(self) -> PriceJacobian:
        prices = self.equations.point.prices
        if not (count := prices.size):
            return PriceJacobian(np.zeros((0, 0)), np.zeros(0))
        batches = min(math.ceil(count * self.equations.a[0].size / BATCH), count)
        columns = [
            self._at_fixed_prices(self.sources_of_prices(units.reshape(*prices.shape, -1)))[3]
            for units in np.array_split(np.eye(count), batches, axis=1)
        ]
        scales = np.tile(price_scales(self.discrete.functions, prices), len(prices))
        return PriceJacobian.of(np.concatenate(columns, -1).reshape(count, count), scales)

    def control_change(self, value: Array) -> Array:
        """Return -W F dv for a change `value` [steps, nodes, ...] of the value."""
        flat = value.reshape(self.steering[0].shape[0], -1)
        pull = np.reshape([F @ flat for F in self.steering], (-1, *value.shape))
        return -np.einsum("ijkn,jkn...->ikn...", self.response.inverse, pull)

    def flow_change(self, control: Array) -> Array:
        """Return F' (m da) for a change `control` [control_size, steps, nodes, ...]."""
        moved = np.einsum("kn,ikn...->ikn...", self.equations.population.mass, control)
        parts = [
            F.T @ each.reshape(F.shape[0], -1) for F, each in zip(self.moving, moved, strict=True)
        ]
        return sum(parts[1:], parts[0]).reshape(control.shape[1:])

    def _at_fixed_prices(self, sources: Sources) -> tuple[TimePath, TimePath, Array, Array]:
        """Return the changes of the value, the law and the control, and the new excess demand.

        The sources may have a further axis at the end, for several right-hand sides.
        """
        steps, congestion, excess = self.discrete.steps, self.congestion, sources.excess
        self.discrete.count_work(
            SOLVE_WORK * (sources.final.size // self.discrete.mesh.size) ** 0.5
        )
        if congestion and congestion.is_factorised:
            value, law = congestion.solve(sources)
            control = self.control_change(value.during) + congestion.control_change(law.during)
        else:
            value = steps.solve_backward(
                self.chain, sources.costs, sources.final, self.discrete.start
            )
            control = self.control_change(value.during)
            law = steps.law_change(
                self.chain, sources.flows + self.flow_change(control), 0 * sources.final
            )
        control += sources.control
        if excess.size:
            means = self.excess_slopes.times(law.during, law.at[-steps.count :], control)
            excess = excess + self._residuals(means)
        return value, law, control, excess

    def _preconditioned(self, sources: Sources, prices: Array | float = 0.0) -> Unknowns:
        """Solve at fixed prices, and then correct that change of `prices` to clear the markets."""
        equations, adjoints = self.equations, {}
        value, law, control, excess = self._at_fixed_prices(sources)
        prices = prices - (self.price_jacobian.inverse @ excess.ravel()).reshape(excess.shape)
        if equations.point.adjoints:
            # An adjoint is affine in the value, and linear in the mass.
            V, M = equations.value.during, equations.population.mass
            by_value, by_mass = (
                equations.adjoints(V + value.during, M),
                equations.adjoints(V, law.during - M),
            )
            adjoints = {
                name: by_value[name] + by_mass[name] + sources.adjoints.get(name, 0)
                for name in equations.point.adjoints
            }
        return Unknowns(value.at, law.at, control, prices, adjoints)

    def _feedback(self, step: Unknowns) -> Unknowns:
        """Return the further step that a `step` causes through the couplings left to GMRES."""
        law, parts = self.discrete.steps.law_path(step.law), []
        if self.discrete.functions.uses_law:
            parts.append(self._sources_of_means(step, law))
        if step.prices.size:
            parts.append(self.sources_of_prices(step.prices))
        if self.congestion and not self.congestion.is_factorised:
            parts.append(self.congestion.sources_of(law))
        total = reduce(lambda a, b: a.plus(1, b), parts)
        return self._preconditioned(total, step.prices)

    def _sources_of_means(self, step: Unknowns, law: TimePath) -> Sources:
        """Return the changes of the residuals that a `step` causes at a fixed local density."""
        population, nudge = (
            self.equations.population,
            NUDGE / float(np.linalg.norm(self.norm.flattened(step))),
        )
        change = nudge * np.vstack([law.during, law.at[-1]]) * (not self.has_few_states)
        nearby = Population(
            population.mass + change[:-1],
            population.final + change[-1],
            population.control + nudge * step.control
            if self.uses_control_law
            else population.control,
            {
                name: each + nudge * step.adjoints[name]
                for name, each in population.adjoints.items()
            },
            crowding=-change if self.congestion else None,
        )
        return self.sources_among(nearby, self.equations.point.prices, self.coupled, nudge)
