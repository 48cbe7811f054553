"""This module estimates the cost of a feedback control by simulation.

The control need not be optimal, so its cost is an upper bound on the problem's value.

A cloud is a joint state of the N particles, and its cost is the mean of theirs.
"""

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

# The coarser of the two simulations takes at least this many time steps.
MIN_STEPS = 40
# Sampling aims at this relative standard error. A first batch of this many particles is cheap.
COST_TOLERANCE, FIRST_PARTICLES = 7.5e-4, 10_000


# Such a function returns the control at a time t and clouds x, with any derivatives of the value.
ActionRule = Callable[[float, Tensor], Action]


def simulation_times(times: Sequence[float]) -> list[float]:
    """Return the `times` with each step divided equally, to give at least `MIN_STEPS` steps."""
    return divided(times, [math.ceil(MIN_STEPS / (len(times) - 1))] * (len(times) - 1))


def controlled_step(
    problem: ControlProblem, action: Action, t: float, x: Tensor, dt: float, increment: Increment
) -> Transition:
    """Take one Euler step of the clouds x under the `action`, and return it with its cost [batch].

    The cost is dt times the particles' mean running cost, less the control variate

        z . e + sum_i (e_i' A_i e_i - E[e_i' A_i e_i]) / 2.

    Here z and A_i are the action's gradient and Hessian blocks, e is the step's whole noise, and
    e_i is the i-th particle's own noise. Both terms have mean zero, and each is left out if the
    action lacks its derivative.
    """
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
    """Return a stepper that takes a `controlled_step` under that control, with new noise."""
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)
    return lambda k, t, dt, x: controlled_step(
        problem, control(t, x), t, x, dt, dynamics.draw(rng, x, dt)
    )


def simulated_costs(
    dynamics: Dynamics, control: ActionRule, times: Sequence[float], x: Tensor, rng: Rng
) -> Tensor:
    """Return [batch]: the discounted cost of the control along one path from each cloud of x.

    Euler's method runs on the `times` and on steps of half their length, with the same Brownian
    path. Richardson's extrapolation, 2 fine - coarse, then removes the error of first order.
    """
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)

    def step(k: int, t: float, dt: float, both: Tensor) -> Transition:
        """Advance `both` [2, batch, N, d]: the fine clouds by two half steps, the coarse by one."""
        (fine, coarse), later = both, t + dt / 2
        a, b = (dynamics.draw(rng, x, dt / 2) for _ in range(2))
        first = controlled_step(problem, control(t, fine), t, fine, dt / 2, a)
        second = controlled_step(problem, control(later, first.end), later, first.end, dt / 2, b)
        whole = controlled_step(problem, control(t, coarse), t, coarse, dt, a + b)
        halves = torch.as_tensor(first.cost + first.discount * second.cost, device=x.device)
        cost = richardson_limit(torch.as_tensor(whole.cost, device=x.device), halves, FIRST_ORDER)
        return Transition(torch.stack([second.end, whole.end]), cost, whole.discount)

    steps = dynamics.rollout(times, x.expand(2, -1, -1, -1), step)

    def terminal(both: Tensor) -> Tensor:
        return richardson_limit(problem.terminal(both[1]), problem.terminal(both[0]), FIRST_ORDER)

    return costs_to_go(steps, terminal)[0]


def policy_cost(
    grid: TimeGrid, timeline: Timeline, raw: Estimate, size: float, particles: int, rng: Rng
) -> Estimate:
    """Estimate the expected cost of the timeline's control, from the initial law.

    The networks' value U_0(X_0), whose mean `raw` is known, is a control variate for the noise of
    the start. Sampling ends at a standard error of `COST_TOLERANCE` * `size`, where `size` is the
    scale of the value, or when the budget of `particles` is spent.
    """
    problem, first, rng = grid.problem, timeline.steps[0], rng.child("policy")

    def draw(paths: int) -> Tensor:
        x = problem.sample_initial(rng, paths)
        costs = simulated_costs(
            grid.dynamics, timeline.action, simulation_times(grid.times), x, rng
        )
        return (costs - first.value(x))[:, None]

    most = affordable_clouds(particles // first.U.slowness, problem.N, first.cost)
    batched = in_batches(draw, clouds_per_chunk(problem.N, rng.device, first.cost))
    paths = first_batch(most, 1 / 5, least=8, cheap=FIRST_PARTICLES // (problem.N * first.cost))
    return raw + Estimate.of(sample_until(batched, paths, most, COST_TOLERANCE * size)[:, 0])
