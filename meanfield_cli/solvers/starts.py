"""This module decides whether the solution of a nearby problem can be the start of a solve."""

import math

from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.declaration import is_ours
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of


def _lineage(problem: Problem) -> set[str]:
    """Return the names of the problem's class and its ancestors, without the abstract bases.

    Two problems are related if they share one of these. Names are compared because a class that was
    loaded with a stored run is a different object from the same class imported now.
    """
    kinds = [kind for kind in type(problem).__mro__ if issubclass(kind, Problem)]
    return {
        kind.__name__
        for kind in kinds
        if not is_ours(kind) or kind.__module__.startswith("meanfield_cli.problems")
    }


def _features(problem: Problem, settings: Settings) -> dict[str, object]:
    """Return the properties that a start must share with the new solve, whatever the solver."""
    found: dict[str, object] = {"goal": settings.goal, "d": problem.d}
    found["early exercise"] = problem.has_stopping
    if isinstance(problem, ControlProblem):
        kinds = {
            name: f"{type(kind).__name__}{len(getattr(kind, 'values', ())) or ''}"
            for name, kind in problem.named_coordinates.items()
        }
        found |= {"coordinates": kinds, "control_size": problem.control_size}
        found["T"] = "inf" if math.isinf(problem.T) else "finite"
    return found


def misfit(start: Outcome, problem: Problem, settings: Settings) -> str | None:
    """Return the reason why `start` cannot start a solve of that problem, or None if it can."""
    old, giver, taker = start.problem, solver_of(start.settings), solver_of(settings)
    if not _lineage(old) & _lineage(problem):
        return f"it solves {type(old).__name__}, not {type(problem).__name__}"
    for solver in (giver, taker):
        if not solver.gives_start:
            return f"scheme={solver.scheme} neither takes a start nor gives one"
    if giver.gives_start not in taker.takes_starts:
        return f"scheme={taker.scheme} cannot use a solution of scheme={giver.scheme}"
    theirs, ours = (
        _features(each, used) | giver.start_features(each, used)
        for each, used in ((old, start.settings), (problem, settings))
    )
    different = (name for name in ours if theirs.get(name) != ours[name])
    return next((f"its {n} is {theirs.get(n)}, and not {ours[n]}" for n in different), None)


def check_start(start: Outcome, problem: Problem, settings: Settings) -> None:
    """Raise `InputError`, with the reason, if `start` cannot start a solve of that problem."""
    if reason := misfit(start, problem, settings):
        raise InputError(f"start does not fit: {reason}. Leave it out, or give a nearer one")
