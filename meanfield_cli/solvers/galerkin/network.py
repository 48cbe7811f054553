"""Each particle's own cost to go, linear in the weights:

    V_i = own(x_i) + g(z) . W . phi(x_i)

for a living particle, and zero for one that a wall has absorbed. `own` is a fine spline, and phi
are a few smooth ones. The features z are linear in the cloud's means of phi and of its coordinates,
the common ones among them. The gates g are z, products of its first entries, the cube of the very
first, and bumps.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.transfers import constant
from meanfield_cli.model.coordinates import Coordinate, Line, Regime
from meanfield_cli.model.laws import survivors
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.galerkin.splines import Splines

TABLES = ("knots", "smooth", "origin", "axes", "limits", "pairs", "bumps")


def median_and_spread(a: Tensor) -> Tensor:
    """[2, controls], for a [count, controls]. 97% lie within that spread of the median."""
    median = a.nanmedian(0).values
    return torch.stack([median, (a - median).abs().nanquantile(0.97, dim=0)])


class BasisValues(NamedTuple):
    """The basis at particles [...]: the splines that are alive and their values, and phi, all zero
    for the absorbed; and what each particle adds to the mean z.
    """

    columns: Tensor
    values: Tensor
    phi: Tensor
    features: Tensor
    alive: Tensor


class OwnCostBasis:
    """All of a network but its weights, which the time steps of one pass share.

    phi is the splines times `smooth`, and z = (mean(psi) - `origin`) `axes`, held within `limits`.
    `pairs` [2, products] says which entries of z are multiplied. `bumps` [3, count] has the entry,
    the centre and the inverse width of each.
    """

    smooth: Tensor
    origin: Tensor
    axes: Tensor
    limits: Tensor
    pairs: Tensor
    bumps: Tensor

    def __init__(self, kinds: Sequence[Coordinate], knots: Tensor) -> None:
        self.kinds, self.knots, self.splines = kinds, knots, Splines(kinds, knots)

    @classmethod
    def of(cls, kinds: Sequence[Coordinate], tables: dict[str, Tensor]) -> Self:
        basis = cls(kinds, tables["knots"])
        vars(basis).update(tables)
        return basis

    def plain(self, x: Tensor) -> Tensor:
        """The first entries of psi: the coordinates, with a common regime's values told apart."""
        columns = []
        for kind, own in zip(self.kinds, x.split(1, -1), strict=True):
            if isinstance(kind, Regime) and kind.common:
                columns.append((own == constant(kind.values[1:], own)).to(x))
            elif isinstance(kind, Line | Regime):
                columns.append(own)
        return torch.cat([x[..., :0], *columns], -1)

    def psi(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For x [points, d]: the splines' entries, and the two parts of psi."""
        columns, values = self.splines.entries(x)
        phi = functional.embedding_bag(columns, self.smooth, per_sample_weights=values, mode="sum")
        return columns, values, self.plain(x), phi

    def read(self, x: Tensor) -> BasisValues:
        columns, values, plain, phi = self.psi(points := x.flatten(0, -2))
        count, alive = plain.shape[1], survivors(self.kinds, points)[:, None]
        features = torch.addmm(-self.origin @ self.axes, plain, self.axes[:count])
        features = features.addmm_(phi, self.axes[count:])
        if self.absorbs:
            values, phi = values * alive, phi * alive
        parts = (columns, values, phi, features, alive[:, 0])
        return BasisValues(*(part.unflatten(0, x.shape[:-1]) for part in parts))

    @cached_property
    def roughness(self) -> Tensor:
        return self.splines.roughness(layers=True)

    @property
    def has_walls(self) -> bool:
        return any(kind.wall(0) or kind.wall(1) for kind in self.kinds if isinstance(kind, Line))

    @cached_property
    def absorbs(self) -> bool:
        lines = (kind for kind in self.kinds if isinstance(kind, Line))
        return any(line.wall(side) == "absorb" for line in lines for side in (0, 1))

    @cached_property
    def _picks(self) -> Tensor:
        """Multiplying by these is quicker than indexing."""
        entries = torch.cat([*self.pairs, self.bumps[0]]).long()
        return torch.eye(self.axes.shape[1]).to(self.axes)[:, entries]

    def gates(self, z: Tensor) -> Tensor:
        z, count = z.clamp(*self.limits), self.pairs.shape[1]
        first, second, along = (z @ self._picks).split([count, count, self.bumps.shape[1]], -1)
        bumps = ((along - self.bumps[1]) * self.bumps[2]).square().mul(-0.5).exp()
        return torch.cat([z, first * second, z[..., :1] ** 3 / 3, bumps], -1)

    @cached_property
    def gate_count(self) -> int:
        return self.gates(self.limits).shape[1]

    @property
    def unknowns(self) -> int:
        return self.splines.size + self.smooth.shape[1] * self.gate_count


class OwnCosts(Network):
    """As a `Network` it gives the particles' mean.

    `weights` has those of `own`, and then W. `typical` [2, controls] is `median_and_spread` of
    the controls, from which a search for one starts.
    """

    weights: Tensor
    typical: Tensor

    def __init__(self, basis: OwnCostBasis, weights: Tensor, typical: Tensor) -> None:
        super().__init__(Frame(weights, len(basis.kinds)))
        self.basis = basis
        self.register_buffer("weights", weights)
        self.register_buffer("typical", typical)
        for name in TABLES:
            self.register_buffer(name, getattr(basis, name))

    def __deepcopy__(self, memo: object) -> Self:
        return self.with_weights(self.weights)

    def with_weights(self, weights: Tensor) -> Self:
        other = copy.copy(self)
        other._buffers = self._buffers | {"weights": weights}
        return other

    @classmethod
    def of(cls, kinds: Sequence[Coordinate], state: dict[str, Tensor], like: Tensor) -> Self:
        """From a `state_dict`."""
        basis = OwnCostBasis.of(kinds, {name: state[name].to(like) for name in TABLES})
        return cls(basis, state["weights"].to(like), state["typical"].to(like))

    def restore(self, state: dict[str, Tensor]) -> None:
        vars(self).update(vars(self.of(self.basis.kinds, state, self.weights)))

    @property
    def unknowns(self) -> int:
        return len(self.weights)

    @property
    def cost(self) -> int:
        """It grows with the moves of a particle, and with the splines alive at each."""
        splines = self.basis.splines
        jumps = sum(len(kind.values) - 1 for kind in self.basis.kinds if isinstance(kind, Regime))
        return 1 + 2 * len(splines.axes) * len(splines.groups) + jumps

    def parts(self, read: BasisValues) -> tuple[Tensor, Tensor]:
        """The particles' `own`, and the factor W . phi on each gate."""
        basis = self.basis
        own, W = self.weights[: basis.splines.size], self.weights[basis.splines.size :]
        factors = read.phi @ W.view(basis.smooth.shape[1], basis.gate_count)
        return (own[read.columns] * read.values).sum(-1), factors

    def values_of(self, read: BasisValues) -> Tensor:
        own, factors = self.parts(read)
        return own + (factors @ self.basis.gates(read.features.mean(1))[..., None])[..., 0]

    def values(self, x: Tensor) -> Tensor:
        """[batch, N]."""
        return self.values_of(self.basis.read(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.values(x).mean(1)
