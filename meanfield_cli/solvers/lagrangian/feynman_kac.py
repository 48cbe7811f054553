"""This module writes a PDE's value as a mean over paths, by the Feynman-Kac formula.

The PDE is v_t + b . Dv + tr(sigma sigma' D2v) / 2 + H = 0. Its nonlinearity H, a function of the
value y and the gradient z, is replaced by its tangent at the networks, source + H_y y + H_z . z.
Then

    v = E[ integral of D_t source dt + D_tau payoff(X_tau) ],    D_t = exp(integral of H_y),

where X has the drift b + H_z, and tau is the time at which the networks stop, or T. This expression
is stationary in the networks, so they may be held fixed while the problem changes a little.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.simulation.step import Transition, costs_to_go
from meanfield_cli.solvers.backward.networks.obstacle import StoppingValue
from meanfield_cli.solvers.backward.networks.snapshot import Terminal
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.steering import linearise, steered_step
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.scheme.implicit import phi1


class StoppingRule(NamedTuple):
    """This records which paths stop, so that perturbed problems can share the same decisions.

    `stops` maps the index of a step to a mask [paths]. `linearised_costs` follows the entries that
    exist and adds those that are missing. It decides them with the payoff of the `solved` problem,
    and not that of the perturbed one: the networks meet the payoff at a small angle, so a slightly
    changed payoff would move the exercise boundary far.
    """

    solved: Problem
    stops: dict[int, Tensor]


@torch.no_grad()
def linearised_costs(
    grid: TimeGrid, model: Timeline, stride: int, rule: StoppingRule, rng: Rng, paths: int
) -> Tensor:
    """Return the discounted sources and payoff of each of `paths` new paths, as [paths].

    The paths take Euler steps between every `stride`-th time of the grid. Each step sums the
    Brownian increments of the grid's steps that it spans, so equal random streams give the same
    noise for every stride. Missing decisions to stop are added to `rule`.
    """
    problem, dynamics, traits = grid.problem, grid.dynamics, grid.traits
    x = problem.sample_initial(rng, paths)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        """Take one step. A path that stops gets its payoff, and a discount factor of zero."""
        inner = pairwise(grid.times[stride * k : stride * (k + 1) + 1])
        first, *rest = (dynamics.draw(rng, x, later - s) for s, later in inner)
        values = Terminal(problem) if traits.linear else model.along_paths(t)
        linear = linearise(problem, values, t, x, traits.steerable)
        end = steered_step(dynamics, linear, t, x, dt, sum(rest, first))
        cost, discount = dt * linear.source * phi1(dt * linear.rate), (dt * linear.rate).exp()
        if not problem.may_stop(t):
            return Transition(end, cost, discount)
        if k not in rule.stops:
            rule.stops[k] = StoppingValue(rule.solved, t, model.steps[stride * k]).stops(x)
        stops = rule.stops[k]
        return Transition(end, problem.stopping_payoff(t, x).where(stops, cost), discount * ~stops)

    return costs_to_go(dynamics.rollout(grid.times[::stride], x, step), problem.terminal)[0]
