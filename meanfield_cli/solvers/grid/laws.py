"""`density` and `pair_mean` under a law on a mesh."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.values import require
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.model.laws import heat_kernel, wrapped
from meanfield_cli.solvers.grid.mesh import Mesh

# Less mass at a node counts as this much, so that a logarithm or a negative power stays finite.
LEAST_MASS = 1e-12
# Pairs in one piece of a kernel's matrix, and the matrices that are cached.
PIECE, CACHED = 500_000, 3


class MeshLaw:
    """What all laws on one mesh share."""

    def __init__(self, mesh: Mesh, coordinates: Sequence[Coordinate]) -> None:
        self.mesh, self.coordinates = mesh, coordinates
        # Whether any function has used `pair_mean`, which needs a value for each pair of nodes.
        self.has_kernels = False
        self.matrices: list[tuple[Tensor, Tensor, Tensor]] = []

    def density(self, mass: Tensor, width: float | None) -> Tensor:
        """[batch, nodes], from the same."""
        mesh = self.mesh
        values = (mass * torch.from_numpy(mesh.alive) + LEAST_MASS).view(-1, *mesh.shape)
        for n, axis in enumerate(mesh.axes, 1):
            nodes = torch.from_numpy(axis.nodes)
            if not axis.moves:
                values = values.sum(n, keepdim=True)
            elif width is None:
                values = (values.movedim(n, -1) / torch.from_numpy(axis.widths)).movedim(-1, n)
            else:
                smoothed = [
                    values.movedim(n, -1)
                    @ heat_kernel(some, nodes[:, None], width, axis.coordinate)
                    for some in nodes.split(max(PIECE // len(nodes), 1))
                ]
                values = (torch.cat(smoothed, -1) + LEAST_MASS).movedim(-1, n)
        return values.expand(-1, *mesh.shape).reshape(mass.shape)

    def matrix(self, points: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
        """[count, count, ...]. A kernel is known again by some rows of its matrix."""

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
    """The clouds `x`, whose particles belong to those `nodes` and have those `weights` [batch, N].

    After the first `distinct` ones come copies of them, which have no weight.
    """

    shared: MeshLaw
    x: Tensor
    nodes: Tensor
    weights: Tensor
    distinct: int

    @property
    def mass(self) -> Tensor:
        empty = self.weights.new_zeros(len(self.x), self.shared.mesh.size)
        return empty.index_add(1, self.nodes, self.weights)

    def density(self, x: Tensor, width: float | None) -> Tensor:
        with torch._C.DisableTorchFunction():
            moving = self.x[..., [axis.index for axis in self.shared.mesh.moving]]
            require(x.equal(self.x) or x.equal(moving), "density takes the whole state x")
            return self.shared.density(self.mass, width)[:, self.nodes]

    def pair_mean(self, x: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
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
        """`pair_mean` may be given some coordinates only, or a function of them."""
        known = zip(self.shared.coordinates, self.x.unbind(2), strict=True)
        return next((kind for kind, own in known if own.equal(column)), Line())
