"""This module finds other starts for policy iteration when the cost has several basins.

A basin is the set of controls from which policy iteration reaches the same local minimum. Each pass
learns the value only near its training clouds, so the iteration converges in the nearest basin. To
look further, a tight cloud is pushed without noise, in many directions and by many amounts. A push
is the control that is optimal for a constant costate p, applied during the first part of the
horizon. Two cheap pushes lie in different basins if the cost has a ridge between them. A convex
problem has no ridge, and gets no other start.

A single particle is pushed in the same way, to see whether a part of the cloud might do better
elsewhere.

A cloud is a joint state of the N particles, and a pass fits the value at each time step, backward
in time. The costate is the gradient of the value in a particle's state, times N.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Hessian, Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.scales import CostLevels
from meanfield_cli.numerics.simulation.step import Dynamics, Transition, costs_to_go
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.policies import Policy
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.greedy import Greedy

# This many random pushes are tried for each dimension, counting at most three dimensions. The
# search may be rough, since policy iteration follows it.
PUSHES_PER_DIMENSION = 96
# A pushed cloud is simulated with this many time steps.
PUSH_STEPS = 12
# A push lasts for this share of the horizon. That leaves time to accumulate the running cost of the
# region that it reaches.
PUSH_DURATION = 1 / 3
# The spread of the pushed cloud is multiplied by this, so that the cloud fits into one basin.
SPREAD_FACTOR = 0.1
# At most this many basins are tried, since each costs two passes or more.
MOST_BASINS = 3
# This central share of a cloud's particles is its bulk. Policy iteration has already compared the
# basins within the bulk.
BULK_SHARE = 0.85


class _LinearValue(Snapshot):
    """This is the value p . mean(x), whose optimal control is the push with the costate p [d]."""

    cost = 1
    networks = ()

    def __init__(self, p: Tensor) -> None:
        self.p = p

    def value(self, x: Tensor) -> Tensor:
        return x.mean(1) @ self.p

    def gradient(self, x: Tensor) -> Tensor:
        return self.p.expand_as(x) / x.shape[1]

    def hessian(self, x: Tensor) -> Hessian:
        raise NotImplementedError


def basins(grid: TimeGrid, cost: float, rng: Rng) -> list[Policy]:
    """Return a policy that leads into each of the cheapest basins, with the cheapest first.

    The list is empty if only one basin is found. `cost` is the lowest cost so far, which sets the
    size of the pushes that are worth trying.
    """
    problem, rng = grid.problem, rng.child("valleys")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    x = problem.with_types_of(x.lerp(x.mean(1, keepdim=True), 1 - SPREAD_FACTOR), x)
    found = _cheapest_pushes(
        lambda p: _push_outcomes(grid.dynamics, x, p[:, None])[:2], cost, problem, rng
    )
    until, times = problem.t0 + PUSH_DURATION * problem.horizon, grid.times
    # `Greedy` reads the value at the end of each step. Its slope is scaled by the share of that
    # step during which the push lasts.
    shares = {b: min(max((until - a) / (b - a), 0), 1) for a, b in pairwise(times)}

    def pushing(p: Tensor) -> Policy:
        return Greedy(lambda t: _LinearValue(p * shares.get(t, t < until)))

    return [pushing(p) for p in found] if len(found) > 1 else []


def some_may_leave(grid: TimeGrid, policy: Policy, cost: float, rng: Rng) -> bool:
    """Return whether one particle can reach a basin to which `policy` takes few or no others.

    The first particle starts at the cloud's mean and is pushed, while the others follow `policy`.
    The answer is true if the pushes find several basins, and one of them ends outside the bulk of
    the cloud in some coordinate. `cost` is the cost of `policy`.
    """
    problem, rng = grid.problem, rng.child("leaving")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    population = policy.follow(grid.with_steps(PUSH_STEPS), x, rng)
    first = (torch.arange(problem.N, device=x.device) == 0)[:, None]
    x = problem.with_types_of(torch.where(first, x.mean(1, keepdim=True), x), x)
    unpushed = _push_outcomes(grid.dynamics, x, 0 * x, population)[0]

    def costs(p: Tensor) -> list[Tensor]:
        """Return both costs of each push, with the particle's effect multiplied by N."""
        state_cost, control_cost, _ = _push_outcomes(
            grid.dynamics, x, first * p[:, None], population
        )
        return [cost + problem.N * (state_cost - unpushed), problem.N * control_cost]

    found = _cheapest_pushes(costs, cost, problem, rng)
    if len(found) < 2:
        return False
    ends = _push_outcomes(grid.dynamics, x, first * torch.stack(found)[:, None], population)[2]
    # `rank` [pushes, d] is the share of the cloud that ends below the pushed particle.
    rank = problem.with_types_of((ends < ends[:, :1]).to(ends).mean(1), 0.5)
    return bool(((rank - 0.5).abs() > BULK_SHARE / 2).any())


