"""This module bounds the value of an optimal stopping problem from below and from above.

Let V_j be the networks' value at step j, e_j an unbiased estimate of the one-step expectation of
V_{j+1}, and D_j the discount factor. Then

    Y_k = V_0 + sum over j < k of D_j (e_j - V_j) + D_k (payoff_k - V_k)

is the discounted payoff at date k less a martingale. Its mean at the date that the networks choose
is the price of their stopping rule, which is a lower bound. The mean of its maximum over the dates
is the dual upper bound of Rogers (2002) and of Haugh and Kogan (2004). Both hold whatever the
networks are. If the PDE's nonlinearity H, its term in the value and the gradient, is not affine,
they bound the problem in which H is replaced by its tangent at the networks.

Each e_j is a mean over some inner points, which are samples of the next state from the path's
present one. A draw is one coordinate of one particle at one such point, and is the unit of the
sampling budget.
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
from meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian import step_label

# Each step of a path has between these numbers of inner points. Their noise raises the upper bound
# in proportion to 1 / points.
FEWEST_INNER, MOST_INNER = 16, 1024
# This many paths measure the variance and the gap that a number of inner points gives.
PILOT_PATHS = 100
# The bounds use at least this many paths if the budget allows, since their gap comes from rare
# events.
FEWEST_PATHS = 400
# More inner points are tried if the goal would take more paths than this. With this many, the
# networks' own error is a small part of the noise.
USUAL_PATHS = 1500
# The budget has this many draws for each of `check.particles`.
DRAWS_PER_PARTICLE = 10_000
# This many draws cost as much as one particle-step, the unit of `max_work`.
DRAWS_PER_STEP = 30
# Sampling aims at a standard error of this share of the goal.
NOISE_SHARE = 0.16
# With exercise at any time, the many dates set the bounds apart. Sampling then stops at a standard
# error of this share of their gap, since a smaller one would hardly show.
WIDTH_SHARE = 0.08


class Bounds(NamedTuple):
    """This holds both bounds less the networks' value V_0, and their `work` in particle-steps."""

    lower: Estimate
    upper: Estimate
    work: int


@torch.no_grad()
def _bound_samples(grid: TimeGrid, timeline: Timeline, rng: Rng, paths: int, points: int) -> Tensor:
    """Return [paths, 2]: Y - V_0 at the date where the networks stop, and its maximum over dates.

    Each step's expectation is estimated from `points` inner points.
    """
    problem, steps = grid.problem, timeline.steps
    x = problem.sample_initial(rng, paths)
    # For each path, `total` is the sum in Y so far and `weight` is D. `lower` is Y - V_0 at the
    # date of stopping, or at the latest date until then, and `upper` is its running maximum.
    total, weight = x.new_zeros(paths), x.new_ones(paths)
    lower, upper, stopped = total, total - torch.inf, total > 0

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        """Update both bounds if step k allows exercise, and return e_k - V_k as its cost."""
        nonlocal lower, upper, stopped
        now = with_obstacle(problem, t, steps[k])
        if isinstance(now, StoppingValue):
            stops, value = now.decided(x)
            here = total + weight * (now.payoff(x) - value)
            lower, upper = torch.where(stopped, lower, here), upper.maximum(here)
            stopped = stopped | stops
        else:
            value = now.value(x)
        label, end, discount = step_label(replace(grid.interval_in(steps, k), draws=points), x, rng)
        return Transition(end.detach(), label.detach() - value, discount.detach())

    for _, residual, discount in grid.dynamics.rollout(grid.times, x, step):
        total, weight = total + weight * residual, weight * discount
    return torch.stack([torch.where(stopped, lower, total), upper.maximum(total)], 1)


def bounds(
    grid: TimeGrid, timeline: Timeline, goal: float, bias: float, draws: float, rng: Rng
) -> Bounds:
    """Estimate the lower and the upper bound that the networks in `timeline` give.

    `goal` is the acceptable error, in the value's units. Paths are sampled until the noise is small
    beside it, or until about `draws` draws are made. The number of inner points is chosen first,
    with the aim that their noise separates the bounds by at most the share `bias` of the goal.
    """
    problem, rng = grid.problem, rng.child("bounds", len(timeline.steps))
    # If H depends on derivatives of the value (`steerable`), every four points need a full step
    # with its own decision, so a draw costs a quarter of a particle-step.
    draw_cost = timeline.steps[0].cost * (DRAWS_PER_STEP // 4 if grid.traits.steerable else 1)
    draws_per_point = len(timeline.steps) * (problem.N * problem.d + CLOUD_DRAWS) * draw_cost

    def sampler(points: int) -> Callable[[int], Tensor]:
        size = clouds_per_chunk(problem.N * points, rng.device, timeline.steps[0].cost) * 2
        return in_batches(lambda paths: _bound_samples(grid, timeline, rng, paths, points), size)

    affordable, noise, points = draws / draws_per_point, NOISE_SHARE * goal, FEWEST_INNER
    variance, gap = _variance_and_gap(sampler(points))
    # The inner points are quadrupled while that narrows the gap, or reduces the variance nearly as
    # much as the same work on more paths would. At best both fall to a quarter. The gap must fall
    # below 0.6 of what it was, or the variance below 0.4.
    while 4 * points <= min(affordable / FEWEST_PATHS, MOST_INNER) and not expired():
        too_wide, too_noisy = gap > bias * goal, variance > USUAL_PATHS * noise**2
        if not (too_wide or too_noisy):
            break
        new_variance, new_gap = _variance_and_gap(sampler(4 * points))
        if not (
            (too_wide and new_gap < 0.6 * gap) or (too_noisy and new_variance < 0.4 * variance)
        ):
            break
        points, variance, gap = 4 * points, new_variance, new_gap
    if problem.stops_any_time:
        noise = max(noise, WIDTH_SHARE * gap)
    most = max(int(affordable / points), PILOT_PATHS)
    rows = sample_until(
        sampler(points),
        int(min(max(FEWEST_PATHS, grid.traits.fewest_paths(goal)), most)),
        most,
        noise,
    )
    work = len(rows) * points * draws_per_point // DRAWS_PER_STEP
    return Bounds(Estimate.of(rows[:, 0]), Estimate.of(rows[:, 1]), work)


def _variance_and_gap(draw: Callable[[int], Tensor]) -> tuple[float, float]:
    """Return the lower bound's variance for one path, and the mean gap between the bounds."""
    lower, upper = draw(PILOT_PATHS).T
    return float(lower.var()), float((upper - lower).mean())
