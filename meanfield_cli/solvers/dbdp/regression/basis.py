"""The hidden layers of phi as a fixed basis, and a batch of clouds summarised in it.

A DeepSet's gradient in one cloud is a combination c of the basis's slopes, so its squared error
over all N particles is c'Gc - 2c'r + const. G and r are summed once a time step; after that an
iteration does not depend on N.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import particle_jacobian
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import DIRECT_COST
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder, LayeredEncoder
from meanfield_cli.solvers.dbdp.networks.perceptron import ACTIVATIONS, SLOPES, Hidden
from meanfield_cli.solvers.dbdp.networks.table import differentiate, multiply

# The least weight on psi's output layer: it only breaks ties.
MIN_DECAY = 1e-7
# Slope of a unit times the distance between units, so that neighbours overlap smoothly.
OVERLAP = {"silu": 1.3, "tanh": 0.6, "elu": 1.0, "kink_aware_relu": 1.0}
# Units that span the whole box, so that a quadratic needs no narrow ones.
WIDE_UNITS = 4
# Points on which a basis is whitened: many times its size.
PROBES = 2048
# The tails begin where the density falls to this share of its peak.
RARE = 0.01
# That density need only be rough: a kernel estimate from so many particles, of this width.
DENSITY_SAMPLE = 1000
BANDWIDTH = 0.2


class Smoothing(NamedTuple):
    """Weights of the penalties on phi's third derivative, and on psi's output layer."""

    everywhere: float
    tails: float
    decay: float = MIN_DECAY


@torch.no_grad()
def place_basis(encoder: LayeredEncoder, points: Tensor, rng: Rng) -> None:
    """Spread the first layer's units over the particles u, then whiten the basis."""
    weights, biases = encoder.hidden.weights, encoder.hidden.biases
    place = _on_a_line if points.shape[1] == 1 else _in_space
    slopes, centres = place(encoder, points, len(biases[0]), rng)
    # Shuffled, so that a narrower second layer keeps units from everywhere.
    order = rng.permutation(len(centres))
    weights[0].copy_(slopes[order].T)
    biases[0].copy_(-(slopes * centres).sum(1)[order])
    for weight, bias in zip(weights[1:], biases[1:], strict=True):
        weight.copy_(torch.eye(*weight.shape, device=weight.device) + 0.01 * weight)
        bias.mul_(0.1)
    sample = torch.cat([points[rng.integers(len(points), PROBES)], _in_box(encoder, rng)])
    rows = particle_jacobian(encoder.hidden, sample).detach().mT.flatten(0, 1).double()
    variances, axes = torch.linalg.eigh(rows.T @ rows / len(sample))
    floor = (1e-12 if points.dtype == torch.float64 else 1e-6) * variances[-1]
    encoder.whitening = (axes * (variances.clamp_min(0) + floor).rsqrt()).to(points.dtype)


def _in_box(encoder: Encoder, rng: Rng) -> Tensor:
    low, high = encoder.frame.low, encoder.frame.high
    return low + (high - low) * rng.uniform(PROBES, len(low))


def _on_a_line(
    encoder: LayeredEncoder, points: Tensor, units: int, rng: Rng
) -> tuple[Tensor, Tensor]:
    low, high = encoder.frame.low, encoder.frame.high
    overlap = OVERLAP[encoder.hidden.activation]
    steps = torch.arange(units, device=low.device, dtype=low.dtype)[:, None]
    if 0 < encoder.knots <= units or units <= 2 * WIDE_UNITS:
        spacing = (high - low) / max(units - 2, 1)
        return (overlap / spacing).expand(units, 1), low + spacing * (steps - 0.5)
    # Units are densest where the particles are, and never absent from the tails.
    grid = (
        torch.linspace(-0.04, 1.04, 1000, device=low.device, dtype=low.dtype) * (high - low) + low
    )
    sample = points[rng.integers(len(points), PROBES), 0]
    mass = torch.sigmoid((grid[:, None] - sample) / 0.25).mean(1) + (grid - low) / (high - low)
    mass = (mass - mass[0]) / (mass[-1] - mass[0])
    narrow = units - WIDE_UNITS
    centres = grid[torch.searchsorted(mass, steps[:narrow, 0] / (narrow - 1)).clamp_max(999)]
    slopes = overlap / torch.gradient(centres)[0].clamp_min(grid[1] - grid[0])
    wide = low + (high - low) * steps[:WIDE_UNITS] / (WIDE_UNITS - 1)
    gentle = (overlap * WIDE_UNITS / (high - low)).expand_as(wide)
    return torch.cat([slopes[:, None], gentle]), torch.cat([centres[:, None], wide])


