"""This module describes one interval of the time grid, and takes expectations across it.

A label is a Monte Carlo estimate of the value at the start of the interval. It is computed from the
value function at the end, which is called `ahead`. That is the terminal condition G on the last
interval, and a trained network on the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, pseudo_inverse, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Hessian, Problem, covariance, scaled_noise
from meanfield_cli.numerics.simulation.step import Dynamics, Increment
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.hessian_form import HessianForm
from meanfield_cli.solvers.backward.networks.snapshot import (
    MeanHessian,
    Snapshot,
    Trained,
    weighted_sum,
)

# An expectation of G uses this many antithetic pairs. One of a network uses a single pair.
TERMINAL_DRAWS = 8
# The quadratic control variate needs a Hessian-vector product for each common Brownian motion. It
# is left out if their number exceeds both this and d.
MAX_COMMON_FACTORS = 4


class Crossing(NamedTuple):
    """The result of taking clouds x across one interval.

    `label` estimates the value at x, `next` is a draw of the clouds at the end of the interval, and
    `discount` is the discount factor over the interval.
    """

    label: Tensor
    next: Tensor
    discount: Tensor


@dataclass(frozen=True)
class Interval:
    """The interval [t, t + dt], with the value function `ahead` at its end.

    The other fields tell a scheme how to make its labels:

    - `steerable`: H depends on derivatives of v.
    - `jumps`: the function ahead is discontinuous.
    - `collective`: the noise of the gradient labels does not average out over a cloud's particles,
      so the control variate is differentiated too.
    - `few_directions`: a label's noise comes from a few directions, so quadrature can reduce it.
    - `draws`: if positive, the function ahead has kinks that defeat quadrature, and is averaged
      over this many points.
    - `payoff_jumps`: the function ahead inherits the discontinuities of a payoff for stopping.
    - `loose`: the minimisation over the control may stop at a looser tolerance.
    """

    dynamics: Dynamics
    t: float
    dt: float
    ahead: Snapshot
    steerable: bool = True
    jumps: bool = False
    collective: bool = False
    few_directions: bool = False
    draws: int = 0
    payoff_jumps: bool = False
    loose: bool = False

    @property
    def problem(self) -> Problem:
        return self.dynamics.problem

    @property
    def diffusion(self) -> Dynamics:
        """The dynamics for a scheme that applies the drift itself: see `Dynamics.diffusion`."""
        return self.dynamics.diffusion

    def implicit_value(
        self,
        x: Tensor,
        base: Tensor,
        weight: float,
        guess: Tensor,
        z: Tensor,
        hessian: Hessian | None,
    ) -> Tensor:
        """Solve y = base + weight H(t, x, y, z, hessian) by one Newton step from `guess`."""
        y = tracked(guess)
        H = self.problem.nonlinearity(self.t, x, y, z, hessian)
        slope = derivative(H, y, graph=False)
        return guess + (base + weight * H - guess) / (1 - weight * slope)


class Expectation:
    """An estimator of E[f(X_{t+dt}) | X_t = x] under the forward process, for any function f.

    It draws weighted end `points` once, in antithetic pairs, by a step of the given weak `order`.
    Its estimates are differentiable in x.
    """

    def __init__(self, interval: Interval, x: Tensor, rng: Rng, order: int = 1) -> None:
        self.interval, self.x = interval, x
        # G is cheap to evaluate and often has kinks, so the last interval gets more draws.
        cheap = not isinstance(interval.ahead, Trained) and not interval.problem.fully_nonlinear
        draws = TERMINAL_DRAWS if cheap else 1
        self.increments: list[Increment] = []
        self.points: list[tuple[float, Tensor]] = []
        for _ in range(draws):
            increment, points = interval.dynamics.antithetic(interval.t, x, interval.dt, rng, order)
            self.increments.append(increment)
            self.points += [(weight / draws, point) for weight, point in points]

    def of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the estimate of the expectation of that function of clouds."""
        return weighted_sum([(weight, function(point)) for weight, point in self.points])

    def hessian(self) -> Hessian | None:
        """Return the expected Hessian of the function ahead, or None if H does not need it."""
        if not self.interval.problem.fully_nonlinear:
            return None
        ahead = self.interval.ahead
        return MeanHessian([(weight, ahead.hessian(point)) for weight, point in self.points])

    def value(self, similar: Snapshot) -> Tensor:
        """Return the expected value ahead, [batch], with `curvature_noise` as a control variate."""
        return self.of(self.interval.ahead.value) - self.curvature_noise(similar)

    def curvature_noise(self, similar: Snapshot) -> Tensor | float:
        """Return a control variate: the quadratic term of Taylor's formula, less its exact mean.

        Antithetic pairs cancel the linear term, so the quadratic one is most of the noise that is
        left. The Hessian is that of a function `similar` to the one ahead. The result is 0 unless
        that is a trained network whose Hessian is cheap.
        """
        interval = self.interval
        if not isinstance(similar, Trained) or not similar.U.cheap_hessian:
            return 0.0
        if interval.dynamics.factors > max(MAX_COMMON_FACTORS, interval.problem.d):
            return 0.0
        x = self.x if interval.collective else self.x.detach()
        noise = _curvature_noise(interval, similar.U, x, self.increments)
        return noise if x.requires_grad else noise.detach()

    def score_gradient(self) -> Tensor:
        """Return the gradient of E[G] in x, [batch, N, d], by the likelihood ratio method.

        It needs no derivative of G. With G+ and G- its values after the increments dW and -dW, the
        estimate is the mean of

            (sigma sigma')^-1 sigma dW (G+ - G-) / (2 dt).
        """
        interval, x = self.interval, self.x.detach()
        sigma = interval.problem.forward_volatility(interval.t, x)
        terms = []
        for increment in self.increments:
            # Only the particles' own noise is reversed: the common shock would swamp the score.
            plus, minus = (
                interval.ahead.value(interval.dynamics.move(interval.t, x, interval.dt, side))
                for side in (increment, Increment(-increment.own, increment.common))
            )
            terms.append((plus - minus)[:, None, None] / 2 * scaled_noise(sigma, increment.own))
        precision = pseudo_inverse(covariance(sigma, x))
        return (precision * torch.stack(terms).mean(0)[..., None, :]).sum(-1) / interval.dt


def _curvature_noise(
    interval: Interval, network: Network, x: Tensor, increments: list[Increment]
) -> Tensor:
    """Return (e' A e - E[e' A e]) / 2, averaged over the increments, with the shape [batch].

    A is the network's Hessian at x, and e is the particles' own and common noise over the interval.
    """
    problem, t = interval.problem, interval.t
    form = HessianForm([(1.0, network)], x)
    sigma, common = problem.forward_volatility(t, x), problem.forward_common_volatility(t, x)
    drawn = [
        form.at(
            scaled_noise(sigma, draw.own),
            None if common is None else scaled_noise(common, draw.common),
        )
        for draw in increments
    ]
    mean = form.mean(sigma, common, interval.dynamics.factors)
    return (torch.stack(drawn).mean(0) - interval.dt * mean) / 2
