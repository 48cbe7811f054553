"""This module estimates the error of a baseline by comparing it with a short backward solve."""

import math
from contextlib import suppress
from dataclasses import asdict, replace

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import FastTraining, Scheme, Settings
from meanfield_cli.solvers.backward.choices import with_network
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.rounds import solve_in_rounds
from meanfield_cli.solvers.backward.survey import SOLVED_STEPS, solved_path
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.control_error import Comparison, control_error
from meanfield_cli.solvers.lagrangian.greedy import Greedy
from meanfield_cli.solvers.lagrangian.planner import Planner
from meanfield_cli.solvers.outcome import Outcome


def compared_with_backward(outcome: Outcome, grid: TimeGrid, rng: Rng) -> Outcome:
    """Return the baseline's outcome, with an estimate of its error written into its report.

    A baseline has no value at each time step whose residuals could be summed. So the problem is
    solved again by the semi-Lagrangian scheme, on `check.steps` time steps. The error is the
    distance between the two values, plus the second one's own error. For a control problem, the
    optimality gap is the simulated cost of the baseline's control less that second estimate of the
    optimum, and the control's error comes from the distance between the two controls. The report
    gets none of these if time has run out or the second solve fails.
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
        backward = solve_in_rounds(method, Journal(), fits=lambda settings, detail: False)
        other = backward.report
        report.value_error = abs(report.value - other.value) + other.value_error
        report.zero_scale, report.searched = other.zero_scale, other.searched
        if report.policy_cost and other.residual:
            best, cost = other.value + other.residual.mean, report.policy_cost
            report.optimality_gap = Estimate(cost.mean - best, cost.ci95 + other.value_error)
        if other.control_error is not None:
            distance = _control_distance(outcome, backward, method, rng)
            report.control_error = math.hypot(distance, other.control_error)
    return replace(outcome, stop=Stop.TIME) if expired() else outcome


def _control_distance(outcome: Outcome, backward: Outcome, method: Planner, rng: Rng) -> float:
    """Return the relative distance from the baseline's control to that of the `backward` solve."""
    problem = method.grid.problem
    assert isinstance(problem, ControlProblem) and isinstance(backward.model, Timeline)
    own, other = (each.model.feedback(problem, problem.N) for each in (outcome, backward))
    grid, policy = method.grid.with_steps(SOLVED_STEPS), Greedy(backward.model.at)
    path = solved_path(grid, policy, rng.child("control"))[:-1]
    return control_error(other, [Comparison(1.0, own, other)], path)
