"""This module places points between the nodes of a mesh, to average or probe a function there."""

import math
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.weights import FrozenSorts

# Multiples of these irrational numbers spread points evenly along a second and a third axis.
LATTICE = ((math.sqrt(5) - 1) / 2, math.sqrt(2) - 1)


class Subcells(NamedTuple):
    """Particles at `points` [count, d], each of which carries a share of the mass of its node.

    `nodes` [count] has each particle's node, in increasing order, and the `shares` of a node sum to
    1. A particle uses its node's control, unless it has its own in `controls`
    [control_size, steps, count]. `frozen` makes a function's sorts repeat those of an earlier call.
    """

    nodes: Array
    points: Array
    shares: Array
    controls: Array | None = None
    frozen: FrozenSorts | None = None

    @classmethod
    def at_nodes(cls, mesh: Mesh) -> "Subcells":
        """Return one particle at each node, with all of that node's mass."""
        return cls(np.arange(mesh.size), mesh.points, np.ones(mesh.size))

    def averaged(self, values: Array) -> Array:
        """Return the mean of `values` [..., count] for each node that has particles."""
        if self.shares.min() == 1:
            return values
        firsts = np.flatnonzero(np.diff(self.nodes, prepend=-1))
        return np.add.reduceat(values * self.shares, firsts, axis=-1)


def hat_rule(mesh: Mesh, rough: Array, count: int) -> Subcells:
    """Return a quadrature rule with `count` points around each node in the mask `rough`.

    Every other node keeps a single point. The points are quantiles of the node's hat function,
    which is 1 at the node and 0 at its neighbours. The hats sum to 1, so a jump is integrated
    correctly wherever it lies between two nodes.
    """
    counts = np.where(rough, count, 1)
    nodes = np.repeat(np.arange(mesh.size), counts)
    numbers = np.arange(len(nodes)) - np.repeat(counts.cumsum() - counts, counts)
    points = mesh.points[nodes]
    for n, axis in enumerate(mesh.continuous):
        below, above = (gap[nodes] * rough[nodes] for gap in _inner_gaps(mesh, axis))
        level, both = _levels(numbers, count, n), below + above
        points[:, axis.index] += np.where(
            level * both < below,
            np.sqrt(level * both * below) - below,
            above - np.sqrt((1 - level) * both * above),
        )
    return Subcells(nodes, _wrapped(mesh, points), 1 / counts[nodes])


def mirrored(mesh: Mesh, nodes: Array, shifts: Array, count: int, reach: float) -> Subcells:
    """Return `count` pairs of points on opposite sides of each of the `nodes`.

    They lie within the share `reach` of the way to the nearest neighbour. The `shifts` [nodes],
    between 0 and 1, give each node a pattern of its own.
    """
    numbers = (np.arange(count) + shifts[:, None] - 0.5).repeat(2, 1).ravel()
    nodes = nodes.repeat(2 * count)
    points, signs = mesh.points[nodes], np.resize([1.0, -1.0], len(nodes))
    for n, axis in enumerate(mesh.continuous):
        level = _levels(numbers, count, n)
        gap = np.minimum(*_inner_gaps(mesh, axis))[nodes]
        points[:, axis.index] += signs * reach * gap * (2 * level - 1 if n else level)
    return Subcells(nodes, _wrapped(mesh, points), np.full(len(nodes), 0.5 / count))


def _levels(numbers: Array, count: int, axis: int) -> Array:
    """Return evenly spread numbers between 0 and 1, for continuous axis number `axis`.

    The first axis takes the midpoints of `count` equal intervals, and the others an irrational
    lattice.
    """
    if not axis:
        return (numbers + 0.5) / count
    return (numbers + 0.5) * LATTICE[(axis - 1) % len(LATTICE)] % 1


def _inner_gaps(mesh: Mesh, axis: Axis) -> tuple[Array, Array]:
    """Return each node's distances to its lower and upper neighbours along that axis.

    Both are zero at an end, where a point mass may lie that must not be spread out.
    """
    below, above = axis.gaps
    inner = (below > 0) & (above > 0)
    return mesh.spread(axis, below * inner), mesh.spread(axis, above * inner)


def _wrapped(mesh: Mesh, points: Array) -> Array:
    """Wrap the coordinates of `points` that lie on a circle into its range, in place."""
    for axis in mesh.moving:
        if axis.period:
            points[:, axis.index] = (
                axis.nodes[0] + (points[:, axis.index] - axis.nodes[0]) % axis.period
            )
    return points
