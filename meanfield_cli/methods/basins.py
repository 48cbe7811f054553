"""Other places for the pilots to start from, where a control problem's cost has several valleys.

A pilot sees only as far as its clouds, and settles in the nearest valley. So a tight cloud is
pushed, without noise, in many directions and by many amounts. Cheap pushes with a ridge of cost
between them lie in different valleys. A convex problem has no ridge, and gets no other start.
One particle is pushed likewise, to see whether a part of the cloud might do better elsewhere.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from meanfield_cli.approx.snapshot import Snapshot
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.engine.clouds import Guide, follow
from meanfield_cli.engine.context import Context
from meanfield_cli.model.base import Hessian
from meanfield_cli.model.control import ControlProblem

# Pushes for each dimension, and steps for each: rough, since a pilot follows.
PUSHES = 96
PUSH_STEPS = 12
# A push lasts for this share of the horizon, which leaves time to feel the place it reaches.
PUSHED = 1 / 3
# The pushed cloud has this share of its spread, so that it fits into one valley.
TIGHTNESS = 0.1
# Each valley costs two pilots or more.
MOST_VALLEYS = 3
# The middle share of a cloud. The pilots have already weighed the valleys within it.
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


def valleys(context: Context, cost: float) -> list[Guide]:
    """Guides into the cheapest valleys; none if there is only one. `cost` is the best so far."""
    problem, rng = context.problem, context.rng.child("valleys")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    x = problem.with_types_of(x.lerp(x.mean(1, keepdim=True), 1 - TIGHTNESS), x)
    found = _cheapest_pushes(lambda p: _pushes(problem, x, p[:, None])[:2], cost, problem.d, rng)
    until, times = problem.t0 + PUSHED * problem.horizon, context.times
    # A guide is asked at the end of each step, and pushes for its share of that step.
    shares = {b: min(max((until - a) / (b - a), 0), 1) for a, b in pairwise(times)}

    def guide(p: Tensor) -> Guide:
        return lambda t: _Slope(p * shares.get(t, t < until))

    return [guide(p) for p in found] if len(found) > 1 else []


def some_may_leave(context: Context, guide: Guide, cost: float) -> bool:
    """Whether one particle finds another valley, where `guide` takes few or none of the others."""
    problem, rng = context.problem, context.rng.child("leaving")
    assert isinstance(problem, ControlProblem)
    x = problem.sample_initial(rng, 1)
    crowd = follow(context.with_steps(PUSH_STEPS), guide, x, rng).to(x)
    first = (torch.arange(problem.N, device=x.device) == 0)[:, None]
    x = problem.with_types_of(torch.where(first, x.mean(1, keepdim=True), x), x)
    at_rest = _pushes(problem, x, 0 * x, crowd)[0]

    def costs(p: Tensor) -> list[Tensor]:
        place, effort, _ = _pushes(problem, x, first * p[:, None], crowd)
        return [cost + problem.N * (place - at_rest), problem.N * effort]

    found = _cheapest_pushes(costs, cost, problem.d, rng)
    if len(found) < 2:
        return False
    ends = _pushes(problem, x, first * torch.stack(found)[:, None], crowd)[2]
    below = problem.with_types_of((ends < ends[:, :1]).to(ends).mean(1), 0.5)
    return bool(((below - 0.5).abs() > BULK / 2).any())


def _cheapest_pushes(
    costs: Callable[[Tensor], list[Tensor]], cost: float, d: int, rng: Rng
) -> list[Tensor]:
    """One for each valley, the cheapest first. Pushes [count, d] cost a place and an effort."""
    # No push can pay that takes more effort than everything costs.
    sizes = 2.0 ** rng.tensor(list(range(-20, 21)))
    place, effort = costs(sizes[:, None] * rng.normal(1, d).sign())
    affordable = (effort <= abs(cost) + (place[0] - cost).abs()) & (
        effort.diff(prepend=0 * effort[:1]) != 0
    )
    reach = 2 * (sizes * affordable).max()
    p = reach * rng.uniform(PUSHES * min(d, 3), d, low=-1)
    place, effort = costs(p)
    totals = (place + effort).nan_to_num(torch.inf)
    found: list[Tensor] = []
    while len(found) < MOST_VALLEYS and totals.min() < torch.inf:
        best = int(totals.argmin())
        found.append(p[best])
        between = torch.stack([costs(p.lerp(p[best], share))[0] for share in (1 / 3, 2 / 3)])
        ridge = between.amax(0) - place.maximum(place[best]) > 1e-3 * abs(cost) + 1e-9
        totals = torch.where(ridge, totals, torch.inf)
    return found


def _pushes(
    problem: ControlProblem, x: Tensor, p: Tensor, crowd: Tensor | None = None
) -> list[Tensor]:
    """For each push of the cloud `x`: the cost of the places that it passes, that of the push if
    it took its time, and its end. All particles but the first follow the `crowd`, if there is one.
    """
    return in_chunks(partial(_pushed, problem, crowd), x.expand(len(p), -1, -1), p, cost=4)


def _pushed(problem: ControlProblem, crowd: Tensor | None, x: Tensor, p: Tensor) -> list[Tensor]:
    dt = problem.horizon / PUSH_STEPS
    place = effort = x.new_zeros(len(x))
    for k in range(PUSH_STEPS):
        t = problem.t0 + k * dt
        a = rest = problem.feedback(t, x, torch.zeros_like(x), None)
        idle = problem.running_cost(t, x, rest).mean(1)
        if k < PUSHED * PUSH_STEPS:
            a = problem.feedback(t, x, p.expand_as(x), None)
            effort = effort + PUSHED * dt * (problem.running_cost(t, x, a).mean(1) - idle)
        place = place + dt * idle * math.exp(-problem.discount * k * dt)
        x = x + dt * problem.drift(t, x, a)
        if crowd is not None:
            x[:, 1:] = crowd[k + 1, :, 1:]
    place = place + math.exp(-problem.discount * problem.horizon) * problem.terminal(x)
    return [place, effort, x]
