"""The cost of a feedback control, by simulation: an upper bound on the value."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.approx.timeline import Action
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.step import Dynamics, Increment
from meanfield_cli.model.base import covariance, scaled_noise
from meanfield_cli.model.control import ControlProblem

MIN_STEPS = 40
LAW_STEPS = 120


Policy = Callable[[float, Tensor], Action]


def refined(times: Sequence[float]) -> list[float]:
    pieces = math.ceil(MIN_STEPS / (len(times) - 1))
    inner = [t for a, b in pairwise(times) for t in np.linspace(a, b, pieces + 1)[:-1].tolist()]
    return [*inner, times[-1]]


def controlled_step(
    problem: ControlProblem, action: Action, t: float, x: Tensor, dt: float, increment: Increment
) -> tuple[Tensor, Tensor]:
    """One Euler step, and its discounted cost less terms whose mean is exactly zero."""
    a = action.control
    sigma, common = problem.volatility(t, x, a), problem.common_volatility(t, x)
    noise = own = scaled_noise(sigma, increment.own)
    if common is not None:
        noise = own + scaled_noise(common, increment.common)
    cost = dt * problem.running_cost(t, x, a).mean(1)
    if action.gradient is not None:
        cost = cost - (action.gradient * noise).sum((1, 2))
    if action.diagonal is not None:
        surprise = own[..., None] * own[..., None, :] - dt * covariance(sigma, x)
        cost = cost - (action.diagonal * surprise).sum((1, 2, 3)) / 2
    moved = x + (dt * problem.drift(t, x, a) + noise)
    return moved, math.exp(-problem.discount * (t - problem.t0)) * cost


def simulated_costs(
    dynamics: Dynamics, policy: Policy, times: Sequence[float], x: Tensor, rng: Rng
) -> Tensor:
    """One cost a cloud: Euler on the grid and on the halved grid, extrapolated to step zero."""
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)
    fine = coarse = x
    total = x.new_zeros(len(x))
    for t, later in pairwise(times):
        dt = later - t
        halves = [dynamics.draw(rng, x, dt / 2) for _ in range(2)]
        for start, half in zip((t, t + dt / 2), halves, strict=True):
            fine, cost = controlled_step(problem, policy(start, fine), start, fine, dt / 2, half)
            total = total + 2 * cost
        whole = halves[0] + halves[1]
        coarse, cost = controlled_step(problem, policy(t, coarse), t, coarse, dt, whole)
        total = total - cost
    final = 2 * problem.terminal(fine) - problem.terminal(coarse)
    return total + math.exp(-problem.discount * problem.horizon) * final


@torch.no_grad()
def controlled_paths(
    dynamics: Dynamics, policy: Policy, times: Sequence[float], x: Tensor, rng: Rng
) -> Tensor:
    """[time, batch, N, d]: the controlled clouds at each of `times`, by finer Euler steps."""
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)
    paths, pieces = [x], max(math.ceil(LAW_STEPS / (len(times) - 1)), 2)
    for t, later in pairwise(times):
        dt = (later - t) / pieces
        for start in (t + n * dt for n in range(pieces)):
            increment = dynamics.draw(rng, x, dt)
            x, _ = controlled_step(problem, policy(start, x), start, x, dt, increment)
        paths.append(x)
    return torch.stack(paths)
