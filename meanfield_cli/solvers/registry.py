"""This module finds the solver for a problem, or says why there is none. It needs no PyTorch."""

from __future__ import annotations

import pkgutil
from dataclasses import replace
from typing import TYPE_CHECKING

from meanfield_cli.core.values import name_of, require
from meanfield_cli.errors import InputError
from meanfield_cli.kinds import DBDP, GALERKIN, SCHEMES, SECOND_ORDER, SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.memory import fitting_memory
from meanfield_cli.solvers.protocol import Refusal, Solver

if TYPE_CHECKING:
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.outcome import Outcome


def solver_named(scheme: str, goal: str) -> Solver:
    """Return the solver of that scheme for that goal, or its first if none has that goal."""
    classes = [pkgutil.resolve_name(path) for path in SCHEMES[scheme].solvers]
    solver: Solver = next((each for each in classes if goal in each.goals), classes[0])(scheme)
    return solver


def solver_of(settings: Settings) -> Solver:
    """Return the solver that the settings name.

    `scheme=auto` gives the DBDP solver here. To resolve it for a problem, call `with_scheme` first.
    """
    name = settings.scheme.name
    return solver_named(DBDP if name == "auto" else name, settings.goal)


def refusals(solver: Solver, problem: Problem, goal: str) -> list[Refusal]:
    """Return all the reasons why that solver cannot take the problem with that goal."""
    found = list(solver.refusals(problem, goal))
    return found if goal in solver.goals else [Refusal(f"does not solve for goal={goal}"), *found]


def scheme_for(problem: Problem | FitFunction, settings: Settings) -> str:
    """Return the name of the scheme that will solve the problem.

    That is the user's choice, or with `scheme=auto` the first scheme that takes the problem. As an
    exception, `semi_lagrangian` becomes `galerkin` for a control problem that is not finite-horizon
    on the whole space.
    """
    name = settings.scheme.name
    if isinstance(problem, FitFunction):
        return DBDP if name == "auto" else name
    _require_players(problem, settings)
    if (
        name == SEMI_LAGRANGIAN
        and isinstance(problem, ControlProblem)
        and not problem.is_finite_on_whole_space
    ):
        # Galerkin's method is the form that this scheme takes on a confined state space.
        return GALERKIN
    return _automatic_scheme(problem, settings) if name == "auto" else name


def with_scheme(problem: Problem | FitFunction, settings: Settings) -> Settings:
    """Return the settings with `scheme=auto` replaced by the scheme that it stands for."""
    return replace(settings, scheme=replace(settings.scheme, name=scheme_for(problem, settings)))


def check_compatible(problem: Problem | FitFunction, settings: Settings) -> None:
    """Raise `InputError` unless the chosen scheme takes the problem with these settings."""
    _require_players(problem, settings)
    if isinstance(problem, FitFunction):
        return
    solver = solver_of(settings)
    _require_scheme_for_own_code(solver, problem, settings)
    if found := refusals(solver, problem, settings.goal):
        options = [*filter(None, [_remedy(found)])]
        try:
            options.append(f"use scheme={_automatic_scheme(problem, settings)}")
        except InputError as nothing_else:
            if not options:
                raise nothing_else from None
        raise InputError(f"scheme={solver.scheme} {found[0].reason}: {', or '.join(options)}")
    solver.check_settings(problem, settings)


def memory_needed(problem: Problem | FitFunction, settings: Settings) -> float:
    """Return an upper estimate of the bytes that a solve or a fitting test needs on a CPU.

    For a solve, this leaves out any later rounds of refinement, which may need more.
    """
    if isinstance(problem, FitFunction):
        return fitting_memory(problem, settings)
    settings = with_scheme(problem, settings)
    return solver_of(settings).memory_needed(problem, settings)


def exploitability(outcome: Outcome, seed: int) -> Estimate:
    """Return what one particle gains by its best response to the others' solved control.

    The solver for games can learn a best response to any control, so it serves those solvers that
    have no method of their own.
    """
    from meanfield_cli.solvers.games.exploitability import measured_exploitability

    own = solver_of(outcome.settings).exploitability(outcome, seed)
    return own or measured_exploitability(outcome, seed)


def _require_scheme_for_own_code(solver: Solver, problem: Problem, settings: Settings) -> None:
    """Raise `InputError` if a network, pooling or loss of the user's own cannot be used.

    Only the schemes `dbdp` and `second_order` train such code, so they must be able to take the
    problem, and `solver` must accept the code.
    """
    for key, code in settings.own_code.items():
        own = f"{key.removesuffix('._target_')}={name_of(code)}"
        schemes = f"scheme={DBDP} or scheme={SECOND_ORDER}"
        if found := refusals(solver_named(DBDP, settings.goal), problem, settings.goal):
            remedy = _remedy(found) or "use net=deepset with its usual pooling and training"
            raise InputError(f"{own} needs {schemes}, which {found[0].reason}: {remedy}")
        require(solver.takes_own_code, f"scheme={solver.scheme} does not take {own}: use {schemes}")


def _require_players(problem: Problem | FitFunction, settings: Settings) -> None:
    """Raise `InputError` if `goal=nash` is set for anything but a control problem."""
    kind = "a fitting test" if isinstance(problem, FitFunction) else "a PDE"
    require(
        isinstance(problem, ControlProblem) or not settings.is_game,
        "goal=nash needs a control problem, whose particles have costs of their own, and "
        f"{type(problem).__name__} is {kind}",
    )


def _automatic_scheme(problem: Problem, settings: Settings) -> str:
    """Return the first scheme that takes the problem, or raise `InputError` with the reasons."""
    refused: dict[str, list[Refusal]] = {}
    for scheme in SCHEMES:
        solver = solver_named(scheme, settings.goal)
        if solver.is_automatic(problem, settings):
            refused[scheme] = refusals(solver, problem, settings.goal)
            if not refused[scheme]:
                return scheme
    curable = [
        f"scheme={scheme} {found[0].reason}: {remedy}"
        for scheme, found in refused.items()
        if (remedy := _remedy(found))
    ]
    require(not curable, "; or ".join(curable))
    reasons = (
        f"scheme={scheme} {next(each.reason for each in found if not each.remedy)}"
        for scheme, found in refused.items()
    )
    raise InputError(f"no solver takes this model: {'; '.join(reasons)}")


def _remedy(found: list[Refusal]) -> str | None:
    """Return the changes that lift all those refusals, unless one of them cannot be lifted."""
    remedies = [each.remedy for each in found]
    return " and ".join(remedies) if all(remedies) else None
