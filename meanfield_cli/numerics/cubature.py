"""This module approximates the expectation over one time step by a few weighted increments.

A rule replaces E f(dW) by sum_k w_k f(dW_k). Its increments are random, and differ between clouds.
To evaluate them all at once, the batch is repeated once for each k, so that tensors have the shape
[copies * batch, ...], one whole copy after another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.base import Coefficient, is_matrix
from meanfield_cli.numerics.simulation.step import Dynamics, Increment
from meanfield_cli.numerics.sobol import sobol_normals


def repeated(x: Tensor, count: int) -> Tensor:
    """Return `count` copies of the batch x, one after another along the first axis."""
    return x if count == 1 else x.repeat(count, *[1] * (x.ndim - 1))


def averaged(weights: tuple[float, ...], values: Tensor) -> Tensor:
    """Return the weighted sum [batch, ...] over the copies in `values` [copies * batch, ...]."""
    copies = values.unflatten(0, (len(weights), -1))
    return torch.tensordot(constant(weights, values), copies, dims=1)


def _transposed_product(volatility: Coefficient, z: Tensor) -> Tensor:
    """Return sigma' z for each particle, where the volatility sigma is diagonal or a matrix."""
    return (volatility * z[..., None]).sum(-2) if is_matrix(volatility) else volatility * z


def steepest(
    dynamics: Dynamics, z: Tensor, sigma: Coefficient, common: Coefficient | None
) -> Increment:
    """Return the direction of the Brownian increment along which a function grows fastest.

    z [batch, N, d] is the function's gradient in the particles. The direction is sigma' z_i for
    each particle's own noise, and the sum over i of sigma_0' z_i for the common noise, whose
    loading sigma_0 is `common`. It is not normalised.
    """
    shared = z.new_zeros(len(z), 1, dynamics.factors)
    if common is not None:
        shared = _transposed_product(common, z).sum(1, keepdim=True)
    return Increment(_transposed_product(sigma, z).detach(), shared.detach())


