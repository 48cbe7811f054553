"""From a problem to its checked functions, its initial law and a first guess."""

import numpy as np
import torch

from meanfield_cli.checks.knots import jumps_in_time
from meanfield_cli.checks.own_step import check_own_step
from meanfield_cli.core.rng import Rng
from meanfield_cli.grid.functions import Functions, Scene
from meanfield_cli.grid.guess import PARTICLES, FirstGuess
from meanfield_cli.grid.hamiltonian import control_limits
from meanfield_cli.grid.limit import Guess, Limit
from meanfield_cli.grid.mesh import Array
from meanfield_cli.grid.proof import Proof
from meanfield_cli.grid.start import initial_points
from meanfield_cli.kinds import GALERKIN, STABLE
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.checker import check_model
from meanfield_cli.model.control import ControlProblem

# Times at which to look for a jump of the coefficients.
SCANNED = 64


@np.errstate(all="ignore")
def prepared(problem: ControlProblem, planner: bool, rng: Rng) -> tuple[Limit, FirstGuess, Guess]:
    """It refuses what a grid cannot do."""
    functions, points = Functions(problem), initial_points(problem, rng.child("start"))
    _check_methods(functions.sized(PARTICLES), points, planner, rng.child("methods"))
    first = FirstGuess(functions, points, rng.child("guess"))
    guess = first.guess()
    scene = Scene(guess.mesh, guess.times, guess.prices, guess.crowd.mass, guess.crowd.control)
    functions.forms = (proof := Proof(functions, scene, rng.child("proof"))).forms()
    if functions.markets:
        functions.stocks = proof.stocks()
    if planner:
        proof.check_externalities()
    if np.any(guess.mesh.constraints):
        guess = guess._replace(crowd=guess.crowd._replace(control=_at_rest(functions, scene)))
    return (
        Limit(functions, points, planner, _knots(functions, scene), _gathers(functions, scene)),
        first,
        guess,
    )


def _check_methods(problem: ControlProblem, points: Array, planner: bool, rng: Rng) -> None:
    """Those that the grid does not call must not change the model."""
    x = torch.from_numpy(np.resize(points, (1, PARTICLES, problem.d)))
    call, common = Caller(problem, rng).call, problem.common_volatility
    loadings = (call("common_volatility", common, t, x) for t in problem.probing_times())
    if problem.controls_common_noise or any(
        loading is not None and torch.as_tensor(loading).any() for loading in loadings
    ):
        cure = f": use scheme={STABLE if problem.roams_freely else GALERKIN}"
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


def _at_rest(functions: Functions, scene: Scene) -> Array:
    """The control that comes nearest to keeping each particle where it is. Under a constraint, the
    nominal one may be as bad as consuming nothing.
    """
    a, (low, high) = scene.control, control_limits(functions)
    drift, nudge = functions.evaluate("drift", scene, a)[0], np.where(a + 1e-4 < high, 1e-4, -1e-4)
    slopes = [
        (functions.evaluate("drift", scene, a + unit[:, None, None] * nudge)[0] - drift) / own
        for unit, own in zip(np.eye(len(a)), nudge, strict=True)
    ]
    inverse = np.linalg.pinv(np.nan_to_num(np.array(slopes)).transpose(2, 3, 1, 0))
    return (a - np.einsum("knij,jkn->ikn", inverse, np.nan_to_num(drift))).clip(low, high)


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


def _knots(functions: Functions, scene: Scene) -> list[float]:
    problem, timed = (
        functions.problem,
        [name for name, form in functions.forms.items() if form.timed],
    )
    # A control of zero would hide a jump in its price.
    scene = scene._replace(control=(scene.control + 0.1).clip(*control_limits(functions)))

    def values(t: float) -> torch.Tensor:
        rows = [functions.evaluate(name, scene._replace(times=np.array([t])))[0] for name in timed]
        return torch.from_numpy(np.concatenate(rows) * np.sqrt(scene.mass))

    jumps = [sum(sides) / 2 for sides in jumps_in_time(problem, values, SCANNED)] if timed else []
    return [
        problem.t0,
        *(t for t in jumps if 1e-6 < (t - problem.t0) / problem.horizon < 1 - 1e-6),
        problem.T,
    ]
