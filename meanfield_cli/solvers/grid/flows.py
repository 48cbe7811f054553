"""One particle's best reply to a crowd, and the flow of a crowd that all reply so."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.numerics.journal import Meter
from meanfield_cli.solvers.grid.chain import Chain, Path, Stationary, Steps
from meanfield_cli.solvers.grid.functions import Functions, Scene
from meanfield_cli.solvers.grid.hamiltonian import COST, EXIT, CoefficientRows, Crowd, Hamiltonian
from meanfield_cli.solvers.grid.loads import loads_of
from meanfield_cli.solvers.grid.mesh import Mesh

# Steps of policy iteration in one reply. From far away each only halves the distance.
MOST_IMPROVEMENTS = 40
# A reply is exact enough once a step gains less than this share of the last flow's miss.
EXACTNESS = 0.1
# Gains count where the crowd is, and with this weight anywhere else, since it may move there.
ELSEWHERE = 1e-3
# The law is asked to settle at all times, so a late one counts at least this share of the mean.
LEAST_DISCOUNT = 0.05
# What a time step costs beside its nodes, in nodes.
STEP_NODES = 200
# Tolerances are relative to the cost, but to no more than so many times its spread, since a
# constant in the cost changes no decision. Rounding sets a floor, as a share of the cost.
SPREADS, ROUNDING = 5.0, 1e-7
# A cost whose terms cancel counts as at least this share of them.
CANCELLING = 0.05


class MeshPolicy(NamedTuple):
    """A `control`, the coefficients under it, their chain, its costs [2, ...] and its value."""

    control: Array
    rows: CoefficientRows
    chain: Chain
    costs: Array
    value: Path


class MeshFlow(NamedTuple):
    """The reply to the crowd `faced`, and the crowd that it has `caused`.

    `cost` is the mean cost among that crowd, `costs` its rate during each step and at the end, and
    `rows` the coefficients there. `residual` [steps + 1, nodes] says how a particle's Hamiltonian
    differs between the two crowds, and `miss` sums that, in units of the value. Tolerances are
    relative to `scale`.
    """

    faced: Crowd
    caused: Crowd
    prices: Array
    value: Path
    law: Path
    rows: CoefficientRows
    cost: float
    costs: Array
    scale: float
    residual: Array
    miss: float
    chain: Chain | None


@dataclass
class MeshProblem:
    """A problem on one mesh and one set of time steps, from the masses `start`.

    `beyond` stands for the terminal cost where there is no end: it is the stationary value. Costs
    under different crowds are compared at one control, the `reference`. `scale` is that of the
    latest flow.
    """

    functions: Functions
    mesh: Mesh
    steps: Steps
    start: Array
    planner: bool
    meter: Meter
    beyond: Array | None = None
    reference: Array | None = None
    scale: float = math.inf

    @property
    def is_stationary(self) -> bool:
        return isinstance(self.steps, Stationary)

    @property
    def descends(self) -> bool:
        """The solution minimises the cost. The end of a discounted optimal path does not."""
        return self.planner and not (self.is_stationary and self.steps.discount)

    def scene(self, crowd: Crowd, prices: Array) -> Scene:
        return Scene(self.mesh, self.steps.middles, prices, crowd.mass, crowd.control)

    def facing(self, crowd: Crowd, prices: Array) -> tuple[Hamiltonian, Array, Crowd]:
        """With the final costs [2, nodes], and the crowd with its potential."""
        hamiltonian = Hamiltonian(self.functions, self.scene(crowd, prices), crowd, self.planner)
        final = np.outer([1, 0], 0 * self.start if self.beyond is None else self.beyond)
        if self.beyond is None and not self.is_stationary:
            final = hamiltonian.final(self.steps.times[-1])
        self.reference = crowd.control if self.reference is None else self.reference
        potential = np.vstack([hamiltonian.potential(self.reference), final.sum(0)])
        if crowd.potential is None:
            return hamiltonian, final, crowd._replace(potential=potential)
        offset = crowd.potential - potential
        hamiltonian.offset, final[1] = offset[:-1], final[1] + offset[-1]
        return hamiltonian, final, crowd

    def total(self, running: Array, final: Array, law: Path) -> float:
        during = self.steps.weights @ (running * law.during).sum(1)
        return float(during + self.steps.last * final @ law.at[-1])

    def spread(self, running: Array, final: Array, crowd: Crowd) -> float:
        """Return the mean absolute deviation of the running and final costs, summed over time."""
        weights = self.steps.weights[:, None] * crowd.mass
        level = (weights * running).sum() / weights.sum()
        ending = abs(final - final @ crowd.final) @ crowd.final
        return float((weights * abs(running - level)).sum() + self.steps.last * ending)

    def _scale_of(self, running: Array, final: Array, effort: Array, crowd: Crowd) -> float:
        """Return what tolerances are relative to, for those costs among that crowd.

        The `effort` counts towards the spread, since all particles may pay the same at the optimum.
        """
        law = Path(crowd.mass, crowd.final[None])
        cost, amounts = self.total(running, final, law), self.total(abs(running), abs(final), law)
        spread = self.spread(running, final, crowd) + self.total(effort, 0 * final, law)
        size = max(abs(cost), CANCELLING * min(amounts, spread))
        return max(min(size, SPREADS * spread), ROUNDING * amounts, 1e-300)

    def _evaluated(
        self,
        hamiltonian: Hamiltonian,
        final: Array,
        a: Array,
        rows: CoefficientRows,
        chain: Chain | None,
    ) -> MeshPolicy:
        """The `chain` of another policy serves again if it has the same rates."""
        rates = hamiltonian.rates(rows)
        if chain is None or not abs(chain.rates - rates).max(initial=0) <= 1e-12 * rates.max(
            initial=0
        ):
            chain = Chain(self.mesh, rates)
        costs = hamiltonian.costs(rows, rates)
        if not (np.isfinite(costs).all() and np.isfinite(final).all()):
            raise hamiltonian.not_finite(rows)
        self.meter.work += self.functions.effort * self.steps.count * (self.mesh.size + STEP_NODES)
        return MeshPolicy(
            a, rows, chain, costs, self.steps.values(chain, costs.sum(0), final.sum(0), self.start)
        )

    def _improved(
        self, hamiltonian: Hamiltonian, policy: MeshPolicy, leaps: bool = False
    ) -> tuple[Array, CoefficientRows, Array]:
        """A better control, its rows, and how much it lowers the Hamiltonian."""
        gains = hamiltonian.gains(policy.rows, policy.value.during)
        if leaps:
            others = hamiltonian.leaps(policy.control, policy.value.during)
            a, rows = hamiltonian.best_of(policy.control, policy.rows, gains, others)
        else:
            a, rows = hamiltonian.improved(policy.control, policy.rows, gains)
        return (
            a,
            rows,
            abs(hamiltonian.height(policy.rows, gains) - hamiltonian.height(rows, gains)),
        )

    def _best(
        self, hamiltonian: Hamiltonian, final: Array, policy: MeshPolicy, tolerance: float
    ) -> MeshPolicy:
        """By policy iteration (Howard, 1960). Long steps are tried when short ones are done."""
        weights, leaps = hamiltonian.crowd.mass + ELSEWHERE / self.mesh.size, False
        for count in range(MOST_IMPROVEMENTS):
            a, rows, fall = self._improved(hamiltonian, policy, leaps)
            gain = self.steps.weights @ (fall * weights).sum(1)
            scale = self._scale_of(
                policy.costs[0], final[0], hamiltonian.effort(policy.control), hamiltonian.crowd
            )
            enough = EXACTNESS * tolerance * min(scale, self.scale)
            if count and gain <= EXACTNESS * enough and hamiltonian.exact:
                break
            policy = self._evaluated(hamiltonian, final, a, rows, policy.chain)
            if (gain <= enough and (leaps or hamiltonian.exact)) or expired():
                break
            leaps = gain <= enough
        return policy

    def reply(
        self, crowd: Crowd, prices: Array, known: MeshFlow | None, tolerance: float
    ) -> MeshFlow:
        """The search starts at the control of a `known` flow."""
        hamiltonian, final, crowd = self.facing(crowd, prices)
        a, chain = (known.caused.control, known.chain) if known else (crowd.control, None)
        tolerance = max(tolerance, min(known.miss / known.scale, 1) / 10 if known else 0)
        first = self._evaluated(hamiltonian, final, a, hamiltonian.rows(a), chain)
        a, rows, chain, costs, value = self._best(hamiltonian, final, first, tolerance)
        law = self.steps.laws(chain, self.start)
        mass, last = masses(law.during), masses(law.at[-1])
        # With some mass everywhere, the loads also tell what a particle would feel where none is.
        some = mass + 1e-100
        loads = loads_of(hamiltonian, a, rows, value.during, some, chain.rates)
        among, ending, caused = self.facing(Crowd(mass, last, a, loads), prices)
        own = among.rows()
        # To first order in the change of the dynamics, so that a planner's cost is stationary.
        moved = sum(((own[name] - rows[name]) * load).sum(0) for name, load in loads.items())
        change = own[COST] - rows[COST]
        paid = np.r_[((costs[0] + change[0]) * law.during + moved).sum(1), ending[0] @ law.at[-1]]
        weights = np.r_[self.steps.weights, self.steps.last]
        cost = float(weights @ paid)
        if EXIT in own and not self.is_stationary:
            cost += float(own[EXIT][0, 0] @ self.start)  # of those who start on the wall
        self.scale = self._scale_of(costs[0] + change[0], ending[0], hamiltonian.effort(a), caused)
        residual = np.vstack([change.sum(0) + moved / some, (ending - final).sum(0)])
        miss = float((abs(residual) * self.weights_of(caused)).sum())
        if not np.isfinite([cost, miss]).all():
            raise among.not_finite(own)
        return MeshFlow(
            crowd, caused, prices, value, law, own, cost, paid, self.scale, residual, miss, chain
        )

    def weights_of(self, crowd: Crowd) -> Array:
        """[steps + 1, nodes]: how much each place and time counts in a residual."""
        steps = self.steps
        least = LEAST_DISCOUNT * steps.weights.sum() / steps.lengths.sum()
        times = np.maximum(
            np.r_[steps.weights, steps.last], least * np.r_[steps.lengths, not self.is_stationary]
        )
        return times[:, None] * np.vstack([crowd.mass, crowd.final])

    def _among_itself(self, flow: MeshFlow) -> tuple[Hamiltonian, Array, MeshPolicy]:
        hamiltonian, final, _ = self.facing(flow.caused._replace(potential=None), flow.prices)
        a = flow.caused.control
        return (
            hamiltonian,
            final,
            self._evaluated(hamiltonian, final, a, hamiltonian.rows(a), flow.chain),
        )

    def optimality_gap(self, flow: MeshFlow) -> float:
        """What a planner's next step would save, to first order."""
        hamiltonian, _, policy = self._among_itself(flow)
        # A law that rings has negative masses, and those must not cancel an error.
        sizes = Path(abs(flow.law.during), flow.law.at)
        return self.total(self._improved(hamiltonian, policy)[2], 0 * self.start, sizes)

    def exploitability(self, flow: MeshFlow, tolerance: float) -> float:
        """What one particle gains by its best reply to the flow's own crowd."""
        selfish = replace(self, planner=False)
        hamiltonian, final, policy = selfish._among_itself(flow)
        both = policy, selfish._best(hamiltonian, final, policy, tolerance)
        if self.is_stationary and not self.steps.discount:
            costs = [p.costs[0, 0] @ self.steps.laws(p.chain, self.start).at[0] for p in both]
        else:
            costs = [p.value.at[0] @ flow.law.at[0] for p in both]
        return max(float(costs[0] - costs[1]), 0.0)


def masses(signed: Array) -> Array:
    """Crank and Nicolson's rule may leave tiny negative ones."""
    mass = signed.clip(0)
    return mass / mass.sum(-1, keepdims=True)
