"""This module chooses the knots, smooth functions and features that suit the training clouds.

`network` defines the terms phi, psi, features and gates. A tuple of four sizes below has one entry
for each level of detail.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Regime, is_continuous
from meanfield_cli.solvers.galerkin.network import OwnCostBasis
from meanfield_cli.solvers.lagrangian.splines.design import Design
from meanfield_cli.solvers.lagrangian.splines.holdout import factorised
from meanfield_cli.solvers.lagrangian.splines.network import around

# These are the cells along each axis, for one, two and three continuous coordinates that move. With
# more coordinates, the last row is scaled down to keep about the same number of splines.
CELLS = ((16, 24, 36, 54), (6, 9, 13, 18), (3, 5, 7, 9))
# These are the cells along a continuous type, which is a coordinate that never moves.
TYPE_CELLS = (1, 2, 4, 6)
# For each combination of regimes, phi has `SMOOTH` entries on a line, and `MORE_SMOOTH` more for
# each further continuous coordinate.
SMOOTH, MORE_SMOOTH = (8, 11, 14, 18), (10, 14, 18, 22)
# This caps the size of phi, unless more entries are needed to hold the linear and quadratic terms.
MOST_SMOOTH = (24, 32, 44, 56)
# There are `FEATURES` features besides the cloud's means. The means and the first `SQUARED` of
# these enter the products.
FEATURES, SQUARED = (5, 8, 11, 14), (1, 2, 2, 3)
# There are at most `BUMPS` bumps in all, and together they add at most `BUMP_WEIGHTS` weights.
BUMPS, BUMP_WEIGHTS = (12, 18, 24, 32), (28, 54, 96, 150)
# The density of the knots mixes three parts with these weights. The first follows the square root
# of the particles' density, the second is uniform, and the third is concentrated at each wall.
KNOT_SHARES = (0.55, 0.25, 0.2)
# A control of the noise depends on the Hessian. That needs more even knots, and `FOR_HESSIAN` times
# as many entries in phi.
EVEN_SHARES, FOR_HESSIAN = (0.1, 0.6, 0.2), 1.7
# The histogram that estimates the particles' density has this many bins.
BINS = 256
# The clouds are thinned to about this many particles before the basis is chosen.
PLACED_PARTICLES = 60_000


def basis_for_clouds(
    problem: ControlProblem, clouds: Tensor, box: Tensor, detail: int, is_point: bool = False
) -> OwnCostBasis:
    """Return a basis at that level of detail, for `clouds` [batch, N, d] from across the horizon.

    The splines cover the `box` [2, d]. `is_point` says that all the particles of a cloud always
    coincide. The means then describe the law fully, and there are no other features and no bumps.
    """
    kinds, types = list(problem.named_coordinates.values()), problem.type_axes
    count = sum(map(is_continuous, kinds))
    moving = max(count - sum(is_continuous(kinds[i]) for i in types), 1)
    cells = CELLS[min(moving, 3) - 1][detail]
    if moving > 3:
        cells = max(round((cells + 3) * math.sqrt(3 / math.comb(moving, 2))) - 3, 1)
    clouds = clouds[:: 1 + clouds[..., 0].numel() // PLACED_PARTICLES]
    shares = EVEN_SHARES if problem.controls_noise else KNOT_SHARES
    knots = np.full((len(kinds), max(cells, 4) + 1), np.nan)
    for i, points in enumerate(clouds.flatten(0, 1).T.cpu().numpy()):
        own = min(TYPE_CELLS[detail], cells) if i in types else cells
        own = max(own, 4) if isinstance(kinds[i], Circle) else own
        knots[i, : own + 1] = _knots(kinds[i], points, box[:, i].tolist(), own, shares)
    basis = OwnCostBasis(kinds, clouds.new_tensor(knots))
    own = SMOOTH[detail] + MORE_SMOOTH[detail] * (count - 1) if count else 1
    states = basis.splines.states
    wanted = max(
        min(own * states, MOST_SMOOTH[detail]), states * (count + 1), math.comb(count + 2, 2)
    )
    basis.smooth = _smoothest(
        basis, clouds, round(wanted * (FOR_HESSIAN if problem.controls_noise else 1))
    )
    _place_gates(basis, clouds, detail, 0 if is_point else FEATURES[detail])
    return basis


def _knots(
    kind: Coordinate, points: np.ndarray, ends: list[float], cells: int, parts: Sequence[float]
) -> np.ndarray:
    """Return the `cells + 1` knots of one coordinate, from `ends[0]` to `ends[1]`.

    On a line they are quantiles of a mixture with the weights `parts` (see `KNOT_SHARES`), given
    the particles' values `points`. On a circle they are evenly spaced.
    """
    if isinstance(kind, Circle | Regime):
        return np.linspace(ends[0], ends[1], cells + 1)
    counts, _ = np.histogram(points.clip(ends[0], ends[1]), BINS, (ends[0], ends[1]))
    by_law = np.r_[0, ndimage.gaussian_filter1d(np.sqrt(counts), BINS / 32).cumsum()]
    edges = (1 - np.cos(np.linspace(0, np.pi, BINS))) / 2
    by_law = np.interp(edges, np.linspace(0, 1, BINS + 1), by_law)
    shares = parts[0] * by_law / by_law[-1] + parts[1] * edges
    if isinstance(kind, Line):
        # The value has a boundary layer at a wall. At a state constraint its slope behaves like a
        # root of the distance, which calls for still denser knots.
        for side, distances in enumerate((edges, 1 - edges)):
            if ends[side] == (kind.low, kind.high)[side]:
                power = 0.35 if kind.wall(side) == "constrain" else 0.5
                shares = shares + parts[2] / (2 * power) * (
                    side + (1 - 2 * side) * distances**power
                )
    places = np.interp(np.linspace(0, shares[-1], cells + 1), shares, edges)
    knots: np.ndarray = ends[0] * (1 - places) + ends[1] * places
    return knots


def _smoothest(basis: OwnCostBasis, clouds: Tensor, count: int) -> Tensor:
    """Return the coefficients [splines, count] of the smoothest functions in the spline basis.

    They are the generalised eigenvectors with the least roughness relative to their mean square on
    the clouds. They are orthonormal on the clouds, and the quadratics come first. Fewer than
    `count` are returned if the clouds cannot determine that many.
    """
    splines, (batch, N, _) = basis.splines, clouds.shape
    design = Design([splines.entries(clouds.flatten(0, 1))], (batch, N), splines.size)
    gram = design.grams(clouds.new_full((2, batch), 0.5 / batch)).sum(0)
    rough = splines.roughness(layers=False)
    both = gram + rough * gram.trace() / splines.roughness(layers=True).trace().clamp_min(1e-30)
    both.diagonal().add_(1e-9 * gram.diagonal().mean())
    identity = torch.eye(splines.size).to(gram)
    inverse = torch.linalg.solve_triangular(factorised(both), identity, upper=False)
    sizes, axes = torch.linalg.eigh(inverse @ gram @ inverse.T)
    count = min(count, int((sizes > 1e-3).sum()))
    functions: Tensor = inverse.T @ (axes[:, -count:] / sizes[-count:].sqrt()).flip(1)
    return functions.contiguous()


def _place_gates(basis: OwnCostBasis, clouds: Tensor, detail: int, features: int) -> None:
    """Set the basis's `origin`, `axes`, `limits`, `pairs` and `bumps` from the clouds.

    The first features are the cloud's means of those coordinates whose means vary between clouds.
    Up to `features` more are the principal components of the mean of phi, after regressing it on
    those means. Each feature has a standard deviation of one over the clouds. Bumps are placed
    along each mean that takes more than two values.
    """
    plain, phi = (
        part.unflatten(0, clouds.shape[:2]).mean(1) for part in basis.psi(clouds.flatten(0, 1))[2:]
    )
    q = torch.cat([plain, phi], 1)
    basis.origin, spread, identity = (
        q.mean(0),
        q.std(0)[: plain.shape[1]],
        torch.eye(q.shape[1]).to(q),
    )
    q, varies = q - basis.origin, spread > 1e-9 * plain.abs().amax(0) + 1e-30
    means = (identity[:, : len(spread)] / spread)[:, varies]
    rest = identity - means @ torch.linalg.pinv(q @ means, rtol=1e-6) @ q
    rest = rest[:, len(spread) :]
    variances, axes = torch.linalg.eigh((q @ rest).T @ (q @ rest) / len(q))
    count = min(features, int((variances > 1e-8).sum()))
    others = (rest @ axes / variances.clamp_min(1e-8).sqrt()).flip(1)[:, :count]
    basis.axes = torch.cat([means, others], 1)
    z, first = q @ basis.axes, means.shape[1]
    basis.limits = around(z, 0.5)
    circles = sum(isinstance(kind, Circle) for kind in basis.kinds)
    squared = min(first + SQUARED[detail] + circles, z.shape[1])
    basis.pairs = torch.triu_indices(squared, squared, device=z.device).to(z)
    smooth = [n for n in range(first) if len(z[:, n].unique()) > 2]
    total = min(BUMPS[detail], BUMP_WEIGHTS[detail] // basis.smooth.shape[1])
    each, rows = total // max(len(smooth), 1), [z.new_zeros(3, 0)]
    for n in smooth if each > 1 and features else ():
        # The centres are denser at the ends, like Chebyshev points, because the value changes
        # fastest where a share of the population is near 0 or 1.
        shares = torch.linspace(0, 1, each).to(z)
        centres = torch.lerp(
            *z[:, n].aminmax(), shares.lerp((1 - (math.pi * shares).cos()) / 2, 0.6)
        )
        rows.append(torch.stack([0 * centres + n, centres, 0.8 / torch.gradient(centres)[0]]))
    basis.bumps = torch.cat(rows, 1)
