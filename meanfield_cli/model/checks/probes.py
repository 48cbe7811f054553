"""This module gives a problem's functions in one form, and states at which to try them.

The checks use these, and so do the searches for discontinuities in the state and in time.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem, is_matrix, noise_factors
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Forward, Line, Price, Regime
from meanfield_cli.model.events import (
    IMPULSES,
    JUMPS,
    event_methods,
    impulse_table,
    jump_table,
    usual_size,
)
from meanfield_cli.model.states import admissible, first_price
from meanfield_cli.model.timing import Profile

# A batch of sample clouds holds about this many particles in all.
PATH_PARTICLES = 2000

# A trajectory is a list of pairs of a time and the clouds [batch, N, d] at that time.
Trajectory = list[tuple[float, Tensor]]


class DiagonalHessian:
    """A `Hessian` that is zero outside its blocks `diagonal` [batch, N, d, d], for tests."""

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def times(self, vector: Tensor) -> Tensor:
        return (self.diagonal * vector[..., None, :]).sum(-1)


class Probe(NamedTuple):
    """The model's method `name` at one time, as a `function` of named tensors.

    `inputs` holds the tensors at which to try it, such as the clouds "x" and the controls "a".
    """

    name: str
    function: Callable[..., Any]
    inputs: dict[str, Tensor]

    def total(self, weights: Tensor, **changed: Tensor) -> Tensor:
        """Evaluate the function with some inputs `changed`, and reduce it to the shape [batch].

        A cost is averaged over the particles, since only its mean enters the value. A result that
        is already [batch] stays as it is. Any other is averaged with the `weights` [batch, N, d],
        so that errors in different entries do not cancel.
        """
        result = self.function(**self.inputs | changed)
        result = torch.as_tensor(result, device=weights.device, dtype=weights.dtype)
        if self.name.endswith("cost"):
            return result.mean(1)
        if self.name in ("generator", "terminal", "stopping_payoff"):
            return result
        if is_matrix(result):
            result = (result * (1 + torch.arange(result.shape[3]).to(weights))).sum(3)
        if self.name in ("switching_rates", JUMPS):
            result = (result * (1 + torch.arange(result.shape[2]).to(weights))).sum(2, keepdim=True)
        return (result * weights).mean((1, 2))


def switched_regimes(problem: ControlProblem) -> dict[str, Regime]:
    """Return the regimes whose rates come from `switching_rates`."""
    named = problem.named_coordinates.items()
    return {name: kind for name, kind in named if isinstance(kind, Regime) and kind.rates is None}


def function_names(problem: ControlProblem) -> list[str]:
    """Return the names of the methods that this control problem's coordinates and horizon need."""
    kinds = problem.named_coordinates.values()
    moves = any(isinstance(kind, Line | Circle) for kind in kinds)
    walls = [kind.wall(side) for kind in kinds if isinstance(kind, Line) for side in (0, 1)]
    needed = {
        "common_volatility": moves
        and type(problem).common_volatility is not Problem.common_volatility,
        "drift": moves or any(isinstance(kind, Forward) for kind in kinds),
        "volatility": moves,
        "running_cost": True,
        "terminal" if problem.has_shared_terminal else "terminal_cost": math.inf > problem.T,
        "switching_rates": switched_regimes(problem),
        **dict.fromkeys(event_methods(problem), True),
        "exit_cost": "absorb" in walls,
        "excess_demand": problem.market_names,
        "observables": problem.has_observables,
    }
    return [name for name, is_needed in needed.items() if is_needed]


def control_function(problem: ControlProblem, name: str) -> Callable[[Any, Tensor, Tensor], Tensor]:
    """Return the method `name` as a map from (t, x, a) to one tensor, whatever its own arguments.

    A number becomes a tensor, and None becomes zero. The entries of a dict are joined as
    [batch, N, entries].
    """
    method = getattr(problem, "common_volatility_under" if name == "common_volatility" else name)

    def function(t: Any, x: Tensor, a: Tensor) -> Tensor:
        if name in (JUMPS, IMPULSES):
            table = (
                jump_table(problem, t, x, a)
                if name == JUMPS
                else impulse_table(problem, t, x, usual_size(problem, x))
            )
            return torch.cat([table.rate, table.cost, table.to.flatten(2)], 2)
        if name.startswith("terminal"):
            result = method(x)
        else:
            result = method(t, x) if name == "exit_cost" else method(t, x, a)
        if not isinstance(result, dict):
            return torch.as_tensor(
                0.0 if result is None else result, dtype=x.dtype, device=x.device
            )
        parts = [each.to(x) for each in result.values()]
        if name != "switching_rates":
            parts = [each.reshape(len(x), -1, 1) for each in parts]
        return torch.cat([x[..., :0], *(each + 0 * x[..., :1] for each in parts)], 2)

    return function


def time_profile(problem: ControlProblem, name: str, x: Tensor, a: Tensor) -> Profile:
    """Return a map from t to the flattened outputs of the method `name` at fixed x and a."""
    function = control_function(problem, name)
    return lambda t: function(t, x, a).detach().flatten().double().cpu().numpy()


