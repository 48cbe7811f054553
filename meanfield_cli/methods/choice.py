"""From a problem and settings to the method that solves it."""

import math
from contextlib import suppress
from dataclasses import asdict, replace

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.engine.journal import Journal
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.outcome import Outcome, Stop
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.base import Method
from meanfield_cli.methods.explicit import Explicit
from meanfield_cli.methods.game import Game
from meanfield_cli.methods.large import SIZE_SHARE, at_full_size
from meanfield_cli.methods.planner import Planner
from meanfield_cli.methods.rounds import Fits, Observe, solve_in_rounds
from meanfield_cli.methods.stopping import ExplicitStopping, PlannerStopping
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.preflight.choices import with_network
from meanfield_cli.schemes.time_grid import TimeGrid
from meanfield_cli.settings import FastTraining, Scheme, Settings


def solved(
    grid: TimeGrid,
    problem: Problem,
    settings: Settings,
    rng: Rng,
    journal: Journal,
    fits: Fits,
    near: Outcome | None,
    observe: Observe,
) -> Outcome:
    """`grid` is of the problem, or of its stand-in with fewer particles."""
    if not settings.scheme.kind.backward:
        outcome: Outcome = settings.scheme.kind.load().solve(grid, settings, rng, journal)
        return _compared_with_backward(outcome, grid, rng)
    accuracy, whole = settings.accuracy, grid.problem.N == problem.N
    if accuracy and not whole:
        settings = replace(settings, accuracy=(1 - SIZE_SHARE) * accuracy)
        if settings.absolute_accuracy:
            settings.absolute_accuracy *= 1 - SIZE_SHARE
    method = _method_for(problem, settings)(grid, settings, rng, near)
    outcome = solve_in_rounds(method, journal, fits, observe)
    if not whole:
        outcome = at_full_size(method, outcome, problem, accuracy, journal)
    report, is_limit = outcome.report, math.isinf(problem.N)
    if is_limit or not (settings.scheme.kind.explicit or _knows_references(problem, settings)):
        report = method.limit.checked(report, journal.meter.work, is_limit)
    return replace(outcome, problem=problem, report=report)


def _knows_references(problem: Problem, settings: Settings) -> bool:
    name = "equilibrium_references" if settings.is_game else "references"
    return getattr(type(problem), name, None) is not getattr(ControlProblem, name)


def _method_for(problem: Problem, settings: Settings) -> type[Method]:
    if settings.is_game:
        return Game
    if settings.scheme.kind.explicit:
        return ExplicitStopping if problem.has_stopping else Explicit
    return PlannerStopping if problem.has_stopping else Planner


def _compared_with_backward(outcome: Outcome, grid: TimeGrid, rng: Rng) -> Outcome:
    """A global method has no residuals to audit, so a short backward solve gives its error."""
    settings, report, check = outcome.settings, outcome.report, outcome.settings.check
    train, scheme = FastTraining(level_budget=check.steps * check.particles), Scheme(name=STABLE)
    plain = Settings(scheme=scheme, train=train, check=check, N_T=check.steps, dtype=settings.dtype)
    plain = with_network(
        replace(plain, absolute_accuracy=settings.absolute_accuracy),
        grid.problem.d,
        grid.traits.extremal,
    )
    report.raw_value, report.traits = report.value, asdict(grid.traits)
    if expired():
        return replace(outcome, stop=Stop.TIME)
    with suppress(SolveError):
        method = Planner(replace(grid, grading=scheme.grading), plain, rng)
        other = solve_in_rounds(method, Journal(), fits=lambda settings, detail: False).report
        report.value_error = abs(report.value - other.value) + other.value_error
        report.zero_scale, report.searched = other.zero_scale, other.searched
        if report.policy_cost and other.residual:
            best, cost = other.value + other.residual.mean, report.policy_cost
            report.optimality_gap = Estimate(cost.mean - best, cost.ci95 + other.value_error)
    return replace(outcome, stop=Stop.TIME) if expired() else outcome
