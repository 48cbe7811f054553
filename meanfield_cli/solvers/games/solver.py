"""This module connects the solver for games to the protocol that all solvers share.

It finds Nash equilibria of games with a finite horizon on the whole space.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.memory import Workload, players_memory
from meanfield_cli.solvers.backward.solver import require_spline_network
from meanfield_cli.solvers.lagrangian.solver import StepwiseSolver

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.backward.method import Method
    from meanfield_cli.solvers.outcome import Outcome
    from meanfield_cli.solvers.solved import SolvedModel


class GameSolver(StepwiseSolver):
    """This solver runs policy iteration on a spline network for each player's own value."""

    goals = ("nash",)

    def check_settings(self, problem: Problem, settings: Settings) -> None:
        require_spline_network(settings, "goal=nash")
        super().check_settings(problem, settings)

    def training_memory(self, workload: Workload) -> float:
        return players_memory(workload)

    def check_training_problem(self, problem: Problem, rng: Rng) -> None:
        """Raise `InputError` if the problem cannot be solved as a game."""
        from meanfield_cli.solvers.games.checks import check_game

        assert isinstance(problem, ControlProblem)
        check_game(problem, rng.child("game"))

    def method(self, problem: Problem) -> type[Method]:
        from meanfield_cli.solvers.games.method import Game

        return Game

    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> SolvedModel:
        """Rebuild a solved game from the stored tensors of its networks."""
        from meanfield_cli.solvers.backward.preparation import restorable
        from meanfield_cli.solvers.games.equilibrium import Equilibrium

        return Equilibrium.restored(restorable(problem, rng), settings, state, rng)

    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        from meanfield_cli.solvers.games.sensitivities import equilibrium_derivative

        return equilibrium_derivative(outcome, field, seed)
