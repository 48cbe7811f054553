"""`solve`: from a problem to a checked `Solution`."""

import time
import warnings
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

from meanfield_cli.approx.sizes import CLOUD_SIZE
from meanfield_cli.checks.game import check_game
from meanfield_cli.checks.probes import forward_path
from meanfield_cli.checks.slopes import check_slopes
from meanfield_cli.checks.spelling import check_spelling
from meanfield_cli.checks.validation import check_problem, resized
from meanfield_cli.core.devices import placement, threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.engine.context import Context
from meanfield_cli.engine.fast import optimizer_name
from meanfield_cli.engine.players import Game
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.errors import SlowOptimizer, SolveError
from meanfield_cli.estimate.diagnostics import diagnostics
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import Report
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints, ignore
from meanfield_cli.io.display.notebook import progress_here
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.game import solve_game
from meanfield_cli.methods.large import SIZE_SHARE, at_full_size
from meanfield_cli.methods.rounds import solve_in_rounds
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import stand_in
from meanfield_cli.preflight.budget import memory_budget
from meanfield_cli.preflight.choices import solved_size, with_network, with_scheme
from meanfield_cli.preflight.compatibility import check_compatible, check_second_derivatives
from meanfield_cli.settings import FastTraining, Scheme, Settings
from meanfield_cli.solution import Solution


def preflight(problem: Problem, settings: Settings) -> tuple[Problem, Rng]:
    """Refuse what cannot work. Returns the problem at the size that is solved, and the run's
    random stream, on its device.
    """
    check_spelling(problem)
    check_compatible(problem, settings)
    device, dtype = placement(settings.device, settings.dtype, settings.train.kind.regression)
    rng, size = Rng(settings.seed, device, dtype), solved_size(problem, settings)
    if size < problem.N:
        problem = stand_in(problem, size, rng.child("stand-in"))
    memory_budget(problem, settings, rng)
    check_problem(problem, rng.child("validation"))
    check_second_derivatives(problem, settings)
    probing = rng.child("slopes")
    small = resized(problem, CLOUD_SIZE[0], probing)
    check_slopes(small, forward_path(small, probing)[1::2], probing)
    if settings.is_game and isinstance(small, ControlProblem):
        check_game(small, rng.child("game"))
    return problem, rng


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    listener: Listener | None = None,
    checkpoints: Checkpoints | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem`. Keywords are fields of `Settings`: solve(problem, accuracy=1e-3, seed=1).

    A terminal or a notebook shows a progress bar, unless a `listener` takes the events instead.
    """
    started = time.perf_counter()
    require(isinstance(problem, Problem), f"solve needs an instance of a problem, not {problem!r}")
    asked = with_scheme(problem, replace(settings or Settings(), **options))
    solved, rng = preflight(problem, asked)
    with progress_here() if listener is None else nullcontext(listener) as listen:
        outcome = _solved(problem, solved, asked, rng, listen, checkpoints or NoCheckpoints())
    report = outcome.report
    report.warnings += diagnostics(report, asked, outcome.stalled)
    report.device, report.seconds = str(rng.tensor(0).device), time.perf_counter() - started
    used = replace(outcome.settings, accuracy=asked.accuracy)
    return Solution(problem, used, outcome.model, report, asked, outcome.stalled)


def _solved(
    problem: Problem,
    solved: Problem,
    asked: Settings,
    rng: Rng,
    listener: Listener,
    checkpoints: Checkpoints,
) -> Outcome:
    """`solved` is the problem, or its stand-in with fewer particles."""
    if solved is not problem and asked.accuracy:
        asked = replace(asked, accuracy=(1 - SIZE_SHARE) * asked.accuracy)
    context = surveyed(solved, asked, rng, listener, checkpoints)
    context = replace(context, settings=with_network(asked, problem.d, context.traits.extremal))
    _warn_if_slow(context.settings, problem.d)
    room = memory_budget(solved, context.settings, rng, context.traits.jumps)
    context = replace(context, fits=room.holds)
    with threads(asked.threads or (1 if asked.has_small_steps else None)), room.used():
        if asked.is_game:
            outcome = solve_game(context)
            context = Game.of(context, model=outcome.model)
        else:
            outcome = _by_scheme(context, solved)
        return outcome if solved is problem else at_full_size(context, outcome, problem)


def _by_scheme(context: Context, problem: Problem) -> Outcome:
    if context.scheme.backward:
        return solve_in_rounds(context, problem)
    outcome: Outcome = context.scheme.load().solve(context)
    _measure_against_backward(context, outcome.report)
    return outcome


def _warn_if_slow(settings: Settings, d: int) -> None:
    unasked = getattr(settings.train, "optimizer", None) == "auto"
    if unasked and settings.net.kind.separable and optimizer_name(settings, d) == "lbfgs":
        warnings.warn(
            "Gauss-Newton cannot fit a DeepSet of these sizes, so L-BFGS does, far less "
            "accurately: lower net.features, or leave out net.phi and net.psi",
            SlowOptimizer,
            stacklevel=4,
        )


def _measure_against_backward(context: Context, report: Report) -> None:
    """A global method has no residuals to audit, so a short backward solve gives its error."""
    settings = context.settings
    train = FastTraining(level_budget=settings.check.steps * settings.check.particles)
    plain = Settings(scheme=Scheme(name=STABLE), train=train, check=settings.check)
    # With next to no work allowed, it stays at one round.
    plain = replace(plain, N_T=settings.check.steps, dtype=settings.dtype, max_work=1e-6)
    plain = with_network(plain, context.problem.d, context.traits.extremal)
    report.raw_value, report.traits = report.value, asdict(context.traits)
    try:
        other = solve_in_rounds(
            replace(context, settings=plain, listener=ignore, checkpoints=NoCheckpoints())
        ).report
    except SolveError:
        return
    assert other.residual is not None
    report.value_error = abs(report.value - other.value) + other.value_error
    report.zero_scale = other.zero_scale
    if report.policy_cost is not None:
        best, cost = other.value + other.residual.mean, report.policy_cost
        report.optimality_gap = Estimate(cost.mean - best, cost.ci95 + other.value_error)
