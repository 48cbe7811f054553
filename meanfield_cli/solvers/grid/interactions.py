"""This module implements the model's helpers `density` and `pair_mean` for a law on a mesh."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.values import require
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.model.laws import heat_kernel, wrapped
from meanfield_cli.solvers.grid.mesh import Mesh

# This mass is spread over the nodes, so that a logarithm or a negative power of the density stays
# finite. Newton's method does not resolve the far tail of a law much below it.
ADDED_MASS = 1e-7
# A kernel's matrix is computed in pieces of PIECE pairs, and the last CACHED matrices are kept.
PIECE, CACHED = 500_000, 3


class MeshInteractions:
    """The computations and cached kernel matrices that all laws on one mesh share."""

    def __init__(self, mesh: Mesh, coordinates: Sequence[Coordinate]) -> None:
        self.mesh, self.coordinates = mesh, coordinates
        # This records whether a function has used `pair_mean`, which needs a value for each pair of
        # nodes.
        self.has_kernels = False
        # This records whether a function has used `density` with no smoothing.
        self.has_density = False
        self.matrices: list[tuple[Tensor, Tensor, Tensor]] = []

    def density(self, mass: Tensor, width: float | None, same: int | None) -> Tensor:
        """Return the density [batch, nodes] of the masses [batch, nodes] along the moving axes.

        Regimes and types are summed over, except the coordinate number `same`. Absorbed mass is
        left out. With a `width`, the density is smoothed by a Gaussian kernel of that standard
        deviation.
        """
        mesh, least = self.mesh, ADDED_MASS / self.mesh.size
        values = (mass * torch.from_numpy(mesh.alive) + least).view(-1, *mesh.shape)
        for n, axis in enumerate(mesh.axes, 1):
            nodes = torch.from_numpy(axis.nodes)
            if not axis.moves:
                values = values if axis.index == same else values.sum(n, keepdim=True)
            elif width is None:
                values = (values.movedim(n, -1) / torch.from_numpy(axis.widths)).movedim(-1, n)
            else:
                smoothed = [
                    values.movedim(n, -1)
                    @ heat_kernel(some, nodes[:, None], width, axis.coordinate)
                    for some in nodes.split(max(PIECE // len(nodes), 1))
                ]
                values = (torch.cat(smoothed, -1) + least).movedim(-1, n)
        return values.expand(-1, *mesh.shape).reshape(mass.shape)

    def matrix(self, points: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
        """Return kernel(x_i - x_j) for all pairs of the `points`, as [count, count, ...].

        A model may create its kernel anew at each call. So a cached matrix is recognised by its
        points and by a few of its rows, which are computed again.
        """

        def rows(some: Tensor) -> Tensor:
            return kernel(some[None, :, None] - points[None, None])[0].to(points)

        self.has_kernels = True
        if points.requires_grad:
            return rows(points)
        sample = rows(points[:: max(len(points) // 3, 1)])
        for known, checked, matrix in self.matrices:
            if known.equal(points) and checked.equal(sample):
                return matrix
        matrix = torch.cat([rows(some) for some in points.split(max(PIECE // len(points), 1))])
        self.matrices = [(points, sample, matrix), *self.matrices[: CACHED - 1]]
        return matrix


class NodeLaw(NamedTuple):
    """The law that answers `density` and `pair_mean` during one call of a model's function.

    The function gets the clouds `x` [batch, N, d]. Their particles belong to the mesh's `nodes`
    [N], and have the `weights` [batch, N]. Only the first `distinct` particles have weight, and the
    others repeat them. `crowding` [batch, nodes] is as in `MeanField`.
    """

    shared: MeshInteractions
    x: Tensor
    nodes: Tensor
    weights: Tensor
    distinct: int
    crowding: Tensor | None = None

    @property
    def mass(self) -> Tensor:
        """The total weight at each node of the mesh, as [batch, nodes]."""
        empty = self.weights.new_zeros(len(self.x), self.shared.mesh.size)
        return empty.index_add(1, self.nodes, self.weights)

    def has_stopped(self, x: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            stopped = torch.from_numpy(self.shared.mesh.stopped)[self.nodes]
            return (
                stopped.expand(x.shape[:-1])
                if stopped.any()
                else stopped.any().expand(x.shape[:-1])
            )

    def density(self, x: Tensor, width: float | None, same: int | None) -> Tensor:
        """Return the density at each particle's node, as [batch, N]."""
        with torch._C.DisableTorchFunction():
            moving = self.x[..., [axis.index for axis in self.shared.mesh.moving]]
            require(x.equal(self.x) or x.equal(moving), "density takes the whole state x")
            fixed = [axis.index for axis in self.shared.mesh.axes if not axis.moves]
            require(same is None or same in fixed, "density's `same` must name a regime or a type")
            self.shared.has_density |= width is None
            if width is not None or self.crowding is None:
                return self.shared.density(self.mass, width, same)[:, self.nodes]
            found = self.shared.density((mass := self.mass) + self.crowding, None, same)
            # A planner's externality sums this density's effect over those who feel it, and the
            # crowding adds to their number. So it scales the derivative, and leaves the value.
            factor = 1 + (self.crowding / mass.detach()).nan_to_num(0, 0, 0)
            return (found.detach() + factor * (found - found.detach()))[:, self.nodes]

    def pair_mean(self, x: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
        """Return sum_j w_j kernel(x_i - x_j) for each particle i, as [batch, N, ...].

        Differences wrap around on a circle. If all clouds have the same points, one matrix serves
        them all.
        """
        with torch._C.DisableTorchFunction():
            kinds = [self._kind(column) for column in x.unbind(2)]

            def around(gaps: Tensor) -> Tensor:
                return kernel(wrapped(gaps, kinds))

            def summed(points: Tensor, weights: Tensor) -> Tensor:
                return torch.tensordot(weights, self.shared.matrix(points, around), ([-1], [1]))

            points, originals = x[0, : self.distinct], torch.arange(x.shape[1]) % self.distinct
            if x.equal(points[originals].expand_as(x)):
                return summed(points, self.weights[:, : self.distinct])[:, originals]
            return torch.stack([summed(*cloud) for cloud in zip(x, self.weights, strict=True)])

    def _kind(self, column: Tensor) -> Coordinate:
        """Return the coordinate of the state that this column equals, or else a plain `Line`.

        `pair_mean` may be given only some coordinates, or a function of them, so the position of a
        column does not show whether it lies on a circle.
        """
        known = zip(self.shared.coordinates, self.x.unbind(2), strict=True)
        return next((kind for kind, own in known if own.equal(column)), Line())
