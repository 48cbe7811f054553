"""This module defines one time step of a batch of clouds, and the loop over such steps.

Each particle follows dX = b dt + sigma dW + sigma_0 dW0, where W is its own Brownian motion and W0
is common to its cloud. The forward process is this equation with a PDE's own coefficients, or with
those of a control problem under its nominal control.
"""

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
    """This holds the Brownian increments of a batch of clouds over one step.

    `own` [batch, N, d] is each particle's dW, and `common` [batch, 1, q] is each cloud's dW0.
    """

    own: Tensor
    common: Tensor

    def __add__(self, other: Increment) -> Increment:
        return Increment(self.own + other.own, self.common + other.common)

    def __neg__(self) -> Increment:
        return Increment(-self.own, -self.common)

    def __mul__(self, factor: Tensor | float) -> Increment:
        return Increment(factor * self.own, factor * self.common)

    def dot(self, other: Increment) -> Tensor:
        """Return each cloud's inner product [batch, 1, 1], over its own and its common noise."""
        own, common = self.own * other.own, self.common * other.common
        return own.sum((1, 2), keepdim=True) + common.sum((1, 2), keepdim=True)

    def scaled(self, sigma: Coefficient, loading: Coefficient | None, batch: int) -> Tensor:
        """Return sigma dW + loading dW0, where a `loading` of None means no common noise.

        The coefficients belong to `batch` clouds. The increment may be for several copies of those
        clouds, and the result is [copies * batch, N, d].
        """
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
    """This is the result of one step.

    It holds the clouds at the step's `end`, the step's `cost`, and the `discount` factor that
    applies to all later costs.
    """

    end: Tensor
    cost: Tensor | float = 0.0
    discount: Tensor | float = 1.0


# A stepper takes the index k of a step, its starting time t, its length dt and the clouds x.
Stepper = Callable[[int, float, float, Tensor], Transition]


def costs_to_go(transitions: Iterable[Transition], final: Callable[[Tensor], Any]) -> list[Tensor]:
    """Return the discounted cost from the start of each step to the end of the path.

    With the costs c_k and the discount factors D_k, the k-th entry is J_k = c_k + D_k J_{k+1}. The
    recursion starts from `final` of the last clouds, which is not itself in the list.
    """
    terms = []
    for end, *term in transitions:  # noqa: B007
        terms.append(term)
    totals = [final(end)]
    for cost, discount in reversed(terms):
        totals.append(cost + discount * totals[-1])
    return totals[:0:-1]


