"""A problem's functions as plain maps of tensors, and the places at which to try them."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.model.base import Problem, is_matrix
from meanfield_cli.model.control import ControlProblem

PATH_PARTICLES = 2000

# Clouds at several times.
Trajectory = list[tuple[float, Tensor]]


class DiagonalHessian:
    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def times(self, vector: Tensor) -> Tensor:
        return (self.diagonal * vector[..., None, :]).sum(-1)


class Probe(NamedTuple):
    """The method `name` at one time, as a function of the tensors `inputs`."""

    name: str
    function: Callable[..., Any]
    inputs: dict[str, Tensor]

    def total(self, weights: Tensor, **changed: Tensor) -> Tensor:
        """One number a cloud. Only the sum of a cost counts; other outputs get `weights`."""
        result = self.function(**self.inputs | changed)
        result = torch.as_tensor(result, device=weights.device, dtype=weights.dtype)
        if self.name.endswith("cost"):
            return result.mean(1)
        if self.name in ("generator", "terminal", "stopping_payoff"):
            return result
        if is_matrix(result):
            result = (result * (1 + torch.arange(result.shape[3]).to(weights))).sum(3)
        return (result * weights).mean((1, 2))


def probes(problem: Problem, t: float, x: Tensor, rng: Rng, vary: float = 1.0) -> Iterator[Probe]:
    """Controls are drawn around the nominal one, by `vary`."""
    state = {"x": x}
    if problem.forward_common_volatility(t, x) is not None:
        yield Probe("common_volatility", lambda x: problem.forward_common_volatility(t, x), state)
    if isinstance(problem, ControlProblem):
        both = {"x": x, "a": some_control(problem, t, x, rng, vary)}
        yield Probe("drift", lambda x, a: problem.drift(t, x, a), both)
        yield Probe("volatility", lambda x, a: problem.volatility(t, x, a), both)
        yield Probe("running_cost", lambda x, a: problem.running_cost(t, x, a), both)
        yield Probe("terminal_cost", lambda x: problem.terminal_cost(x), state)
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
    """With `vary`, it lies strictly within the bounds."""
    a, bounds = problem.nominal_control(t, x).detach(), problem.bounds_like(x)
    other = a + rng.normal(*a.shape) * 10 ** rng.uniform(len(a), 1, 1, low=-1, high=0.5)
    other = other if bounds is None else other.clamp(*bounds)
    return a.lerp(other, vary * rng.uniform(*a.shape, low=0.5))


def forward_path(problem: Problem, rng: Rng) -> Trajectory:
    """The forward process across the horizon, as far as Euler's steps keep it in bounds."""
    x, times = some_clouds(problem, rng), problem.probing_times()
    dynamics, path = Dynamics(problem, x, rng), list[tuple[float, Tensor]]()
    for (t, later), step in zip(
        pairwise(times), dynamics.rollout(times, x, dynamics.free(rng)), strict=True
    ):
        before, x = x, step.end.detach()
        if not x.isfinite().all() or (path and x.abs().max() > 1e3 * (1 + before.abs().max())):
            break
        path.append((later - (later - t) * rng.uniform(1, high=0.5).item(), x))
    return path


def some_clouds(problem: Problem, rng: Rng) -> Tensor:
    """Enough at t0 to try a problem's functions on."""
    return problem.sample_initial(rng, min(max(PATH_PARTICLES // problem.N, 3), 200))
