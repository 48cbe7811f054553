"""How a cloud moves: one time step, and the one loop that steps it forward."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Coefficient, Problem, covariance, noise_factors, scaled_noise
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem


@dataclass(frozen=True)
class Increment:
    """Brownian increments: `own` is [batch, N, d] and `common` is [batch, 1, q]."""

    own: Tensor
    common: Tensor

    def __add__(self, other: Increment) -> Increment:
        return Increment(self.own + other.own, self.common + other.common)

    def __neg__(self) -> Increment:
        return Increment(-self.own, -self.common)

    def __mul__(self, factor: Tensor | float) -> Increment:
        return Increment(factor * self.own, factor * self.common)

    def dot(self, other: Increment) -> Tensor:
        """[batch, 1, 1]."""
        own, common = self.own * other.own, self.common * other.common
        return own.sum((1, 2), keepdim=True) + common.sum((1, 2), keepdim=True)

    def scaled(self, sigma: Coefficient, loading: Coefficient | None, batch: int) -> Tensor:
        """The noise, for several copies of the `batch` clouds that have these coefficients."""
        own, common = (part.unflatten(0, (-1, batch)) for part in (self.own, self.common))
        noise = scaled_noise(sigma, own)
        if loading is not None:
            noise = noise + scaled_noise(loading, common)
        return noise.flatten(0, 1)

    def noise_under(self, now: Coefficients) -> Tensor:
        """Return sigma dW + sigma_0 dW0 with those coefficients, for each copy of their clouds."""
        return self.scaled(now.sigma, now.common, len(now.x))


def euler_step(now: Coefficients, dt: float, increment: Increment) -> Tensor:
    """Return x + b dt + sigma dW + sigma_0 dW0, for the clouds and the coefficients `now`.

    The increment may be for several copies of the clouds, and the result then has as many.
    """
    centre, copies = now.x + dt * now.drift, len(increment.own) // len(now.x)
    return (centre if copies == 1 else centre.repeat(copies, 1, 1)) + increment.noise_under(now)


def brownian_increments(
    times: Sequence[float], x: Tensor, factors: int, rng: Rng
) -> Iterator[Increment]:
    """Yield independent increments between the times, for clouds like x and that many factors."""
    for t, later in pairwise(times):
        standard = Increment(rng.normal(*x.shape), rng.normal(len(x), 1, factors))
        yield standard * math.sqrt(later - t)


class Transition(NamedTuple):
    """Where one step takes clouds, what it costs, and the discount factor on all that follows."""

    end: Tensor
    cost: Tensor | float = 0.0
    discount: Tensor | float = 1.0


# From a step's number, its time, its length and clouds.
Stepper = Callable[[int, float, float, Tensor], Transition]


def costs_to_go(transitions: Iterable[Transition], final: Callable[[Tensor], Any]) -> list[Tensor]:
    """For each step k, c_k + D_k (c_{k+1} + D_{k+1} (... + final(the last clouds)))."""
    terms = []
    for end, *term in transitions:  # noqa: B007
        terms.append(term)
    totals = [final(end)]
    for cost, discount in reversed(terms):
        totals.append(cost + discount * totals[-1])
    return totals[:0:-1]


class Dynamics:
    """A problem's forward process. It is `exact` if one long step does what many short ones do.

    `geometric` steps are taken in the logarithm, which is exact for a geometric motion.
    """

    has_drift = True

    def __init__(self, problem: Problem, x: Tensor, rng: Rng) -> None:
        """x are any clouds of the problem. Nothing is drawn."""
        self.problem, self.rng, self.exact, self.geometric = problem, rng, False, False
        loadings = (problem.forward_common_volatility(t, x) for t in problem.sampled_times())
        common = next((loading for loading in loadings if loading is not None), None)
        self.has_common_noise = common is not None
        self.factors = noise_factors(common, x) or problem.d

    @classmethod
    def of(cls, problem: Problem, rng: Rng) -> Dynamics:
        """With the best step that is right for the problem."""
        x = problem.sample_initial(rng, 2)
        dynamics = cls(problem, x, rng)
        dynamics.exact = dynamics._composes(x, rng)
        if not dynamics.exact and (x > 0).all() and not (cls.has_drift and problem.has_own_step):
            dynamics.geometric = True
            dynamics.exact = dynamics.geometric = dynamics._composes(x, rng.child("log"))
        return dynamics

    @staticmethod
    def rollout(times: Sequence[float], x: Tensor, step: Stepper) -> Iterator[Transition]:
        """Take the clouds x from each of `times` to the next."""
        for k, (t, later) in enumerate(pairwise(times)):
            transition = step(k, t, later - t, x)
            x = transition.end
            yield transition

    def paths(self, times: Sequence[float], x: Tensor, step: Stepper) -> Tensor:
        """[time, batch, N, d]: the clouds at each of `times`."""
        paths = x.new_empty((len(times), *x.shape))
        paths[0] = x
        for k, transition in enumerate(self.rollout(times, x, step), 1):
            paths[k] = transition.end
        return paths

    def end(self, times: Sequence[float], x: Tensor, step: Stepper) -> Tensor:
        """The clouds at the last of `times`."""
        for transition in self.rollout(times, x, step):
            x = transition.end
        return x

    def free(self, rng: Rng) -> Stepper:
        """The forward process itself."""
        return lambda k, t, dt, x: Transition(self.move(t, x, dt, self.draw(rng, x, dt)))

    @cached_property
    def diffusion(self) -> Dynamics:
        """The step without its drift, unless it is a PDE's, and exact or the user's own."""
        problem = self.problem
        if (self.exact or problem.has_own_step) and not isinstance(problem, ControlProblem):
            return self
        return _Diffusion.of(problem, self.rng.child("diffusion"))

    def _composes(self, x: Tensor, rng: Rng) -> bool:
        problem, times = self.problem, self.problem.sampled_times()
        draws = [self.draw(rng, x, later - t) for t, later in pairwise(times)]
        walked = self.end(times, x, lambda k, t, dt, x: Transition(self.move(t, x, dt, draws[k])))
        jumped = self.move(problem.t0, x, problem.horizon, sum(draws[1:], draws[0]))
        rounding = 1000 * torch.finfo(x.dtype).eps * walked.abs().max()
        return bool((walked - jumped).abs().max() <= rounding)

    def draw(self, rng: Rng, x: Tensor, dt: float) -> Increment:
        root = math.sqrt(dt)
        return Increment(root * rng.normal(*x.shape), root * rng.normal(len(x), 1, self.factors))

    def move(self, t: float, x: Tensor, dt: float, increment: Increment) -> Tensor:
        problem = self.problem
        if self.has_drift and not self.geometric:
            return problem.step(t, x, dt, increment.own, increment.common)
        change = problem.noise(t, x, increment.own, increment.common)
        if not self.geometric:
            return x + change
        if self.has_drift:
            change = change + dt * problem.forward_drift(t, x)
        volatilities = problem.forward_volatility(t, x), problem.common_volatility(t, x)
        variance = sum(
            covariance(sigma, x).diagonal(dim1=-2, dim2=-1)
            for sigma in volatilities
            if sigma is not None
        )
        return x * ((change - dt / 2 * variance / x) / x).exp()

    def antithetic(
        self, t: float, x: Tensor, dt: float, rng: Rng, order: int
    ) -> tuple[Increment, list[tuple[float, Tensor]]]:
        """Weighted end points, at plus and minus one increment, of that weak order."""
        if self.exact or order == 1:
            whole = self.draw(rng, x, dt)
            return whole, [(0.5, self.move(t, x, dt, side)) for side in (whole, -whole)]
        # Twice two half steps, less one whole step: weak order two for any coefficients.
        first, second = self.draw(rng, x, dt / 2), self.draw(rng, x, dt / 2)
        points = []
        for a, b in ((first, second), (-first, -second)):
            points.append((1.0, self.move(t + dt / 2, self.move(t, x, dt / 2, a), dt / 2, b)))
            points.append((-0.5, self.move(t, x, dt, a + b)))
        return first + second, points


class _Diffusion(Dynamics):
    has_drift = False