def _in_space(
    encoder: LayeredEncoder, points: Tensor, units: int, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Ridges of mixed sharpness; half follow an axis, since many models nearly separate."""
    d = points.shape[1]
    directions = rng.normal(units, d)
    axes = torch.eye(d, device=points.device, dtype=points.dtype).repeat(units, 1)
    directions[: units // 2] *= axes[: units // 2]
    sharpness = rng.uniform(units, 1, low=math.log(0.25), high=math.log(3)).exp()
    slopes = OVERLAP[encoder.hidden.activation] * sharpness * directions
    centres = 1.3 * points[rng.integers(len(points), units)]
    return slopes / directions.norm(dim=1, keepdim=True), centres


class _Ridges:
    """A basis of one layer, whose slopes need no autograd."""

    def __init__(self, hidden: Hidden, whitening: Tensor) -> None:
        self.activation, self.whitening = hidden.activation, whitening
        self.weight, self.bias = hidden.weights[0].detach(), hidden.biases[0].detach()
        # From the units' slopes to those of the basis, along each axis in turn.
        self.slopes = (self.weight.T[:, :, None] * whitening[:, None]).flatten(1)

    def inner(self, u: Tensor) -> Tensor:
        return functional.linear(u, self.weight.T, self.bias)


class HiddenBasis:
    """What stays the same from one time step to the next. Everything here is in float64."""

    def __init__(self, encoder: Encoder, rng: Rng) -> None:
        self.encoder, self.rng, self.ridges = encoder, rng, None
        if isinstance(encoder, LayeredEncoder) and encoder.hidden.is_single:
            assert encoder.whitening is not None
            self.ridges = _Ridges(encoder.hidden, encoder.whitening)

    @cached_property
    def polynomials(self) -> Tensor:
        return self.encoder.spline_map() @ self.encoder.basis(self.encoder.knot_positions())

    @cached_property
    def slopes(self) -> Tensor:
        density = (self.encoder.knots - 1) / (self.encoder.frame.high - self.encoder.frame.low)
        return density * differentiate(self.polynomials, 0)

    @cached_property
    def slope_products(self) -> tuple[Tensor, Tensor]:
        """Products of pairs of slopes, upper triangle only, and the index that unfolds it."""
        size = self.slopes.shape[-1]
        rows, columns = torch.triu_indices(size, size, device=self.slopes.device)
        unfold = rows.new_empty(size, size)
        unfold[rows, columns] = unfold[columns, rows] = torch.arange(len(rows), device=rows.device)
        products = multiply(self.slopes[..., rows], self.slopes[..., columns])
        return products.flatten(0, 1), unfold.flatten()

    @cached_property
    def third_derivatives(self) -> tuple[Tensor, Tensor]:
        """Points spread over the frame's box, and the basis's third derivatives there."""
        encoder = self.encoder
        if encoder.knots:
            knots = encoder.knot_positions()
            third = 6 * self.polynomials[3, 1:-1] / (knots[1] - knots[0]) ** 3
            return (knots[1:] + knots[:-1]) / 2, third
        probes = _in_box(encoder, self.rng).double()
        direction = self.rng.normal(*probes.shape).double()
        step = 0.1 * direction / direction.norm(dim=1, keepdim=True)
        a, b, c, d = (encoder.basis(probes + n * step) for n in range(4))
        return probes, (d - 3 * c + 3 * b - a) / 0.1**3

    def roughness(self, u: Tensor, smoothing: Smoothing) -> Tensor | float:
        """The matrix of a penalty on third derivatives, heavier where particles u are rare."""
        if not isinstance(self.encoder, LayeredEncoder):
            return 0.0
        probes, third = self.third_derivatives
        sample = u[:, : max(DENSITY_SAMPLE // len(u), 1)].flatten(0, 1)
        bandwidth = BANDWIDTH * u.shape[2] ** 0.5
        a, b = ((points / bandwidth).float() for points in (probes, sample))
        exponents = torch.addmm(b.square().sum(1) / -2, a, b.T).sub_(a.square().sum(1, True) / 2)
        density = exponents.clamp_min_(-50).exp_().sum(1).double()
        weight = smoothing.everywhere + smoothing.tails / (
            1 + (density / (RARE * density.max())) ** 2
        )
        return third.T @ (weight[:, None] * third) / len(third)


class Summary:
    """Clouds u in a basis: `pooled` [batch, M] is the mean of the basis, `gram` that of
    the products of its slopes, plus the roughness penalty.
    """

    def __init__(self, basis: HiddenBasis, u: Tensor, smoothing: Smoothing) -> None:
        self.basis, self.u, self.decay = basis, u, smoothing.decay
        encoder = basis.encoder
        if encoder.knots:
            self.located = encoder.locate(u)
            moments = self.located.moments(5)
            means = moments[:, : 4 * self.located.cells] @ basis.polynomials.flatten(0, 1)
            products, unfold = basis.slope_products
            size = means.shape[1]
            self.gram = (moments @ products).index_select(1, unfold).view(-1, size, size)
        else:
            means, self.gram = in_chunks(self._direct, u, cost=DIRECT_COST)
        self.pooled, self.chain = encoder.statistics(means)
        if self.chain is not None:
            self.gram *= self.chain[:, :, None] * self.chain[:, None]
        self.gram += basis.roughness(u, smoothing)

    def _direct(self, u: Tensor) -> list[Tensor]:
        encoder, ridges = self.basis.encoder, self.basis.ridges
        if ridges is None:
            means, rows = encoder.basis(u).mean(1), particle_jacobian(encoder.basis, u).detach().mT
        else:
            z = ridges.inner(u)
            means = ACTIVATIONS[ridges.activation](z).mean(1) @ ridges.whitening
            rows = (SLOPES[ridges.activation](z, 1) @ ridges.slopes).unflatten(2, (u.shape[2], -1))
        rows = rows.flatten(1, 2)
        return [means, rows.mT @ (rows / u.shape[1])]

    def against(self, lions: Tensor) -> Tensor:
        """r: each cloud's mean of the basis's slopes times `lions` [batch, N, d]."""
        encoder, ridges = self.basis.encoder, self.basis.ridges

        def directional(u: Tensor, lions: Tensor) -> list[Tensor]:
            if ridges is None:
                return [torch.autograd.functional.jvp(encoder.basis, u, lions)[1].mean(1)]
            sums = lions.mT @ SLOPES[ridges.activation](ridges.inner(u), 1)
            return [(sums * ridges.weight).sum(1) @ ridges.whitening / u.shape[1]]

        if encoder.knots:
            sums = self.located.moments(3, lions[..., 0]) @ self.basis.slopes.flatten(0, 1)
        else:
            (sums,) = in_chunks(directional, self.u, lions, cost=DIRECT_COST)
        return sums if self.chain is None else sums * self.chain
