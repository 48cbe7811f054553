"""A lower and an upper bound on the value of stopping well, whatever the networks are.

With V the networks' value, e_j an unbiased estimate of the step from V_{j+1}, and D the discount,

    Y_k = V_0 + sum over j < k of D_j (e_j - V_j) + D_k (payoff_k - V_k)

is the discounted payoff at date k less a martingale. At the date that the networks choose, its
mean is the price of their rule. The mean of its maximum over the dates is the dual bound of Rogers,
and of Haugh and Kogan. For a nonlinear H both are those of its tangent at the networks.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.networks.obstacle import StoppingValue, with_obstacle
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.time_grid import CLOUD_DRAWS, TimeGrid
from meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian import cross

# Points for each step of a path of the bounds. Their noise raises the upper bound, as 1 / points.
FEWEST_INNER, MOST_INNER = 16, 1024
# Paths that measure that noise; the fewest for the bounds, whose gap comes from rare events; and
# as many as leave the networks' own error a small part of the noise.
PILOT_PATHS, FEWEST_PATHS, USUAL_PATHS = 100, 400, 1500
# Draws for each of `check.particles`, and for the price of one particle-step of `max_work`.
DRAWS_PER_PARTICLE, DRAWS_PER_STEP = 10_000, 30
# The share of the goal for a bound's standard error.
NOISE_SHARE = 0.16
# Many dates set the bounds apart. A standard error below this share of that would hardly show.
WIDTH_SHARE = 0.08


class Bounds(NamedTuple):
    """Both are less V_0. `work` is in particle-steps."""

    lower: Estimate
    upper: Estimate
    work: int


@torch.no_grad()
def _paths(grid: TimeGrid, timeline: Timeline, rng: Rng, paths: int, points: int) -> Tensor:
    """[paths, 2]: Y - V_0 where the networks stop, and where it is largest."""
    problem, steps = grid.problem, timeline.steps
    x = problem.sample_initial(rng, paths)
    total, weight = x.new_zeros(paths), x.new_ones(paths)
    lower, upper, stopped = total, total - torch.inf, total > 0

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        nonlocal lower, upper, stopped
        now = with_obstacle(problem, t, steps[k])
        if isinstance(now, StoppingValue):
            stops, value = now.decided(x)
            here = total + weight * (now.payoff(x) - value)
            lower, upper = torch.where(stopped, lower, here), upper.maximum(here)
            stopped = stopped | stops
        else:
            value = now.value(x)
        label, end, discount = cross(replace(grid.interval_in(steps, k), draws=points), x, rng)
        return Transition(end.detach(), label.detach() - value, discount.detach())

    for _, residual, discount in grid.dynamics.rollout(grid.times, x, step):
        total, weight = total + weight * residual, weight * discount
    return torch.stack([torch.where(stopped, lower, total), upper.maximum(total)], 1)


def bounds(
    grid: TimeGrid, timeline: Timeline, goal: float, bias: float, draws: float, rng: Rng
) -> Bounds:
    """Sampled until `goal`, an error in the value's units, is within reach, or `draws` are made.

    Inner noise may set them apart by the share `bias` of that goal.
    """
    problem, rng = grid.problem, rng.child("bounds", len(timeline.steps))
    dearness = timeline.steps[0].cost * (DRAWS_PER_STEP // 4 if grid.traits.steerable else 1)
    each = len(timeline.steps) * (problem.N * problem.d + CLOUD_DRAWS) * dearness

    def sampler(points: int) -> Callable[[int], Tensor]:
        size = clouds_per_chunk(problem.N * points, rng.device, timeline.steps[0].cost) * 2
        return in_batches(lambda paths: _paths(grid, timeline, rng, paths, points), size)

    affordable, noise, points = draws / each, NOISE_SHARE * goal, FEWEST_INNER
    variance, gap = _noise_and_gap(sampler(points))
    # More points are taken while they close the gap, or lessen the noise as well as paths would.
    while 4 * points <= min(affordable / FEWEST_PATHS, MOST_INNER) and not expired():
        wide, dear = gap > bias * goal, variance > USUAL_PATHS * noise**2
        if not (wide or dear):
            break
        quieter, narrower = _noise_and_gap(sampler(4 * points))
        if not ((wide and narrower < 0.6 * gap) or (dear and quieter < 0.4 * variance)):
            break
        points, variance, gap = 4 * points, quieter, narrower
    if problem.stops_any_time:
        noise = max(noise, WIDTH_SHARE * gap)
    most = max(int(affordable / points), PILOT_PATHS)
    rows = sample_until(
        sampler(points),
        int(min(max(FEWEST_PATHS, grid.traits.fewest_paths(goal)), most)),
        most,
        noise,
    )
    work = len(rows) * points * each // DRAWS_PER_STEP
    return Bounds(Estimate.of(rows[:, 0]), Estimate.of(rows[:, 1]), work)


def _noise_and_gap(draw: Callable[[int], Tensor]) -> tuple[float, float]:
    lower, upper = draw(PILOT_PATHS).T
    return float(lower.var()), float((upper - lower).mean())
