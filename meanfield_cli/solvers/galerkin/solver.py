"""This module connects the Galerkin method to the protocol that all solvers share.

The method solves planners' problems and games with walls, regimes, common coordinates or an
infinite horizon.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from meanfield_cli.core.values import require
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime, is_continuous
from meanfield_cli.model.events import IMPULSES, event_methods
from meanfield_cli.model.resizing import STAND_IN
from meanfield_cli.settings import GOALS, Settings
from meanfield_cli.solvers.backward.choices import with_network
from meanfield_cli.solvers.backward.memory import Workload, players_memory
from meanfield_cli.solvers.backward.solver import NetworkSolver, require_spline_network
from meanfield_cli.solvers.protocol import NEEDS_A_CONTROL, PRICE_AS_A_FORMULA, Refusal

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.outcome import Outcome
    from meanfield_cli.solvers.solved import SolvedModel

# The network has a table for each combination of a particle's regimes, and for each pair of its
# continuous coordinates. These limits keep the number of its weights within reach.
MOST_STATES, MOST_AXES = 64, 6


class GalerkinSolver(NetworkSolver):
    """This solver runs policy iteration on each particle's cost to go, by a Galerkin method."""

    goals = GOALS
    largest_exact_size = STAND_IN

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        if not isinstance(problem, ControlProblem):
            yield NEEDS_A_CONTROL
            return
        if problem.market_names:
            yield Refusal(f"cannot clear a market ({PRICE_AS_A_FORMULA})")
        elif problem.price_coordinates:
            yield Refusal("takes no Forward coordinate")
        if IMPULSES in event_methods(problem):
            yield Refusal(
                "takes no impulses, since its smooth networks cannot follow a free boundary"
            )
        kinds = problem.named_coordinates.values()
        if (axes := sum(map(is_continuous, kinds))) > MOST_AXES:
            yield Refusal(f"takes {MOST_AXES} continuous coordinates for a particle, not {axes}")
        states = math.prod(len(k.values) for k in kinds if isinstance(k, Regime) and not k.common)
        if states > MOST_STATES:
            yield Refusal(
                f"takes {MOST_STATES} combinations of a particle's regimes, not {states}",
                "declare one of the regimes as a Line",
            )

    def check_settings(self, problem: Problem, settings: Settings) -> None:
        name = f"scheme={self.scheme}"
        require_spline_network(settings, name)
        require(
            settings.dtype == "float64", f"{name} uses finite differences, and needs dtype=float64"
        )
        require(
            settings.explore.name == "forward" and not settings.scheme.induction,
            f"{name} trains around the solved law: leave out explore and scheme.induction",
        )

    def training_memory(self, workload: Workload) -> float:
        return players_memory(workload)

    def check_model(self, problem: Problem, settings: Settings) -> None:
        self._checked(problem, settings)

    def _checked(self, problem: Problem, settings: Settings) -> tuple[ControlProblem, Rng]:
        """Return the checked problem with a training cloud's N, and the run's random stream."""
        from meanfield_cli.solvers.backward.preparation import run_stream
        from meanfield_cli.solvers.galerkin.preparation import training_size

        assert isinstance(problem, ControlProblem)
        rng = run_stream(settings)
        return training_size(problem, not settings.is_game, rng.child("validation")), rng

    def solve(
        self, problem: Problem, settings: Settings, journal: Journal, start: Outcome | None
    ) -> Outcome:
        from meanfield_cli.core.devices import threads
        from meanfield_cli.solvers.backward.budget import memory_budget
        from meanfield_cli.solvers.backward.preparation import on_device
        from meanfield_cli.solvers.backward.rounds import solve_in_rounds
        from meanfield_cli.solvers.galerkin.method import Galerkin
        from meanfield_cli.solvers.galerkin.passes import Passes
        from meanfield_cli.solvers.statistics import with_observables

        assert isinstance(problem, ControlProblem)
        small, rng = self._checked(problem, settings)
        settings = with_network(settings, problem.d, extremal=False)
        with threads(settings.threads or 1), problem.situated(problem.N):
            memory = memory_budget(self.memory_needed, small, settings, rng)
            with memory.used():
                passes = Passes(problem, small, settings, rng)
                method = Galerkin(passes, start and on_device(start, rng))
                observe = partial(with_observables, sharpen=True)
                outcome = solve_in_rounds(method, journal, memory.holds, observe)
                outcome = method.checked(outcome, journal)
        outcome.report.device = str(rng.tensor(0).device)
        return outcome

    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> SolvedModel:
        from meanfield_cli.solvers.backward.preparation import restorable
        from meanfield_cli.solvers.galerkin.solution import GalerkinSolution

        return GalerkinSolution.restored(restorable(problem, rng), settings, state, rng)

    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        from meanfield_cli.solvers.galerkin.nearby import galerkin_derivative

        return galerkin_derivative(outcome, field, seed)

    def exploitability(self, outcome: Outcome, seed: int) -> Estimate:
        from meanfield_cli.core.devices import threads
        from meanfield_cli.solvers.galerkin.nearby import galerkin_exploitability

        with threads(outcome.settings.threads or 1):
            return galerkin_exploitability(outcome, seed)
