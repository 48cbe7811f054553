"""`solve`: from a problem to a checked `Solution`."""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from meanfield_cli.analysis.statistics import with_observables
from meanfield_cli.approx.sizes import CLOUD_SIZE, optimizer_name
from meanfield_cli.checks.game import check_game
from meanfield_cli.checks.own_step import check_own_step
from meanfield_cli.checks.resized import resized, stand_in
from meanfield_cli.core.deadline import time_limit
from meanfield_cli.core.devices import placement, threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.engine.journal import Journal
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.errors import OutOfReach, SlowOptimizer, UnusedGpu
from meanfield_cli.estimate.diagnostics import diagnostics
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints
from meanfield_cli.galerkin.passes import Passes
from meanfield_cli.galerkin.preparation import training_size
from meanfield_cli.grid.preparation import prepared
from meanfield_cli.io.display.notebook import progress_here
from meanfield_cli.io.sources.reads import watching
from meanfield_cli.methods.choice import solved
from meanfield_cli.methods.galerkin import Galerkin
from meanfield_cli.methods.grid import GridRounds, survey_of
from meanfield_cli.methods.rounds import solve_in_rounds
from meanfield_cli.methods.warm import check_start, on_device
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.checker import EVERY_ARGUMENT, check_model
from meanfield_cli.model.checks.spelling import check_spelling
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import private_copy
from meanfield_cli.preflight.budget import memory_budget
from meanfield_cli.preflight.choices import solved_size, with_check, with_network, with_scheme
from meanfield_cli.preflight.compatibility import check_compatible, check_second_derivatives
from meanfield_cli.settings import Settings
from meanfield_cli.solution import Solution, load

# Below this, rounding and the cost of sampling put an accuracy beyond reach. The solve then aims
# at one that it can reach, unless it was given a budget to spend.
FINEST_ACCURACY, REACHABLE_ACCURACY = 1e-6, 1e-3


def preflight(problem: Problem, settings: Settings) -> tuple[Problem, Rng]:
    """Refuse what cannot work. Returns the problem at the size that is solved, and the run's
    random stream, on its device.
    """
    check_spelling(problem)
    check_compatible(problem, settings)
    if settings.scheme.kind.on_grid:
        assert isinstance(problem, ControlProblem)
        prepared(problem, not settings.is_game, Rng(settings.seed))
        return problem, Rng(settings.seed)
    device, dtype = placement(settings.device, settings.dtype)
    rng, size = Rng(settings.seed, device, dtype), solved_size(problem, settings)
    if settings.scheme.kind.confined:
        assert isinstance(problem, ControlProblem)
        return training_size(problem, not settings.is_game, rng.child("validation")), rng
    if size < problem.N:
        problem = stand_in(problem, size, rng.child("stand-in"))
    memory_budget(problem, settings, rng)
    check_model(problem, rng.child("validation"))
    check_second_derivatives(problem, settings)
    small = resized(problem, CLOUD_SIZE[0], rng.child("slopes"))
    check_model(small, rng.child("derivatives"), differentiated=EVERY_ARGUMENT)
    check_own_step(small, rng.child("own step"))
    if settings.is_game and isinstance(small, ControlProblem):
        check_game(small, rng.child("game"))
    return problem, rng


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
        kind = asked.scheme.kind
        method = _on_grid if kind.on_grid else _confined if kind.confined else _with_networks
        outcome = method(problem, aim, journal, near)
    report = outcome.report
    report.warnings += diagnostics(report, asked, outcome.stop, outcome.advice)
    report.seconds = time.perf_counter() - started
    used = replace(
        outcome.settings, accuracy=asked.accuracy, absolute_accuracy=asked.absolute_accuracy
    )
    solution = Solution(problem, used, outcome.model, report, asked, outcome.stop)
    solution._reads = tuple(reads.files.values())
    return solution


def _with_networks(
    problem: Problem, settings: Settings, journal: Journal, near: Outcome | None
) -> Outcome:
    sized, rng = preflight(problem, settings)
    grid = surveyed(sized, settings, rng)
    settings = with_check(with_network(settings, problem.d, grid.traits.extremal))
    _warn_if_slow(settings, problem.d)
    memory = memory_budget(sized, settings, rng, grid.traits.jumps)
    with threads(settings.threads or (1 if settings.has_small_steps else None)), memory.used():
        near = near and on_device(near, rng)
        outcome = solved(
            grid, problem, settings, rng, journal, memory.holds, near, with_observables
        )
        outcome.report = with_observables(outcome)
    outcome.report.device = str(rng.tensor(0).device)
    return outcome


def _confined(
    problem: Problem, settings: Settings, journal: Journal, near: Outcome | None
) -> Outcome:
    small, rng = preflight(problem, settings)
    assert isinstance(problem, ControlProblem) and isinstance(small, ControlProblem)
    settings = with_network(settings, problem.d, extremal=False)
    with threads(settings.threads or 1), problem.situated(problem.N):
        memory = memory_budget(small, settings, rng)
        with memory.used():
            method = Galerkin(Passes(problem, small, settings, rng), near and on_device(near, rng))
            outcome = method.checked(
                solve_in_rounds(method, journal, memory.holds, with_observables), journal
            )
    outcome.report.device = str(rng.tensor(0).device)
    return outcome


def _on_grid(
    problem: Problem, settings: Settings, journal: Journal, near: Outcome | None
) -> Outcome:
    check_spelling(problem)
    check_compatible(problem, settings)
    assert isinstance(problem, ControlProblem)
    if settings.device not in ("auto", "cpu"):
        message = f"scheme=grid runs on the CPU, so device={settings.device} is not used"
        warnings.warn(message, UnusedGpu, stacklevel=3)
    with threads(settings.threads or 1):
        survey = survey_of(problem, settings, journal, near.model if near else None)
        return GridRounds(survey, settings, journal).run()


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


def _warn_if_slow(settings: Settings, d: int) -> None:
    unasked = getattr(settings.train, "optimizer", None) == "auto"
    if unasked and settings.net.kind.separable and optimizer_name(settings, d) == "lbfgs":
        warnings.warn(
            "Gauss-Newton cannot fit a DeepSet of these sizes, so L-BFGS does, far less "
            "accurately: lower net.features, or leave out net.phi and net.psi",
            SlowOptimizer,
            stacklevel=3,
        )
