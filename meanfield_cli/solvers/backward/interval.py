"""One interval of the time grid, and expectations across it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, pseudo_inverse, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Hessian, Problem, covariance, is_matrix, scaled_noise
from meanfield_cli.numerics.simulation.step import Dynamics, Increment
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.snapshot import (
    MeanHessian,
    Snapshot,
    Trained,
    weighted_sum,
)

TERMINAL_DRAWS = 8
MAX_COMMON_FACTORS = 4


class Crossing(NamedTuple):
    """An estimate of the value at x, a draw of the next state, and the discount factor."""

    label: Tensor
    next: Tensor
    discount: Tensor


@dataclass(frozen=True)
class Interval:
    """[t, t + dt], with the solution known at its end.

    `steerable`: H depends on derivatives of v. `jumps`: the solution ahead is discontinuous.
    `collective`: the noise of gradient labels does not average out over a cloud's particles, so
    the control variate is differentiated too. `few_directions`: see `Traits`. `draws`: the solution
    ahead has kinks that no quadrature follows, and is averaged over that many points.
    `payoff_jumps`: it has the jumps of a payoff for stopping. `loose`: a rough decision will do.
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
    """E[f(X_{t+dt}) | X_t = x], from antithetic pairs, differentiable in x."""

    def __init__(self, interval: Interval, x: Tensor, rng: Rng, order: int = 1) -> None:
        self.interval, self.x = interval, x
        # G is cheap and often kinked, so the last interval gets more draws.
        cheap = not isinstance(interval.ahead, Trained) and not interval.problem.fully_nonlinear
        draws = TERMINAL_DRAWS if cheap else 1
        self.increments: list[Increment] = []
        self.points: list[tuple[float, Tensor]] = []
        for _ in range(draws):
            increment, points = interval.dynamics.antithetic(interval.t, x, interval.dt, rng, order)
            self.increments.append(increment)
            self.points += [(weight / draws, point) for weight, point in points]

    def of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return weighted_sum([(weight, function(point)) for weight, point in self.points])

    def hessian(self) -> Hessian | None:
        if not self.interval.problem.fully_nonlinear:
            return None
        ahead = self.interval.ahead
        return MeanHessian([(weight, ahead.hessian(point)) for weight, point in self.points])

    def value(self, similar: Snapshot) -> Tensor:
        """E[U ahead], less the noise that the Hessian of a `similar` function predicts."""
        return self.of(self.interval.ahead.value) - self.curvature_noise(similar)

    def curvature_noise(self, similar: Snapshot) -> Tensor | float:
        """A control variate: the quadratic term of Taylor's formula, less its exact mean."""
        interval = self.interval
        if not isinstance(similar, Trained) or not similar.U.cheap_hessian:
            return 0.0
        if interval.dynamics.factors > max(MAX_COMMON_FACTORS, interval.problem.d):
            return 0.0
        x = self.x if interval.collective else self.x.detach()
        noise = _curvature_noise(interval, similar.U, x, self.increments)
        return noise if x.requires_grad else noise.detach()

    def score_gradient(self) -> Tensor:
        """The gradient of E[G] by the likelihood ratio, which needs no derivative of G."""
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
    problem, t = interval.problem, interval.t
    point = tracked(x)
    gradient, diagonal = network.gradient(point), network.hessian_diagonal(x)

    def quadratic(vector: Tensor) -> Tensor:
        return (vector * derivative(gradient * vector, point, graph=x.requires_grad)).sum((1, 2))

    mean = (covariance(problem.forward_volatility(t, x), x) * diagonal).sum((1, 2, 3))
    common = problem.common_volatility(t, x)
    if common is not None:
        factors = interval.dynamics.factors if is_matrix(common) else problem.d
        for unit in torch.eye(factors, device=x.device, dtype=x.dtype):
            mean = mean + quadratic(scaled_noise(common, unit).expand_as(x))
    drawn = [quadratic(problem.noise(t, x, draw.own, draw.common)) for draw in increments]
    return (torch.stack(drawn).mean(0) - interval.dt * mean) / 2
