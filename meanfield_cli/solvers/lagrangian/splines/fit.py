"""This module fits a `SplineSet` to labels of values and gradients, by one linear regression.

The labels are the regression's targets at a batch of clouds, the joint states of N particles. The
network, which `network.py` defines in full, is

    U(x) = level + p . own + sum_j g_j(s) (1, q) . weights_j + sum_k heights_k ramp_k(q).

Here p is the cloud's mean of M splines, and the moments q are its means of m smooth functions,
which are the least rough combinations of those splines. The features s are a few linear
combinations of q. The gates g_j are 1, s and Gaussian bumps in s, and the sum over j is called the
gated term. The ramps are sigmoids along one direction of q.

The unknowns are the own table `own`, the `weights` and the `heights`. The penalties are given as
powers of ten, and are chosen by the error on held-out clouds.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from meanfield_cli.core.bsplines.stencil import Groups
from meanfield_cli.core.transfers import constant
from meanfield_cli.solvers.backward.networks.base import Labels, finite_loss
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.sizes import MOST_PLANES, Resolution
from meanfield_cli.solvers.lagrangian.splines.gates import GateFit
from meanfield_cli.solvers.lagrangian.splines.grids import NO_PLANES, Grids
from meanfield_cli.solvers.lagrangian.splines.holdout import (
    PenaltySearch,
    Powers,
    factorised,
    held_out,
    smoothed,
    solved,
)
from meanfield_cli.solvers.lagrangian.splines.interactions import interacting_pairs, oblique_plane
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet
from meanfield_cli.solvers.lagrangian.splines.own_table import OwnFit
from meanfield_cli.solvers.lagrangian.splines.placement import place_gates, place_ramps

# The first search starts from these powers of ten. They are for the own table's roughness, the
# linear gates s, the bumps and the ramps.
FIRST_PENALTIES = (0.0, -5.0, -4.0, -5.0)
# The power of the roughness penalty stays in this range. Below it the penalty has no effect, and
# above it only a quadratic is left.
ROUGHNESS_RANGE = (-1.0, 7.0)
# With more unknowns than this, a fit that starts from earlier penalties tries to change only one of
# them. Successive fits take the penalties in turn.
CHEAP_UNKNOWNS = 300


@torch.no_grad()
def fit_splines(
    x: Tensor,
    labels: Labels,
    shares: Tensor,
    resolution: Resolution,
    logarithmic: bool,
    previous: SplineSet | None,
    known: Grids = NO_PLANES,
) -> tuple[SplineSet, float]:
    """Fit a new network to the labels at clouds x [batch, N, d]. Return it and its relative loss.

    `shares` [batch] are the clouds' weights. With `logarithmic`, the splines are functions of log
    x. The search for penalties starts from those of the `previous` network, if there is one. The
    fit is made in double precision, and raises FloatingPointError if it breaks down.

    In more than two dimensions, the network keeps the planes of the previous one, or else those
    that are `known`. If its residuals show that other pairs of coordinates interact, it is fitted
    again with an oblique plane, or with planes for those pairs too. The better fit is returned.
    """
    dtype, x, shares = x.dtype, x.double(), shares.double() / shares.sum()
    frame = Frame.around(x, logarithmic)
    fit = partial(_fitted, frame, x, labels, shares, resolution)

    def oblique(is_needed: bool) -> Grids:
        widths = frame.high - frame.low
        u, slopes = (frame(x) - frame.low) / widths, labels.gradient * widths / frame.slope(x)
        rows = oblique_plane(u, slopes, shares, is_needed)
        return Grids(resolution.plane_cells, ((0, 1),), rows) if rows else NO_PLANES

    def planes_of(pairs: Groups) -> Grids:
        return Grids(resolution.cells_of_planes(len(pairs)), pairs) if pairs else NO_PLANES

    known = previous.basis.planes if previous and previous.basis.planes.groups else known
    network, loss = fit(oblique(True) if known.oblique else planes_of(known.pairs), previous)
    if x.shape[2] > 2 and len(known.pairs) < MOST_PLANES:
        more = _missing_pairs(network, x, labels, shares, resolution.types)
        if more:
            planes = NO_PLANES if known.oblique or resolution.types else oblique(False)
            planes = planes if planes.groups else planes_of((*known.pairs, *more)[:MOST_PLANES])
            other = fit(planes, None)
            network, loss = other if other[1] < loss else (network, loss)
    return network.compact().to(dtype), loss


def _missing_pairs(
    network: SplineSet, x: Tensor, labels: Labels, shares: Tensor, types: Sequence[int]
) -> Groups:
    """Return the pairs of coordinates for whose lack the network misses the gradient labels."""
    is_fitted = constant([axis not in types for axis in range(x.shape[2])], x)
    weights = shares[:, None, None] * is_fitted / network.frame.slope(x)
    residuals = weights * (labels.gradient - network.gradient(x))
    size = (weights * labels.gradient).square().sum()
    return interacting_pairs(network.frame(x), residuals, size, network.basis.planes.pairs)


def _fitted(
    frame: Frame,
    x: Tensor,
    labels: Labels,
    shares: Tensor,
    resolution: Resolution,
    planes: Grids,
    previous: SplineSet | None,
) -> tuple[SplineSet, float]:
    """Return what `fit_splines` does, for a network with just these `planes`."""
    network = SplineSet(frame, resolution.cells, x.shape[2] == 2, planes)
    lions = x.shape[1] * labels.gradient.double() / network.frame.slope(x)
    network.level = shares @ labels.value.double()
    powers, turn = list(FIRST_PENALTIES[: 3 + bool(resolution.ramps)]), 0
    if previous is not None:
        *powers, turn = previous.penalties.tolist()
    value = labels.value.double() - network.level
    try:
        system = _NormalEquations(network, x, value, lions, shares, resolution, powers[0])
    except torch.linalg.LinAlgError as error:
        raise FloatingPointError("the labels are too large to fit") from error

    expensive = previous is not None and system.rights.shape[1] > CHEAP_UNKNOWNS
    order = [int(turn) % len(powers)] if expensive else range(len(powers))
    best = PenaltySearch(system.errors).best(tuple(powers), order, ROUGHNESS_RANGE, len(x))
    loss = system.finish(smoothed(best, resolution.smoothing))
    network.penalties = torch.tensor([*best, turn + 1], dtype=x.dtype, device="cpu")
    return network, loss


class _NormalEquations:
    """This holds the fit's normal equations, for the fitted clouds and for the held-out ones.

    Each cloud adds the squared error

        (U - value)^2 + length * mean_i |N D_i U - lions_i|^2,

    where `lions` [batch, N, d] is the Lions derivative of the labels (N times their gradient) in
    standardised coordinates. `length` is the clouds' mean of |q|^2, a squared distance between
    clouds that gives both terms the same units. The values matter to the own table too: only they
    tell the difference in level between two modes of a distribution with no particle between them.

    The constructor also sets the network's smooth functions, features, bumps and ramps. The
    features are chosen from what a preliminary fit of the own table alone, with the power
    `roughness`, leaves unexplained.
    """

    def __init__(
        self,
        network: SplineSet,
        x: Tensor,
        value: Tensor,
        lions: Tensor,
        shares: Tensor,
        resolution: Resolution,
        roughness: float,
    ) -> None:
        self.network, self.shares, folds = network, shares, held_out(shares)
        self.own = own = OwnFit(network, x, folds)
        network.smooth = own.smoothest(resolution.smooth)
        # p [batch, M] and q [batch, m] are centred on their weighted means over the clouds.
        p = network.basis.means(network.unit(x))
        self.centre = shares @ p
        network.origin, p = self.centre @ network.smooth, p - self.centre
        q = p @ network.smooth
        # `slopes` [batch, N, d, m] are the smooth functions' gradients at the particles.
        slopes = own.design.read(network.smooth)
        mean_slopes, mean_gram = slopes.mean((0, 1)).T, None
        if resolution.types:
            # A type coordinate is one that never changes, such as a particle's risk aversion.
            # Slopes along it are not fitted, although the value depends on it.
            moving = [n for n in range(x.shape[2]) if n not in resolution.types]
            mean_gram = network.smooth.T @ own.grams.sum(0) @ network.smooth
            own.keep(moving, folds)
            slopes, lions = slopes[:, :, moving], lions[:, :, moving]
        # These are each cloud's mean products of the splines' gradients: `mixed` [batch, M, m] with
        # the smooth functions' gradients, and `cross` [batch, M] with `lions`. `gram` [batch, m, m]
        # and `smooth_cross` [batch, m] are the same, with the smooth functions in place of the
        # splines.
        products = own.design.products(torch.cat([slopes, lions[..., None]], -1))
        mixed, cross = products[..., :-1], products[..., -1]
        gram, smooth_cross = network.smooth.T @ mixed, cross @ network.smooth
        # `own_alone` [M] is the preliminary fit, and `unexplained` [batch, m] is `smooth_cross` for
        # its residual.
        own_alone = solved(factorised(own.grams.sum(0) + own.penalty(roughness)), shares @ cross)
        unexplained = smooth_cross - own_alone @ mixed
        mean_gram = gram.mean(0) if mean_gram is None else mean_gram
        # `means` [m, d] holds the combinations of smooth functions that best match the coordinates,
        # so q @ means approximates a cloud's centred mean position.
        means = torch.cholesky_solve(mean_slopes, factorised(mean_gram))
        place_gates(network, q, gram, unexplained, shares, means, resolution)
        place_ramps(network, q, gram, smooth_cross, shares, resolution.ramps)
        self.gates = gates = GateFit(network, q, gram)
        self.normals, rights = [], []
        for fold, own_gram in zip(folds, own.grams, strict=True):
            # `corner` is the block of the own table, and `side` joins it to the other unknowns.
            corner = gates.length * own_gram + (fold * p.T) @ p
            side = gates.inner_products(fold, p, mixed)
            rows = torch.cat([corner, side], 1), torch.cat([side.T, gates.normal(fold)], 1)
            self.normals.append(torch.cat(rows))
            gated = gates.inner_products(fold, value[:, None], smooth_cross[:, None])[0]
            rights.append(torch.cat([fold * value @ p + gates.length * fold @ cross, gated]))
        self.rights = torch.stack(rights)
        # These are the labels' squared sizes in each fold, which are the errors of a zero fit.
        self.sizes = folds @ (value**2 + gates.length * lions.square().sum(2).mean(1))

    def _solved(self, normal: Tensor, right: Tensor, powers: Sequence[float]) -> Tensor:
        """Add the penalties to `normal`, in place, and return the solution of the equations."""
        M = self.network.basis.size
        normal[:M, :M] += self.gates.length * self.own.penalty(powers[0])
        normal.diagonal()[M:] += self.gates.ridge_penalty(powers[1:])
        return solved(factorised(normal), right)

    def _errors(self, weights: Tensor) -> Tensor:
        """Return [2]: the squared errors of `weights` on the fitted and on the held-out clouds.

        Both are relative to the squared size of all the labels.
        """
        folds = zip(self.normals, self.rights, self.sizes, strict=True)
        errors = [weights @ (normal @ weights - 2 * right) + size for normal, right, size in folds]
        return torch.stack(errors) / self.sizes.sum().clamp_min(1e-300)

    def errors(self, powers: Powers) -> Tensor:
        """Fit with these penalties, leaving out the held-out clouds, and return both errors [2]."""
        return self._errors(self._solved(self.normals[0].clone(), self.rights[0], powers))

    def finish(self, powers: Sequence[float]) -> float:
        """Fit to all the clouds, store the weights in the network, and return the relative loss."""
        network, M = self.network, self.network.basis.size
        weights = self._solved(self.normals[0] + self.normals[1], self.rights.sum(0), powers)
        # Beyond the training clouds the gated term levels off, whereas p . own stays linear. So the
        # gated term's mean gradient in the moments q is moved to the own table. That leaves the fit
        # unchanged on those clouds, and continues its trend beyond them.
        mean_slope = self.gates.assign(weights[M:], self.shares)
        network.own = weights[:M] + network.smooth @ mean_slope
        network.level = network.level - self.centre @ network.own
        network.scale = self.sizes.sum().sqrt()
        return finite_loss(float(self._errors(weights).sum()))
