"""This module defines the mesh, the stencils of the Markov chain's generator, and interpolation.

Along one axis, let b be the drift, D = sigma^2 / 2 the diffusion, and h- and h+ the gaps from a
node to its two neighbours. The chain jumps down and up at the rates

    q- = (2 D - b h+) / (h- (h- + h+)),    q+ = (2 D + b h-) / (h+ (h- + h+)),

which match the mean and the variance of the motion. Where one of them would be negative, D is
raised until that rate is zero. This is upwinding (Kushner and Dupuis, 2001).

The box is the bounded domain that the mesh covers. Each end of it is either a wall, which is a
boundary of the model's own state space, or an edge, where the mesh cuts the state space off. A node
at an end has half a cell and one neighbour.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Regime

# The rim of an edge is this share of the axis's nodes, nearest to that edge. The mass on the rim is
# used to estimate the mass that the edge cuts off.
RIM_SHARE = 0.025


@dataclass(frozen=True, eq=False)
class Axis:
    """The `nodes` along one coordinate, which is entry number `index` of the state x.

    An axis `moves` if particles drift or diffuse along it. The others are regimes, between which
    particles jump, and types, which never change. A `side` is 0 for the low end and 1 for the high
    one.

    An edge of the box, where the mesh ends and the model does not, both reflects particles and
    forbids an outward drift. Reflection alone would give a particle something for nothing, such as
    wealth to consume.
    """

    index: int
    coordinate: Coordinate
    nodes: Array
    moves: bool = True
    # This marks a type with a continuum of values, whose nodes are refined like those of a moving
    # coordinate.
    is_continuous_type: bool = False
    # A cost may be infinite on a wall. The mesh then has that wall a little further in, by these
    # margins on its two sides.
    margins: tuple[float, float] = (0.0, 0.0)
    # This marks a regime or a type that a jump or an impulse can change.
    is_crossed: bool = False

    @property
    def period(self) -> float:
        """The circumference of a circle along which particles move, or 0 for any other axis."""
        circle = self.coordinate
        return circle.high - circle.low if isinstance(circle, Circle) and self.moves else 0.0

    def end(self, side: int) -> str:
        """Return the kind of boundary on that side.

        This is "reflect", "constrain" or "absorb" on a wall of the model, "edge" where the box cuts
        the state space off, and "" for a circle or an axis that does not move.
        """
        line = self.coordinate
        if not (self.moves and isinstance(line, Line)):
            return ""
        return line.walls[side] if self.nodes[-side] == self.walls[side] else "edge"

    @property
    def walls(self) -> tuple[float, float]:
        """The places of a line's two walls on the mesh, which may be infinite."""
        assert isinstance(self.coordinate, Line)
        return self.coordinate.low + self.margins[0], self.coordinate.high - self.margins[1]

    def to_chart(self, x: Array) -> Array:
        """Return x in the coordinate in which the nodes are graded.

        That is x itself, or the logarithm of the distance from a wall at which a cost is infinite.
        """
        if not any(self.margins):
            return x
        assert isinstance(self.coordinate, Line)
        above = np.log(x - self.coordinate.low) if self.margins[0] else 0 * x
        return above - (np.log(self.coordinate.high - x) if self.margins[1] else 0)

    def with_charted_nodes(self, y: Array, ends: Sequence[float] | Array) -> "Axis":
        """Return the axis with nodes at y in the chart, which begin and end at the `ends`."""
        line, x = self.coordinate, y.copy()
        assert isinstance(line, Line)
        if all(self.margins):
            x = line.low + (line.high - line.low) * special.expit(y)
        elif any(self.margins):
            x = line.low + np.exp(y) if self.margins[0] else line.high - np.exp(-y)
        x[[0, -1]] = ends
        return replace(self, nodes=x)

    def at(self, kind: str) -> Array:
        """Return the outward direction at each node [nodes] that is a boundary of that `kind`.

        The entry is -1 at the low end, 1 at the high end, and 0 at all other nodes.
        """
        signs = np.zeros(len(self.nodes))
        signs[0], signs[-1] = -(self.end(0) == kind), self.end(1) == kind
        return signs

    def rim(self, side: int) -> Array:
        """Return a mask of the nodes near that end. It selects none unless the end is an edge."""
        numbers = np.arange(len(self.nodes))[:: -1 if side else 1]
        return (numbers < RIM_SHARE * len(self.nodes)) & (self.end(side) == "edge")

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """The distances from each node to the one below and to the one above, or 0 past an end."""
        around = self.period and self.nodes[0] + self.period - self.nodes[-1]
        gaps = np.r_[around, np.diff(self.nodes), around]
        return gaps[:-1], gaps[1:]

    @property
    def widths(self) -> Array:
        """The width of each node's cell, or 1 on an axis that does not move."""
        return np.add(*self.gaps) / 2 if self.moves else np.ones(len(self.nodes))

    def position(self, x: Array) -> Array:
        """Return the place of each x as a fractional node index, such as 2.5 between 2 and 3.

        On a circle the result may lie between the last node and the first. On any other axis it is
        clipped to the ends. A regime gives the whole index of its nearest value.
        """
        if self.period:
            return (x - self.nodes[0]) % self.period * (len(self.nodes) / self.period)
        order = np.argsort(self.nodes)
        if isinstance(self.coordinate, Regime):
            return order[np.interp(x, self.nodes[order], np.arange(len(order))).round().astype(int)]
        return np.interp(x, self.nodes, order)

    def linear_weights(self, x: Array) -> tuple[Array, Array]:
        """Return the nodes and weights, each [len(x), 2], of linear interpolation at x."""
        below, share = np.divmod(self.position(x), 1)
        nodes = (below[:, None] + [0, 1]).astype(int) % len(self.nodes)
        return nodes, np.stack([1 - share, share], 1)

    def spline_weights(self, x: Array) -> tuple[Array, Array]:
        """Return the nodes and weights, each [len(x), 3], that share a mass at x among nodes.

        The weights are those of quadratic B-splines. The variance that they add does not depend on
        where a point lies in its cell, so extrapolation in the mesh size removes it. Next to an
        end, and for a type, the weights are linear. For a regime the arrays have one column, which
        puts all the mass on the point's own value.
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

    def interpolation_from(self, old: "Axis") -> Any:
        """Return the sparse matrix [nodes, old nodes] that interpolates a function linearly."""
        nodes, weights = old.linear_weights(self.nodes)
        places = np.arange(len(self.nodes)).repeat(2), nodes.ravel()
        return sparse.csr_array((weights.ravel(), places), (len(self.nodes), len(old.nodes)))

    def mass_transfer_from(self, old: "Axis") -> Any:
        """Return the sparse matrix [nodes, old nodes] that moves masses from the `old` axis.

        Each old node shares its mass in proportion to the new nodes' interpolation weights and cell
        widths. The total is conserved, and mass on an absorbing wall stays there.
        """
        takes, gives = self.widths.copy(), np.ones(len(old.nodes))
        if self.moves and not self.period:
            takes[(self.nodes < old.nodes[0]) | (self.nodes > old.nodes[-1])] = 0
        for side in (side for side in (0, 1) if old.end(side) == "absorb"):
            takes[-side] = gives[-side] = 0
        matrix = self.interpolation_from(old) * takes[:, None] * gives
        # An old node that has no new node in reach gives its mass to the two nearest ones.
        matrix = matrix + old.interpolation_from(self).T * (matrix.sum(0) == 0)
        return sparse.csr_array(matrix * (1 / matrix.sum(0)))


class MeshStencil(NamedTuple):
    """The finite-difference weights of the generator along one moving axis.

    For a drift b and a diffusion D = sigma^2 / 2, the rates of a jump down and up are

        b * drift + max(D, b * upwind[0], b * upwind[1]) * diffusion.

    `drift`, `diffusion` and `upwind` are [2, nodes]. The first two are the weights of the first and
    second differences. The maximum raises D just enough that no rate is negative. `outward` [nodes]
    is the sign of the drift that a constraining wall or an edge of the box forbids, and 0
    elsewhere.
    """

    drift: Array
    diffusion: Array
    upwind: Array
    outward: Array


class Band(NamedTuple):
    """A numbering of the nodes in which the generator is a banded matrix.

    `order` lists the nodes in the new numbering, and `places` is its inverse permutation. `offsets`
    [moves, nodes] has, in that numbering, the distance from each node to the target of each move.
    `width` is the largest distance.
    """

    order: Array
    places: Array
    offsets: Array
    width: int


class Mesh:
    """The tensor product of the `axes`, for states with `d` coordinates.

    Arrays over the mesh are flat, with one entry for each of its `size` nodes. Prices are
    coordinates of the state but have no axis. A move is one of the jumps that the Markov chain can
    make from a node, as `targets` lists them. `correlated` says that the noises of two moving axes
    may be correlated, which needs diagonal moves.

    If particles may stop, the first axis is the hidden flag that says so, whose `index` is d. The
    first half of the nodes are then those of the living, and `shown` has the other axes.
    """

    def __init__(self, axes: Sequence[Axis], d: int, correlated: bool = False) -> None:
        self.axes, self.d, self.correlated = tuple(axes), d, correlated
        self.shape = tuple(len(axis.nodes) for axis in axes)
        self.size = math.prod(self.shape)
        self.moving = [axis for axis in axes if axis.moves]
        self.shown = [axis for axis in axes if axis.index < d]
        self.regimes = [axis for axis in self.shown if isinstance(axis.coordinate, Regime)]
        self.continuous = [axis for axis in axes if axis.moves or axis.is_continuous_type]

    @cached_property
    def points(self) -> Array:
        """The state at each node, as [nodes, d]. The entries of prices are zero."""
        points = np.zeros((self.size, self.d))
        for axis in self.shown:
            points[:, axis.index] = self.spread(axis, axis.nodes)
        return points

    @cached_property
    def volumes(self) -> Array:
        """The volume of each node's cell. A mass divided by it is a density."""
        return np.prod([self.spread(axis, axis.widths) for axis in self.axes], 0)

    @property
    def has_flag(self) -> bool:
        return len(self.shown) < len(self.axes)

    def with_flag(self) -> "Mesh":
        """Return the mesh with the hidden flag of the particles that have stopped."""
        flag = Axis(
            self.d, Regime((0, 1), [[0, 0], [0, 0]]), np.arange(2.0), False, is_crossed=True
        )
        return self.with_axes([flag, *self.shown])

    @cached_property
    def stopped(self) -> Array:
        """A mask of the nodes of the particles that have stopped."""
        return self.has_flag & (np.arange(self.size) >= self.size // 2)

    @cached_property
    def absorbed(self) -> Array:
        """A mask of the nodes on an absorbing wall, apart from those that are `stopped`."""
        return (
            np.any([self.spread(axis, axis.at("absorb") != 0) for axis in self.axes], 0)
            & ~self.stopped
        )

    @cached_property
    def alive(self) -> Array:
        return ~(self.absorbed | self.stopped)

    @cached_property
    def rim(self) -> Array:
        """A mask of the nodes that lie near any edge of the box."""
        return np.any([self.spread(axis, axis.rim(0) | axis.rim(1)) for axis in self.axes], 0)

    @property
    def has_margins(self) -> bool:
        """Whether a cost is infinite on one of the walls."""
        return any(any(axis.margins) for axis in self.moving)

    @property
    def constraints(self) -> list[Array]:
        """For each moving axis, the sign [nodes] of the drift that a constraining wall forbids."""
        return [self.spread(axis, axis.at("constrain")) * self.alive for axis in self.moving]

    def with_axes(self, axes: Sequence[Axis]) -> "Mesh":
        return Mesh(axes, self.d, self.correlated)

    def spread(self, axis: Axis, values: Array) -> Array:
        """Broadcast `values`, one for each node of that axis, to all the nodes of the mesh."""
        shape = [-1 if other is axis else 1 for other in self.axes]
        return np.broadcast_to(values.reshape(shape), self.shape).ravel()

    def marginal(self, axis: Axis, mass: Array) -> Array:
        """Sum `mass` [..., nodes] over all other axes, which gives [..., nodes of that axis]."""
        others = tuple(n - len(self.axes) for n, other in enumerate(self.axes) if other is not axis)
        return mass.reshape(*mass.shape[:-1], *self.shape).sum(others)

    def node_numbers(self, axis: Axis, numbers: Array) -> Array:
        """Return the node that each node becomes if its index i on that axis becomes numbers[i].

        An index past an end wraps around on a circle, and is clipped otherwise.
        """
        index, mode = np.arange(self.size).reshape(self.shape), "wrap" if axis.period else "clip"
        return index.take(numbers, self.axes.index(axis), mode=mode).ravel()  # type: ignore[call-overload]

    @cached_property
    def targets(self) -> Array:
        """The node to which each move leads from each node, as [moves, nodes].

        The moves are, in order: down and up along each moving axis, to the four diagonal neighbours
        if the noise is correlated, and to each value of each regime. A move past an end of an axis
        stays at that end.
        """
        lines = [
            [self.node_numbers(axis, np.arange(len(axis.nodes)) + step) for step in (-1, 1)]
            for axis in self.moving
        ]
        corners = [first[second] for first, second in product(*lines)] if self.correlated else []
        regimes = [
            self.node_numbers(axis, np.full(len(axis.nodes), k))
            for axis in self.regimes
            for k in range(len(axis.nodes))
        ]
        moves = [*(target for pair in lines for target in pair), *corners, *regimes]
        return np.array(moves, int).reshape(-1, self.size)

    @cached_property
    def chosen_moves(self) -> Array:
        """The numbers of the moves whose rates come from `switching_rates`."""
        chosen = [
            getattr(axis.coordinate, "rates", None) is None
            for axis in self.regimes
            for _ in axis.nodes
        ]
        return np.flatnonzero(chosen) + len(self.targets) - len(chosen)

    @cached_property
    def groups(self) -> Array:
        """A mask [groups, nodes] of the populations between which no particle ever moves.

        They differ in a type, or in a regime whose given rates do not connect its values, and
        that no event changes.
        """
        labels = np.zeros(self.size, int)
        for axis in (axis for axis in self.axes if not (axis.moves or axis.is_crossed)):
            count, rates = len(axis.nodes), getattr(axis.coordinate, "rates", None)
            if not isinstance(axis.coordinate, Regime):
                labels = labels * count + self.spread(axis, np.arange(count))
            elif rates is not None:
                labels = labels * count + self.spread(
                    axis, connected_components(np.array(rates))[1]
                )
        return labels == np.unique(labels)[:, None]

    def centred(self, values: Array, mass: Array) -> Array:
        """Subtract from `values` [nodes, ...] their mean under the `mass` within each group."""
        shares = self.groups * (mass + 1e-200)
        return values - self.groups.T @ (shares / shares.sum(1, keepdims=True) @ values)

    def with_shares_of(self, laws: Array, other: Array) -> Array:
        """Rescale the `laws` [count, nodes], so that each group has its mass in the `other` law."""
        return laws * ((self.groups @ other / (laws @ self.groups.T + 1e-200)) @ self.groups)

    def inflow(self, flux: Array) -> Array:
        """Return what the `flux` [moves, steps, nodes] brings to each node, as [steps, nodes]."""
        _, steps, nodes = flux.shape
        places = self.targets[:, None] + nodes * np.arange(steps)[:, None]
        return np.bincount(places.ravel(), flux.ravel(), steps * nodes).reshape(steps, nodes)

    @cached_property
    def stencils(self) -> list[MeshStencil]:
        """The stencil of each moving axis. Its rates are zero on an absorbing wall."""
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
        """The rates [4, nodes] of the diagonal moves, for each unit of (sigma sigma')_12 / 2.

        They are the central difference for the mixed derivative, so two of the four are negative.
        They are zero at the boundary.
        """
        inner = [np.all(stencil.diffusion > 0, 0) for stencil in self.stencils]
        return np.outer([1, -1, -1, 1], inner[0] * inner[1] / (2 * self.volumes))

    @cached_property
    def pattern(self) -> tuple[Array, Array, Any]:
        """The structure of the sparse matrix c - A, for any generator A on this mesh.

        This is the row indices and the column starts of the CSC format, and a matrix that turns the
        concatenation of the diagonal [nodes] and the flattened rates into the stored entries.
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

        The reverse Cuthill-McKee ordering (Cuthill and McKee, 1969) finds a narrow band also for a
        circle, and whatever the order of the axes.
        """
        rows, starts, _ = self.pattern
        graph = sparse.csr_matrix((np.ones(len(rows)), rows, starts), (self.size,) * 2)
        order = reverse_cuthill_mckee(graph).astype(int)
        places = np.argsort(order)
        offsets = (places[self.targets] - places)[:, order]
        return Band(order, places, offsets, int(abs(offsets).max(initial=0)))

    def _product(self, parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Combine each shown axis's nodes and weights [count, k] into those of living nodes."""

        def joined(a: tuple[Array, Array], n: int) -> tuple[Array, Array]:
            nodes = a[0][:, :, None] * len(self.shown[n].nodes) + parts[n][0][:, None]
            weights = a[1][:, :, None] * parts[n][1][:, None]
            return nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)

        return reduce(joined, range(1, len(parts)), parts[0])

    def deposit(
        self, points: Array, masses: Array | None = None, keeps_mean: bool = False
    ) -> Array:
        """Return the law [nodes] of `points` [count, d] with those `masses`, or equal ones.

        The weights are those of splines, or linear ones if the law `keeps_mean` exactly.
        """
        rule = Axis.linear_weights if keeps_mean else Axis.spline_weights
        nodes, weights = self._product([rule(axis, points[:, axis.index]) for axis in self.shown])
        weights = weights if masses is None else weights * masses[:, None]
        total = np.bincount(nodes.ravel(), weights.ravel(), self.size)
        return total / total.sum()

    def destinations(self, to: Array, stops: bool) -> tuple[Array, Array]:
        """Return nodes and weights [steps, nodes, k] for the states `to` [shown, steps, nodes].

        If the particle `stops`, it goes to its own place among the stopped ones.
        """
        if stops:
            nodes = np.arange(self.size) % (self.size // 2) + self.size // 2
            return nodes[None, :, None], np.ones((1, self.size, 1))
        parts = [axis.spline_weights(own.ravel()) for axis, own in zip(self.shown, to, strict=True)]
        nodes, weights = (each.reshape(*to.shape[1:], -1) for each in self._product(parts))
        return nodes, weights

    def interpolate(self, values: Array, points: Array) -> Array:
        """Interpolate `values` [nodes, ...] linearly to `points` [count, d].

        Beyond the box, the function keeps its value at the boundary.
        """
        nodes, weights = self._product(
            [axis.linear_weights(points[:, axis.index]) for axis in self.shown]
        )
        return np.einsum("pk,pk...->p...", weights, values[nodes])

    def transferred(self, old: "Mesh", values: Array, is_mass: bool = False) -> Array:
        """Return `values` [..., old nodes] on this mesh, as [..., nodes].

        A function is interpolated. With `is_mass`, the values are redistributed so that their sum
        is conserved.
        """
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
    return axis.mass_transfer_from(old) if is_mass else axis.interpolation_from(old)


def interpolate_in_time(times: Array, known: Array, rows: Array) -> Array:
    """Interpolate `rows` [known, ...] linearly to the `times`, and hold them constant beyond."""
    below, share = np.divmod(np.interp(times, known, np.arange(len(known))), 1)
    first, share = below.astype(int), share.reshape(-1, *[1] * (rows.ndim - 1))
    return rows[first] * (1 - share) + rows[(first + 1).clip(0, len(known) - 1)] * share
