"""This module treats the hidden layers of phi as a fixed basis, and summarises clouds in it.

Within one cloud, a DeepSet's gradient is a combination of the gradients of the M basis functions,
with coefficients c that all particles share. So its mean squared error over the N particles is

    c'Gc - 2 c'r + const,

where G [M, M] is the Gram matrix of those gradients, and r [M] their mean product with the labels.
G and r are summed over the particles once for each fit, and after that the cost of an iteration
does not depend on N. All particles u are in the standardised coordinates of a `Frame`, whose box
is the range of the training particles.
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

# This least penalty on psi's output layer only serves to make the minimiser unique.
MIN_DECAY = 1e-7
# For each activation, this is a hidden unit's weight times the distance to the next unit. It is
# chosen so that neighbouring units overlap smoothly.
OVERLAP = {"silu": 1.3, "tanh": 0.6, "elu": 1.0, "kink_aware_relu": 1.0}
# This many units vary slowly across the whole box, so that a quadratic needs no narrow ones.
WIDE_UNITS = 4
# This many sample points are used to place a basis, to whiten it and to measure its roughness. It
# is many times the size of a basis.
PROBES = 2048
# The tails begin where the particles' density falls to this fraction of its peak.
RARE = 0.01
# That density is a rough Gaussian kernel estimate. It uses about this many particles, and this
# bandwidth times sqrt(d).
DENSITY_SAMPLE = 1000
BANDWIDTH = 0.2


class Smoothing(NamedTuple):
    """These are the weights of a fit's penalties.

    The squared third derivative of phi has the weight `everywhere`, plus `tails` where particles
    are rare. `decay` is the weight on the squares of psi's output layer.
    """

    everywhere: float
    tails: float
    decay: float = MIN_DECAY


@torch.no_grad()
def place_basis(encoder: LayeredEncoder, points: Tensor, rng: Rng) -> None:
    """Set the hidden layers of phi, in place, to a good basis for the particles [count, d].

    The first layer's units are spread over the particles, and any later layer is set close to the
    identity. The whitening then makes the gradients of the basis orthonormal, on a sample that is
    drawn half from the particles and half uniformly from the box.
    """
    weights, biases = encoder.hidden.weights, encoder.hidden.biases
    place = _on_a_line if points.shape[1] == 1 else _in_space
    slopes, centres = place(encoder, points, len(biases[0]), rng)
    # A narrower second layer keeps only the first units, so those must come from the whole box.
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
    """Draw points [PROBES, d] uniformly from the frame's box."""
    low, high = encoder.frame.low, encoder.frame.high
    return low + (high - low) * rng.uniform(PROBES, len(low))