def probes(problem: Problem, t: float, x: Tensor, rng: Rng, vary: float = 1.0) -> Iterator[Probe]:
    """Yield a `Probe` at time t and the clouds x for each function that the value depends on.

    A control problem is probed at the controls of `some_control`, so `vary=0` gives the nominal
    ones. A PDE's generator is probed at a random gradient and Hessian.
    """
    state = {"x": x}
    controls_it = isinstance(problem, ControlProblem) and problem.controls_common_noise
    if not controls_it and problem.forward_common_volatility(t, x) is not None:
        yield Probe("common_volatility", lambda x: problem.forward_common_volatility(t, x), state)
    if isinstance(problem, ControlProblem):
        a = some_control(problem, t, x, rng, vary)
        for name in function_names(problem):
            function = partial(control_function(problem, name), t)
            if name in ("terminal", "terminal_cost", "exit_cost"):
                yield Probe(name, partial(function, a=a), state)
            elif name not in (
                "excess_demand",
                "observables",
                IMPULSES,
                *["common_volatility"] * (not controls_it),
            ):
                yield Probe(name, function, {"x": x, "a": a})
        return
    yield Probe("drift", lambda x: problem.forward_drift(t, x), state)
    yield Probe("volatility", lambda x: problem.forward_volatility(t, x), state)
    if problem.has_stopping:
        yield Probe("stopping_payoff", lambda x: problem.stopping_payoff(t, x), state)
    yield Probe("terminal", lambda x: problem.terminal(x), state)

    def generator(x: Tensor, y: Tensor, z: Tensor, hessian: Tensor | None = None) -> Tensor:
        blocks = None if hessian is None else DiagonalHessian(hessian)
        return problem.nonlinearity(t, x, y, z, blocks)

    N = x.shape[1]
    inputs = {"x": x, "y": problem.terminal(x).detach(), "z": 0.1 * rng.normal(*x.shape) / N}
    if problem.fully_nonlinear:
        inputs["hessian"] = torch.diag_embed(1 + rng.uniform(*x.shape)) / N
    yield Probe("generator", generator, inputs)


def some_control(problem: ControlProblem, t: float, x: Tensor, rng: Rng, vary: float) -> Tensor:
    """Return controls that lie up to the share `vary` of the way from the nominal to random ones.

    The random controls respect the bounds, and so the result does too.
    """
    a, bounds = problem.nominal_control(t, x).detach(), problem.bounds_like(x)
    other = a + rng.normal(*a.shape) * 10 ** rng.uniform(len(a), 1, 1, low=-1, high=0.5)
    other = other if bounds is None else other.clamp(*bounds)
    return a.lerp(other, vary * rng.uniform(*a.shape, low=0.5))


def allowed_states(problem: ControlProblem, x: Tensor, prices: Tensor | None = None) -> Tensor:
    """Return the nearest `admissible` clouds to x, with one valid value for each price.

    That value is the first particle's in the clouds `prices`, or in x if those are not given. If it
    lies outside the price's range, the middle of the range is used.
    """
    x = admissible(problem, x)
    for i, kind in enumerate(problem.named_coordinates.values()):
        if isinstance(kind, Price):
            x[..., i] = first_price(kind, float((x if prices is None else prices)[0, 0, i]))
    return x


def forward_step(problem: Problem, t: float, x: Tensor, dt: float, rng: Rng) -> Tensor:
    """Return the clouds x after one step of the forward process.

    This serves only to find states at which to try the functions. So a wall simply stops a
    particle, and each particle takes a random value of each regime.
    """
    is_confined = isinstance(problem, ControlProblem) and problem.has_coordinates
    moved = x
    if not isinstance(problem, ControlProblem) or "volatility" in function_names(problem):
        loadings = (problem.forward_common_volatility(s, x) for s in (t, *problem.probing_times()))
        factors = noise_factors(next((each for each in loadings if each is not None), None), x)
        own = math.sqrt(dt) * rng.normal(*x.shape)
        common = math.sqrt(dt) * rng.normal(len(x), 1, factors or problem.d)
        if problem.has_own_step:
            moved = problem.step(t, x, dt, own, common)
        else:
            moved = x + (
                problem.forward_drift(t, x) * dt + Problem.noise(problem, t, x, own, common)
            )
    if not is_confined or moved.shape != x.shape:
        return moved
    assert isinstance(problem, ControlProblem)
    moved = moved.clone()
    for i, kind in enumerate(problem.named_coordinates.values()):
        if isinstance(kind, Regime):
            moved[..., i] = x.new_tensor(kind.values)[rng.integers(len(kind.values), *x.shape[:2])]
    return allowed_states(problem, moved, prices=x)


def forward_path(problem: Problem, rng: Rng) -> Trajectory:
    """Simulate a few clouds of the forward process across the horizon, in coarse steps.

    Return pairs of a time and the clouds. Each time is moved a little earlier at random, so that
    functions are not tried only at round times. The path ends early if the steps blow up.
    """
    x, path = some_clouds(problem, rng), list[tuple[float, Tensor]]()
    if isinstance(problem, ControlProblem):
        x = allowed_states(problem, x)
    for t, later in pairwise(problem.probing_times()):
        before, x = x, forward_step(problem, t, x, later - t, rng).detach()
        if not x.isfinite().all() or (path and x.abs().max() > 1e3 * (1 + before.abs().max())):
            break
        path.append((later - (later - t) * rng.uniform(1, high=0.5).item(), x))
    return path


def some_clouds(problem: Problem, rng: Rng) -> Tensor:
    """Return initial clouds with about `PATH_PARTICLES` particles in all, but 3 to 200 clouds."""
    return problem.sample_initial(rng, min(max(PATH_PARTICLES // problem.N, 3), 200))
