"""The part of a `SplineSet` that follows the law, as least squares whose cost is free of N."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import derivative, particle_jacobian, tracked
from meanfield_cli.core.transfers import waits
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet


def _counted(shares: Tensor) -> Tensor | slice:
    """Clouds with no share add nothing, and are skipped where finding them is cheap."""
    return slice(None) if waits(shares) else shares.nonzero()[:, 0]


class GateFit:
    """The unknowns are the weights W [gates, 1 + m], and then the ramps' heights h.

    With r = (1, q), E = dg/dq, and ramps R along the ridge w, a cloud's value is g' W r + R . h,
    and its gradient has the coefficients

        c = W' g + E W r + (R' . h) w

    in the smooth functions. Its squared error is the value's plus `length` (c' G c - 2 c' cross
    + const), G being the cloud's Gram matrix of slopes and `length` the squared distance between
    clouds. Summed over clouds, each term of that is a sum of Kronecker products.
    """

    def __init__(self, network: SplineSet, q: Tensor, gram: Tensor) -> None:
        self.network, self.q, self.gram = network, q, gram
        s = q @ network.directions
        self.g, self.r = network.gates(s), functional.pad(q, (1, 0), value=1.0)
        self.E = network.directions @ particle_jacobian(network.gates, s).detach().mT
        self.ramps = network.ramps(q)
        self.ramp_slopes = network.steepness * self.ramps * (1 - self.ramps)
        self.length = q.square().sum(1).mean().clamp_min(1e-12)

    def against(self, shares: Tensor, values: Tensor, crosses: Tensor) -> Tensor:
        """[k, unknowns]: the products of the unknowns' functions with k others.

        Those have `values` [batch, k], and `crosses` [batch, k, m] with the smooth slopes.
        """
        rows = _counted(shares)
        g, values, crosses, w = self.g[rows], values[rows], crosses[rows], shares[rows, None]
        # The shares go on the small factors.
        r, length = w * self.r[rows], self.length
        along = (values[..., None] * g[:, None]).baddbmm_(crosses, length * self.E[rows])
        gated = (r.T @ along.flatten(1)).T.unflatten(0, along.shape[1:])
        direct = ((length * w * g).T @ crosses.flatten(1)).unflatten(1, crosses.shape[1:])
        gated[..., 1:] += direct.transpose(0, 1)
        ramped = values.T @ (w * self.ramps[rows])
        if self.ramps.numel():
            ramped += (crosses @ self.network.ridge).T @ (length * w * self.ramp_slopes[rows])
        return torch.cat([gated.flatten(1), ramped], 1)

    def normal(self, shares: Tensor) -> Tensor:
        rows = _counted(shares)
        g, r, E, w = self.g[rows], self.r[rows], self.E[rows], shares[rows, None, None]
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
        border = self.against(shares, self.ramps, crosses)
        return torch.cat([torch.cat([normal, border[:, : J * m].T], 1), border])

    def ridge(self, powers: Sequence[float]) -> Tensor:
        """For powers of ten on the gates s, the bumps and the ramps. Lesser features get more."""
        low, high = self.network.limits
        features = 10 ** powers[0] * (high - low).max() / (high - low)
        bumps = low.new_full((len(self.network.centres),), 10 ** powers[1])
        by_gate = torch.cat([low.new_full((1,), 1e-12), features, bumps])
        # Rougher functions get more too. The quadratics come first, and count alike.
        d = len(self.network.frame.centre)
        rank = torch.arange(self.q.shape[1], device=low.device) / (d * (d + 3) / 2)
        by_function = functional.pad(self.length * (1 + rank.floor()) ** 2, (1, 0), value=1.0)
        heights = low.new_full(self.ramps.shape[1:], 10 ** powers[-1])
        return torch.cat([torch.outer(by_gate, by_function).flatten(), heights])

    @torch.enable_grad()
    def assign(self, unknowns: Tensor, shares: Tensor) -> Tensor:
        """Set the weights, less the gates' mean slope in q, which is returned."""
        network, gates = self.network, self.g.shape[1]
        weights, network.heights = unknowns.split([gates * self.r.shape[1], self.ramps.shape[1]])
        network.weights, q = weights.view(gates, -1).clone(), tracked(self.q)
        usual = shares @ derivative(network.gated(q), q, graph=False)
        network.weights[0, 1:] -= usual
        return usual
