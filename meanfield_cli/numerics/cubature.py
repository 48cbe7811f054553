"""A few weighted Brownian increments that stand for their whole law."""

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
    """`count` copies of a batch, one after another."""
    return x if count == 1 else x.repeat(count, *[1] * (x.ndim - 1))


def averaged(weights: tuple[float, ...], values: Tensor) -> Tensor:
    """The weighted sum of the copies of a batch."""
    copies = values.unflatten(0, (len(weights), -1))
    return torch.tensordot(constant(weights, values), copies, dims=1)


def pulled_back(volatility: Coefficient, z: Tensor) -> Tensor:
    """sigma' z."""
    return (volatility * z[..., None]).sum(-2) if is_matrix(volatility) else volatility * z


def steepest(
    dynamics: Dynamics, z: Tensor, sigma: Coefficient, common: Coefficient | None
) -> Increment:
    """The increment along which a function with the gradient z grows fastest."""
    shared = z.new_zeros(len(z), 1, dynamics.factors)
    if common is not None:
        shared = pulled_back(common, z).sum(1, keepdim=True)
    return Increment(pulled_back(sigma, z).detach(), shared.detach())


@dataclass(frozen=True)
class CubatureRule:
    """Increments over a time dt, for each of `len(weights)` copies of a batch of clouds.

    The second half of the copies mirrors the first. `bridge` splits each into two halves.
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
        """An antithetic pair. Given the direction in which the value is `steepest`, three-point
        Gauss-Hermite quadrature replaces the draw along it, where no mean over particles helps.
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
        """Antithetic pairs, with one point in each of `points` slices `along` a direction. Unlike
        quadrature it has no bias at a kink. Across that direction the points are Sobol's.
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
        assert self.bridge is not None
        return self.whole * 0.5 + self.bridge, self.whole * 0.5 + -self.bridge

    def repeated(self, count: int) -> CubatureRule:
        """The same rule for `count` copies of the batch."""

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
        """Weights and end points. With a bridge they are twice two half steps less one whole
        step, which has weak order two for any coefficients; the half steps come first.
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
        """One of each cloud's copies, drawn by its weight: the next state of a path."""
        batch = len(self.whole.own) // len(self.weights)
        edges = constant(self.weights, self.whole.own).cumsum(0)[:-1]
        copy = (rng.uniform(batch, 1) > edges).sum(1)
        rows = copy * batch + torch.arange(batch, device=copy.device)
        return [part[rows] for part in points]


@cache
def _slice_edges(count: int) -> tuple[float, ...]:
    """Probabilities from 0 to 1/2. Slices are likelier in the middle, or the tails, which are
    wide, would hold nearly all the noise.
    """
    wide, usual = NormalDist(0, math.sqrt(2)), NormalDist()
    return (0.0, *(usual.cdf(wide.inv_cdf(n / (2 * count))) for n in range(1, count + 1)))


def _mirrored(parts: list[Increment]) -> Increment:
    parts = parts + [-part for part in parts]
    return Increment(torch.cat([p.own for p in parts]), torch.cat([p.common for p in parts]))
