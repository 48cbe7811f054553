"""This module prepares a finite-horizon problem on the whole space for the training of networks.

It checks the model, measures its traits, resolves the automatic settings and budgets the memory.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from meanfield_cli.core.devices import placement, threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SlowOptimizer
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.checker import EVERY_ARGUMENT, check_model
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite
from meanfield_cli.model.stand_in import resized, stand_in
from meanfield_cli.numerics.simulation.own_step import check_own_step
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.budget import MemoryBudget, memory_budget
from meanfield_cli.solvers.backward.choices import solved_size, with_check, with_network
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.sizes import CLOUD_SIZE, optimizer_name
from meanfield_cli.solvers.backward.survey import surveyed
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.outcome import Outcome

if TYPE_CHECKING:
    from meanfield_cli.solvers.backward.solver import WholeSpaceSolver


class Prepared(NamedTuple):
    """A problem that is ready for training, with settings whose network has been chosen.

    The `grid` belongs to the `problem` itself or, for a very large N, to a stand-in: the same model
    with fewer particles. `start` is the outcome of a nearby problem, on the device of `rng`.
    """

    problem: Problem
    grid: TimeGrid
    settings: Settings
    rng: Rng
    memory: MemoryBudget
    start: Outcome | None


def run_stream(settings: Settings) -> Rng:
    """Return the run's stream of random numbers, on its device and in its precision."""
    return Rng(settings.seed, *placement(settings.device, settings.dtype))


def checked_problem(
    solver: "WholeSpaceSolver", problem: Problem, settings: Settings
) -> tuple[Problem, Rng]:
    """Check the model, and return it with the N that is solved, and the run's random stream."""
    rng, size = run_stream(settings), solved_size(problem, settings)
    if size < problem.N:
        problem = stand_in(problem, size, rng.child("stand-in"))
    memory_budget(solver.memory_needed, problem, settings, rng)
    if problem.mean_field and CLOUD_SIZE[0] < problem.N:
        # The derivatives are costly to check, so that is done below, on smaller clouds.
        check_model(problem, rng.child("validation"))
    small = resized(problem, CLOUD_SIZE[0], rng.child("slopes"))
    check_model(small, rng.child("derivatives"), differentiated=EVERY_ARGUMENT)
    # Only now is it certain whether the volatility is controlled.
    solver.check_curvature(problem, settings)
    check_own_step(small, rng.child("own step"))
    solver.check_training_problem(small, rng)
    solver.check_own_code(problem, settings)
    return problem, rng


@contextmanager
def prepared(
    solver: "WholeSpaceSolver", problem: Problem, settings: Settings, start: Outcome | None
) -> Iterator[Prepared]:
    """Check and survey the problem, and set the threads and the memory for its training."""
    sized, rng = checked_problem(solver, problem, settings)
    grid = surveyed(sized, settings, rng)
    settings = with_check(with_network(settings, problem.d, grid.traits.extremal))
    settings = solver.with_optimizer(sized, settings)
    _warn_if_slow(settings, problem.d)
    memory = memory_budget(solver.memory_needed, sized, settings, rng, grid.traits.jumps)
    with threads(settings.threads or (1 if settings.has_small_steps else None)), memory.used():
        yield Prepared(problem, grid, settings, rng, memory, start and on_device(start, rng))


def on_device(start: Outcome, rng: Rng) -> Outcome:
    """Return the outcome with its networks, if it has any, on the device of `rng`."""
    model = start.model
    if not isinstance(model, Timeline) or model.span(model.times[0]).device == rng.tensor(0).device:
        return start
    return replace(start, model=model.restored(model.problem, start.settings, model.state(), rng))


def restorable(problem: Problem, rng: Rng) -> Problem:
    """Return the problem in the form that stored networks need when they are loaded.

    Its N is finite, and it has been probed to find out whether its volatility is controlled.
    """
    sized = finite(problem)
    if isinstance(sized, ControlProblem):
        sized.probe_volatility(sized.sample_initial(rng.child("probe"), 1))
    return sized


def _warn_if_slow(settings: Settings, d: int) -> None:
    """Warn if a DeepSet falls back on L-BFGS although the user did not ask for that optimizer."""
    is_automatic = getattr(settings.train, "optimizer", None) == "auto"
    if is_automatic and settings.net.kind.separable and optimizer_name(settings, d) == "lbfgs":
        warnings.warn(
            "Gauss-Newton cannot fit a DeepSet of these sizes, so L-BFGS is used, which is far "
            "less accurate: lower net.features, leave out net.phi and net.psi, or use "
            "train.optimizer=generic",
            SlowOptimizer,
            stacklevel=6,
        )
