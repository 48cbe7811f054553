"""This module chooses a `SplineSet`'s features, bumps and ramps from the labels' gradients.

The labels are the targets of the fit. The features s are a few linear combinations of the moments,
the bumps are Gaussians in s, and the ramps are sigmoids along one direction of the moments.
`network.py` gives the formula. Each cloud of N particles is described by its moments q [batch, m],
the means of m smooth functions. `gram` [batch, m, m] holds each cloud's mean products of those
functions' gradients, and `cross` [batch, m] their mean products with the gradient labels. `shares`
[batch] are the clouds' weights.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.sizes import Resolution
from meanfield_cli.solvers.lagrangian.splines.holdout import factorised, solved
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet, around

# A bump's width is this many times the distance between neighbouring bumps, so that their sum is
# smooth.
BUMP_OVERLAP = 1.5
# A ramp's steepness times the distance to the next ramp is this, so that their sum is smooth.
RAMP_SLOPE = 0.5
# This ridge penalty stabilises the regression within one cloud along functions that hardly vary
# over its particles.
CLOUD_RIDGE = 0.02
# The ramps' direction takes this many rounds of alternating least squares, which is enough for a
# matrix of nearly rank one.
RIDGE_ROUNDS = 6


def place_gates(
    network: SplineSet,
    q: Tensor,
    gram: Tensor,
    cross: Tensor,
    shares: Tensor,
    means: Tensor,
    sizes: Resolution,
) -> None:
    """Set the network's feature directions, the centres of its bumps, and its ranges of q and s.

    The first features are the cloud's mean coordinates, which `means` [m, d] expresses in q. The
    others are the directions of q in which both the clouds and their gradient labels still vary
    most. Each feature is scaled by how much the gradients vary along it.
    """
    identity = torch.eye(q.shape[1], device=q.device, dtype=q.dtype)
    # A regression within each cloud estimates the labels' derivative in q there.
    slopes = torch.linalg.solve_ex(gram + CLOUD_RIDGE * identity, cross).result
    # The columns of `active` [m, m] are the principal axes of those derivatives, each scaled by the
    # derivatives' size along it, relative to the largest.
    powers, axes = torch.linalg.eigh(slopes.T @ (shares[:, None] * slopes))
    active = axes * (powers / powers[-1].clamp_min(1e-300)).clamp_min(1e-8).sqrt()
    covariance = q.T @ (shares[:, None] * q)
    spread = means.T @ covariance @ means
    for axis in sizes.types:
        spread[axis, axis] += 1e-4  # The mean of a type coordinate may not vary at all.
    # The mean coordinates are whitened. `explained` [d, m] is the regression of the active
    # directions on them, and `rest` [m, m] is its residual.
    factor = factorised(spread)
    means = torch.linalg.solve_triangular(factor.T, means, upper=True, left=False)
    explained = means.T @ covariance @ active
    rest = active - means @ explained
    axes = torch.linalg.eigh(rest.T @ covariance @ rest).eigenvectors.flip(1)
    directions = torch.cat([means * explained.norm(dim=1), rest @ axes], 1)[:, : sizes.features]
    s = q @ directions
    # There is at most one bump for every four clouds.
    centres, width = _farthest_points(s, min(sizes.bumps, len(s) // 4))
    network.directions, network.centres = directions / width, centres / width
    # On each side, the range of q is widened by 40% and that of s by 20%.
    network.seen, network.limits = around(q, 0.4), around(s / width, 0.2)


def place_ramps(
    network: SplineSet, q: Tensor, gram: Tensor, cross: Tensor, shares: Tensor, count: int
) -> None:
    """Set the network's direction `ridge`, and place `count` ramps along it.

    The direction is the combination of the smooth functions whose gradient, times one factor for
    each cloud, is closest to the gradient labels.
    """
    ridge = torch.linalg.eigh(cross.T @ (shares[:, None] * cross)).eigenvectors[:, -1]
    network.ridge, network.steepness, network.rises = ridge, ridge[:0], ridge[:0]
    if not count:
        return
    for _ in range(RIDGE_ROUNDS):
        # `multiples` [batch] are those factors, which are the profile's slope at each cloud.
        multiples = cross @ ridge / (gram @ ridge @ ridge).clamp_min(1e-30)
        normal = torch.tensordot(shares * multiples**2, gram, dims=1)
        ridge = solved(factorised(normal), (shares * multiples) @ cross)
        ridge = ridge / ridge.norm().clamp_min(1e-100)
    # The ramps are densest where the profile is steepest. Their places are chosen from a `grid` of
    # 20 points for each ramp, which extends beyond the clouds by 5% of their range on each side.
    # `steep` is the size of the slope there, smoothed by a Gaussian kernel whose width is 10% of
    # that range.
    s, even = q @ ridge, torch.linspace(0, 1, 20 * count, device=q.device, dtype=q.dtype)
    length = (s.max() - s.min()).clamp_min(1e-9)
    grid = s.min() + length * (1.1 * even - 0.05)
    points, clouds = ((part - s.min()) / (0.1 * length) for part in (grid, s))
    near = torch.addr(clouds.square() / -2, points, clouds).softmax(1)
    steep = near @ multiples.abs() + 1e-300
    # A third of the density is uniform, and the rest follows the steepness. Each ramp sits at the
    # middle of an equal share of it.
    density = 1 + 2 * steep / steep.mean()
    density = density / density.mean()
    places = torch.searchsorted(density.cumsum(0), 20 * torch.arange(count, device=q.device) + 10.0)
    network.ridge, network.steepness = ridge, RAMP_SLOPE * density[places] * count / (1.1 * length)
    network.rises = network.steepness * grid[places]


def _farthest_points(s: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return `count` centres that cover the points s [batch, r] evenly, and a width for bumps.

    The first centre is the point nearest to the origin, and each later one is the point farthest
    from the centres so far. At that width, neighbouring bumps overlap.
    """
    chosen, distances = [], s.norm(dim=1).max() - s.norm(dim=1)
    for n in range(count):
        chosen.append(s.index_select(0, distances.argmax()[None]))
        apart = (s - chosen[-1]).norm(dim=1)
        distances = distances.minimum(apart) if n else apart
    centres = torch.cat([s[:0], *chosen])
    width = (
        distances.max() if count < 2 else torch.cdist(centres, centres).sort().values[:, 1].mean()
    )
    return centres, BUMP_OVERLAP * width.clamp_min(1e-9)
