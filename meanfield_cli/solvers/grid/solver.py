"""This module is the entry point of the grid solver, for the limit of infinitely many particles."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.memory import LIBRARY_BYTES
from meanfield_cli.core.values import set_by_user
from meanfield_cli.errors import OtherEquilibrium, SizeAtBound, UnusedGpu
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line, is_common
from meanfield_cli.model.events import IMPULSES, event_methods
from meanfield_cli.settings import GOALS, Settings
from meanfield_cli.solvers.grid.scope import limit_refusals
from meanfield_cli.solvers.protocol import (
    NEEDS_A_CONTROL,
    PRICE_AS_A_FORMULA,
    Refusal,
    Solver,
    keys_to_relax,
)

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.arrays import Array
    from meanfield_cli.core.rng import Rng
    from meanfield_cli.model.shocks import Shock
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.outcome import Outcome
    from meanfield_cli.solvers.solved import SolvedModel


class GridSolver(Solver):
    """The solver that approximates the HJB and Fokker-Planck equations by a Markov chain.

    It takes a control problem with N = inf, no common noise, and at most two continuous coordinates
    along which particles move.
    """

    goals = GOALS
    gives_start, takes_starts = "mesh", ("mesh",)
    uses_gpu, chooses_steps = False, True
    resolution_error, observable_margin = "mesh", 1

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        """Yield each reason why a grid cannot solve this problem."""
        if not isinstance(problem, ControlProblem):
            yield NEEDS_A_CONTROL
            return
        if math.isfinite(problem.N):
            hint = f" ({PRICE_AS_A_FORMULA})" if problem.price_coordinates else ""
            hint += ", and no other scheme takes impulses" * (IMPULSES in event_methods(problem))
            reason = f"solves the limit of infinitely many particles, not N={problem.N}{hint}"
            yield Refusal(reason, "set N=inf")
        yield from limit_refusals(problem, goal)
        if _has_common_noise(problem):
            yield Refusal("cannot follow a law that common_volatility makes random")

    def is_automatic(self, problem: Problem, settings: Settings) -> bool:
        """Return whether to choose the grid when the user names no scheme.

        It is chosen for a control problem unless that has a finite horizon on the whole space.
        """
        if not isinstance(problem, ControlProblem) or problem.is_finite_on_whole_space:
            return False
        # A grid does not stop a common line at its walls.
        lines = [kind for kind in problem.aggregate_coordinates.values() if is_common(kind)]
        if any(kind != Line(common=True) for kind in lines) and not problem.price_coordinates:
            return False
        # If it is unknown whether there is a common noise, a solver that allows for one is safer.
        return bool(problem.price_coordinates) or _has_common_noise(problem) is not None

    def memory_needed(self, problem: Problem, settings: Settings) -> float:
        """Return only the libraries' bytes. The solve checks each mesh once it knows its size."""
        return LIBRARY_BYTES

    def check_model(self, problem: Problem, settings: Settings) -> None:
        from meanfield_cli.core.rng import Rng
        from meanfield_cli.solvers.grid.preparation import prepared_limit

        assert isinstance(problem, ControlProblem)
        prepared_limit(problem, not settings.is_game, Rng(settings.seed))

    def solve(
        self, problem: Problem, settings: Settings, journal: Journal, start: Outcome | None
    ) -> Outcome:
        """Run the coarse survey, from the solution `start` if there is one, and then refine."""
        from meanfield_cli.core.devices import threads
        from meanfield_cli.solvers.grid.explanations import size_at_bound
        from meanfield_cli.solvers.grid.rounds import GridRounds, survey_of
        from meanfield_cli.solvers.grid.solution import GridSolution

        assert isinstance(problem, ControlProblem)
        if settings.device not in ("auto", "cpu"):
            message = f"scheme=grid runs on the CPU, so device={settings.device} is not used"
            warnings.warn(message, UnusedGpu, stacklevel=3)
        with threads(settings.threads or 1):
            survey = survey_of(problem, settings, journal, start.model if start else None)
            outcome = GridRounds(survey, settings, journal).run()
        for number, value in (survey.limit.other_equilibria or {}).items():
            message = (
                f"the game has another equilibrium, whose value is about {value:.3g}. To solve "
                f"that one, set scheme.equilibrium={number}"
            )
            warnings.warn(message, OtherEquilibrium, stacklevel=3)
        assert isinstance(outcome.model, GridSolution)
        if bound := size_at_bound(outcome.model):
            message = (
                f"the best size of an impulse is often {bound[0]:g}, which is one of the "
                "impulse_bounds. Widen them, unless that limit is part of the model"
            )
            warnings.warn(message, SizeAtBound, stacklevel=3)
        return outcome

    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> SolvedModel:
        from meanfield_cli.solvers.grid.solution import GridSolution

        assert isinstance(problem, ControlProblem)
        return GridSolution.restored(problem, state)

    def remedies(self, cause: str, settings: Settings) -> list[str]:
        """Return advice to relax the mesh sizes that the user has set, whatever the `cause`."""
        sizes = {
            "scheme.nodes": set_by_user(settings.scheme.nodes),
            "N_T": set_by_user(settings.N_T),
        }
        return keys_to_relax(sizes)

    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        from meanfield_cli.solvers.grid.sensitivities import grid_derivative

        return grid_derivative(outcome, field)

    def preview(self, outcome: Outcome, problem: Problem) -> Outcome | None:
        """Solve on a coarser mesh, unless the user has set the mesh, which may be coarse itself."""
        from meanfield_cli.solvers.grid.sensitivities import grid_preview

        return None if outcome.settings.scheme.nodes else grid_preview(outcome, problem)

    def impulse_response(
        self, outcome: Outcome, shock: Shock, times: Array | None, is_linear: bool
    ) -> tuple[Array, dict[str, tuple[Array, Array]]]:
        from meanfield_cli.solvers.grid.responses import grid_response

        return grid_response(outcome, shock, times, is_linear)

    def exploitability(self, outcome: Outcome, seed: int) -> Estimate:
        """Return the exploitability that the solve has already put into its report."""
        from meanfield_cli.numerics.sampling import Estimate

        return outcome.report.exploitability or Estimate(math.nan, math.inf)


def _has_common_noise(problem: ControlProblem) -> bool | None:
    """Return whether the problem has a common noise, or None if a small probe cannot tell."""
    if problem.controls_common_noise:
        return True
    if type(problem).common_volatility is Problem.common_volatility:
        return False
    x = torch.ones(1, 3, problem.d, dtype=torch.float64)
    # If the call fails, the checker of the model names the fault.
    with suppress(Exception):
        loadings = (problem.common_volatility(t, x) for t in problem.probing_times())
        return any(each is not None and torch.as_tensor(each).any() for each in loadings)
    return None
