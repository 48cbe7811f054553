"""The nodes of a Markov chain, their neighbours, and the rates between them.

With a drift b and D = sigma^2 / 2, the rates to the two neighbours along an axis match both
moments. Where one would be negative D is raised until it is zero, which is upwinding (Kushner and
Dupuis, 2001). A node on a wall has half a cell and one neighbour.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Regime

# The mass on this share of the nodes stands for that which an edge cuts off.
RIM = 0.025


@dataclass(frozen=True, eq=False)
class Axis:
    """The `nodes` of x's coordinate number `index`. One that does not move is a regime or a type.

    Where the box ends and the model does not, it constrains and reflects. Reflection alone would
    give a particle something for nothing, such as wealth to consume.
    """

    index: int
    coordinate: Coordinate
    nodes: Array
    moves: bool = True
    # A type that takes a continuum of values, and so is refined like a moving coordinate.
    is_continuous_type: bool = False

    @property
    def period(self) -> float:
        circle = self.coordinate
        return circle.high - circle.low if isinstance(circle, Circle) and self.moves else 0.0

    def end(self, side: int) -> str:
        """The kind of wall there, or "edge" for that of the box, or nothing."""
        line = self.coordinate
        if not (self.moves and isinstance(line, Line)):
            return ""
        on_wall = self.nodes[-side] == (line.low, line.high)[side]
        return line.walls[side] if on_wall else "edge"

    def at(self, kind: str) -> Array:
        """-1 at the low end and 1 at the high one, if it is of that kind."""
        signs = np.zeros(len(self.nodes))
        signs[0], signs[-1] = -(self.end(0) == kind), self.end(1) == kind
        return signs

    def rim(self, side: int) -> Array:
        """Which nodes lie next to the edge of the box on that side."""
        numbers = np.arange(len(self.nodes))[:: -1 if side else 1]
        return (numbers < RIM * len(self.nodes)) & (self.end(side) == "edge")

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """To the node below and to the one above. Beyond an end it is zero."""
        around = self.period and self.nodes[0] + self.period - self.nodes[-1]
        gaps = np.r_[around, np.diff(self.nodes), around]
        return gaps[:-1], gaps[1:]

    @property
    def widths(self) -> Array:
        return np.add(*self.gaps) / 2 if self.moves else np.ones(len(self.nodes))

    def position(self, x: Array) -> Array:
        """Fractional numbers of nodes. Only on a circle do they pass the last one."""
        if self.period:
            return (x - self.nodes[0]) % self.period * (len(self.nodes) / self.period)
        order = np.argsort(self.nodes)
        if isinstance(self.coordinate, Regime):
            return order[np.interp(x, self.nodes[order], np.arange(len(order))).round().astype(int)]
        return np.interp(x, self.nodes, order)

    def hats(self, x: Array) -> tuple[Array, Array]:
        """[len(x), 2] each: the nodes and the weights of linear interpolation."""
        below, share = np.divmod(self.position(x), 1)
        nodes = (below[:, None] + [0, 1]).astype(int) % len(self.nodes)
        return nodes, np.stack([1 - share, share], 1)

    def bells(self, x: Array) -> tuple[Array, Array]:
        """[len(x), 3] each: quadratic B-splines. The variance that they add does not depend on
        where a point lies in its cell, so extrapolation removes it. Next to an end they are hats.
        A regime has one column, for its own value.
        """
        place, count = self.position(x), len(self.nodes)
        if isinstance(self.coordinate, Regime):
            return place[:, None], np.ones((len(x), 1))
        middle = place.round()
        u = place - middle
        weights = np.stack([(0.5 - u) ** 2 / 2, 0.75 - u**2, (0.5 + u) ** 2 / 2], 1)
        if not self.period:
            linear = (middle == 0) | (middle == count - 1) | (not self.moves)
            hats = np.stack([(-u).clip(0), 1 - abs(u), u.clip(0)], 1)
            weights = np.where(linear[:, None], hats, weights)
        return (middle[:, None] + [-1, 0, 1]).astype(int) % count, weights

    def reading(self, old: "Axis") -> Any:
        """Return the sparse matrix that interpolates a function from the old nodes."""
        nodes, weights = old.hats(self.nodes)
        places = np.arange(len(self.nodes)).repeat(2), nodes.ravel()
        return sparse.csr_array((weights.ravel(), places), (len(self.nodes), len(old.nodes)))

    def pouring(self, old: "Axis") -> Any:
        """Return the sparse matrix that moves masses from the old nodes."""
        takes, gives = self.widths.copy(), np.ones(len(old.nodes))
        if self.moves and not self.period:
            takes[(self.nodes < old.nodes[0]) | (self.nodes > old.nodes[-1])] = 0
        for side in (side for side in (0, 1) if old.end(side) == "absorb"):
            takes[-side] = gives[-side] = 0
        matrix = self.reading(old) * takes[:, None] * gives
        # An old node that no new one reads gives its mass to the two nearest.
        matrix = matrix + old.reading(self).T * (matrix.sum(0) == 0)
        return sparse.csr_array(matrix * (1 / matrix.sum(0)))


class MeshStencil(NamedTuple):
    """Along one axis, the rates down and up are b `drift` + max(D, b `upwind`) `diffusion`.

    Each is [2, nodes], and the maximum is over both rows of `upwind`. `outward` [nodes] is the sign
    of the drift that a constraint forbids.
    """

    drift: Array
    diffusion: Array
    upwind: Array
    outward: Array


class Band(NamedTuple):
    """The nodes in a new `order`, and the new `places` of the nodes.

    In that order, `offsets` [moves, nodes] lead to each move's target. None exceeds the `width`.
    """

    order: Array
    places: Array
    offsets: Array
    width: int


class Mesh:
    """The product of the axes. `targets` [moves, nodes] lists where each node can jump to: down and
    up along each moving axis, to four corners if the noise is `correlated`, and to each regime.
    """

    def __init__(self, axes: Sequence[Axis], d: int, correlated: bool = False) -> None:
        self.axes, self.d, self.correlated = tuple(axes), d, correlated
        self.shape = tuple(len(axis.nodes) for axis in axes)
        self.size = math.prod(self.shape)
        self.moving = [axis for axis in axes if axis.moves]
        self.regimes = [axis for axis in axes if isinstance(axis.coordinate, Regime)]
        self.continuous = [axis for axis in axes if axis.moves or axis.is_continuous_type]

    @cached_property
    def points(self) -> Array:
        """[nodes, d], with zero for each price."""
        points = np.zeros((self.size, self.d))
        for axis in self.axes:
            points[:, axis.index] = self.spread(axis, axis.nodes)
        return points

    @cached_property
    def volumes(self) -> Array:
        return np.prod([self.spread(axis, axis.widths) for axis in self.axes], 0)

    @cached_property
    def alive(self) -> Array:
        return np.all([self.spread(axis, axis.at("absorb") == 0) for axis in self.axes], 0)

    @cached_property
    def rim(self) -> Array:
        return np.any([self.spread(axis, axis.rim(0) | axis.rim(1)) for axis in self.axes], 0)

    @property
    def constraints(self) -> list[Array]:
        """For each moving axis: the sign of the drift that the model's own walls forbid."""
        return [self.spread(axis, axis.at("constrain")) * self.alive for axis in self.moving]

    def with_axes(self, axes: Sequence[Axis]) -> "Mesh":
        return Mesh(axes, self.d, self.correlated)

    def spread(self, axis: Axis, values: Array) -> Array:
        """From an axis's nodes to the mesh's."""
        shape = [-1 if other is axis else 1 for other in self.axes]
        return np.broadcast_to(values.reshape(shape), self.shape).ravel()

    def marginal(self, axis: Axis, mass: Array) -> Array:
        """[..., nodes of that axis]."""
        others = tuple(n - len(self.axes) for n, other in enumerate(self.axes) if other is not axis)
        return mass.reshape(*mass.shape[:-1], *self.shape).sum(others)

    def _taking(self, axis: Axis, numbers: Array) -> Array:
        index, mode = np.arange(self.size).reshape(self.shape), "wrap" if axis.period else "clip"
        return index.take(numbers, self.axes.index(axis), mode=mode).ravel()  # type: ignore[call-overload]

    @cached_property
    def targets(self) -> Array:
        lines = [
            [self._taking(axis, np.arange(len(axis.nodes)) + step) for step in (-1, 1)]
            for axis in self.moving
        ]
        corners = [first[second] for first, second in product(*lines)] if self.correlated else []
        regimes = [
            self._taking(axis, np.full(len(axis.nodes), k))
            for axis in self.regimes
            for k in range(len(axis.nodes))
        ]
        moves = [*(target for pair in lines for target in pair), *corners, *regimes]
        return np.array(moves, int).reshape(-1, self.size)

    @cached_property
    def stencils(self) -> list[MeshStencil]:
        stencils = []
        for axis in self.moving:
            below, above = (self.spread(axis, gap) for gap in axis.gaps)
            gaps, both = np.stack([below, above]), below + above
            inverse = self.alive / np.where(gaps > 0, gaps * both, np.inf)
            drift = inverse * [[-1], [1]] * np.where(gaps[::-1] > 0, gaps[::-1], gaps)
            # At a wall, only the drift towards it can make a rate negative.
            upwind = np.stack([above * (below > 0), -below * (above > 0)]) / 2
            upwind += np.stack([below * (above == 0), -above * (below == 0)]) / 2
            outward = self.spread(axis, axis.at("constrain") + axis.at("edge")) * self.alive
            stencils.append(MeshStencil(drift, 2 * inverse, upwind, outward))
        return stencils

    @cached_property
    def corners(self) -> Array:
        """[4, nodes]: the rates for each unit of sigma sigma'_12 / 2, by central differences."""
        inner = [np.all(stencil.diffusion > 0, 0) for stencil in self.stencils]
        return np.outer([1, -1, -1, 1], inner[0] * inner[1] / (2 * self.volumes))

    @cached_property
    def pattern(self) -> tuple[Array, Array, Any]:
        """The row numbers and column starts of a sparse matrix with the chain's moves, and the map
        to its entries from a diagonal and the rates, stacked.
        """
        nodes = np.arange(self.size)
        columns = np.r_[nodes, self.targets.ravel()]
        keys, slots = np.unique(
            columns * self.size + np.resize(nodes, len(columns)), return_inverse=True
        )
        signs = np.where(np.arange(len(slots)) < self.size, 1.0, -1.0)
        fill = sparse.csr_matrix((signs, (slots, np.arange(len(slots)))))
        starts = np.searchsorted(keys, self.size * np.arange(self.size + 1))
        return (keys % self.size).astype(np.int32), starts.astype(np.int32), fill

    @cached_property
    def band(self) -> Band:
        """The numbering of the nodes that keeps the two ends of each move close together.

        Cuthill and McKee's method (1969) finds it for a circle, and for any order of the axes.
        """
        rows, starts, _ = self.pattern
        graph = sparse.csr_matrix((np.ones(len(rows)), rows, starts), (self.size,) * 2)
        order = reverse_cuthill_mckee(graph).astype(int)
        places = np.argsort(order)
        offsets = (places[self.targets] - places)[:, order]
        return Band(order, places, offsets, int(abs(offsets).max(initial=0)))

    def _product(self, parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        def joined(a: tuple[Array, Array], n: int) -> tuple[Array, Array]:
            nodes = a[0][:, :, None] * self.shape[n] + parts[n][0][:, None]
            weights = a[1][:, :, None] * parts[n][1][:, None]
            return nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)

        return reduce(joined, range(1, len(parts)), parts[0])

    def deposit(self, points: Array, masses: Array | None = None) -> Array:
        """Return the law on the nodes of `points` [count, d] with those `masses`, or equal ones."""
        nodes, weights = self._product([axis.bells(points[:, axis.index]) for axis in self.axes])
        weights = weights if masses is None else weights * masses[:, None]
        total = np.bincount(nodes.ravel(), weights.ravel(), self.size)
        return total / total.sum()

    def read(self, values: Array, points: Array) -> Array:
        """A function [nodes, ...] at `points`. Beyond the box it is constant."""
        nodes, weights = self._product([axis.hats(points[:, axis.index]) for axis in self.axes])
        return np.einsum("pk,pk...->p...", weights, values[nodes])

    def transferred(self, old: "Mesh", values: Array, is_mass: bool = False) -> Array:
        """[..., nodes], from the old mesh."""
        lead, values = values.shape[:-1], values.reshape(-1, *old.shape)
        for n, (axis, before) in enumerate(zip(self.axes, old.axes, strict=True), 1):
            if axis is before:
                continue
            matrix = _transfer(axis, before, is_mass)
            values = np.moveaxis(values, n, 0)
            moved = matrix @ values.reshape(len(values), -1)
            values = np.moveaxis(moved.reshape(-1, *values.shape[1:]), 0, n)
        return values.reshape(*lead, self.size)


@lru_cache(maxsize=8)
def _transfer(axis: Axis, old: Axis, is_mass: bool) -> Any:
    return axis.pouring(old) if is_mass else axis.reading(old)


def at_times(times: Array, known: Array, rows: Array) -> Array:
    """Interpolate `rows` linearly from the `known` times, and keep them constant beyond."""
    below, share = np.divmod(np.interp(times, known, np.arange(len(known))), 1)
    first, share = below.astype(int), share.reshape(-1, *[1] * (rows.ndim - 1))
    return rows[first] * (1 - share) + rows[(first + 1).clip(0, len(known) - 1)] * share
