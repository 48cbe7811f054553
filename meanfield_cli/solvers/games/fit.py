"""This module fits a `PlayerSet` to the players' labels, by penalised least squares.

The labels are the regression's targets, one for each player of each cloud (a joint state of all the
players). They are fitted by the network of `network.py`:

    V_i = level + own(x_i) + g(q) . weights . phi(x_i).

Here `own` is a combination of M splines, phi is a vector of m smooth functions, and q is the
cloud's mean of phi. The J gates g are a few linear components of q, and products of those. The
unknowns are the M coefficients of `own`, followed by the J * m `weights`. The clouds are split into
two folds: one is fitted, and the other is held out to choose the penalties.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.networks.base import finite_loss
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.sizes import PlayerSizes
from meanfield_cli.solvers.games.network import PlayerSet
from meanfield_cli.solvers.lagrangian.splines.holdout import (
    PenaltySearch,
    Powers,
    factorised,
    held_out,
    smoothed,
    solved,
)
from meanfield_cli.solvers.lagrangian.splines.network import around
from meanfield_cli.solvers.lagrangian.splines.own_table import OwnFit

# A cloud counts half if its players' root mean square distance from the centre is this many
# standard deviations. Its labels depend on the edge of the previous fit, which is less accurate.
REMOTE = 1.5
# The search for penalties starts at these powers of ten: for the roughness of `own`, the weights of
# the linear gates, and those of the products.
FIRST_PENALTIES = (0.0, -6.0, -5.0)
# The power of ten of the roughness penalty is searched within this range.
ROUGHNESS = (-2.0, 8.0)

# The normal equations are summed in chunks of about this many numbers, to limit the memory.
PIECE = 4_000_000


class PlayerFit:
    """This is the regression on one batch of clouds x [batch, N, d], for any number of label sets.

    The constructor chooses the network's box, smooth functions and gates, and assembles the normal
    equations. `shares` [batch] are the weights of the clouds, and `logarithmic` says whether the
    splines take the logarithm of the state. The first call of `fitted` chooses the penalties on
    held-out clouds, starting from those of the `previous` network. Later calls reuse the
    factorisation.
    """

    @torch.no_grad()
    def __init__(
        self,
        x: Tensor,
        shares: Tensor,
        sizes: PlayerSizes,
        logarithmic: bool,
        previous: PlayerSet | None,
    ) -> None:
        self.dtype, x, self.sizes = x.dtype, x.double(), sizes
        # The frame standardises the states to mean 0 and variance 1. `network.unit` goes on to map
        # the box that holds them onto [0, 1]^d, where the splines are defined.
        self.network = network = PlayerSet(Frame.around(x, logarithmic), sizes.cells, sizes.paired)
        shares = shares / (1 + (network.frame(x).square().mean((1, 2)) / REMOTE**2) ** 4)
        self.shares = shares / shares.sum()
        self.folds, self.previous = held_out(self.shares), previous
        # `OwnFit` supplies the splines' design and Gram matrices, and their roughness penalty. The
        # labels have no gradients, so it is asked for the splines' values and not their slopes.
        self.own = OwnFit(network, x, self.folds, of_values=True)
        self.factor: Tensor | None = None
        try:
            # phi consists of the least rough combinations of the splines, and q is [batch, m].
            network.smooth = self.own.smoothest(sizes.smooth)
            q = network.basis.means(network.unit(x)) @ network.smooth
            self._place(q, network.unit(x))
        except torch.linalg.LinAlgError as error:
            raise FloatingPointError("the training clouds are spread too widely to fit") from error
        self.gates = network.gates(q)
        self.normals = self._normals()

    def _place(self, q: Tensor, u: Tensor) -> None:
        """Set the network's `origin`, `axes`, `limits` and `pairs`, which define its gates.

        q [batch, m] holds the clouds' means of phi, and u [batch, N, d] the players in the unit
        box. The first d components approximate the cloud's mean position, on which most models
        depend most. The others are the principal components of what those leave unexplained in q.

        The components are (q - `origin`) @ `axes`. They saturate beyond `limits`, and `pairs` lists
        those whose products are gates too.
        """
        network, shares, smooth = self.network, self.shares, self.network.smooth
        network.origin = shares @ q
        q = q - network.origin
        covariance = q.T @ (shares[:, None] * q)
        # A regression of the coordinates u on phi gives `means` [m, d], with which q @ means
        # approximates the mean position. `spread` [d, d] is the covariance of that position.
        gram = smooth.T @ self.own.grams.sum(0) @ smooth
        moments = torch.tensordot(shares, self.own.design.products(u[:, :, None]), dims=1)
        means = torch.cholesky_solve(smooth.T @ moments, factorised(gram))
        size = covariance.trace().clamp_min(1e-20)
        spread = means.T @ covariance @ means
        # This floor, in the unit box's scale, is for a mean that never varies, such as a type's.
        spread.diagonal().add_(1e-4)
        means = torch.linalg.solve_triangular(factorised(spread).T, means, upper=True, left=False)
        # Now q @ means has the identity as its covariance, and q @ rest is uncorrelated with it.
        rest = torch.eye(len(gram), device=q.device, dtype=q.dtype) - means @ means.T @ covariance
        axes = torch.linalg.eigh(rest.T @ covariance @ rest).eigenvectors.flip(1)
        # One of the m functions is the constant, whose mean never varies.
        count = min(self.sizes.gates, len(gram) - 1)
        # All the components share one ridge penalty, so they get comparable scales. The first d
        # have the standard deviation 1/2, and the variances of the others add up to at most 1.
        network.axes = torch.cat([means / 2, rest @ axes / size.sqrt()], 1)[:, :count]
        # The limits lie beyond the training clouds by 40% of their range, on each side.
        network.limits = around(q @ network.axes, 0.4)
        squared = min(self.sizes.squared, count)
        network.pairs = torch.triu_indices(squared, squared, device=q.device).to(q)

    def _normals(self) -> Tensor:
        """Return the normal matrices [2, unknowns, unknowns] of the fitted and the held-out clouds.

        With B a cloud's matrix of splines, phi that of the smooth functions and g its gates, the
        blocks are weighted sums over the clouds of B' B, kron(g', B' phi) and kron(g g', phi' phi).
        """
        smooth, J = self.network.smooth, self.gates.shape[1]
        M, m = smooth.shape
        # `sides` accumulates the second of those blocks, and `corners` the third.
        sides, corners = smooth.new_zeros(2, J, M * m), smooth.new_zeros(2, J * J, m * m)
        size = max(PIECE // ((M + self.own.design.shape[1]) * m + J * J), 1)
        for start in range(0, len(self.gates), size):
            rows = slice(start, start + size)
            design, g = self.own.design.part(rows), self.gates[rows]
            mixed = design.products(design.read(smooth))
            grams, outer = (smooth.T @ mixed).flatten(1), (g[:, :, None] * g[:, None]).flatten(1)
            for side, corner, fold in zip(sides, corners, self.folds[:, rows], strict=True):
                side += (fold * g.T) @ mixed.flatten(1)
                corner += (fold * outer.T) @ grams
        sides = sides.view(2, J, M, m).transpose(1, 2).reshape(2, M, J * m)
        corners = corners.view(2, J, J, m, m).transpose(2, 3).reshape(2, J * m, J * m)
        return torch.cat(
            [torch.cat([self.own.grams, sides], 2), torch.cat([sides.mT, corners], 2)], 1
        )

    def _factor(self, normal: Tensor, powers: Sequence[float]) -> Tensor:
        """Add the penalties 10^`powers` to `normal` in place, and return its Cholesky factor."""
        network = self.network
        (M, m), d = network.smooth.shape, network.basis.d
        normal[:M, :M] += self.own.penalty(powers[0])
        counts = network.axes.shape[1], network.pairs.shape[1]
        by_gate = torch.cat(
            [normal.new_full((n,), 10**p) for n, p in zip(counts, powers[1:], strict=True)]
        )
        # Rougher entries of phi get a larger ridge. The quadratics come first, and share the
        # smallest.
        rank = torch.arange(m, device=normal.device) // ((d + 1) * (d + 2) // 2)
        normal.diagonal()[M:] += torch.outer(by_gate, (1.0 + rank.to(normal)) ** 2).flatten()
        return factorised(normal)

    def _errors(self, weights: Tensor, rights: Tensor, squares: Tensor) -> Tensor:
        """Return [2]: the squared errors of the weights on the fitted and the held-out clouds.

        `rights` [2, unknowns] are the right-hand sides, and `squares` [2] are the labels' weighted
        sums of squares. The errors are relative to the total of those.
        """
        errors = (self.normals @ weights - 2 * rights) @ weights + squares
        return errors / squares.sum().clamp_min(1e-300)

    def _choose(self, rights: Tensor, squares: Tensor) -> Powers:
        """Return the powers of ten of the penalties, chosen by the error on the held-out clouds.

        With a `previous` network, only one of the three is searched, and successive time steps take
        them in turn. The new network records the powers and whose turn is next. The result includes
        the user's factor on smoothing.
        """

        def errors(powers: Powers) -> Tensor:
            weights = solved(self._factor(self.normals[0].clone(), powers), rights[0])
            return self._errors(weights, rights, squares)

        powers, turn, order = list(FIRST_PENALTIES), 0.0, [0, 1, 2]
        if self.previous is not None:
            *powers, turn = self.previous.penalties.tolist()
            order = [int(turn) % len(powers)]
        best = PenaltySearch(errors).best(tuple(powers), order, ROUGHNESS, len(self.gates))
        self.network.penalties = torch.tensor([*best, turn + 1], dtype=torch.float64, device="cpu")
        return smoothed(best, self.sizes.smoothing)

    @torch.no_grad()
    def fitted(self, labels: Tensor) -> tuple[PlayerSet, float]:
        """Return the network fitted to `labels` [batch, N], and its mean squared error.

        That error is relative to the variance of the labels.
        """
        template, level = self.network, self.shares @ labels.double().mean(1)
        labels = labels.double() - level
        # `sums` [batch, M] holds each cloud's mean of the splines times the labels. `gated`
        # [2, J, m] is the part of each fold's right-hand side that belongs to the `weights`.
        sums = self.own.design.products(labels[..., None, None])[..., 0]
        gated = (self.folds[:, None] * self.gates.T) @ (sums @ template.smooth)
        rights = torch.cat([self.folds @ sums, gated.flatten(1)], 1)
        squares = self.folds @ labels.square().mean(1)
        if self.factor is None:
            self.factor = self._factor(self.normals.sum(0), self._choose(rights, squares))
        weights, M = solved(self.factor, rights.sum(0)), len(template.smooth)
        template.own, template.weights = weights[:M], weights[M:].view(self.gates.shape[1], -1)
        template.level, template.scale = level, squares.sum().sqrt()
        loss = finite_loss(float(self._errors(weights, rights, squares).sum()))
        return template.compact().to(self.dtype), loss
