"""This module estimates the error of a baseline by comparing it with a short backward solve."""

from contextlib import suppress
from dataclasses import asdict, replace

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import FastTraining, Scheme, Settings
from meanfield_cli.solvers.backward.choices import with_network
from meanfield_cli.solvers.backward.rounds import solve_in_rounds
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.planner import Planner
from meanfield_cli.solvers.outcome import Outcome


def compared_with_backward(outcome: Outcome, grid: TimeGrid, rng: Rng) -> Outcome:
    """Return the baseline's outcome, with an estimate of its error written into its report.

    A baseline has no value at each time step whose residuals could be summed. So the problem is
    solved again by the semi-Lagrangian scheme, on `check.steps` time steps. The error is the
    distance between the two values, plus the second one's own error. For a control problem, the
    optimality gap is the simulated cost of the baseline's control less that second estimate of the
    optimum. The report gets neither if time has run out or the second solve fails.
    """
    settings, report, check = outcome.settings, outcome.report, outcome.settings.check
    train, scheme = (
        FastTraining(level_budget=check.steps * check.particles),
        Scheme(name=SEMI_LAGRANGIAN),
    )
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