def _on_a_line(
    encoder: LayeredEncoder, points: Tensor, units: int, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Return the weights and the centres of the hidden units for d = 1, as [units, 1] each.

    The units are evenly spaced if they are few, or if they are at least as many as the knots.
    Otherwise `WIDE_UNITS` of them are wide, and the rest stand at the quantiles of an equal mixture
    of the particles' law and the uniform law. A unit is steeper where its neighbours are closer.
    """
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
    """Return the weights and the centres of the hidden units for d > 1, as [units, d] each.

    Each unit has a random direction and steepness, and is centred near a random particle. Half of
    the directions are coordinate axes, since many value functions are nearly sums of functions of
    one coordinate.
    """
    d = points.shape[1]
    directions = rng.normal(units, d)
    axes = torch.eye(d, device=points.device, dtype=points.dtype).repeat(units, 1)
    directions[: units // 2] *= axes[: units // 2]
    sharpness = rng.uniform(units, 1, low=math.log(0.25), high=math.log(3)).exp()
    slopes = OVERLAP[encoder.hidden.activation] * sharpness * directions
    centres = 1.3 * points[rng.integers(len(points), units)]
    return slopes / directions.norm(dim=1, keepdim=True), centres


class _Ridges:
    """This holds the weights of a basis with one layer, whose gradients need no autograd."""

    def __init__(self, hidden: Hidden, whitening: Tensor) -> None:
        self.activation, self.whitening = hidden.activation, whitening
        self.weight, self.bias = hidden.weights[0].detach(), hidden.biases[0].detach()
        # This matrix, [units, d * M], maps the activations' derivatives to the basis's gradients.
        self.slopes = (self.weight.T[:, :, None] * whitening[:, None]).flatten(1)

    def inner(self, u: Tensor) -> Tensor:
        """Return the pre-activations [..., units] at the particles u [..., d]."""
        return functional.linear(u, self.weight.T, self.bias)


class HiddenBasis:
    """This is an encoder's basis, with the quantities that are the same at every time step.

    The encoder must be in double precision. `polynomials`, `slopes` and `slope_products` exist only
    for a tabulated basis.
    """

    def __init__(self, encoder: Encoder, rng: Rng) -> None:
        self.encoder, self.rng, self.ridges = encoder, rng, None
        if isinstance(encoder, LayeredEncoder) and encoder.hidden.is_single:
            assert encoder.whitening is not None
            self.ridges = _Ridges(encoder.hidden, encoder.whitening)

    @cached_property
    def polynomials(self) -> Tensor:
        """These are the coefficients of the basis's cubic splines, [power, cell, M]."""
        return self.encoder.spline_map() @ self.encoder.basis(self.encoder.knot_positions())

    @cached_property
    def slopes(self) -> Tensor:
        """These are the coefficients of the splines' derivatives in u, [power, cell, M]."""
        density = (self.encoder.knots - 1) / (self.encoder.frame.high - self.encoder.frame.low)
        return density * differentiate(self.polynomials, 0)

    @cached_property
    def slope_products(self) -> tuple[Tensor, Tensor]:
        """These are the coefficients of the products of two derivatives, and an index.

        The coefficients, [power * cell, pairs], cover the upper triangle of pairs only. The index
        [M * M] expands those pairs into a full symmetric matrix.
        """
        size = self.slopes.shape[-1]
        rows, columns = torch.triu_indices(size, size, device=self.slopes.device)
        unfold = rows.new_empty(size, size)
        unfold[rows, columns] = unfold[columns, rows] = torch.arange(len(rows), device=rows.device)
        products = multiply(self.slopes[..., rows], self.slopes[..., columns])
        return products.flatten(0, 1), unfold.flatten()

    @cached_property
    def third_derivatives(self) -> tuple[Tensor, Tensor]:
        """These are points [count, d] in the box, and the basis's third derivatives [count, M].

        A tabulated basis gives them exactly, at the middle of each cell. For any other they are
        finite differences, at random points and in random directions.
        """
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
        """Return the matrix R [M, M] such that c'Rc penalises the third derivative of c . basis.

        The penalty is a weighted mean of its square over the box, and is heavier where the
        particles u [batch, N, d] are rare. It is 0 for the soft maximum, whose basis has no layers.
        """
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


class CloudSummary:
    """This holds the sums over particles that Gauss-Newton needs, for the clouds u [batch, N, d].

    `pooled` [batch, M] is each cloud's mean of the basis. `gram` [batch, M, M] is its mean product
    of the basis's gradients, plus the penalty on roughness. If the pooling transforms the means, as
    the soft maximum does, both refer to the transformed ones, and `chain` is that derivative.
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
        """Return the means [batch, M] and the Gram matrices of a basis that is not tabulated."""
        encoder, ridges = self.basis.encoder, self.basis.ridges
        if ridges is None:
            means, rows = encoder.basis(u).mean(1), particle_jacobian(encoder.basis, u).detach().mT
        else:
            z = ridges.inner(u)
            means = ACTIVATIONS[ridges.activation](z).mean(1) @ ridges.whitening
            rows = (SLOPES[ridges.activation](z, 1) @ ridges.slopes).unflatten(2, (u.shape[2], -1))
        rows = rows.flatten(1, 2)
        return [means, rows.mT @ (rows / u.shape[1])]

    def project(self, lions: Tensor) -> Tensor:
        """Return r [batch, M], the mean product of the basis's gradients with `lions`.

        `lions` [batch, N, d] is a vector at each particle, such as N times the gradient label.
        """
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