@dataclass(frozen=True)
class CubatureRule:
    """This holds weighted Brownian increments over a time dt, for a batch of clouds.

    `whole` has the increments for `len(weights)` copies of the batch. The second half of the copies
    are the negatives of the first. `bridge`, if present, is the deviation of the Brownian bridge at
    the midpoint of the step, with the variance dt / 4. It splits each increment into two half
    steps.
    """

    dt: float
    weights: tuple[float, ...]
    whole: Increment
    bridge: Increment | None

    @classmethod
    def drawn(
        cls,
        dynamics: Dynamics,
        x: Tensor,
        dt: float,
        rng: Rng,
        steepest: Increment | None = None,
        halved: bool = False,
    ) -> CubatureRule:
        """Return a rule of one random increment and its negative, for the clouds x.

        If the direction in which the value is `steepest` is given, the component along it is
        replaced by the three-point Gauss-Hermite rule: 0 and +-sqrt(3 dt), with the weights 2/3 and
        1/6. That makes four copies. It pays because averaging over the particles does not reduce
        the noise in that direction. With `halved`, the rule gets a bridge.
        """
        draw = dynamics.draw(rng, x, dt)
        weights: tuple[float, ...] = (0.5,)
        parts = [draw]
        if steepest is not None:
            unit = steepest * steepest.dot(steepest).clamp_min(1e-30).rsqrt()
            across = draw + unit * -unit.dot(draw)
            weights, parts = (1 / 6, 1 / 3), [across + unit * math.sqrt(3 * dt), across]
        bridge = _mirrored([dynamics.draw(rng, x, dt / 4)] * len(parts)) if halved else None
        return cls(dt, weights * 2, _mirrored(parts), bridge)

    @classmethod
    def stratified(
        cls, dynamics: Dynamics, x: Tensor, dt: float, rng: Rng, along: Increment, points: int
    ) -> CubatureRule:
        """Return a rule of `points` increments that are stratified `along` a direction.

        The normal distribution along that direction is cut into `points` slices. Each gets one
        random point, weighted by the slice's probability, and the points form antithetic pairs.
        Unlike Gaussian quadrature, this has no bias at a kink. The other directions use Sobol
        points. The rule has a bridge unless the dynamics are exact.
        """
        pairs, unit = points // 2, along * along.dot(along).clamp_min(1e-30).rsqrt()
        weights = torch.cat([unit.own.flatten(1), unit.common.flatten(1)], 1).abs()
        normal = math.sqrt(dt) * sobol_normals(weights, pairs, rng)
        unit, size = (
            Increment(repeated(unit.own, pairs), repeated(unit.common, pairs)),
            x[0].numel(),
        )
        draw = Increment(normal[:, :size].unflatten(1, x.shape[1:]), normal[:, None, size:])
        edges = _slice_edges(pairs)
        low, high = (constant(part, x)[:, None] for part in (edges[:-1], edges[1:]))
        levels = low.lerp(high, rng.uniform(pairs, len(x))).clamp_min(1e-30)
        wanted = math.sqrt(dt) * torch.special.ndtri(levels).view(-1, 1, 1)
        whole = _mirrored([draw + unit * (wanted - unit.dot(draw))])
        bridge = None if dynamics.exact else _mirrored([dynamics.draw(rng, unit.own, dt / 4)])
        return cls(dt, tuple(b - a for a, b in pairwise(edges)) * 2, whole, bridge)

    def halves(self) -> tuple[Increment, Increment]:
        """Return the increments over the first and the second half of the step."""
        assert self.bridge is not None
        return self.whole * 0.5 + self.bridge, self.whole * 0.5 + -self.bridge

    def repeated(self, count: int) -> CubatureRule:
        """Return the same rule for a batch that consists of `count` copies of the present one."""

        def spread(part: Tensor) -> Tensor:
            copies = part.unflatten(0, (len(self.weights), 1, -1))
            return copies.expand(-1, count, -1, -1, -1).flatten(0, 2)

        whole, bridge = (
            part and Increment(spread(part.own), spread(part.common))
            for part in (self.whole, self.bridge)
        )
        assert whole is not None
        return CubatureRule(self.dt, self.weights, whole, bridge)

    def points(self, dynamics: Dynamics, t: float, x: Tensor) -> tuple[tuple[float, ...], Tensor]:
        """Return the weights and the end points [len(weights) * batch, N, d] of a step from x.

        With a bridge, the rule is twice the result of two half steps minus that of one whole step.
        This Richardson extrapolation has weak order two for any coefficients. There are then twice
        as many weights, and those of the half steps come first.
        """
        x = repeated(x, len(self.weights))
        whole = dynamics.move(t, x, self.dt, self.whole)
        if self.bridge is None:
            return self.weights, whole
        (first, second), half = self.halves(), self.dt / 2
        fine = dynamics.move(t + half, dynamics.move(t, x, half, first), half, second)
        weights = tuple(factor * weight for factor in (2, -1) for weight in self.weights)
        return weights, torch.cat([fine, whole])

    def pick(self, rng: Rng, *points: Tensor) -> list[Tensor]:
        """Choose one copy of each cloud at random by its weight, to continue a simulated path.

        Each of `points` is [copies * batch, ...]. The same rows [batch, ...] are returned from all
        of them.
        """
        batch = len(self.whole.own) // len(self.weights)
        edges = constant(self.weights, self.whole.own).cumsum(0)[:-1]
        copy = (rng.uniform(batch, 1) > edges).sum(1)
        rows = copy * batch + torch.arange(batch, device=copy.device)
        return [part[rows] for part in points]


@cache
def _slice_edges(count: int) -> tuple[float, ...]:
    """Return the edges of `count` slices of the lower half of a normal law, as probabilities.

    They run from 0 to 1/2. The slices would be equally likely under a normal law of variance 2, so
    those in the tail have less probability. With equal probabilities, the wide slices in the tail
    would cause nearly all the sampling noise.
    """
    wide, usual = NormalDist(0, math.sqrt(2)), NormalDist()
    return (0.0, *(usual.cdf(wide.inv_cdf(n / (2 * count))) for n in range(1, count + 1)))


def _mirrored(parts: list[Increment]) -> Increment:
    """Concatenate the increments, followed by their negatives, along the batch axis."""
    parts = parts + [-part for part in parts]
    return Increment(torch.cat([p.own for p in parts]), torch.cat([p.common for p in parts]))
