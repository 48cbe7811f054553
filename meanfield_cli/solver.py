"""`solve`: from a problem to a checked `Solution`."""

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

# Below this, rounding and the cost of sampling put an accuracy beyond reach. The solve then aims
# at one that it can reach, unless it was given a budget to spend.
FINEST_ACCURACY, REACHABLE_ACCURACY = 1e-6, 1e-3


def preflight(problem: Problem, settings: Settings) -> None:
    """Make the checks with which `solve` begins, and raise `InputError` if one of them fails."""
    settings = with_scheme(problem, settings)
    _checked_solver(problem, settings).check_model(problem, settings)


def _checked_solver(problem: Problem, settings: Settings) -> Solver:
    """Return the solver of those settings, unless it refuses the problem."""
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
    """Solve `problem`. Keywords are fields of `Settings`: solve(problem, accuracy=1e-3, seed=1).

    `start` is a solution of a nearby problem, or its run folder.
    A terminal or a notebook shows a progress bar, unless a `listener` takes the events instead.
    The solution holds its own copy of the problem.
    """
    started = time.perf_counter()
    require(isinstance(problem, Problem), f"solve needs an instance of a problem, not {problem!r}")
    problem = private_copy(problem)
    problem.check_members()
    asked = with_scheme(problem, replace(settings or Settings(), **options))
    near = load(start) if isinstance(start, Path | str) else start
    if near is not None:
        require(isinstance(near, Solution), f"start is a solution or a run folder, not {near!r}")
        check_start(near, problem, asked)
    with (
        time_limit(asked.max_seconds),
        progress_here(listener) as listen,
        watching() as reads,
    ):
        aim = _within_reach(asked)
        journal = Journal(listen, checkpoints or NoCheckpoints())
        outcome = _checked_solver(problem, aim).solve(problem, aim, journal, near)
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
    if not (
        settings.accuracy and settings.accuracy < FINEST_ACCURACY and not settings.absolute_accuracy
    ):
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
