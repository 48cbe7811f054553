"""One time step of the forward process."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Coefficient, Problem, covariance, is_matrix, scaled_noise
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


class Dynamics:
    """`geometric` steps are taken in the logarithm, which is exact for a geometric motion."""

    has_drift = True

    def __init__(self, problem: Problem, factors: int, common: bool, rng: Rng) -> None:
        self.problem, self.factors, self.has_common_noise, self.rng = problem, factors, common, rng
        self.exact = self.geometric = False

    @classmethod
    def of(cls, problem: Problem, rng: Rng) -> Dynamics:
        x = problem.sample_initial(rng, 2)
        loadings = (problem.common_volatility(t, x) for t in problem.probing_times())
        common = next((loading for loading in loadings if loading is not None), None)
        factors = (
            torch.as_tensor(common).shape[-1]
            if common is not None and is_matrix(common)
            else problem.d
        )
        dynamics = cls(problem, factors, common is not None, rng)
        dynamics.exact = dynamics._composes(x, rng)
        if not dynamics.exact and (x > 0).all():
            dynamics.geometric = True
            dynamics.exact = dynamics.geometric = dynamics._composes(x, rng.child("log"))
        return dynamics

    @cached_property
    def diffusion(self) -> Dynamics:
        """The step without its drift, unless that is a PDE's own and comes exactly with it."""
        if self.exact and not isinstance(self.problem, ControlProblem):
            return self
        return _Diffusion.of(self.problem, self.rng.child("diffusion"))

    def _composes(self, x: Tensor, rng: Rng) -> bool:
        """A step is exact if many small ones end where one large one does."""
        steps, t0 = 16, self.problem.t0
        dt = self.problem.horizon / steps
        increments = [self.draw(rng, x, dt) for _ in range(steps)]
        walked = x
        for k, increment in enumerate(increments):
            walked = self.move(t0 + k * dt, walked, dt, increment)
        jumped = self.move(t0, x, steps * dt, sum(increments[1:], increments[0]))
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
