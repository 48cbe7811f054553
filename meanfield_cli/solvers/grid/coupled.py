"""This module states the coupled equations of the value, the law, the control and the prices.

A best response solves for the value while the law is fixed, and then for the law. Newton's method
treats all of them as unknowns at once, so it needs the residuals of all the equations at any point.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.solvers.grid.adjoints import dynamics_adjoints
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow, to_probabilities
from meanfield_cli.solvers.grid.functions import MeanField
from meanfield_cli.solvers.grid.hamiltonian import CoefficientRows, Population
from meanfield_cli.solvers.grid.impulses import with_held_impulses
from meanfield_cli.solvers.grid.markets import excess_demand
from meanfield_cli.solvers.grid.mesh import interpolate_in_time
from meanfield_cli.solvers.grid.transfers import Transfers

# Every node has at least this mass, so that a quantity for each unit of mass is defined there.
TINY_MASS = 1e-100
# Upwinding can give the Hamiltonian two nearly equal minima. If the control jumped between them,
# the equations might have no solution, so it has this inertia. The exploitability shows the cost.
INERTIA = 0.4


class Unknowns(NamedTuple):
    """A point of the coupled equations, or a change of one.

    `value` and `law` have a row for each of the times between the steps, or a single row if they
    are stationary. The `control` and a planner's `adjoints` are those of `Population`, and `prices`
    is [steps, markets].
    """

    value: Array
    law: Array
    control: Array
    prices: Array
    adjoints: CoefficientRows

    def arrays(self) -> list[Array]:
        return [*self[:4], *self.adjoints.values()]

    def with_arrays(self, arrays: list[Array]) -> "Unknowns":
        """Return unknowns that hold the `arrays`, which are in the order that `arrays` gives."""
        value, law, control, prices, *adjoints = arrays
        return Unknowns(
            value, law, control, prices, dict(zip(self.adjoints, adjoints, strict=True))
        )

    def plus(self, share: float, change: "Unknowns") -> "Unknowns":
        pairs = zip(self.arrays(), change.arrays(), strict=True)
        return self.with_arrays([ours + share * theirs for ours, theirs in pairs])


class Sources(NamedTuple):
    """The right-hand sides of the linearised equations.

    `costs` [steps, nodes] and `final` [nodes] are those of the HJB equation, and `flows` [steps,
    nodes] is that of the Fokker-Planck equation. `excess` [steps, markets] is the excess demand.
    The `control` and the `adjoints` change by these entries, besides their response to the value.
    """

    costs: Array
    final: Array
    flows: Array
    control: Array
    excess: Array
    adjoints: CoefficientRows

    def plus(self, share: float, other: "Sources") -> "Sources":
        """Return these sources plus that `share` of the `other` ones, without the adjoints."""
        costs, final, flows, control, excess = (
            a + share * b for a, b in zip(self[:5], other[:5], strict=True)
        )
        return Sources(costs, final, flows, control, excess, {})


class Equations:
    """The coupled equations of a `discrete` problem, evaluated at the `point`.

    The model's functions see the point's law, with any negative masses clipped, and its control.
    `a` is the improved control for the point's value, and `rows` and `chain` are the coefficients
    under it. The `defects` are those of `with_held_impulses`.
    """

    def __init__(self, discrete: DiscreteProblem, point: Unknowns) -> None:
        self.discrete, self.point, steps = discrete, point, discrete.steps
        self.value, self.law = steps.value_path(point.value), steps.law_path(point.law)
        mass, final = (
            to_probabilities(each) + TINY_MASS for each in (self.law.during, point.law[-1])
        )
        self.population = Population(mass, final, point.control, point.adjoints)
        self.hamiltonian = hamiltonian = discrete.hamiltonian(self.population, point.prices)
        self.final = discrete.final_costs(hamiltonian)
        rows = hamiltonian.rows(point.control)
        self.increments = hamiltonian.increments(rows, self.value.during)
        a, self.defects = point.control, np.zeros_like(point.control)
        if IMPULSES in rows:
            a, self.defects = with_held_impulses(hamiltonian, a, self.increments[-1])
            rows = hamiltonian.rows(a)
        self.a, self.rows = hamiltonian.improved(a, rows, self.increments, INERTIA, True)
        self.chain = hamiltonian.chain(self.rows)
        discrete.count_work()

    @cached_property
    def scale(self) -> float:
        """The size of the cost, to which tolerances are relative."""
        costs, control_cost = (
            self.hamiltonian.costs(self.rows, self.chain),
            self.hamiltonian.control_cost(self.a),
        )
        return self.discrete.scale_of(costs[0], self.final[0], control_cost, self.population)

    @property
    def market(self) -> MeanField:
        """The mean field in which the excess demand is taken, which has the improved control."""
        return self.discrete.mean_field(self.population._replace(control=self.a), self.point.prices)

    def adjoints(self, value: Array, mass: Array) -> CoefficientRows:
        """Return a planner's adjoints for that `value` and `mass`, under the improved control."""
        if not self.discrete.planner:
            return {}
        return dynamics_adjoints(self.hamiltonian, self.a, self.rows, value, mass, self.chain.rates)

    def net_inflow(self, rates: Array, transfers: Transfers | None) -> Array:
        """Return A' m [steps, nodes], for the point's law m and the generator A of those moves."""
        flux = rates * self.law.during
        inflow = self.discrete.mesh.inflow(flux) - flux.sum(0)
        return inflow + transfers.net_inflow(self.law.during) if transfers else inflow

    @cached_property
    def residual(self) -> Sources:
        """The amount by which each of the equations fails."""
        discrete, point = self.discrete, self.point
        decay, growth = discrete.steps.decay_terms(self.value, self.law)
        adjoints = self.adjoints(self.value.during, self.population.mass)
        transfers, defects = self.chain.transfers, self.defects[discrete.functions.impulse_entries]
        if transfers and len(defects):
            transfers = transfers.with_rows(transfers.rows.copy())
            transfers.rate[-len(defects) :] += defects
        return Sources(
            self.hamiltonian.evaluate(self.rows, self.increments) - decay,
            self.final.sum(0) - point.value[-1],
            self.net_inflow(self.chain.rates, transfers) - growth,
            self.a + self.defects - point.control,
            excess_demand(discrete, self.market, point.law),
            {name: adjoints[name] - old for name, old in point.adjoints.items()},
        )

    def flow(self, control: Array | None = None) -> MeshFlow:
        """Return the flow in which all use that `control`, or else the improved one."""
        discrete, hamiltonian = self.discrete, self.hamiltonian
        a, rows = (self.a, self.rows) if control is None else (control, hamiltonian.rows(control))
        policy = discrete.evaluate_policy(hamiltonian, self.final, a, rows, None)
        return discrete.flow_of(hamiltonian, self.final, policy, self.population)


