"""This module computes a step's label as a mean over many points, for optimal stopping.

There the next value has kinks, which quadrature cannot follow. The nonlinearity H must not depend
on the gradient. The label, a regression target for the value, is made of half a step of y' = H, the
mean over a whole step of the forward process, and the other half step of y' = H. That is of second
order. It is exact if the discount rate is constant and the forward step is exact.

Here y is the value, and H is the PDE's term beside the generator of the forward process, such as -r
y for the interest rate r. A cloud is a joint state of the N particles.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked, value_and_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem, covariance
from meanfield_cli.model.discontinuities import missing_change
from meanfield_cli.numerics.cubature import CubatureRule, averaged, repeated, steepest
from meanfield_cli.solvers.backward.interval import Crossing, Interval
from meanfield_cli.solvers.backward.networks.obstacle import StoppingValue
from meanfield_cli.solvers.lagrangian.scheme.implicit import phi1

# In the label's gradient, a jump of the payoff is spread over this share of the standard deviation
# of one step's noise.
JUMP_WIDTH = 0.3


def direct_label(interval: Interval, x: Tensor, rng: Rng) -> Crossing:
    """Return the label at the clouds x, a draw of the next clouds, and the discount factor.

    The `interval.draws` points are stratified along the gradient of the continuation value.
    """
    problem, dynamics, ahead = interval.problem, interval.dynamics, interval.ahead
    t, dt = interval.t, interval.dt
    z = value_and_gradient(_continuation_value(interval), x)[1].nan_to_num(0.0, 0.0, 0.0)
    sigma, common = problem.forward_volatility(t, x), problem.common_volatility(t, x)
    direction = steepest(dynamics, z, sigma, common)
    rule = CubatureRule.stratified(dynamics, x, dt, rng, direction, interval.draws)
    weights, ends = rule.points(dynamics, t, x)
    values = ahead.value(ends)
    if interval.payoff_jumps and x.requires_grad:
        noise = covariance(sigma, x).diagonal(dim1=-2, dim2=-1) + torch.zeros_like(x)
        widths = JUMP_WIDTH * (dt * noise.detach().mean((0, 1))).sqrt()
        values = values + missing_change(ahead.value, ends, widths, shared=True)
    later, late_discount = _discounted(problem, t + 3 * dt / 4, ends, values, dt / 2)
    label, discount = _discounted(problem, t + dt / 4, x, averaged(weights, later), dt / 2)
    total = repeated(discount, len(weights)) * late_discount
    return Crossing(label, *rule.pick(rng, ends.detach(), total))


def _continuation_value(interval: Interval) -> Callable[[Tensor], Tensor]:
    """Return the next value without its maximum with the payoff, which leaves it smooth."""
    ahead = interval.ahead
    return (ahead.going_on if isinstance(ahead, StoppingValue) else ahead).value


def _discounted(
    problem: Problem, t: float, x: Tensor, y: Tensor, h: float
) -> tuple[Tensor, Tensor]:
    """Integrate y' = H over a time h by the exponential Euler rule, with t and x held fixed.

    Return the new y, and its derivative exp(h H_y) in the old one.
    """
    z = x.new_zeros(()).expand_as(x)
    with torch.enable_grad():
        level = tracked(y.detach())
        rate = derivative(problem.nonlinearity(t, x.detach(), level, z, None), level, graph=False)
    return y + h * phi1(h * rate) * problem.nonlinearity(t, x, y, z, None), (h * rate).exp()
