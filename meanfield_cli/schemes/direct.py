"""A step from many draws, for a value ahead that has kinks and an H that ignores the gradient.

Half a step of y' = H, the mean over a whole step of the forward process, and the other half. That
is of second order, and exact for a constant discount where the forward step is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.approx.obstacle import Obstacle
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.cubature import Rule, averaged, repeated, steepest
from meanfield_cli.model.base import Problem
from meanfield_cli.schemes.implicit import phi1, value_and_gradient
from meanfield_cli.schemes.interval import Crossing, Interval


def direct(interval: Interval, x: Tensor, rng: Rng) -> Crossing:
    problem, dynamics, ahead = interval.problem, interval.dynamics, interval.ahead
    t, dt = interval.t, interval.dt
    z = value_and_gradient(_smooth(interval), x)[1].nan_to_num(0.0, 0.0, 0.0)
    sigma, common = problem.forward_volatility(t, x), problem.common_volatility(t, x)
    direction = steepest(dynamics, z, sigma, common)
    rule = Rule.stratified(dynamics, x, dt, rng, direction, interval.draws)
    weights, ends = rule.points(dynamics, t, x)
    later, late_growth = _grown(problem, t + 3 * dt / 4, ends, ahead.value(ends), dt / 2)
    label, growth = _grown(problem, t + dt / 4, x, averaged(weights, later), dt / 2)
    total = repeated(growth, len(weights)) * late_growth
    return Crossing(label, *rule.pick(rng, ends.detach(), total))


def _smooth(interval: Interval) -> Callable[[Tensor], Tensor]:
    ahead = interval.ahead
    return (ahead.going_on if isinstance(ahead, Obstacle) else ahead).value


def _grown(problem: Problem, t: float, x: Tensor, y: Tensor, h: float) -> tuple[Tensor, Tensor]:
    """y after a time h of y' = H, by the exponential rule; and its derivative in y."""
    z = x.new_zeros(()).expand_as(x)
    with torch.enable_grad():
        level = tracked(y.detach())
        rate = derivative(problem.nonlinearity(t, x.detach(), level, z, None), level, graph=False)
    return y + h * phi1(h * rate) * problem.nonlinearity(t, x, y, z, None), (h * rate).exp()