class Start(NamedTuple):
    """A guess of the `population`, of the `prices` and perhaps of the `value`, on one mesh."""

    population: Population
    prices: Array
    value: Array | None = None

    @property
    def is_near(self) -> bool:
        """Whether the guess comes from a solution, as it does if it has a value."""
        return self.value is not None

    def point(self, discrete: DiscreteProblem) -> Unknowns:
        """Return the unknowns for this guess.

        The value is that of the population's control, except where the density enters the costs. An
        interpolated density is rough, and would make that value rough too.
        """
        (population, prices, value), steps = self, discrete.steps
        law, a, adjoints = population.mass, population.control, {}
        if not discrete.is_stationary:
            law = interpolate_in_time(steps.times, steps.middles, law)
            law[0], law[-1] = discrete.start, population.final
        law = discrete.mesh.with_shares_of(law, discrete.start)
        hamiltonian = discrete.hamiltonian(population, prices)
        rows = hamiltonian.rows(a)
        if value is None or not discrete.functions.uses_density:
            final = discrete.final_costs(hamiltonian)
            value = discrete.evaluate_policy(hamiltonian, final, a, rows, None).value.at
        if discrete.planner:
            hamiltonian.parabolas(a)
            during, rates = steps.value_path(value).during, hamiltonian.rates(rows)
            adjoints = dynamics_adjoints(hamiltonian, a, rows, during, population.mass, rates)
        return Unknowns(value, law, a, prices, adjoints)

    def with_control(self, control: Array) -> "Start":
        return self._replace(population=self.population._replace(control=control))


def point_of(discrete: DiscreteProblem, flow: MeshFlow) -> Unknowns:
    """Return the point with a flow's value, and with the law and the control that it induces."""
    adjoints = flow.induced.adjoints if discrete.planner else {}
    return Unknowns(flow.value.at, flow.law.at, flow.induced.control, flow.prices, adjoints)
