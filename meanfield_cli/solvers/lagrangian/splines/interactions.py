"""This module finds the pairs of a particle's coordinates that need a plane of splines.

A sum of functions of single coordinates has a slope along x_i that depends on x_i alone. So if the
residual of the fitted slope along x_i still depends on x_j, the value has a term in both. The
residual is averaged over a coarse table of bins in (x_i, x_j), separately in several folds of the
clouds. The product of each fold's table with that of the others estimates the explained sum of
squares without the bias that noise would give to a square.

A value that depends on a weighted sum of the coordinates would need a plane for every pair. Its
slopes, less their linear part, then all lie in a few directions: the active subspace of
Constantine, Dow and Wang (2014). If two directions hold nearly all of them, one oblique plane
serves instead.
"""

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.stencil import Groups
from meanfield_cli.core.transfers import constant
from meanfield_cli.solvers.backward.networks.frame import BOX_MARGIN
from meanfield_cli.solvers.lagrangian.splines.grids import Rows
from meanfield_cli.solvers.lagrangian.splines.holdout import factorised
from meanfield_cli.solvers.lagrangian.splines.network import around

# These edges divide a standard normal law into six equally likely bins.
EDGES = (-0.97, -0.43, 0.0, 0.43, 0.97)
# A pair must explain this share of the sum of squared residuals of the worst coordinate. A plane
# would fit about as much of mere noise.
LEAST_EXPLAINED = 0.02
# The clouds are dealt into FOLDS folds, and what a pair explains must exceed this many standard
# errors. The bar is high because every pair is tested at every time step.
FOLDS, STANDARD_ERRORS = 12, 6
# A smaller share than this of the labels' sum of squares does no harm, even over many time steps.
NEGLIGIBLE = 1e-8
# Pairs that explain less than this share of the strongest one may merely be correlated with it.
# They wait for a later fit.
RIVAL_SHARE = 0.2
# An oblique plane must hold this share of the nonlinear slopes' sum of squares. It is not used if
# two of the coordinates hold the share ALIGNED of what it does.
CONCENTRATED, ALIGNED = 0.9, 0.99


def interacting_pairs(u: Tensor, residuals: Tensor, size: Tensor, known: Groups) -> Groups:
    """Return the pairs of coordinates, other than the `known` ones, that explain the `residuals`.

    u [batch, N, d] are the particles in standardised coordinates, and `residuals` are those of the
    gradient labels, with the same shape. `size` is the labels' sum of squares. The strongest pair
    comes first.
    """
    d, bins = u.shape[2], len(EDGES) + 1
    if u.shape[1] > 1:  # An error in the dependence on the law moves all of a cloud's slopes.
        residuals = residuals - residuals.mean(1, keepdim=True)
    inside = functional.one_hot(torch.bucketize(u, constant(EDGES, u)), bins).to(u)
    means = torch.einsum("bni,bnia->ia", residuals, inside) / inside.sum((0, 1)).clamp_min(1)
    placed = inside * (residuals[..., None] - means)
    folds = min(FOLDS, len(u))
    sums, counts = [], 1 + inside.view(-1, d * bins).T @ inside.view(-1, d * bins)
    for n in range(folds):
        left, right = (part[n::folds].reshape(-1, d * bins) for part in (placed, inside))
        sums.append(left.T @ right)
    own = torch.stack(sums)
    by_fold = (own * (own.sum(0) - own) / counts).view(folds, d, bins, d, bins).sum((2, 4))
    by_fold = by_fold + by_fold.mT
    explained, totals = by_fold.sum(0), placed.square().sum((0, 1, 3))
    least = (LEAST_EXPLAINED * totals.max()).clamp_min(NEGLIGIBLE * size)
    least = least.maximum(STANDARD_ERRORS * folds**0.5 * by_fold.std(0))
    scores = explained.where(explained > least, 0.0).tolist()
    found = {(i, j): scores[i][j] for j in range(d) for i in range(j) if (i, j) not in known}
    strong = RIVAL_SHARE * max(found.values(), default=0.0)
    return tuple(
        sorted((pair for pair in found if found[pair] > strong), key=lambda pair: -found[pair])
    )


def oblique_plane(u: Tensor, slopes: Tensor, weights: Tensor, is_needed: bool) -> Rows:
    """Return the matrix of `Grids.oblique` for the gradient labels `slopes`, or () if none serves.

    Both u and `slopes` are [batch, N, d], in the coordinates of the unit box. `weights` are the
    clouds' weights. With `is_needed` the best plane is returned however little it holds. It covers
    all the particles, and its entries are exact in single precision.
    """
    centre = (1,) if u.shape[1] > 1 else (0, 1)
    places, slopes = (
        (weights[:, None, None] * (part - part.mean(centre, keepdim=True))).flatten(0, 1)
        for part in (u, slopes)
    )
    slopes = slopes - places @ torch.cholesky_solve(
        places.T @ slopes, factorised(places.T @ places)
    )
    squares = slopes.T @ slopes
    powers, axes = torch.linalg.eigh(squares)
    held, by_axes = powers[-2:].sum(), squares.diagonal().topk(2).values.sum()
    if not is_needed and (held <= CONCENTRATED * powers.sum() or by_axes >= ALIGNED * held):
        return ()
    low, high = around(u.flatten(0, 1) @ axes[:, -2:], BOX_MARGIN)
    matrix = torch.cat([axes[:, -2:], -low[None]]) / (high - low)
    return tuple(map(tuple, matrix.float().tolist()))
