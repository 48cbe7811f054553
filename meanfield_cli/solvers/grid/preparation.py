"""From a problem to its checked functions, its initial law and a first guess."""

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import GALERKIN, SEMI_LAGRANGIAN
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.checker import check_model
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.own_step import check_own_step
from meanfield_cli.solvers.grid.functions import Functions, Scene
from meanfield_cli.solvers.grid.guess import PARTICLES, FirstGuess, steering
from meanfield_cli.solvers.grid.hamiltonian import control_limits
from meanfield_cli.solvers.grid.limit import Guess, Limit
from meanfield_cli.solvers.grid.proof import Proof
from meanfield_cli.solvers.grid.start import initial_law

# A function that reads t is tried at so many even times, and in so many gaps between knots.
EVEN_TIMES, MOST_PIECES = 3, 8


@np.errstate(all="ignore")
def prepared_limit(
    problem: ControlProblem, planner: bool, rng: Rng
) -> tuple[Limit, FirstGuess, Guess]:
    """Check the problem, refuse what a grid cannot do, and make a first guess of the solution."""
    functions, initial = Functions(problem, strict=True), initial_law(problem, rng.child("start"))
    _check_methods(functions.sized(PARTICLES), initial.points, planner, rng.child("methods"))
    first = FirstGuess(functions, initial.points, rng.child("guess"))
    guess = first.guess()
    scene = Scene(guess.mesh, guess.times, guess.prices, guess.crowd.mass, guess.crowd.control)
    proof = Proof(functions, scene, rng.child("proof"))
    functions.observed = proof.observable_names()
    knots = proof.knots()
    functions.forms = proof.forms(_probing_times(problem, knots))
    if functions.markets:
        functions.stocks = proof.stocks()
    if planner:
        proof.check_externalities()
    if np.any(guess.mesh.constraints):
        # Under a constraint, the nominal control may be as bad as consuming nothing.
        guess = guess._replace(crowd=guess.crowd._replace(control=steering(functions, scene, 0.0)))
    return Limit(functions, initial, planner, knots, _gathers(functions, scene)), first, guess


def _probing_times(problem: ControlProblem, knots: list[float]) -> list[float]:
    middles = np.convolve(knots, [0.5, 0.5], "valid") if len(knots) > 2 else np.zeros(0)
    # An odd stride reaches both kinds of piece in a pattern that alternates.
    return [
        *problem.probing_times(EVEN_TIMES),
        *middles[:: len(middles) // MOST_PIECES | 1].tolist(),
    ]


def _check_methods(problem: ControlProblem, points: Array, planner: bool, rng: Rng) -> None:
    """Those that the grid does not call must not change the model."""
    x = torch.from_numpy(np.resize(points, (1, PARTICLES, problem.d)))
    call, common = Caller(problem, rng).call, problem.common_volatility
    loadings = (call("common_volatility", common, t, x) for t in problem.probing_times())
    if problem.controls_common_noise or any(
        loading is not None and torch.as_tensor(loading).any() for loading in loadings
    ):
        cure = f": use scheme={SEMI_LAGRANGIAN if problem.roams_freely else GALERKIN}"
        cure *= not problem.price_coordinates
        raise blame.fault(
            problem, "common_volatility", f"makes the law random, which a grid cannot follow{cure}"
        )
    if problem.has_own_step and not problem.roams_freely:
        raise blame.fault(
            problem, "step", "is not used on a grid: put the motion into drift and volatility"
        )
    with problem.situated():
        check_model(problem, rng.child("model"), planner=planner)
    check_own_step(problem, rng)


def _gathers(functions: Functions, scene: Scene) -> bool:
    """Whether the control steers a coordinate that has no noise."""
    if not scene.mesh.moving:
        return False
    low, high = control_limits(functions)
    pushes = [
        functions.evaluate("drift", scene, (scene.control + s).clip(low, high))[0]
        for s in (-0.1, 0.1)
    ]
    noises = functions.evaluate("volatility", scene)[0]
    return any(
        (up != down).any() and not noise.any()
        for down, up, noise in zip(*pushes, noises, strict=False)
    )
