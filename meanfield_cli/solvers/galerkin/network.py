"""This module defines the network for each particle's cost to go, which is linear in its weights:

    V_i = own(x_i) + phi(x_i) . W g(z).

The value of a particle that a wall has absorbed is zero. `own` is a fine spline, phi is a vector of
a few smooth splines, and W is a matrix of weights.

The features z describe the cloud. They are an affine function of the cloud's mean of psi, where
psi(x_i) lists the particle's coordinates, common ones included, and then phi(x_i). The gates g are
the entries of z, products of its first entries, the cube of the very first, and Gaussian bumps in
single entries.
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

# These tensors define a basis, and are stored with each network under these names.
TABLES = ("knots", "smooth", "origin", "axes", "limits", "pairs", "bumps")


def median_and_spread(a: Tensor) -> Tensor:
    """Return [2, control_size]: the median and the spread of controls a [count, control_size].

    The spread is the distance from the median within which 97% of them lie.
    """
    median = a.nanmedian(0).values
    return torch.stack([median, (a - median).abs().nanquantile(0.97, dim=0)])


class BasisValues(NamedTuple):
    """The basis, evaluated at particles. The leading dimensions of each tensor index the particles.

    `columns` holds the indices of the splines that are nonzero at a particle, and `values` holds
    their values. `features` is the particle's term in z, which is the mean of these over the cloud.
    `alive` is false for an absorbed particle, whose `values` and `phi` are zero.
    """

    columns: Tensor
    values: Tensor
    phi: Tensor
    features: Tensor
    alive: Tensor


class OwnCostBasis:
    """This holds everything of a network but its weights. The time steps of one pass share it.

    phi is the splines times `smooth` [splines, size of phi]. The features are z = (mean(psi) -
    `origin`) @ `axes`, clamped to `limits` [2, features]. `pairs` [2, products] lists the entries
    of z that are multiplied. `bumps` [3, count] has each bump's entry of z, centre and inverse
    width. The constructor sets only the splines, and `placement` or `of` fills in these tables.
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
        """Rebuild a basis from its stored `TABLES`."""
        basis = cls(kinds, tables["knots"])
        vars(basis).update(tables)
        return basis

    def plain(self, x: Tensor) -> Tensor:
        """Return the first entries of psi, which are the coordinates of x [..., d].

        A common regime is replaced by indicators of all its values but the first. Circles are left
        out, since the mean of an angle has no meaning.
        """
        columns = []
        for kind, own in zip(self.kinds, x.split(1, -1), strict=True):
            if isinstance(kind, Regime) and kind.common:
                columns.append((own == constant(kind.values[1:], own)).to(x))
            elif isinstance(kind, Line | Regime):
                columns.append(own)
        return torch.cat([x[..., :0], *columns], -1)

    def psi(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the nonzero splines' indices and values, `plain` and phi, at x [points, d]."""
        columns, values = self.splines.entries(x)
        if values.requires_grad:
            # A controlled jump needs second derivatives, which the faster `embedding_bag` lacks.
            phi = (values[:, None] @ self.smooth[columns])[:, 0]
        else:
            phi = functional.embedding_bag(
                columns, self.smooth, per_sample_weights=values, mode="sum"
            )
        return columns, values, self.plain(x), phi

    def read(self, x: Tensor) -> BasisValues:
        """Evaluate the basis at the particles x [..., d]."""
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
        """The matrix [splines, splines] of the penalty on a spline's third derivatives."""
        return self.splines.roughness(layers=True)

    @property
    def has_walls(self) -> bool:
        return any(kind.wall(0) or kind.wall(1) for kind in self.kinds if isinstance(kind, Line))

    @cached_property
    def absorbs(self) -> bool:
        """Whether any wall is absorbing."""
        lines = (kind for kind in self.kinds if isinstance(kind, Line))
        return any(line.wall(side) == "absorb" for line in lines for side in (0, 1))

    @cached_property
    def _picks(self) -> Tensor:
        """A matrix of zeros and ones that selects the entries of z for the products and bumps.

        Multiplying by it is faster than indexing.
        """
        entries = torch.cat([*self.pairs, self.bumps[0]]).long()
        return torch.eye(self.axes.shape[1]).to(self.axes)[:, entries]

    def gates(self, z: Tensor) -> Tensor:
        """Return the gates g [..., gate_count] of the features z [..., features]."""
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
    """This network gives each particle's own cost to go. Calling it gives their mean, as [batch].

    `weights` holds the coefficients of `own`, and then the flattened W. `typical` [2, control_size]
    is the `median_and_spread` of the controls. The search for a control starts from that median,
    and the spread limits how far it goes.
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
        """Return a network with other weights, which shares this one's basis."""
        other = copy.copy(self)
        other._buffers = self._buffers | {"weights": weights}
        return other

    @classmethod
    def of(cls, kinds: Sequence[Coordinate], state: dict[str, Tensor], like: Tensor) -> Self:
        """Rebuild a network from its `state_dict`, with the device and precision of `like`."""
        basis = OwnCostBasis.of(kinds, {name: state[name].to(like) for name in TABLES})
        return cls(basis, state["weights"].to(like), state["typical"].to(like))

    def restore(self, state: dict[str, Tensor]) -> None:
        vars(self).update(vars(self.of(self.basis.kinds, state, self.weights)))

    @property
    def unknowns(self) -> int:
        return len(self.weights)

    @property
    def cost(self) -> int:
        """The relative work of evaluating the generator at one particle.

        It grows with the number of moves, and with the number of splines that each one reads.
        """
        splines = self.basis.splines
        jumps = sum(len(kind.values) - 1 for kind in self.basis.kinds if isinstance(kind, Regime))
        return 1 + 2 * len(splines.axes) * len(splines.groups) + jumps

    def parts(self, read: BasisValues) -> tuple[Tensor, Tensor]:
        """Return own(x_i) [...] and the factors phi(x_i) . W [..., gates] on the gates."""
        basis = self.basis
        own, W = self.weights[: basis.splines.size], self.weights[basis.splines.size :]
        factors = read.phi @ W.view(basis.smooth.shape[1], basis.gate_count)
        return (own[read.columns] * read.values).sum(-1), factors

    def values_of(self, read: BasisValues) -> Tensor:
        """Return the values [batch, N], given the basis at a batch of clouds."""
        own, factors = self.parts(read)
        return own + (factors @ self.basis.gates(read.features.mean(1))[..., None])[..., 0]

    def values(self, x: Tensor) -> Tensor:
        """Return each particle's value [batch, N] at the clouds x [batch, N, d]."""
        return self.values_of(self.basis.read(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.values(x).mean(1)
