"""This module connects the semi-Lagrangian method to the protocol that all solvers share.

`StepwiseSolver` is also the base of the DBDP and game solvers, which refine their networks in the
same way. A round trains the networks at one resolution and estimates their error, and the next
round uses more time steps or larger networks.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.solver import WholeSpaceSolver
from meanfield_cli.solvers.protocol import Refusal

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.backward.method import Method
    from meanfield_cli.solvers.backward.preparation import Prepared
    from meanfield_cli.solvers.outcome import Outcome
    from meanfield_cli.solvers.solved import SolvedModel


class StepwiseSolver(WholeSpaceSolver):
    """This is the base of the solvers that fit a network for each time step, in rounds."""

    @abstractmethod
    def method(self, problem: Problem) -> type[Method]:
        """Return the class that trains one round's networks and estimates their error."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if problem.has_stopping and math.isinf(problem.N):
            yield Refusal("cannot solve a problem with exercise_dates at N=inf", "set a finite N")

    def train(self, ready: Prepared, journal: Journal) -> Outcome:
        from meanfield_cli.core.compiled import compiling_ahead
        from meanfield_cli.solvers.lagrangian.audit.large_n import solve_at_any_size

        method = self.method(ready.problem)
        with compiling_ahead():
            return solve_at_any_size(method, ready, journal)

    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> SolvedModel:
        from meanfield_cli.solvers.backward.networks.timeline import Timeline
        from meanfield_cli.solvers.backward.preparation import restorable

        return Timeline.restored(restorable(problem, rng), settings, state, rng)

    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        from meanfield_cli.solvers.lagrangian.sensitivities import envelope_derivative

        return envelope_derivative(outcome, field, seed)


class LagrangianSolver(StepwiseSolver):
    """This solver runs semi-Lagrangian policy iteration for PDEs, planners and stopping."""

    def method(self, problem: Problem) -> type[Method]:
        from meanfield_cli.solvers.lagrangian.planner import Planner
        from meanfield_cli.solvers.lagrangian.stopping.method import PlannerStopping

        return PlannerStopping if problem.has_stopping else Planner
