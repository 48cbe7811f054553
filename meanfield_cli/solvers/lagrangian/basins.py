"""Other starts for policy iteration, where a control problem's cost has several basins.

A pass sees only as far as its clouds, and settles in the nearest basin. So a tight cloud is
pushed, without noise, in many directions and by many amounts. Cheap pushes with a ridge of cost
between them lie in different basins. A convex problem has no ridge, and gets no other start.
One particle is pushed likewise, to see whether a part of the cloud might do better elsewhere.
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

# Pushes for each dimension, and steps for each: rough, since policy iteration follows.
PUSHES = 96
PUSH_STEPS = 12
# A push lasts for this share of the horizon, which leaves time to feel the place it reaches.
PUSHED = 1 / 3
# The pushed cloud has this share of its spread, so that it fits into one basin.
TIGHTNESS = 0.1
# Each basin costs two passes or more.
MOST_BASINS = 3
# The middle share of a cloud. Policy iteration has already weighed the basins within it.
BULK = 0.85


class _Slope(Snapshot):
    """The value p . mean(x), whose control is a steady push."""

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
    """Policies into the cheapest basins, if there are several. `cost` is the best so far."""
    problem, rng = grid.problem, rng.child("valleys")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    x = problem.with_types_of(x.lerp(x.mean(1, keepdim=True), 1 - TIGHTNESS), x)
    found = _cheapest_pushes(
        lambda p: _pushes(grid.dynamics, x, p[:, None])[:2], cost, problem, rng
    )
    until, times = problem.t0 + PUSHED * problem.horizon, grid.times
    # A value is read at the end of each step, and pushes for its share of that step.
    shares = {b: min(max((until - a) / (b - a), 0), 1) for a, b in pairwise(times)}

    def pushing(p: Tensor) -> Policy:
        return Greedy(lambda t: _Slope(p * shares.get(t, t < until)))

    return [pushing(p) for p in found] if len(found) > 1 else []


def some_may_leave(grid: TimeGrid, policy: Policy, cost: float, rng: Rng) -> bool:
    """Whether one particle finds another basin, where `policy` takes few or none of the others."""
    problem, rng = grid.problem, rng.child("leaving")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    crowd = policy.follow(grid.with_steps(PUSH_STEPS), x, rng)
    first = (torch.arange(problem.N, device=x.device) == 0)[:, None]
    x = problem.with_types_of(torch.where(first, x.mean(1, keepdim=True), x), x)
    at_rest = _pushes(grid.dynamics, x, 0 * x, crowd)[0]

    def costs(p: Tensor) -> list[Tensor]:
        place, effort, _ = _pushes(grid.dynamics, x, first * p[:, None], crowd)
        return [cost + problem.N * (place - at_rest), problem.N * effort]

    found = _cheapest_pushes(costs, cost, problem, rng)
    if len(found) < 2:
        return False
    ends = _pushes(grid.dynamics, x, first * torch.stack(found)[:, None], crowd)[2]
    below = problem.with_types_of((ends < ends[:, :1]).to(ends).mean(1), 0.5)
    return bool(((below - 0.5).abs() > BULK / 2).any())


def _cheapest_pushes(
    costs: Callable[[Tensor], list[Tensor]], cost: float, problem: ControlProblem, rng: Rng
) -> list[Tensor]:
    """One for each basin, the cheapest first. Pushes [count, d] cost a place and an effort."""
    levels, d = CostLevels.of(problem, rng), problem.d
    stake = max(levels.stake(cost), levels.idle - levels.least)
    # No push can pay that takes more effort than everything costs.
    sizes = 2.0 ** rng.tensor(list(range(-20, 21)))
    place, effort = costs(sizes[:, None] * rng.normal(1, d).sign())
    affordable = (effort <= stake + (place[0] - cost).abs()) & (
        effort.diff(prepend=0 * effort[:1]) != 0
    )
    reach = 2 * (sizes * affordable).max()
    p = reach * rng.uniform(PUSHES * min(d, 3), d, low=-1)
    place, effort = costs(p)
    totals = (place + effort).nan_to_num(torch.inf)
    found: list[Tensor] = []
    while len(found) < MOST_BASINS and totals.min() < torch.inf:
        best = int(totals.argmin())
        found.append(p[best])
        between = torch.stack([costs(p.lerp(p[best], share))[0] for share in (1 / 3, 2 / 3)])
        ridge = between.amax(0) - place.maximum(place[best]) > 1e-3 * levels.stake(cost) + 1e-9
        totals = torch.where(ridge, totals, torch.inf)
    return found


def _pushes(dynamics: Dynamics, x: Tensor, p: Tensor, crowd: Tensor | None = None) -> list[Tensor]:
    """For each push of the cloud `x`: the cost of the places that it passes, that of the push if
    it took its time, and its end. All particles but the first follow the `crowd`, if there is one.
    """
    return in_chunks(partial(_pushed, dynamics, crowd), x.expand(len(p), -1, -1), p, cost=4)


def _pushed(dynamics: Dynamics, crowd: Tensor | None, x: Tensor, p: Tensor) -> list[Tensor]:
    problem, effort = dynamics.problem, x.new_zeros(len(x))
    assert isinstance(problem, ControlProblem)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        nonlocal effort
        a = problem.feedback(t, x, torch.zeros_like(x), None)
        idle = problem.running_cost(t, x, a).mean(1)
        if k < PUSHED * PUSH_STEPS:
            a = problem.feedback(t, x, p.expand_as(x), None)
            effort = effort + PUSHED * dt * (problem.running_cost(t, x, a).mean(1) - idle)
        x = x + dt * problem.drift(t, x, a)
        if crowd is not None:
            x[:, 1:] = crowd[k + 1, :, 1:]
        return Transition(x, dt * idle, math.exp(-problem.discount * dt))

    steps = list(dynamics.rollout(problem.probing_times(PUSH_STEPS + 1), x, step))
    return [costs_to_go(steps, problem.terminal)[0], effort, steps[-1].end]


def with_more_noise(problem: Problem, factor: float) -> Problem:
    """For a volatility that is not controlled. The common noise stays as it is."""
    other = copy.copy(problem)
    vars(other)["forward_volatility"] = lambda t, x: factor * problem.forward_volatility(t, x)
    return other
