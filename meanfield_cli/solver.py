"""This module defines `solve`, which checks a problem, runs its solver and returns a `Solution`."""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from meanfield_cli.core.deadline import time_limit
from meanfield_cli.core.values import require
from meanfield_cli.errors import OutOfReach
from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints
from meanfield_cli.io.display.notebook import progress_here
from meanfield_cli.io.sources.reads import watching
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.spelling import check_spelling
from meanfield_cli.model.resizing import private_copy
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.settings import Settings
from meanfield_cli.solution import Solution, load
from meanfield_cli.solvers.diagnostics import diagnostics
from meanfield_cli.solvers.protocol import Solver
from meanfield_cli.solvers.registry import check_compatible, solver_of, with_scheme
from meanfield_cli.solvers.starts import check_start

# Rounding errors and the cost of sampling put any relative accuracy below this out of reach.
FINEST_ACCURACY = 1e-6
# A solve aims at this accuracy in place of an unreachable one, unless the user has set a budget.
REACHABLE_ACCURACY = 1e-3


def preflight(problem: Problem, settings: Settings) -> None:
    """Make the checks with which `solve` begins, and raise `InputError` if one of them fails."""
    settings = with_scheme(problem, settings)
    _checked_solver(problem, settings).check_model(problem, settings)


def _checked_solver(problem: Problem, settings: Settings) -> Solver:
    """Return the solver that the settings select, or raise `InputError` if it cannot take the
    problem.
    """
    check_spelling(problem)
    check_compatible(problem, settings)
    return solver_of(settings)


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    start: Solution | Path | str | None = None,
    listener: Listener | None = None,
    checkpoints: Checkpoints | None = None,
    **options: Any,
) -> Solution:
    """Solve a problem, estimate the error of the answer, and return both as a `Solution`.

    ```python
    solution = solve(problem, accuracy=1e-3, seed=1)
    print(solution.report.value, solution.report.value_error, solution.status)
    ```

    A solve that misses its accuracy or fails a check still returns. Its `status` is then
    `"suspect"`, and `report.warnings` says why. To keep the result on disk, call `Solution.save`.

    Args:
        problem: An instance of a subclass of `ControlProblem`, `SemilinearPDE` or
            `FullyNonlinearPDE`. The solution holds its own copy, which later changes to `problem`
            do not affect.
        settings: How to solve it. The default is `Settings()`.
        start: A solution of a nearby problem, or its run folder, to use as a warm start. It must
            have the same class of problem, the same goal and the same coordinates.
        listener: A function that is called with each progress event of `meanfield_cli.events`.
            Without one, a terminal or a notebook shows a progress bar.
        checkpoints: A store of finished steps, with the methods `load` and `save` of
            `meanfield_cli.events.Checkpoints`. Steps found in it are not computed again.
        **options: Fields of `Settings`, which override those of `settings`.

    Returns:
        The solution, whose `report` holds the value and its estimated error.

    Raises:
        InputError: The problem or a setting is invalid, or the chosen scheme cannot solve this
            problem.
        SolveError: The numerical method broke down.
        DeviceError: The device fails, or has too little memory.
    """
    started = time.perf_counter()
    require(isinstance(problem, Problem), f"solve needs an instance of a problem, not {problem!r}")
    problem = private_copy(problem)
    problem.check_members()
    asked = with_scheme(problem, replace(settings or Settings(), **options))
    start_solution = load(start) if isinstance(start, Path | str) else start
    if start_solution is not None:
        require(
            isinstance(start_solution, Solution),
            f"start must be a solution or a run folder, not {start_solution!r}",
        )
        check_start(start_solution, problem, asked)
    with (
        time_limit(asked.max_seconds),
        progress_here(listener) as listen,
        watching() as reads,
    ):
        reachable = _within_reach(asked)
        journal = Journal(listen, checkpoints or NoCheckpoints())
        outcome = _checked_solver(problem, reachable).solve(
            problem, reachable, journal, start_solution
        )
    report = outcome.report
    report.warnings += diagnostics(report, asked, outcome.stop, outcome.advice)
    report.seconds = time.perf_counter() - started
    used = replace(
        outcome.settings, accuracy=asked.accuracy, absolute_accuracy=asked.absolute_accuracy
    )
    solution = Solution(problem, used, outcome.model, report, asked, outcome.stop)
    solution._reads = tuple(reads.files.values())
    return solution


def _within_reach(settings: Settings) -> Settings:
    """Return the settings to solve with, and warn if their `accuracy` cannot be reached.

    Such an accuracy is replaced by REACHABLE_ACCURACY, unless a budget set by the user ends the
    solve. With an `absolute_accuracy`, the settings are left as they are.
    """
    if not settings.accuracy or settings.accuracy >= FINEST_ACCURACY or settings.absolute_accuracy:
        return settings
    has_budget = settings.max_seconds or settings.max_work != Settings.max_work
    plan = "spends its budget" if has_budget else f"aims at {REACHABLE_ACCURACY:g}"
    warnings.warn(
        f"accuracy={settings.accuracy:g} is beyond reach, so the solve {plan} and will be suspect: "
        f"ask for {FINEST_ACCURACY:g} or more, such as {REACHABLE_ACCURACY:g}",
        OutOfReach,
        stacklevel=3,
    )
    return settings if has_budget else replace(settings, accuracy=REACHABLE_ACCURACY)
