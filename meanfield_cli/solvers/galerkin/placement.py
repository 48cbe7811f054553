"""A basis that suits the training clouds, at each level of detail."""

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

# Cells along an axis: of a line, of a plane, and of each of three planes.
CELLS = ((16, 24, 36, 54), (6, 9, 13, 18), (3, 5, 7, 9))
TYPE_CELLS = (1, 2, 4, 6)
# Entries of phi on a line, and how many more each further axis brings, for one regime.
SMOOTH, MORE_SMOOTH = (8, 11, 14, 18), (10, 14, 18, 22)
MOST_SMOOTH = (24, 32, 44, 56)
# Features beyond the cloud's means, and how many of those enter products.
FEATURES, SQUARED = (5, 8, 11, 14), (1, 2, 2, 3)
# Bumps over all the means, at most; and the weights that they may take.
BUMPS, BUMP_WEIGHTS = (12, 18, 24, 32), (28, 54, 96, 150)
# The shares of the knots that go by the root of the density, evenly, and to a wall's side.
KNOT_SHARES = (0.55, 0.25, 0.2)
# A control of the noise reads the Hessian, which needs even knots and this many times the phi.
EVEN_SHARES, FOR_HESSIAN = (0.1, 0.6, 0.2), 1.7
BINS = 256
PLACED_PARTICLES = 60_000


def place_basis(
    problem: ControlProblem, clouds: Tensor, box: Tensor, detail: int, is_point: bool = False
) -> OwnCostBasis:
    """For clouds from all times, which lie in the `box` [2, d]. If the law `is_point` at all times,
    its means say all about it.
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
    if isinstance(kind, Circle | Regime):
        return np.linspace(ends[0], ends[1], cells + 1)
    counts, _ = np.histogram(points.clip(ends[0], ends[1]), BINS, (ends[0], ends[1]))
    by_law = np.r_[0, ndimage.gaussian_filter1d(np.sqrt(counts), BINS / 32).cumsum()]
    edges = (1 - np.cos(np.linspace(0, np.pi, BINS))) / 2
    by_law = np.interp(edges, np.linspace(0, 1, BINS + 1), by_law)
    shares = parts[0] * by_law / by_law[-1] + parts[1] * edges
    if isinstance(kind, Line):
        # A value has a layer at a wall, and at a constraint its slope has a root.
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
    """[splines, count]: the functions that are least rough for their size on the clouds.

    They are orthonormal there, and the quadratics come first.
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
    """The first features are the means of the coordinates. The others are the principal components
    of what those leave unexplained.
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
        # As knots are placed on the cosine's scale: a share changes the value most near its ends.
        shares = torch.linspace(0, 1, each).to(z)
        centres = torch.lerp(
            *z[:, n].aminmax(), shares.lerp((1 - (math.pi * shares).cos()) / 2, 0.6)
        )
        rows.append(torch.stack([0 * centres + n, centres, 0.8 / torch.gradient(centres)[0]]))
    basis.bumps = torch.cat(rows, 1)
