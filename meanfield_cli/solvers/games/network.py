"""Each player's value, linear in the weights:

    V_i = level + own(x_i) + g(q) . weights . phi(x_i)

`own` is a fine spline and phi a few smooth functions, the constant among them. q is the cloud's
mean of phi. The gates g are q's principal components, and the products of the first few.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from meanfield_cli.core.compiled import is_compiled, run_kernel
from meanfield_cli.core.transfers import waits
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, weighted_sum
from meanfield_cli.solvers.games.kernels import read_players
from meanfield_cli.solvers.lagrangian.splines.network import SplineNetwork, levelled


class PlayerSet(SplineNetwork):
    """As a `Network` it gives the players' mean. `pairs` [2, products] says which are multiplied.

    Training saw the components `(q - origin) @ axes` within `limits`, where they level off.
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
        return levelled((q - self.origin) @ self.axes, self.limits)[0]

    def gates(self, q: Tensor) -> Tensor:
        return self._with_products(self.components(q))

    def _with_products(self, z: Tensor) -> Tensor:
        first, second = self.pairs.long()
        return torch.cat([z, z[..., first] * z[..., second]], -1)

    def _table(self, gates: Tensor) -> Tensor:
        """[batch, M]: the value as a function of a player's state, if the law stood still."""
        return self.own.addmm(gates @ self.weights, self.smooth.T)

    def forward(self, x: Tensor) -> Tensor:
        p = self.basis.means(self.unit(x))
        q = p @ self.smooth
        return self.level + p @ self.own + (self.gates(q) @ self.weights * q).sum(1)

    def values(self, x: Tensor) -> Tensor:
        """[batch, N]."""
        u = self.unit(x)
        # In a crowd, a table for each cloud is cheaper than phi for each player.
        if 4 * x.shape[1] > self.basis.size or u.requires_grad:
            gates = self.gates(self.basis.pooled(u, self.smooth))
            return self.basis.values(u, self._table(gates)) + self.level
        if is_compiled(u):
            return self.level + self._compiled(u, slopes=False)[..., 0]
        read = self.basis.functions(u, self._columns())
        gated = self.gates(read[..., 1:].mean(1, keepdim=True)) @ self.weights
        return self.level + read[..., 0] + (gated * read[..., 1:]).sum(-1)

    def _compiled(self, u: Tensor, slopes: bool) -> Tensor:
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
        """No less outside the box than on its edge.

        A slope that went on falling would lure players out, and steepen from step to step.
        """
        box = (self.frame.inverse(edge) for edge in (self.frame.low, self.frame.high))
        inside, values = x.clamp(*box), self.values(x)
        outside = (inside != x).any(2)
        rows = slice(None) if waits(x) else outside.any(1).nonzero()[:, 0]
        if len(found := values[rows]):
            edge = self.values(inside[rows])
            values[rows] = torch.where(outside[rows], found.maximum(edge), found)
        return values

    def own_gradients(self, x: Tensor) -> Tensor:
        """dV_i / dx_i, with the share 1 / N of the law that the player moves."""
        basis, x = self.basis, x.detach()
        u, stretch = self.unit(x), self.unit_slope(x)
        if x.shape[1] <= basis.size or len(basis.groups) > 1:
            return self._slopes_at(u) * stretch
        gates, factors = self._law_factors(basis.pooled(u, self.smooth))
        # In a crowd the part through the law is small and smooth: values at the splines' peaks
        # serve as its coefficients.
        if (at_peaks := self.peaks.get(self, self._law_terms_at_peaks)) is None:
            at_peaks = self._law_terms_at_peaks()
        through = [basis.values(u, table) for table in factors / x.shape[1] @ at_peaks]
        direct = basis.slopes_of(u, self._table(gates), stretch)
        return direct.addcmul_(torch.stack(through, -1), stretch)

    def _slopes_at(self, u: Tensor) -> Tensor:
        if is_compiled(u):
            return self._compiled(u, slopes=True)
        phi, slopes = self.basis.functions(u, self.smooth), self.basis.gradients(u, self._columns())
        gates, factors = self._law_factors(phi.mean(1))
        direct = slopes[..., 1:] @ (gates @ self.weights)[:, None, :, None]
        through = self._law_terms(phi, slopes[..., 1:]) @ factors[:, None, :, None]
        return slopes[..., 0] + (direct + through / u.shape[1])[..., 0]

    def _law_terms(self, phi: Tensor, slopes: Tensor) -> Tensor:
        """[batch, N, d, k]. Times `_law_factors` they add up to N times what a player's state does
        to their value through the gates. There is one for each factor of each gate.
        """
        moved, (first, second) = slopes @ self.axes, self.pairs.long()
        linear, products = (phi @ self.weights.T)[:, :, None].tensor_split([moved.shape[-1]], -1)
        terms = moved * linear, moved[..., first] * products, moved[..., second] * products
        return torch.cat(terms, -1)

    def _law_factors(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """The gates, and those factors [batch, k]."""
        raw, (first, second) = (q - self.origin) @ self.axes, self.pairs.long()
        z, beyond = levelled(raw, self.limits)
        rates = 1 - beyond * beyond
        factors = rates, rates[:, first] * z[:, second], rates[:, second] * z[:, first]
        return self._with_products(z), torch.cat(factors, 1)

    def _law_terms_at_peaks(self) -> Tensor:
        """[d, k, M]."""
        basis, peaks = self.basis, self.basis.peaks(self.own)
        phi, slopes = basis.functions(peaks, self.smooth), basis.gradients(peaks, self.smooth)
        return self._law_terms(phi, slopes)[0].permute(1, 2, 0).contiguous()

    def own_hessians(self, x: Tensor) -> Tensor:
        """[batch, N, d, d]: by differences across half a cell, as each player moves alone."""
        x, basis = x.detach(), self.basis
        here = basis.functions(self.unit(x), self.smooth)
        others = here.mean(1, keepdim=True) - here / x.shape[1]
        widths = (0.5 / (basis.cells * self.unit_slope(x))).expand_as(x)

        def moved(step: Tensor) -> Tensor:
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
    """The players' values at one time: a snapshot's weighted sum of `PlayerSet`s."""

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
