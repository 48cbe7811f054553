"""A problem's limit on any one mesh: over its horizon, at rest, or on its way to rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.events import Step
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.chain import Stationary, Steps
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.functions import Functions
from meanfield_cli.solvers.grid.hamiltonian import Crowd, control_limits
from meanfield_cli.solvers.grid.layout import times_between, times_from
from meanfield_cli.solvers.grid.memory import mesh_memory
from meanfield_cli.solvers.grid.mesh import Mesh, at_times
from meanfield_cli.solvers.grid.prices import Clearing, cleared
from meanfield_cli.solvers.grid.roughness import set_averaging
from meanfield_cli.solvers.grid.start import InitialLaw


class Guess(NamedTuple):
    """A crowd and its prices at some `times`."""

    mesh: Mesh
    times: Array
    crowd: Crowd
    prices: Array

    def on(self, stage: MeshProblem) -> tuple[Crowd, Array]:
        wanted = self.times[-1:] if stage.is_stationary else stage.steps.middles

        def moved(values: Array, is_mass: bool = True) -> Array:
            rows = at_times(wanted, self.times, np.moveaxis(values, -2, 0))
            return stage.mesh.transferred(self.mesh, np.moveaxis(rows, 0, -2), is_mass)

        mass, final, control, loads, _ = self.crowd
        final = stage.mesh.transferred(self.mesh, final, True)
        control = moved(control, False).clip(*control_limits(stage.functions))
        loads = {name: moved(load) for name, load in loads.items()}
        return Crowd(moved(mass), final, control, loads), at_times(wanted, self.times, self.prices)


class MeshSolve(NamedTuple):
    """`rest` is the stationary state that a transition leads to."""

    stage: MeshProblem
    flow: MeshFlow
    clearing: Clearing
    rest: "MeshSolve | None" = None

    @property
    def clears(self) -> bool:
        return self.clearing.price_error < math.inf

    @property
    def guess(self) -> Guess:
        # Where the law enters the dynamics, what it causes may be far off although it is not.
        flow = self.flow
        crowd = (
            flow.faced._replace(control=flow.caused.control) if flow.caused.loads else flow.caused
        )
        return Guess(self.stage.mesh, self.stage.steps.middles, crowd, flow.prices)

    @property
    def valued(self) -> "MeshSolve":
        """A long-run cost does not depend on the start."""
        return self.rest if self.rest and not self.stage.steps.discount else self

    @property
    def parts(self) -> list["MeshSolve"]:
        return [self, self.rest] if self.rest else [self]

    @property
    def laws(self) -> Array:
        """[count, nodes]: all that it passes through."""
        laws = [
            law for part in self.parts for law in (*part.flow.caused.mass, part.flow.caused.final)
        ]
        return np.array(
            laws if self.stage.functions.problem.starts_stationary else [*laws, self.stage.start]
        )

    def lean(self) -> "MeshSolve":
        """Without its factorisations, which hold most of the memory."""
        return self._replace(
            flow=self.flow._replace(chain=None), rest=self.rest and self.rest.lean()
        )


@dataclass
class Limit:
    """A problem that starts from the `initial` law.

    `knots` run from t0 to the end, or to where a transition is cut off, through the times at which
    a coefficient changes abruptly. A law that `gathers` at points needs monotone steps. No mesh may
    need more than the `memory`, in bytes.
    """

    functions: Functions
    initial: InitialLaw
    planner: bool
    knots: list[float]
    gathers: bool
    memory: float = math.inf

    @property
    def has_transition(self) -> bool:
        problem = self.functions.problem
        return math.inf == problem.T and not problem.starts_stationary

    def require_memory(self, mesh: Mesh, steps: int, share: float = 1.0) -> None:
        """Raise `MemoryError` if a solve of that size needs more than that share of the memory."""
        needed = mesh_memory(mesh, steps, self.functions.forms.values())
        if needed > share * self.memory:
            raise MemoryError(
                f"a mesh of {mesh.size} nodes and {max(steps, 1)} steps needs about "
                f"{needed / 1e9:.1f} GB, and there are {self.memory / 1e9:.1f} GB"
            )

    def _timing(self, steps: int) -> Steps:
        problem, (first, *_, last) = self.functions.problem, self.knots
        if not steps:
            return Stationary(problem.t0, problem.discount)
        if self.has_transition:
            return Steps(times_from(first, last - first, steps), problem.discount, self.gathers)
        return Steps(times_between(self.knots, steps), problem.discount, self.gathers)

    def stage(self, mesh: Mesh, steps: int, journal: Journal) -> MeshProblem:
        """Return the problem on that mesh. With no `steps`, it is the stationary one."""
        start = mesh.deposit(self.initial.points, self.initial.masses)
        return MeshProblem(
            self.functions, mesh, self._timing(steps), start, self.planner, journal.meter
        )

    def solved(
        self,
        mesh: Mesh,
        steps: int,
        near: "MeshSolve | Guess",
        tolerance: float,
        journal: Journal,
        until: Callable[[MeshFlow, int], bool] = lambda flow, count: False,
    ) -> MeshSolve:
        """From another solution or a guess, `until` a flow and the count of replies say to stop."""
        count = 0

        def watch(flow: MeshFlow) -> bool:
            nonlocal count
            journal.listener(Step(journal.name, count, flow.miss))
            count += 1
            return until(flow, count)

        def settled(stage: MeshProblem, guess: Guess) -> MeshSolve:
            crowd, prices = guess.on(stage)
            if self.functions.rough and mesh not in self.functions.averaged:
                set_averaging(stage, stage.scene(crowd, prices), crowd.final)
            return MeshSolve(stage, *cleared(stage, crowd, prices, tolerance, watch))

        self.require_memory(mesh, steps)
        journal.begin()
        guesses = [near] if isinstance(near, Guess) else [part.guess for part in near.parts]
        if math.inf > self.functions.problem.T:
            return settled(self.stage(mesh, steps, journal), guesses[0])
        rest = settled(self.stage(mesh, 0, journal), guesses[-1])
        if not (self.has_transition and steps):
            return rest
        # The cost from a nearby law, to first order.
        value = rest.flow.value.at[0]
        beyond = value + rest.flow.cost - value @ rest.flow.caused.final
        stage = MeshProblem(
            self.functions,
            mesh,
            self._timing(steps),
            rest.stage.start,
            self.planner,
            journal.meter,
            beyond,
        )
        return settled(stage, guesses[0] if len(guesses[0].times) > 1 else rest.guess)._replace(
            rest=rest
        )
