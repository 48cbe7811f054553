"""This module defines the network for each player's value, which is linear in its weights:

    V_i = level + own(x_i) + g(q) . weights . phi(x_i).

`own` is a fine spline, and phi is a vector of a few smooth functions that include the constant. q
is the cloud's mean of phi. The gates g are a few linear components of q, followed by the products
of the first of them. Shapes write M for the number of splines and m for the size of phi.

A cloud is the joint state of the N players, and its law is their empirical distribution. The unit
box is the region of the training players, mapped onto [0, 1]^d.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, weighted_sum
from meanfield_cli.solvers.games.kernels import read_players
from meanfield_cli.solvers.lagrangian.splines.network import SplineNetwork, levelled


class PlayerSet(SplineNetwork):
    """This network gives each player's value. Calling it gives their mean, as [batch].

    phi is the splines times `smooth` [M, m], and `weights` is [gates, m]. The components are (q -
    `origin`) @ `axes`. They saturate beyond `limits`, which enclose those of the training clouds.
    `pairs` [2, products] lists the components that are multiplied. `penalties` records the choice
    of the fit's penalties, from which the next fit starts.
    """

    tables = ("own", "smooth", "origin", "axes", "limits", "pairs", "weights", "penalties")
    origin: Tensor
    axes: Tensor
    limits: Tensor
    pairs: Tensor

    def __init__(self, frame: Frame, cells: int = 1, paired: bool = False) -> None:
        super().__init__(frame, cells, paired)
        self.peaks = Cache[Tensor]()

    def components(self, q: Tensor) -> Tensor:
        """Return the saturated components of the means q [..., m]."""
        return levelled((q - self.origin) @ self.axes, self.limits)[0]

    def gates(self, q: Tensor) -> Tensor:
        """Return the gates [..., gates] of the means q [..., m]."""
        return self._with_products(self.components(q))

    def _with_products(self, z: Tensor) -> Tensor:
        """Return the components z [..., r], followed by the products that `pairs` lists."""
        first, second = self.pairs.long()
        return torch.cat([z, z[..., first] * z[..., second]], -1)

    def _table(self, gates: Tensor) -> Tensor:
        """Return the spline coefficients [batch, M] of a player's value, for a fixed law."""
        return self.own.addmm(gates @ self.weights, self.smooth.T)

    def forward(self, x: Tensor) -> Tensor:
        """Return the players' mean value [batch], from the cloud's means p of the splines."""
        p = self.basis.means(self.unit(x))
        q = p @ self.smooth
        return self.level + p @ self.own + (self.gates(q) @ self.weights * q).sum(1)

    def values(self, x: Tensor) -> Tensor:
        """Return each player's value [batch, N] at the clouds x [batch, N, d]."""
        u = self.unit(x)
        # In a large cloud, forming one spline for the cloud is cheaper than phi for each player.
        if 4 * x.shape[1] > self.basis.size or u.requires_grad:
            gates = self.gates(self.basis.pooled(u, self.smooth))
            return self.basis.values(u, self._table(gates)) + self.level
        if is_compiled(u):
            return self.level + self._compiled(u, slopes=False)[..., 0]
        read = self.basis.functions(u, self._columns())
        gated = self.gates(read[..., 1:].mean(1, keepdim=True)) @ self.weights
        return self.level + read[..., 0] + (gated * read[..., 1:]).sum(-1)

    def _compiled(self, u: Tensor, slopes: bool) -> Tensor:
        """Evaluate the network at u, which lies in the unit box, with the compiled loop.

        The result is the values [batch, N, 1] without the level, or with `slopes` the own gradients
        [batch, N, d] in u.
        """
        functions = self.smooth @ torch.cat([self.weights.T, self.axes], 1)
        tables, matrix = torch.cat([self.own[:, None], functions], 1), self.basis.entries(u)
        others = [part[None][:0] for part in matrix]
        if slopes:
            others = [torch.stack(parts) for parts in zip(*self.basis.slopes(u), strict=True)]
        gates = self.origin @ self.axes, self.limits, self.pairs.long()
        out = u.new_empty(*u.shape[:2], u.shape[2] if slopes else 1)
        run_kernel(read_players, *matrix, tables, *gates, *others, out)
        return out

    def penalised_values(self, x: Tensor) -> Tensor:
        """Return the values [batch, N], raised outside the box to at least those on its edge.

        A value that went on falling beyond the training data would attract the players, and its
        slope would steepen from step to step.
        """
        box = (self.frame.inverse(edge) for edge in (self.frame.low, self.frame.high))
        inside, values = x.clamp(*box), self.values(x)
        outside = (inside != x).any(2)
        rows = outside.any(1).nonzero()[:, 0]
        if len(found := values[rows]):
            edge = self.values(inside[rows])
            values[rows] = torch.where(outside[rows], found.maximum(edge), found)
        return values

    def own_gradients(self, x: Tensor) -> Tensor:
        """Return dV_i / dx_i [batch, N, d], including the player's effect of 1 / N on the law."""
        basis, x = self.basis, x.detach()
        u, stretch = self.unit(x), self.unit_slope(x)
        if x.shape[1] <= basis.size or len(basis.groups) > 1:
            return self._slopes_at(u) * stretch
        gates, factors = self._law_factors(basis.pooled(u, self.smooth))
        # In a large cloud the effect through the law is small and smooth. So it is approximated by
        # the spline whose coefficients are its values at the B-splines' peaks.
        if (at_peaks := self.peaks.get(self, self._law_terms_at_peaks)) is None:
            at_peaks = self._law_terms_at_peaks()
        through = [basis.values(u, table) for table in factors / x.shape[1] @ at_peaks]
        direct = basis.slopes_of(u, self._table(gates), stretch)
        return direct.addcmul_(torch.stack(through, -1), stretch)

    def _slopes_at(self, u: Tensor) -> Tensor:
        """Return the exact own gradients [batch, N, d] in the unit box's coordinates u."""
        if is_compiled(u):
            return self._compiled(u, slopes=True)
        phi, slopes = self.basis.functions(u, self.smooth), self.basis.gradients(u, self._columns())
        gates, factors = self._law_factors(phi.mean(1))
        direct = slopes[..., 1:] @ (gates @ self.weights)[:, None, :, None]
        through = self._law_terms(phi, slopes[..., 1:]) @ factors[:, None, :, None]
        return slopes[..., 0] + (direct + through / u.shape[1])[..., 0]

    def _law_terms(self, phi: Tensor, slopes: Tensor) -> Tensor:
        """Return [batch, N, d, k]: the player's part of the gradient that acts through the gates.

        That gradient is these terms times the `_law_factors`, summed over k and divided by N. There
        is one term for each linear gate, and two for each product. `phi` is [batch, N, m], and its
        gradients `slopes` are [batch, N, d, m].
        """
        moved, (first, second) = slopes @ self.axes, self.pairs.long()
        linear, products = (phi @ self.weights.T)[:, :, None].tensor_split([moved.shape[-1]], -1)
        terms = moved * linear, moved[..., first] * products, moved[..., second] * products
        return torch.cat(terms, -1)

    def _law_factors(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gates, and the cloud's factors [batch, k] that multiply the `_law_terms`.

        The factors are the derivatives of the gates in the unsaturated components.
        """
        raw, (first, second) = (q - self.origin) @ self.axes, self.pairs.long()
        z, beyond = levelled(raw, self.limits)
        rates = 1 - beyond * beyond
        factors = rates, rates[:, first] * z[:, second], rates[:, second] * z[:, first]
        return self._with_products(z), torch.cat(factors, 1)

    def _law_terms_at_peaks(self) -> Tensor:
        """Return [d, k, M]: the `_law_terms` at the point where each B-spline is largest."""
        basis, peaks = self.basis, self.basis.peaks(self.own)
        phi, slopes = basis.functions(peaks, self.smooth), basis.gradients(peaks, self.smooth)
        return self._law_terms(phi, slopes)[0].permute(1, 2, 0).contiguous()

    def own_hessians(self, x: Tensor) -> Tensor:
        """Return the Hessians [batch, N, d, d] of V_i in x_i, including the effect on the law.

        They are central differences with a step of half a cell, as each player moves alone.
        """
        x, basis = x.detach(), self.basis
        here = basis.functions(self.unit(x), self.smooth)
        # `others` [batch, N, m] is q without the player's own term.
        others = here.mean(1, keepdim=True) - here / x.shape[1]
        widths = (0.5 / (basis.cells * self.unit_slope(x))).expand_as(x)

        def moved(step: Tensor) -> Tensor:
            """Return each player's value, less the level, if they alone move by `step` widths."""
            u = self.unit(x + step * widths)
            phi = basis.functions(u, self.smooth)
            gated = (self.gates(others + phi / x.shape[1]) @ self.weights * phi).sum(-1)
            return gated + basis.values(u, self.own.expand(len(x), -1))

        units = torch.eye(x.shape[2], device=x.device, dtype=x.dtype)
        centre, blocks = moved(0 * units[0]), x.new_empty(*x.shape, x.shape[2])
        along = [moved(unit) + moved(-unit) - 2 * centre for unit in units]
        for a, b in combinations_with_replacement(range(x.shape[2]), 2):
            curvature, both = along[a], units[a] + units[b]
            if a != b:
                curvature = (moved(both) + moved(-both) - 2 * centre - along[a] - along[b]) / 2
            blocks[..., a, b] = blocks[..., b, a] = curvature / (widths[..., a] * widths[..., b])
        return blocks


class Players:
    """This is the players' value function at one time, which may lie between two time steps.

    Each method is the snapshot's weighted sum of the `PlayerSet` method of the same name.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.networks = snapshot.networks

    def _sum(self, function: Callable[[PlayerSet], Tensor]) -> Tensor:
        terms = [(w, function(U)) for w, U in self.networks if isinstance(U, PlayerSet)]
        return terms[0][1] if len(terms) == 1 else weighted_sum(terms)

    def values(self, x: Tensor) -> Tensor:
        return self._sum(lambda network: network.values(x))

    def penalised_values(self, x: Tensor) -> Tensor:
        return self._sum(lambda network: network.penalised_values(x))

    def own_gradients(self, x: Tensor) -> Tensor:
        return self._sum(lambda network: network.own_gradients(x))

    def own_hessians(self, x: Tensor) -> Tensor:
        return self._sum(lambda network: network.own_hessians(x))