class Dynamics:
    """This takes time steps of a problem's forward process.

    The step is `exact` if one long step gives the same result as many short ones with the same
    noise. A `geometric` step is Euler's step for log x, which is exact for a geometric Brownian
    motion. Both flags are false unless the object is built by `Dynamics.of`. `factors` is the
    number of common Brownian motions that are drawn, which is d if the problem has no common noise.
    """

    has_drift = True

    def __init__(self, problem: Problem, x: Tensor, rng: Rng) -> None:
        """Look for common noise by evaluating the model on any clouds x. Nothing is drawn."""
        self.problem, self.rng, self.exact, self.geometric = problem, rng, False, False
        loadings = (problem.forward_common_volatility(t, x) for t in problem.sampled_times())
        common = next((loading for loading in loadings if loading is not None), None)
        self.has_common_noise = common is not None
        self.factors = noise_factors(common, x) or problem.d

    @classmethod
    def of(cls, problem: Problem, rng: Rng) -> Dynamics:
        """Return the problem's dynamics, after testing numerically whether its step is exact.

        If the usual step is not exact and the initial states are positive, the geometric step is
        tried, and is kept if it is exact. It never replaces a `step` of the user's own.
        """
        x = problem.sample_initial(rng, 2)
        dynamics = cls(problem, x, rng)
        dynamics.exact = dynamics._step_is_exact(x, rng)
        if not dynamics.exact and (x > 0).all() and not (cls.has_drift and problem.has_own_step):
            dynamics.geometric = True
            dynamics.exact = dynamics.geometric = dynamics._step_is_exact(x, rng.child("log"))
        return dynamics

    @staticmethod
    def rollout(times: Sequence[float], x: Tensor, step: Stepper) -> Iterator[Transition]:
        """Apply `step` to the clouds x from each of `times` to the next, and yield each result."""
        for k, (t, later) in enumerate(pairwise(times)):
            transition = step(k, t, later - t, x)
            x = transition.end
            yield transition

    def paths(self, times: Sequence[float], x: Tensor, step: Stepper) -> Tensor:
        """Simulate from x, and return the clouds at all of `times`, as [time, batch, N, d]."""
        paths = x.new_empty((len(times), *x.shape))
        paths[0] = x
        for k, transition in enumerate(self.rollout(times, x, step), 1):
            paths[k] = transition.end
        return paths

    def end(self, times: Sequence[float], x: Tensor, step: Stepper) -> Tensor:
        """Simulate from x, and return only the clouds at the last of `times`."""
        for transition in self.rollout(times, x, step):
            x = transition.end
        return x

    def free(self, rng: Rng) -> Stepper:
        """Return a stepper for the forward process, which draws from `rng` and has no cost."""
        return lambda k, t, dt, x: Transition(self.move(t, x, dt, self.draw(rng, x, dt)))

    @cached_property
    def diffusion(self) -> Dynamics:
        """Return the dynamics without their drift, for a scheme that applies the drift itself.

        A PDE whose step is exact or is the user's own keeps the whole step. The result's
        `has_drift` tells the two cases apart.
        """
        problem = self.problem
        if (self.exact or problem.has_own_step) and not isinstance(problem, ControlProblem):
            return self
        return _Diffusion.of(problem, self.rng.child("diffusion"))

    def _step_is_exact(self, x: Tensor, rng: Rng) -> bool:
        """Return whether one step over the horizon equals many short ones, up to rounding."""
        problem, times = self.problem, self.problem.sampled_times()
        draws = [self.draw(rng, x, later - t) for t, later in pairwise(times)]
        walked = self.end(times, x, lambda k, t, dt, x: Transition(self.move(t, x, dt, draws[k])))
        jumped = self.move(problem.t0, x, problem.horizon, sum(draws[1:], draws[0]))
        rounding = 1000 * torch.finfo(x.dtype).eps * walked.abs().max()
        return bool((walked - jumped).abs().max() <= rounding)

    def draw(self, rng: Rng, x: Tensor, dt: float) -> Increment:
        """Return independent Brownian increments over a time dt, for clouds shaped like x."""
        root = math.sqrt(dt)
        return Increment(root * rng.normal(*x.shape), root * rng.normal(len(x), 1, self.factors))

    def move(self, t: float, x: Tensor, dt: float, increment: Increment) -> Tensor:
        """Return the clouds x after one step from t to t + dt with that increment.

        This is the problem's `step`, or the noise alone if there is no drift. A geometric step is
        x exp(change / x - variance dt / (2 x^2)), where `change` is the move of Euler's step.
        """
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
        """Draw an increment, and return it with (weight, end point) pairs for it and its negative.

        The weighted sum of a function over the end points estimates its expectation after the step,
        with the weak `order` 1 or 2. There are two points at order 1 or for an exact step, and
        otherwise four.
        """
        if self.exact or order == 1:
            whole = self.draw(rng, x, dt)
            return whole, [(0.5, self.move(t, x, dt, side)) for side in (whole, -whole)]
        # Richardson's extrapolation, twice the result of two half steps minus that of one whole
        # step, has weak order two for any coefficients.
        first, second = self.draw(rng, x, dt / 2), self.draw(rng, x, dt / 2)
        points = []
        for a, b in ((first, second), (-first, -second)):
            points.append((1.0, self.move(t + dt / 2, self.move(t, x, dt / 2, a), dt / 2, b)))
            points.append((-0.5, self.move(t, x, dt, a + b)))
        return first + second, points


class _Diffusion(Dynamics):
    """This is the forward process with its drift left out."""

    has_drift = False
