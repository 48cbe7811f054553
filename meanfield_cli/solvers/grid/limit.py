"""This module solves a problem's mean-field limit on one given mesh.

There are three cases: a finite horizon, a stationary state, and a transition from the initial law
to the stationary state over an infinite horizon.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.model.timing import DISTANT_FUTURE, Settling
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.averaging import set_averaging
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.chain import StationarySteps, TimeSteps
from meanfield_cli.solvers.grid.coupled import Start
from meanfield_cli.solvers.grid.equilibrium import NEAR, find_equilibrium
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.grading import times_between, transition_times
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import Smoothing
from meanfield_cli.solvers.grid.impulses import penalty_on
from meanfield_cli.solvers.grid.initial_law import InitialLaw
from meanfield_cli.solvers.grid.markets import stock_bias
from meanfield_cli.solvers.grid.memory import mesh_memory
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.prices import Clearing
from meanfield_cli.solvers.grid.tactics import Tactics
from meanfield_cli.solvers.grid.transition_jacobians import stationary_jacobian
from meanfield_cli.solvers.grid.watch import Watch


class MeshSolve(NamedTuple):
    """The result of a solve on one mesh.

    It holds the `discrete` problem and the errors of market `clearing`. `flow` is the last iterate
    of the fixed-point iteration: an assumed population, the best response to it, and the population
    that this response induces. For a transition, `stationary` is the solve of the stationary state
    that it leads to.
    """

    discrete: DiscreteProblem
    flow: MeshFlow
    clearing: Clearing
    stationary: "MeshSolve | None" = None

    @property
    def clears(self) -> bool:
        """Whether prices were found that clear the markets. This is true if there are none."""
        return self.clearing.price_error < math.inf

    def has_converged(self, tolerance: float) -> bool:
        """Return whether the markets clear, and the relative residual is below the `tolerance`."""
        return all(p.clears and p.flow.residual_norm < tolerance * p.flow.scale for p in self.parts)

    @property
    def guess(self) -> Guess:
        """This solution, as the starting point for another solve."""
        # A population has adjoints only if the law enters the dynamics or the exit cost. The
        # induced distribution may then be far from the fixed point even when the assumed one is
        # near it, so the assumed one is the better start.
        flow = self.flow
        population = (
            flow.assumed._replace(control=flow.induced.control)
            if flow.induced.adjoints
            else flow.induced
        )
        return Guess(
            self.discrete.mesh,
            self.discrete.steps.middles,
            population,
            flow.prices,
            self.discrete.steps.times,
            flow.value.at,
        )

    @property
    def for_value(self) -> "MeshSolve":
        """The solve whose cost is the problem's value.

        For a transition without a discount this is the stationary solve, because a long-run mean
        cost does not depend on the initial law. Otherwise it is this solve.
        """
        return self.stationary if self.stationary and not self.discrete.steps.discount else self

    @property
    def parts(self) -> list["MeshSolve"]:
        """This solve, followed by its stationary state if it is a transition."""
        return [self, self.stationary] if self.stationary else [self]

    @property
    def laws(self) -> Array:
        """All the laws that the solution passes through, as [count, nodes]."""
        laws = [
            law for part in self.parts for law in (*part.flow.induced.mass, part.flow.induced.final)
        ]
        return np.array(
            laws
            if self.discrete.functions.problem.starts_stationary
            else [*laws, self.discrete.start]
        )

    def without_factorisations(self) -> "MeshSolve":
        """Return a copy without the Markov chains, whose LU factors hold most of the memory."""
        return self._replace(
            flow=self.flow._replace(chain=None),
            stationary=self.stationary and self.stationary.without_factorisations(),
        )


@dataclass
class MeanFieldLimit:
    """The problem at N = infinity, with everything about it that does not depend on the mesh.

    It starts from the `initial` law, and is solved for a `planner` or else as a game. `knots` are
    t0, the times at which a coefficient changes abruptly, and the end. For a transition, the end is
    the time at which it is cut off. `concentrates` says that the law may form point masses, which
    needs monotone time steps unless congestion prevents it. All its solves share their `tactics`.
    No mesh may need more than the `memory`, in bytes.

    With an infinite horizon, `settling` describes the coefficients if they change with t. If the
    initial law is the stationary state of another problem, `origin` gives that state on any mesh.
    The `first_guess` and a `usual_cost` for each unit of time set the penalty of any impulses.

    `equilibrium` is the number of the one to solve, if a game has several. Once they have been
    searched for, `other_equilibria` has the rough values of the others, by their numbers. A solve
    that `is_warm` started from another solution, and follows that one's equilibrium.
    """

    functions: ModelFunctions
    initial: InitialLaw
    planner: bool
    knots: list[float]
    concentrates: bool
    tactics: Tactics
    settling: Settling | None = None
    memory: float = math.inf
    equilibrium: int = 1
    is_warm: bool = False
    other_equilibria: dict[int, float] | None = None
    first_guess: Guess | None = None
    usual_cost: float = 1.0
    origin: Callable[[Mesh], MeshFlow | None] | None = None

    @property
    def has_transition(self) -> bool:
        """Whether the horizon is infinite and the initial law is not the stationary one."""
        problem = self.functions.problem
        return math.inf == problem.T and not problem.starts_stationary

    @property
    def is_monotone(self) -> bool:
        """Whether all time steps must be implicit."""
        is_stiff = IMPULSES in self.functions.events
        return is_stiff or (self.concentrates and not self.functions.uses_density)

    @property
    def time_scale(self) -> float:
        """The time over which a transition's coefficients make half of their moves, if any."""
        return self.settling.half - self.knots[0] if self.settling else math.inf

    def require_memory(self, mesh: Mesh, steps: int, share: float = 1.0) -> None:
        """Raise `MemoryError` if a solve of that size needs more than that share of the memory."""
        uses_newton = self.tactics.prefers_newton or bool(self.functions.markets)
        needed = mesh_memory(mesh, steps, self.functions.forms.values(), uses_newton)
        if needed > share * self.memory:
            raise MemoryError(
                f"a mesh of {mesh.size} nodes and {max(steps, 1)} steps needs about "
                f"{needed / 1e9:.1f} GB, and there are {self.memory / 1e9:.1f} GB"
            )

    def _time_steps(self, mesh: Mesh, steps: int) -> TimeSteps:
        """Return the time scheme with that many `steps`, or the stationary one for zero."""
        problem = self.functions.problem
        if not steps:
            return StationarySteps(
                problem.t0 + DISTANT_FUTURE * bool(self.settling), problem.discount
            )
        times = (
            transition_times(self.knots, steps, self.time_scale)
            if self.has_transition
            else times_between(self.knots, steps, mesh.has_margins)
        )
        return TimeSteps(times, problem.discount, self.is_monotone)

    def discretised(self, mesh: Mesh, steps: int, journal: Journal) -> DiscreteProblem:
        """Return the problem on that mesh. With zero `steps`, it is the stationary problem."""
        start = mesh.deposit(self.initial.points, self.initial.masses)
        discrete = DiscreteProblem(
            self.functions,
            mesh,
            self._time_steps(mesh, steps),
            start,
            self.planner,
            journal.meter,
            self.tactics,
        )
        if IMPULSES in self.functions.events:
            assert self.first_guess
            population, prices = self.first_guess.interpolated_to(
                replace(discrete, steps=self._time_steps(mesh, 0))
            )
            mean_field = MeanField(
                mesh, discrete.steps.middles[:1], prices, population.mass, population.control
            )
            discrete.smoothing = Smoothing(
                penalty=penalty_on(self.functions, mean_field, steps, self.usual_cost)
            )
        discrete.first_prices = self.initial.points[0, self.functions.priced]
        if self.origin and (at_rest := self.origin(mesh)):
            discrete.start, discrete.first_prices = at_rest.induced.final, at_rest.prices[0]
        elif steps and self.functions.stocks.any():
            discrete.stock_bias = stock_bias(
                discrete, mesh.deposit(self.initial.points, self.initial.masses, keeps_mean=True)
            )
        return discrete

    def solve(
        self,
        mesh: Mesh,
        steps: int,
        near: "MeshSolve | Guess",
        tolerance: float,
        journal: Journal,
        until: Callable[[MeshFlow, int], bool] = lambda flow, count: False,
    ) -> MeshSolve:
        """Solve on that mesh with that many time steps, starting from the guess or solve `near`.

        The fixed-point iteration ends at the relative `tolerance`, or once `until(flow, count)` is
        true, where `count` is the number of iterations so far.
        """
        watch = Watch(journal, until)

        def solve_from(discrete: DiscreteProblem, guess: Guess) -> MeshSolve:
            """Iterate from the guess to the fixed point, with prices that clear any markets.

            A `rough` function, which jumps between nodes, is averaged over the cells near its
            jumps. The points for that average are chosen once for each mesh.
            """
            population, prices = guess.interpolated_to(discrete)
            if self.functions.rough and mesh not in self.functions.averaged:
                set_averaging(discrete, discrete.mean_field(population, prices), population.final)
            return MeshSolve(
                discrete,
                *find_equilibrium(
                    discrete, Start(population, prices, guess.value_on(discrete)), tolerance, watch
                ),
            )

        self.require_memory(mesh, steps)
        journal.begin()
        guesses = [near] if isinstance(near, Guess) else [part.guess for part in near.parts]

        def solve_part(discrete: DiscreteProblem, stationary: MeshSolve | None) -> MeshSolve:
            if stationary:
                if self.functions.markets and stationary.has_converged(NEAR):
                    discrete.price_jacobian = stationary_jacobian(discrete, *stationary[:2])
                return solve_from(
                    discrete, guesses[0] if len(guesses[0].times) > 1 else stationary.guess
                )
            return solve_from(discrete, guesses[-1 if discrete.is_stationary else 0])

        return self.solve_parts(mesh, steps, journal, solve_part)

    def solve_parts(
        self,
        mesh: Mesh,
        steps: int,
        journal: Journal,
        solve_part: Callable[[DiscreteProblem, MeshSolve | None], MeshSolve],
    ) -> MeshSolve:
        """Set up each discrete problem that a solve needs, and let `solve_part` solve it.

        With an infinite horizon the stationary state is solved first. A transition then takes the
        stationary value as its terminal cost, and `solve_part` gets that state too. With zero
        `steps` the transition is skipped.
        """
        if math.inf > self.functions.problem.T:
            return solve_part(self.discretised(mesh, steps, journal), None)
        stationary = solve_part(self.discretised(mesh, 0, journal), None)
        if not (self.has_transition and steps):
            return stationary
        # The constant is chosen so that the mean of this value under the stationary law is the
        # stationary cost. Under a nearby law, its mean is then the cost to first order.
        value, discrete = stationary.flow.value.at[0], self.discretised(mesh, steps, journal)
        discrete.continuation_value = (
            value + stationary.flow.cost - value @ stationary.flow.induced.final
        )
        return solve_part(discrete, stationary)._replace(stationary=stationary)
