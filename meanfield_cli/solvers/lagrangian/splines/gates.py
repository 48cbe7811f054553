"""This module builds the normal equations for a `SplineSet`'s dependence on the distribution.

That part of the network is a function of the moments q, a cloud's means of m smooth functions. It
consists of gates g(q), which multiply affine functions of q, and of ramps, which are sigmoids along
one direction of q (see `network.py`). The particles enter only through each cloud's Gram matrix, so
the cost does not depend on N. `shares` [batch] are the clouds' weights in the fit.

A cloud is a joint state of the N particles, and the labels are the regression's targets. The gates
are 1, the features s (a few linear combinations of q) and Gaussian bumps in s.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import derivative, particle_jacobian, tracked
from meanfield_cli.core.transfers import on_accelerator
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet


def _weighted_rows(shares: Tensor) -> Tensor | slice:
    """Return an index that skips the clouds with no weight, on a device where that is cheap."""
    return slice(None) if on_accelerator(shares) else shares.nonzero()[:, 0]


class GateFit:
    """This is the least-squares problem in the weights W [gates, 1 + m] and the ramps' heights h.

    The unknowns are W, flattened, and then h. With r = (1, q), E = dg/dq, and ramps R along the
    direction w, a cloud's value is g' W r + R . h. Its gradient is a combination of the smooth
    functions' gradients, with the coefficients

        c = W' g + E W r + (R' . h) w.

    A cloud's squared error is that of its value plus `length` (c' G c - 2 c' cross + const). Here G
    is the cloud's Gram matrix of those gradients, given as `gram` [batch, m, m], and cross holds
    their products with the gradient labels. `length` is the mean of |q|^2, a squared distance
    between clouds, which gives both errors the same units. Summed over the clouds, each term is a
    sum of Kronecker products.
    """

    def __init__(self, network: SplineSet, q: Tensor, gram: Tensor) -> None:
        self.network, self.q, self.gram = network, q, gram
        # The shapes are g [batch, gates], r [batch, 1 + m] and E [batch, m, gates]. The ramps R and
        # their slopes R' are [batch, ramps].
        s = q @ network.directions
        self.g, self.r = network.gates(s), functional.pad(q, (1, 0), value=1.0)
        self.E = network.directions @ particle_jacobian(network.gates, s).detach().mT
        self.ramps = network.ramps(q)
        self.ramp_slopes = network.steepness * self.ramps * (1 - self.ramps)
        self.length = q.square().sum(1).mean().clamp_min(1e-12)

    def inner_products(self, shares: Tensor, values: Tensor, crosses: Tensor) -> Tensor:
        """Return [k, unknowns]: the inner products of k functions with those of the unknowns.

        The inner product is that of the squared error, in values and gradients. The k functions
        have the `values` [batch, k]. `crosses` [batch, k, m] holds each cloud's mean products of
        their gradients with those of the smooth functions.
        """
        rows = _weighted_rows(shares)
        g, values, crosses, w = self.g[rows], values[rows], crosses[rows], shares[rows, None]
        # The shares multiply the small factors, which is cheaper.
        r, length = w * self.r[rows], self.length
        # `gated` [k, gates, 1 + m] is the result for W. `along` gives its terms from the value and
        # from E W r, and `direct` its term from W' g. `ramped` [k, ramps] is the result for h.
        along = (values[..., None] * g[:, None]).baddbmm_(crosses, length * self.E[rows])
        gated = (r.T @ along.flatten(1)).T.unflatten(0, along.shape[1:])
        direct = ((length * w * g).T @ crosses.flatten(1)).unflatten(1, crosses.shape[1:])
        gated[..., 1:] += direct.transpose(0, 1)
        ramped = values.T @ (w * self.ramps[rows])
        if self.ramps.numel():
            ramped += (crosses @ self.network.ridge).T @ (length * w * self.ramp_slopes[rows])
        return torch.cat([gated.flatten(1), ramped], 1)

    def normal(self, shares: Tensor) -> Tensor:
        """Return the matrix of the normal equations, [unknowns, unknowns], without penalties."""
        rows = _weighted_rows(shares)
        g, r, E, w = self.g[rows], self.r[rows], self.E[rows], shares[rows, None, None]
        # J is the number of gates, and the local m counts the constant too. The block of W is the
        # sum over clouds of kron(g g', G + r r') + kron(E' G E, r r'), whose factors are stacked in
        # `small` and `large`. `mixed` adds the cross term between W' g and E W r.
        (J, m), outer = (g.shape[1], r.shape[1]), r[:, :, None] * r[:, None]
        G = self.length * w * self.gram[rows]
        pulled = G @ E
        small = torch.cat([g[:, :, None] * g[:, None], E.mT @ pulled]).flatten(1)
        large = torch.cat([functional.pad(G, (1, 0, 1, 0)) + w * outer, outer]).flatten(1)
        normal = (small.T @ large).view(J, J, m, m).transpose(1, 2).reshape(J * m, J * m)
        left, right = g[:, :, None] * r[:, None], functional.pad(pulled, (0, 0, 1, 0))
        mixed = (left.flatten(1).T @ right.flatten(1)).view(J, m, m, J)
        mixed = mixed.permute(0, 2, 3, 1).reshape(J * m, J * m)
        normal = normal + mixed + mixed.T
        if not self.ramps.numel():
            return normal
        crosses = self.ramp_slopes[..., None] * (self.gram @ self.network.ridge)[:, None]
        border = self.inner_products(shares, self.ramps, crosses)
        return torch.cat([torch.cat([normal, border[:, : J * m].T], 1), border])

    def ridge_penalty(self, powers: Sequence[float]) -> Tensor:
        """Return the ridge penalty of each unknown, which is added to the normal matrix's diagonal.

        `powers` are powers of ten for the linear gates s, for the bumps and, if there are any, for
        the ramps. A feature with a smaller range matters less, and is penalised more.
        """
        low, high = self.network.limits
        features = 10 ** powers[0] * (high - low).max() / (high - low)
        bumps = low.new_full((len(self.network.centres),), 10 ** powers[1])
        # The first gate is the constant 1, which is hardly penalised.
        by_gate = torch.cat([low.new_full((1,), 1e-12), features, bumps])
        # Rougher functions are penalised more too. The quadratics come first, and are all equal.
        d = len(self.network.frame.centre)
        rank = torch.arange(self.q.shape[1], device=low.device) / (d * (d + 3) / 2)
        by_function = functional.pad(self.length * (1 + rank.floor()) ** 2, (1, 0), value=1.0)
        heights = low.new_full(self.ramps.shape[1:], 10 ** powers[-1])
        return torch.cat([torch.outer(by_gate, by_function).flatten(), heights])

    @torch.enable_grad()
    def assign(self, unknowns: Tensor, shares: Tensor) -> Tensor:
        """Store the `unknowns` in the network, less the gated term's mean gradient in q.

        Return that mean gradient [m], which the caller must add to the own table.
        """
        network, gates = self.network, self.g.shape[1]
        weights, network.heights = unknowns.split([gates * self.r.shape[1], self.ramps.shape[1]])
        network.weights, q = weights.view(gates, -1).clone(), tracked(self.q)
        mean_slope = shares @ derivative(network.gated(q), q, graph=False)
        network.weights[0, 1:] -= mean_slope
        return mean_slope
