"""This module checks a problem for the grid solver, and prepares everything that a solve needs."""

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import GALERKIN, SEMI_LAGRANGIAN
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.checker import check_model
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import is_common
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.model.timing import Settling
from meanfield_cli.numerics.simulation.own_step import check_own_step
from meanfield_cli.solvers.grid.first_guess import PARTICLES, FirstGuess
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.initial_law import initial_law
from meanfield_cli.solvers.grid.limit import MeanFieldLimit
from meanfield_cli.solvers.grid.probing import FunctionProbe
from meanfield_cli.solvers.grid.scope import has_noise_along
from meanfield_cli.solvers.grid.steering import resting_control
from meanfield_cli.solvers.grid.tactics import Tactics

# A function that reads t is probed at EVEN_TIMES evenly spaced times, and in about MOST_PIECES of
# the intervals between its abrupt changes.
EVEN_TIMES, MOST_PIECES = 3, 8


@np.errstate(all="ignore")
def prepared_limit(
    problem: ControlProblem, planner: bool, rng: Rng, known: MeanFieldLimit | None = None
) -> tuple[MeanFieldLimit, FirstGuess, Guess]:
    """Check the problem, and return its limit, its first box and a first guess of the solution.

    This samples the initial law, finds out what each function depends on, and raises an error for
    anything that a grid cannot solve. The checks are skipped if the limit of another problem is
    `known`, which differs only in the size of some fields.
    """
    functions, like = ModelFunctions(problem, strict=True), known and known.functions
    # A stationary state depends on the initial law only through the shares of the types.
    is_only_a_guess = problem.starts_stationary and not problem.type_coordinates
    initial = (
        known.initial if known and is_only_a_guess else initial_law(problem, rng.child("start"))
    )
    if not like:
        _check_methods(
            functions.problem_of_size(PARTICLES), initial.points, planner, rng.child("methods")
        )
    functions.lengths = like.lengths if like else {}
    first = FirstGuess(functions, initial.points, rng.child("guess"))
    guess = first.guess()
    mean_field = MeanField(
        guess.mesh, guess.times, guess.prices, guess.population.mass, guess.population.control
    )
    probe = FunctionProbe(functions, mean_field, rng.child("proof"))
    functions.observed = like.observed if like else probe.observable_names()
    is_timeless = like and not any(form.uses_time for form in like.forms.values())
    knots = [problem.t0, problem.T] if is_timeless else probe.knots()
    courses = [] if is_timeless else list(probe.settlings.values())
    course = Settling(*map(min, zip(*courses, strict=True))) if courses else None
    course = course and course._replace(end=max(each.end for each in courses))
    functions.forms = like.forms if like else probe.forms(_probing_times(problem, knots, course))
    if functions.markets:
        functions.stocks = like.stocks if like else probe.stocks()
    if planner and not like:
        probe.check_externalities()
    if np.any(guess.mesh.constraints):
        # Under a state constraint, the nominal control may be as bad as consuming nothing. A
        # control with zero drift is a safer start.
        guess = guess._replace(
            population=guess.population._replace(control=resting_control(functions, mean_field))
        )
    noiseless = _steered_without_noise(functions, mean_field)
    concentrates = bool(noiseless.any())
    # Without noise, only the numerical diffusion of Newton's method keeps congestion stable.
    tactics = Tactics(
        noiseless, np.zeros(len(noiseless)), prefers_newton=concentrates and functions.uses_density
    )
    limit = MeanFieldLimit(functions, initial, planner, knots, concentrates, tactics, course)
    if IMPULSES in functions.events:
        costs = np.nan_to_num(functions.evaluate(COST, mean_field)[0][0, 0], posinf=0, neginf=0)
        usual = (
            known.usual_cost if known else float(abs(costs) @ guess.mesh.deposit(initial.points))
        )
        limit.first_guess, limit.usual_cost = known.first_guess if known else guess, usual or 1.0
    return limit, first, guess


def _probing_times(
    problem: ControlProblem, knots: list[float], course: Settling | None
) -> list[float]:
    """Return the times at which a function is probed: even ones, and some between the `knots`."""
    knots = [*knots[:-1], max(course.end, knots[-2]) + 1] if course else knots
    middles = np.convolve(knots, [0.5, 0.5], "valid") if len(knots) > 2 else np.zeros(0)
    # An odd stride reaches both kinds of piece in a pattern that alternates.
    return [
        *problem.probing_times(EVEN_TIMES),
        *(course[1:] if course else ()),
        *middles[:: len(middles) // MOST_PIECES | 1].tolist(),
    ]


def _check_methods(problem: ControlProblem, points: Array, planner: bool, rng: Rng) -> None:
    """Run the general checks of a model, and refuse what the grid would silently ignore.

    The grid calls neither `common_volatility` nor the model's own `step`, so these must not change
    the dynamics.
    """
    x = torch.from_numpy(np.resize(points, (1, PARTICLES, problem.d)))
    call, common = Caller(problem, rng).call, problem.common_volatility
    loadings = (call("common_volatility", common, t, x) for t in problem.probing_times())
    if problem.controls_common_noise or any(
        loading is not None and torch.as_tensor(loading).any() for loading in loadings
    ):
        advice = f": use scheme={SEMI_LAGRANGIAN if problem.is_finite_on_whole_space else GALERKIN}"
        advice *= not problem.price_coordinates
        raise blame.fault(
            problem,
            "common_volatility",
            f"makes the law random, which a grid cannot follow{advice}",
        )
    for name, kind in problem.aggregate_coordinates.items():
        if is_common(kind) and call("volatility", has_noise_along, problem, name, x):
            reason = f"is not zero along {name}, which makes the law random: use scheme={GALERKIN}"
            raise blame.fault(problem, "volatility", reason)
    if problem.has_own_step and not problem.is_finite_on_whole_space:
        raise blame.fault(
            problem, "step", "is not used on a grid: put the motion into drift and volatility"
        )
    with problem.situated():
        check_model(problem, rng.child("model"), planner=planner)
    check_own_step(problem, rng)


def _steered_without_noise(functions: ModelFunctions, mean_field: MeanField) -> Array:
    """Return for each moving axis whether the control steers it and it has no noise."""
    if not mean_field.mesh.moving:
        return np.zeros(0, bool)
    low, high = functions.control_limits
    pushes = [
        functions.evaluate("drift", mean_field, (mean_field.control + s).clip(low, high))[0]
        for s in (-0.1, 0.1)
    ]
    noises = functions.evaluate("volatility", mean_field)[0]
    return (pushes[0] != pushes[1]).any((1, 2)) & ~noises[: len(pushes[0])].any((1, 2))
