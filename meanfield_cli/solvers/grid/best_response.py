"""This module computes the best response to a population, and the flow of laws that it induces.

Policy iteration solves the HJB equation while the population is held fixed. The Fokker-Planck
equation then gives the distribution of particles that all use the resulting control. Together these
are one evaluation of the map whose fixed point is an equilibrium, or a planner's optimum.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.numerics.journal import Meter
from meanfield_cli.solvers.grid.adjoints import dynamics_adjoints
from meanfield_cli.solvers.grid.chain import MarkovChain, StationarySteps, TimePath, TimeSteps
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.hamiltonian import (
    COST,
    EXIT,
    NO_SMOOTHING,
    CoefficientRows,
    Hamiltonian,
    Population,
    Smoothing,
)
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.tactics import Tactics

# One best response takes at most this many steps of policy iteration. Far from the solution, each
# step only halves the distance to it.
MOST_IMPROVEMENTS = 40
# Policy iteration ends once a step gains less than this share of its tolerance.
RESPONSE_SHARE = 0.1
# The law is of first order in the error of a free boundary, and the gain of second. So with
# impulses a tolerance below LOOSE_TOLERANCE is tightened, but not beyond IMPULSE_ROUNDING of the
# value.
LOOSE_TOLERANCE, IMPULSE_ROUNDING = 1e-4, 1e-12
# A step's gain is weighted by the population's distribution, plus this much mass spread evenly over
# the mesh, because the population may yet move to other nodes.
OFF_SUPPORT_WEIGHT = 1e-3
# The law must converge at late times too. So in the residual, no time has a weight below this share
# of the mean discount factor.
LEAST_DISCOUNT = 0.05
# In the count of work, the overhead of a time step equals that of this many nodes.
STEP_NODES = 200
# Tolerances are relative to the cost, but to no more than SPREADS times its spread, since a
# constant in the cost changes no decision. Their scale is at least the share ROUNDING of the
# absolute costs.
SPREADS, ROUNDING = 5.0, 1e-7
# A cost whose terms cancel counts as at least this share of the size of those terms.
CANCELLING = 0.05


class MeshPolicy(NamedTuple):
    """A feedback `control`, with the results of evaluating it against a fixed population.

    `rows` are the model's coefficients under that control, and `chain` is their Markov chain.
    `costs` [2, steps, nodes] has the particle's own running cost and its externality, and `value`
    is the value function of their sum.
    """

    control: Array
    rows: CoefficientRows
    chain: MarkovChain
    costs: Array
    value: TimePath


class MeshFlow(NamedTuple):
    """One iterate of the fixed point: the best response to a population, and what it leads to.

    assumed        the population to which the particle responded
    induced        the population in which all particles use that response
    prices         the prices that were taken as given, [steps, markets]
    value          the value function of the response
    law            the solution of the Fokker-Planck equation, with any negative masses
    rows           the model's coefficients among the induced population
    cost           the mean total cost of the induced population
    costs          its mean running cost in each step and its terminal cost, [steps + 1]
    scale          the size of the cost to which tolerances are relative
    residual       the Hamiltonian among the induced population minus that among the assumed
                   one, [steps + 1, nodes], where the last row compares the terminal costs
    residual_norm  the integral of |residual| over the law and time, in units of the cost
    chain          the Markov chain of the response, or None if it was dropped to save memory
    """

    assumed: Population
    induced: Population
    prices: Array
    value: TimePath
    law: TimePath
    rows: CoefficientRows
    cost: float
    costs: Array
    scale: float
    residual: Array
    residual_norm: float
    chain: MarkovChain | None


@dataclass
class DiscreteProblem:
    """The HJB and Fokker-Planck equations on one mesh and one set of time `steps`.

    `start` [nodes] is the initial law. For a `planner`, each particle also pays its externality.
    For a transition over an infinite horizon, the stationary value is the `continuation_value` that
    replaces the terminal cost. `smoothing` has the numerical diffusion that Newton's method added,
    and `stock_bias` is as in `markets`. `first_prices` has the initial values of the common lines.
    A `price_jacobian` may stand in for that of `linearisation`.

    The solve sets two fields. `reference_control` is the control of the first population, at which
    the costs under different populations are compared. `scale` is that of the latest flow.
    """

    functions: ModelFunctions
    mesh: Mesh
    steps: TimeSteps
    start: Array
    planner: bool
    meter: Meter
    tactics: Tactics
    continuation_value: Array | None = None
    reference_control: Array | None = None
    scale: float = math.inf
    smoothing: Smoothing = NO_SMOOTHING
    stock_bias: Array | float = 0.0
    first_prices: Array | float = 0.0
    price_jacobian: Any = None

    @property
    def is_stationary(self) -> bool:
        return isinstance(self.steps, StationarySteps)

    @property
    def minimises_cost(self) -> bool:
        """Whether the solution minimises the flow's cost, so that an iteration may insist on that.

        This holds for a planner, except in a stationary state with a discount. The state in which a
        discounted optimal path ends is not the stationary state of least cost.
        """
        return self.planner and not (self.is_stationary and self.steps.discount)

    @property
    def has_deaths(self) -> bool:
        """Whether the costs of a player may end with a rebirth."""
        events = self.functions.events.values()
        return not self.planner and any(event.is_reborn for each in events for event in each)

    def mean_field(self, population: Population, prices: Array) -> MeanField:
        """Return the population with this problem's mesh and times, and with those `prices`."""
        crowding = None if population.crowding is None else population.crowding[:-1]
        return MeanField(
            self.mesh, self.steps.middles, prices, population.mass, population.control, crowding
        )

    def hamiltonian(self, population: Population, prices: Array) -> Hamiltonian:
        """Return the Hamiltonian among a population, at those prices."""
        mean_field = self.mean_field(population, prices)
        return Hamiltonian(self.functions, mean_field, population, self.planner, self.smoothing)

    def with_diffusion(self, diffusion: Array) -> "DiscreteProblem":
        """Return the problem with that much more numerical diffusion."""
        return replace(self, smoothing=self.smoothing.plus(diffusion))

    def final_costs(self, hamiltonian: Hamiltonian) -> Array:
        """Return the particle's own cost at the last time and its externality, as [2, nodes]."""
        if self.continuation_value is not None:
            return np.outer([1, 0], self.continuation_value)
        if self.is_stationary:
            return np.zeros((2, self.mesh.size))
        return hamiltonian.terminal_costs(self.steps.times[-1])

    def count_work(self, passes: float = 1) -> None:
        """Add to the meter that many passes over all the nodes and time steps."""
        size = self.steps.count * (self.mesh.size + STEP_NODES)
        self.meter.work += passes * self.functions.work_per_node * size

    def hamiltonian_for(
        self, population: Population, prices: Array
    ) -> tuple[Hamiltonian, Array, Population]:
        """Return the Hamiltonian among a population, the terminal costs, and that population.

        The terminal costs [2, nodes] are the particle's own and its externality. The returned
        population has its `cost_field` filled in. If it came with one, as a mixture of populations
        does, the running and terminal costs are shifted to agree with it.
        """
        hamiltonian = self.hamiltonian(population, prices)
        final = self.final_costs(hamiltonian)
        self.reference_control = (
            population.control if self.reference_control is None else self.reference_control
        )
        cost_field = np.vstack([hamiltonian.cost_field(self.reference_control), final.sum(0)])
        if population.cost_field is None:
            return hamiltonian, final, population._replace(cost_field=cost_field)
        offset = population.cost_field - cost_field
        hamiltonian.offset, final[1] = offset[:-1], final[1] + offset[-1]
        return hamiltonian, final, population

    def expected_cost(self, running: Array, final: Array, law: TimePath) -> float:
        """Return the discounted mean under the `law` of the `running` and `final` costs.

        `running` is [steps, nodes], and `final` is [nodes].
        """
        during = self.steps.weights @ (running * law.during).sum(1)
        return float(during + self.steps.final_weight * final @ law.at[-1])

    def cost_spread(self, running: Array, final: Array, population: Population) -> float:
        """Return the mean absolute deviation of the running and final costs, summed over time."""
        weights = self.steps.weights[:, None] * population.mass
        level = (weights * running).sum() / weights.sum()
        terminal = abs(final - final @ population.final) @ population.final
        return float((weights * abs(running - level)).sum() + self.steps.final_weight * terminal)

    def scale_of(
        self, running: Array, final: Array, control_cost: Array, population: Population
    ) -> float:
        """Return the size to which tolerances are relative, for those costs in that population.

        It is the absolute cost, raised if its terms cancel, and capped at a multiple of its spread.
        The `control_cost` counts towards the spread, because at the optimum all particles may pay
        the same.
        """
        law = TimePath(population.mass, population.final[None])
        cost, amounts = (
            self.expected_cost(running, final, law),
            self.expected_cost(abs(running), abs(final), law),
        )
        spread = self.cost_spread(running, final, population) + self.expected_cost(
            control_cost, 0 * final, law
        )
        size = max(abs(cost), CANCELLING * min(amounts, spread))
        return max(min(size, SPREADS * spread), ROUNDING * amounts, 1e-300)

    def evaluate_policy(
        self,
        hamiltonian: Hamiltonian,
        final: Array,
        a: Array,
        rows: CoefficientRows,
        chain: MarkovChain | None,
    ) -> MeshPolicy:
        """Solve the linear equation for the value of the control a, with the coefficients `rows`.

        The `chain` of another policy is reused, with its factorisations, if it has the same rates.
        """
        own = hamiltonian.chain(rows)
        chain = chain if chain and own.is_like(chain) else own
        costs = hamiltonian.costs(rows, chain)
        if not (np.isfinite(costs).all() and np.isfinite(final).all()):
            raise hamiltonian.not_finite(rows)
        self.count_work()
        return MeshPolicy(
            a,
            rows,
            chain,
            costs,
            self.steps.solve_backward(chain, costs.sum(0), final.sum(0), self.start),
        )

    def _improve_policy(
        self, hamiltonian: Hamiltonian, policy: MeshPolicy, tries_distant: bool = False
    ) -> tuple[Array, CoefficientRows, Array]:
        """Return a better control, its coefficients, and the absolute change of the Hamiltonian.

        The change is [steps, nodes]. With `tries_distant`, distant controls are compared in place
        of a local step.
        """
        increments = hamiltonian.increments(policy.rows, policy.value.during)
        if tries_distant:
            others = hamiltonian.distant_controls(policy.control, policy.value.during)
            a, rows = hamiltonian.best_of(policy.control, policy.rows, increments, others)
        else:
            a, rows = hamiltonian.improved(policy.control, policy.rows, increments)
        return (
            a,
            rows,
            abs(
                hamiltonian.evaluate(policy.rows, increments)
                - hamiltonian.evaluate(rows, increments)
            ),
        )

    def _policy_iteration(
        self, hamiltonian: Hamiltonian, final: Array, policy: MeshPolicy, tolerance: float
    ) -> MeshPolicy:
        """Solve the HJB equation by policy iteration (Howard, 1960), starting from `policy`.

        The iteration ends when a step gains only a small share of the relative `tolerance`. Unless
        the coefficients are quadratic in the control, distant controls must then fail to gain too.
        """
        weights, tries_distant = (
            hamiltonian.population.mass + OFF_SUPPORT_WEIGHT / self.mesh.size,
            False,
        )
        for count in range(MOST_IMPROVEMENTS):
            a, rows, fall = self._improve_policy(hamiltonian, policy, tries_distant)
            gain = self.steps.weights @ (fall * weights).sum(1)
            scale = self.scale_of(
                policy.costs[0],
                final[0],
                hamiltonian.control_cost(policy.control),
                hamiltonian.population,
            )
            enough = RESPONSE_SHARE * tolerance * min(scale, self.scale)
            if self.smoothing.penalty is not None:
                size = float((abs(policy.value.during) * weights).sum(1).mean())
                enough = max(
                    min(tolerance / LOOSE_TOLERANCE, 1) ** 2 * enough, IMPULSE_ROUNDING * size
                )
            if count and gain <= RESPONSE_SHARE * enough and hamiltonian.is_quadratic:
                break
            policy = self.evaluate_policy(hamiltonian, final, a, rows, policy.chain)
            if (gain <= enough and (tries_distant or hamiltonian.is_quadratic)) or expired():
                break
            tries_distant = gain <= enough
        return policy

    def best_response(
        self, population: Population, prices: Array, known: MeshFlow | None, tolerance: float
    ) -> MeshFlow:
        """Return the best response to the population at those prices, and the flow it induces.

        Policy iteration starts from the control of a `known` flow, or else from the population's.
        While the known flow is far from the fixed point, the relative `tolerance` is loosened to a
        tenth of its relative residual.
        """
        hamiltonian, final, population = self.hamiltonian_for(population, prices)
        a, chain = (known.induced.control, known.chain) if known else (population.control, None)
        tolerance = max(tolerance, min(known.residual_norm / known.scale, 1) / 10 if known else 0)
        first = self.evaluate_policy(hamiltonian, final, a, hamiltonian.rows(a), chain)
        policy = self._policy_iteration(hamiltonian, final, first, tolerance)
        return self.flow_of(hamiltonian, final, policy, population)

    def flow_of(
        self, hamiltonian: Hamiltonian, final: Array, policy: MeshPolicy, population: Population
    ) -> MeshFlow:
        """Return the flow in which all use a `policy` that was evaluated among the `population`."""
        (a, rows, chain, costs, value), prices = policy, hamiltonian.mean_field.prices
        law = self.steps.solve_forward(chain, self.start)
        mass, last = to_probabilities(law.during), to_probabilities(law.at[-1])
        # The adjoints are proportional to the mass. With a little mass everywhere, they can be
        # divided by it to give the effect on a particle at an empty node.
        positive_mass = mass + 1e-100
        adjoints = dynamics_adjoints(hamiltonian, a, rows, value.during, positive_mass, chain.rates)
        induced_hamiltonian, terminal, induced = self.hamiltonian_for(
            Population(mass, last, a, adjoints), prices
        )
        own = induced_hamiltonian.rows()
        # The dynamics differ between the assumed and the induced population. The cost is corrected
        # for that to first order, so that a planner's cost is stationary at the fixed point.
        moved = sum(
            ((own[name] - rows[name]) * adjoint).sum(0) for name, adjoint in adjoints.items()
        )
        change = own[COST] - rows[COST]
        paid = np.r_[((costs[0] + change[0]) * law.during + moved).sum(1), terminal[0] @ law.at[-1]]
        weights = np.r_[self.steps.weights, self.steps.final_weight]
        cost = float(weights @ paid)
        if chain.has_deaths:
            # A player's value is that of the lives under way, without the newcomers' costs.
            cost = float(value.at[0] @ law.at[0])
        if EXIT in own and not self.is_stationary:
            cost += float(own[EXIT][0, 0] @ self.start)  # particles that start on the wall
        self.scale = self.scale_of(
            costs[0] + change[0], terminal[0], hamiltonian.control_cost(a), induced
        )
        residual = np.vstack([change.sum(0) + moved / positive_mass, (terminal - final).sum(0)])
        residual_norm = float((abs(residual) * self.residual_weights(induced)).sum())
        if not np.isfinite([cost, residual_norm]).all():
            raise induced_hamiltonian.not_finite(own)
        return MeshFlow(
            population,
            induced,
            prices,
            value,
            law,
            own,
            cost,
            paid,
            self.scale,
            residual,
            residual_norm,
            chain,
        )

    def residual_weights(self, population: Population) -> Array:
        """Return the weights [steps + 1, nodes] of a residual: mass times discounted time."""
        steps = self.steps
        least = LEAST_DISCOUNT * steps.weights.sum() / steps.lengths.sum()
        times = np.maximum(
            np.r_[steps.weights, steps.final_weight],
            least * np.r_[steps.lengths, not self.is_stationary],
        )
        return times[:, None] * np.vstack([population.mass, population.final])

    def _against_own_population(self, flow: MeshFlow) -> tuple[Hamiltonian, Array, MeshPolicy]:
        """Evaluate the flow's control among the population that it induces.

        The result is the Hamiltonian, the terminal costs and the evaluated policy.
        """
        hamiltonian, final, _ = self.hamiltonian_for(
            flow.induced._replace(cost_field=None), flow.prices
        )
        a = flow.induced.control
        return (
            hamiltonian,
            final,
            self.evaluate_policy(hamiltonian, final, a, hamiltonian.rows(a), flow.chain),
        )

    def optimality_gap(self, flow: MeshFlow) -> float:
        """Return what one more policy improvement would save a planner, to first order."""
        hamiltonian, _, policy = self._against_own_population(flow)
        # An oscillating law has negative masses, which must not cancel an error elsewhere.
        sizes = TimePath(abs(flow.law.during), flow.law.at)
        return self.expected_cost(
            self._improve_policy(hamiltonian, policy)[2], 0 * self.start, sizes
        )

    def exploitability(self, flow: MeshFlow, tolerance: float) -> float:
        """Return what one particle gains by its best response while all others follow the flow.

        The particle minimises its own cost, with no externality, even if the flow is a planner's.
        """
        game = replace(self, planner=False)
        hamiltonian, final, policy = game._against_own_population(flow)
        both = policy, game._policy_iteration(hamiltonian, final, policy, tolerance)
        if self.is_stationary and not self.steps.discount:
            costs = [
                p.costs[0, 0] @ self.steps.solve_forward(p.chain, self.start).at[0] for p in both
            ]
        else:
            costs = [p.value.at[0] @ flow.law.at[0] for p in both]
        return max(float(costs[0] - costs[1]), 0.0)


def to_probabilities(signed: Array) -> Array:
    """Clip the negative masses that the Crank-Nicolson rule may leave, and rescale to sum 1."""
    mass = signed.clip(0)
    return mass / mass.sum(-1, keepdims=True)
