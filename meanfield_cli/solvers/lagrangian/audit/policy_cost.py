"""The cost of a feedback control, by simulation: an upper bound on the value."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.model.base import covariance, scaled_noise
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.richardson import FIRST_ORDER, richardson_limit
from meanfield_cli.numerics.sampling import Estimate, first_batch, in_batches, sample_until
from meanfield_cli.numerics.simulation.step import (
    Dynamics,
    Increment,
    Stepper,
    Transition,
    costs_to_go,
)
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.solved import Action

MIN_STEPS = 40
COST_TOLERANCE, FIRST_PARTICLES = 7.5e-4, 10_000


ActionRule = Callable[[float, Tensor], Action]


def simulation_times(times: Sequence[float]) -> list[float]:
    return divided(times, [math.ceil(MIN_STEPS / (len(times) - 1))] * (len(times) - 1))


def controlled_step(
    problem: ControlProblem, action: Action, t: float, x: Tensor, dt: float, increment: Increment
) -> Transition:
    """One Euler step, and its cost less terms whose mean is exactly zero."""
    now = Coefficients.of(problem, t, x, action.control)
    noise = own = scaled_noise(now.sigma, increment.own)
    if now.common is not None:
        noise = own + scaled_noise(now.common, increment.common)
    cost = dt * now.cost.mean(1)
    if action.gradient is not None:
        cost = cost - (action.gradient * noise).sum((1, 2))
    if action.diagonal is not None:
        surprise = own[..., None] * own[..., None, :] - dt * covariance(now.sigma, x)
        cost = cost - (action.diagonal * surprise).sum((1, 2, 3)) / 2
    moved = x + (dt * now.drift + noise)
    return Transition(moved, cost, math.exp(-problem.discount * dt))


def controlled(dynamics: Dynamics, control: ActionRule, rng: Rng) -> Stepper:
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)
    return lambda k, t, dt, x: controlled_step(
        problem, control(t, x), t, x, dt, dynamics.draw(rng, x, dt)
    )


def simulated_costs(
    dynamics: Dynamics, control: ActionRule, times: Sequence[float], x: Tensor, rng: Rng
) -> Tensor:
    """One cost a cloud: Euler on the grid and on the halved grid, extrapolated to step zero."""
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)

    def step(k: int, t: float, dt: float, both: Tensor) -> Transition:
        (fine, coarse), later = both, t + dt / 2
        a, b = (dynamics.draw(rng, x, dt / 2) for _ in range(2))
        first = controlled_step(problem, control(t, fine), t, fine, dt / 2, a)
        second = controlled_step(problem, control(later, first.end), later, first.end, dt / 2, b)
        whole = controlled_step(problem, control(t, coarse), t, coarse, dt, a + b)
        halves = torch.as_tensor(first.cost + first.discount * second.cost)
        cost = richardson_limit(torch.as_tensor(whole.cost), halves, FIRST_ORDER)
        return Transition(torch.stack([second.end, whole.end]), cost, whole.discount)

    steps = dynamics.rollout(times, x.expand(2, -1, -1, -1), step)

    def terminal(both: Tensor) -> Tensor:
        return richardson_limit(problem.terminal(both[1]), problem.terminal(both[0]), FIRST_ORDER)

    return costs_to_go(steps, terminal)[0]


def policy_cost(
    grid: TimeGrid, timeline: Timeline, raw: Estimate, size: float, particles: int, rng: Rng
) -> Estimate:
    """Of the learned feedback. U_0(X_0), whose mean is `raw`, cancels the noise of the start."""
    problem, first, rng = grid.problem, timeline.steps[0], rng.child("policy")

    def draw(paths: int) -> Tensor:
        x = problem.sample_initial(rng, paths)
        costs = simulated_costs(
            grid.dynamics, timeline.action, simulation_times(grid.times), x, rng
        )
        return (costs - first.value(x))[:, None]

    most = affordable_clouds(particles, problem.N, first.cost)
    batched = in_batches(draw, clouds_per_chunk(problem.N, rng.device, first.cost))
    paths = first_batch(most, 1 / 5, least=8, cheap=FIRST_PARTICLES // (problem.N * first.cost))
    return raw + Estimate.of(sample_until(batched, paths, most, COST_TOLERANCE * size)[:, 0])
