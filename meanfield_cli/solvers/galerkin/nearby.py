"""This module computes the exploitability and the sensitivities of a finished Galerkin solve."""

from collections.abc import Iterator
from contextlib import contextmanager

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.differences import LARGE_STEP, difference_sides
from meanfield_cli.solvers.galerkin.audit import forgets_start
from meanfield_cli.solvers.galerkin.flow import CloudFlow
from meanfield_cli.solvers.galerkin.passes import Passes, Solve
from meanfield_cli.solvers.galerkin.preparation import training_size
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.outcome import Outcome


@contextmanager
def _around(
    outcome: Outcome, problem: Problem, planner: bool, seed: int
) -> Iterator[tuple[Passes, CloudFlow]]:
    """Yield the `Passes` of `problem`, and a flow of it under the outcome's control.

    Within the context, the problem is `situated` at its true N.
    """
    assert isinstance(problem, ControlProblem) and isinstance(outcome.model, GalerkinSolution)
    like = outcome.model.span(problem.t0)
    rng = Rng(seed, like.device, like.dtype).child("nearby")
    with problem.situated(problem.N):
        passes = Passes(problem, training_size(problem, planner, rng), outcome.settings, rng)
        yield passes, passes.first_flow(outcome.model)


def galerkin_exploitability(outcome: Outcome, seed: int) -> Estimate:
    """Return what one player gains by a best response to the solved control, to first order."""
    with _around(outcome, outcome.problem, False, seed) as (passes, flow):
        assert flow.model is not None
        solve, report = Solve(flow.model, flow, outcome.settings.N_T, 0.0), outcome.report
        return passes.exploitability(solve, report.detail, report.size, Journal())


def nearby_values(outcome: Outcome, problem: Problem, seed: int) -> list[Estimate]:
    """Return two estimates of the value of a problem that is close to the solved one.

    The first comes from a pass on half the outcome's time steps, which starts from the solved
    control. The second comes from a further pass on all the steps. Calls with the same seed share
    their random numbers, so that most of the noise cancels in a difference.
    """
    settings, found, journal = outcome.settings, [], Journal()
    with _around(outcome, problem, not settings.is_game, seed) as (passes, flow):
        for steps in (max(settings.N_T // 2, 1), settings.N_T):
            stage = journal.stage("side", "nearby problem")
            solve = passes.improve(steps, outcome.report.detail, flow, flow, stage)
            remainder = passes.audit(solve, passes.cloud_sizes[0], float("inf"), journal).remainder
            raw = 0.0 if forgets_start(passes.problem) else passes.raw_value(solve.model).mean
            found.append(Estimate(raw + remainder.mean, remainder.ci95))
            flow = solve.flow
    return found


def galerkin_derivative(outcome: Outcome, field: str, seed: int) -> Estimate:
    """Return the value's derivative in a field of the problem, by a difference of nearby solves.

    Its distance from the same difference on half the time steps is added to its interval.
    """
    sides, zero = difference_sides(outcome, field, LARGE_STEP), Estimate(0.0, 0.0)
    values = [[w * each for each in nearby_values(outcome, side, seed)] for w, side in sides]
    rough, found = (sum(terms, zero) for terms in zip(*values, strict=True))
    return Estimate(found.mean, found.ci95 + abs(found.mean - rough.mean))