def _cheapest_pushes(
    costs: Callable[[Tensor], list[Tensor]], cost: float, problem: ControlProblem, rng: Rng
) -> list[Tensor]:
    """Return the costate [d] of the cheapest push into each basin, with the cheapest first.

    `costs` maps costates [count, d] to their state costs and their control costs, each [count], as
    `_push_outcomes` defines them. `cost` is the lowest cost so far. After a push is chosen, only
    the pushes that a ridge of the state cost separates from it remain candidates.
    """
    levels, d = CostLevels.of(problem, rng), problem.d
    # `stake` is the most that a push could save.
    stake = max(levels.stake(cost), levels.idle - levels.least)
    # A push cannot pay if its control cost exceeds all that could be saved, which bounds its size.
    sizes = 2.0 ** rng.tensor(list(range(-20, 21)))
    state_cost, control_cost = costs(sizes[:, None] * rng.normal(1, d).sign())
    affordable = (control_cost <= stake + (state_cost[0] - cost).abs()) & (
        control_cost.diff(prepend=0 * control_cost[:1]) != 0
    )
    largest = 2 * (sizes * affordable).max()
    p = largest * rng.uniform(PUSHES_PER_DIMENSION * min(d, 3), d, low=-1)
    state_cost, control_cost = costs(p)
    totals = (state_cost + control_cost).nan_to_num(torch.inf)
    found: list[Tensor] = []
    while len(found) < MOST_BASINS and totals.min() < torch.inf:
        best = int(totals.argmin())
        found.append(p[best])
        # The state cost is probed at two points on the line from each push to the best one. There
        # is a ridge if it exceeds the cost at both ends by 0.1% of the size of the cost.
        between = torch.stack([costs(p.lerp(p[best], share))[0] for share in (1 / 3, 2 / 3)])
        ridge = (
            between.amax(0) - state_cost.maximum(state_cost[best])
            > 1e-3 * levels.stake(cost) + 1e-9
        )
        totals = torch.where(ridge, totals, torch.inf)
    return found


def _push_outcomes(
    dynamics: Dynamics, x: Tensor, p: Tensor, population: Tensor | None = None
) -> list[Tensor]:
    """Return the state cost, the control cost and the final cloud for each costate p[i].

    x is one cloud [1, N, d], and p broadcasts to [count, N, d]. The state cost is the discounted
    running and terminal cost along the path, without the cost of pushing. The control cost is the
    extra running cost of the push, times `PUSH_DURATION`. For a quadratic cost, that is what the
    same displacement would cost if it took the whole horizon. If `population` [steps + 1, 1, N, d]
    is given, all particles but the first follow those paths.
    """
    return in_chunks(
        partial(_simulate_pushes, dynamics, population), x.expand(len(p), -1, -1), p, cost=4
    )


def _simulate_pushes(
    dynamics: Dynamics, population: Tensor | None, x: Tensor, p: Tensor
) -> list[Tensor]:
    """Compute `_push_outcomes` for one chunk of clouds, by Euler's method without noise."""
    problem, control_cost = dynamics.problem, x.new_zeros(len(x))
    assert isinstance(problem, ControlProblem)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        """Take one step, and return it with the running cost of the unpushed control."""
        nonlocal control_cost
        a = problem.feedback(t, x, torch.zeros_like(x), None)
        idle = problem.running_cost(t, x, a).mean(1)
        if k < PUSH_DURATION * PUSH_STEPS:
            a = problem.feedback(t, x, p.expand_as(x), None)
            control_cost = control_cost + PUSH_DURATION * dt * (
                problem.running_cost(t, x, a).mean(1) - idle
            )
        x = x + dt * problem.drift(t, x, a)
        if population is not None:
            x[:, 1:] = population[k + 1, :, 1:]
        return Transition(x, dt * idle, math.exp(-problem.discount * dt))

    steps = list(dynamics.rollout(problem.probing_times(PUSH_STEPS + 1), x, step))
    return [costs_to_go(steps, problem.terminal)[0], control_cost, steps[-1].end]


def with_more_noise(problem: Problem, factor: float) -> Problem:
    """Return a copy of the problem with each particle's own volatility multiplied by `factor`.

    The volatility must not be controlled. The common noise stays as it is.
    """
    other = copy.copy(problem)
    vars(other)["forward_volatility"] = lambda t, x: factor * problem.forward_volatility(t, x)
    return other
