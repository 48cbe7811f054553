"""Where a `SplineSet` puts its features, bumps and ramps: the labels' gradients say.

Clouds come as q [batch, m], with `gram` [batch, m, m] the mean products of the smooth functions'
slopes, and `cross` [batch, m] those of the slopes with the labels.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.sizes import Resolution
from meanfield_cli.solvers.lagrangian.splines.holdout import factorised, solved
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet, around

# A bump's width, in distances between neighbouring bumps: wide enough that their sum is smooth.
BUMP_OVERLAP = 1.5
# A ramp's steepness times the distance to the next, for the same reason.
RAMP_SLOPE = 0.5
# Steadies one cloud's own fit along functions that its particles hardly see.
CLOUD_RIDGE = 0.02
# Alternating least squares for a matrix of nearly rank one settles within these.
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
    """Features are the cloud's `means` [m, d], and then the directions of q in which the clouds
    still differ, and their gradients do too. Each is scaled by how much the gradients do.
    """
    identity = torch.eye(q.shape[1], device=q.device, dtype=q.dtype)
    slopes = torch.linalg.solve_ex(gram + CLOUD_RIDGE * identity, cross).result
    powers, axes = torch.linalg.eigh(slopes.T @ (shares[:, None] * slopes))
    active = axes * (powers / powers[-1].clamp_min(1e-300)).clamp_min(1e-8).sqrt()
    covariance = q.T @ (shares[:, None] * q)
    spread = means.T @ covariance @ means
    for axis in sizes.types:
        spread[axis, axis] += 1e-4  # the mean of a type may not vary at all
    factor = factorised(spread)
    means = torch.linalg.solve_triangular(factor.T, means, upper=True, left=False)
    explained = means.T @ covariance @ active
    rest = active - means @ explained
    axes = torch.linalg.eigh(rest.T @ covariance @ rest).eigenvectors.flip(1)
    directions = torch.cat([means * explained.norm(dim=1), rest @ axes], 1)[:, : sizes.features]
    s = q @ directions
    centres, width = _farthest_points(s, min(sizes.bumps, len(s) // 4))
    network.directions, network.centres = directions / width, centres / width
    network.seen, network.limits = around(q, 0.4), around(s / width, 0.2)


def place_ramps(
    network: SplineSet, q: Tensor, gram: Tensor, cross: Tensor, shares: Tensor, count: int
) -> None:
    """The ridge is the one function of which every cloud's gradient is nearest to a multiple."""
    ridge = torch.linalg.eigh(cross.T @ (shares[:, None] * cross)).eigenvectors[:, -1]
    network.ridge, network.steepness, network.rises = ridge, ridge[:0], ridge[:0]
    if not count:
        return
    for _ in range(RIDGE_ROUNDS):
        multiples = cross @ ridge / (gram @ ridge @ ridge).clamp_min(1e-30)
        normal = torch.tensordot(shares * multiples**2, gram, dims=1)
        ridge = solved(factorised(normal), (shares * multiples) @ cross)
        ridge = ridge / ridge.norm().clamp_min(1e-100)
    # Ramps are closest where the profile is steepest, and go on a little beyond the clouds.
    s, even = q @ ridge, torch.linspace(0, 1, 20 * count, device=q.device, dtype=q.dtype)
    length = (s.max() - s.min()).clamp_min(1e-9)
    grid = s.min() + length * (1.1 * even - 0.05)
    points, clouds = ((part - s.min()) / (0.1 * length) for part in (grid, s))
    near = torch.addr(clouds.square() / -2, points, clouds).softmax(1)
    steep = near @ multiples.abs() + 1e-300
    density = 1 + 2 * steep / steep.mean()
    density = density / density.mean()
    places = torch.searchsorted(density.cumsum(0), 20 * torch.arange(count, device=q.device) + 10.0)
    network.ridge, network.steepness = ridge, RAMP_SLOPE * density[places] * count / (1.1 * length)
    network.rises = network.steepness * grid[places]


def _farthest_points(s: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Centres that cover the points s evenly, and a width at which their bumps overlap."""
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
