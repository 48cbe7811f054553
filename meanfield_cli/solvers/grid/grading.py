"""This module places the nodes of a mesh and the times of its steps.

The nodes cover a box around the solved law, and are closest together where the law has its mass. An
outline is a mesh whose axes hold a fine table of this spacing. Meshes of all sizes are read from
the same table, so that their errors can be extrapolated.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Line
from meanfield_cli.solvers.grid.mesh import Axis, Mesh

# A box may leave out the mass TAIL on each side. An edge moves out if the nodes near it hold more
# than EDGE_MASS.
TAIL, EDGE_MASS = 1e-7, 1e-5
# If more than LARGE_EDGE_MASS lies near an edge, the box is far too small. That edge then moves out
# by FAST_GROWTH widths of the box.
LARGE_EDGE_MASS, FAST_GROWTH = 0.4, 3.0
# Any other edge moves by at least this share of the width, and by at most the whole width.
LEAST_GROWTH = 0.2
# This share of the nodes is placed without regard to the law.
EVEN_SHARE = 0.25
# An outline tabulates its spacing at TABLE points, smoothed over the share SMOOTHING of them.
TABLE, SMOOTHING = 4096, 0.025
# Over a share s of the nodes, the gaps grow by a factor of at most about exp(STEEPEST s).
STEEPEST = 15.0
# In a logarithmic chart, the first mesh is even over this distance.
CHART_CORE = 2.0
# The first and last time steps are this share of the mean one.
END_STEPS = 0.25
# The intervals between knots get their shares of the time steps in whole units, of which there are
# about this many or more.
LEAST_WEIGHTS = 8
# This share of the nodes goes to where a function of the model is not smooth.
FOCUS_SHARE = 0.3
# About this share of the nodes is crowded towards a constraint, for an impulse response.
CROWDED_SHARE = 0.25
# Over a transition, the time steps grow by the factor cosh(GROWTH).
GROWTH = 4.0

BoxLimits = tuple[float, float]


def with_cells(axis: Axis, cells: int) -> Axis:
    """Return the axis with that many cells, and with the same ends and relative spacing."""
    if axis.period:
        return replace(axis, nodes=axis.nodes[0] + axis.period * np.arange(cells) / cells)
    places = np.linspace(0, len(axis.nodes) - 1, cells + 1)
    return replace(axis, nodes=np.interp(places, np.arange(len(axis.nodes)), axis.nodes))


def crowded_at_constraints(axis: Axis) -> Axis:
    """Return an outline of the axis whose gaps shrink linearly towards each constraining wall.

    A saver's control behaves there like the square root of the distance. Its response to a shock
    converges at the order 1/2 on an even mesh, and at the order 1 on this one.
    """
    if not axis.moves or axis.period:
        return axis
    shares, gaps = (np.arange(TABLE) + 0.5) / TABLE, np.ones(TABLE)
    for side, distances in enumerate((shares, 1 - shares)):
        if axis.end(side) == "constrain" and not axis.margins[side]:
            gaps *= distances / np.hypot(distances, CROWDED_SHARE)
    places = np.r_[0, gaps.cumsum()] / gaps.cumsum()[-1] * (len(axis.nodes) - 1)
    return replace(axis, nodes=np.interp(places, np.arange(len(axis.nodes)), axis.nodes))


def sinh_graded(axis: Axis, centre: float, core: float, box: BoxLimits) -> Axis:
    """Return an outline of the `box` whose spacing is even within `core` of the `centre`.

    The nodes are centre + core sinh(u) for evenly spaced u, so their gaps grow geometrically
    further out.
    """
    if any(axis.margins):
        room = min(core, (box[1] - box[0]) / 4)
        centre, core = (
            float(axis.to_chart(np.clip(centre, box[0] + room, box[1] - room))),
            CHART_CORE,
        )
    low, high = np.arcsinh((axis.to_chart(np.array(box)) - centre) / core)
    return axis.with_charted_nodes(centre + core * np.sinh(np.linspace(low, high, TABLE)), box)


def _reaches_edge(axis: Axis, marginals: Array, side: int) -> bool:
    """Return whether any of the laws `marginals` [count, nodes] has mass near that edge."""
    return bool((marginals @ axis.rim(side)).max() > EDGE_MASS)


def _growth(axis: Axis, marginals: Array, side: int) -> float:
    """Return how far that edge moves out, in widths of the box.

    That is as far as the density needs to fall to TAIL, at the rate at which it nears the edge.
    """
    rim = axis.rim(side)
    law = marginals[(marginals @ rim).argmax()]
    if not EDGE_MASS < (mass := law @ rim) <= LARGE_EDGE_MASS:
        return FAST_GROWTH * (mass > EDGE_MASS)
    inner = np.roll(rim, (-2 if side else 2) * rim.sum())
    fall = np.log(law @ inner / (axis.widths @ inner) / (mass / (axis.widths @ rim)) + 1e-300)
    distance = abs(axis.nodes[rim].mean() - axis.nodes[inner].mean()) / np.ptp(axis.nodes)
    return float(np.clip(distance * np.log(mass / TAIL) / max(fall, 1e-9), LEAST_GROWTH, 1))


def graded_axis(
    axis: Axis,
    marginals: Array,
    limits: BoxLimits,
    shrinks: bool,
    focus: Array | None = None,
    grown: Sequence[float] = (0.0, 0.0),
    kept: BoxLimits | None = None,
) -> Axis:
    """Return an outline of the axis that suits the laws `marginals` [count, nodes].

    The density of the nodes follows the cube root of the mean density of the laws, which is best
    for an error of second order. More nodes go where `focus` [nodes] is large.

    If `shrinks` is set, empty tails are cut off, but not the interval that is to be `kept`. An edge
    moves out if a law reaches it, and by at least its entry of `grown`, but never beyond the
    `limits`. An axis that is not a line along which particles move is returned as it is.
    """
    if not (axis.moves and isinstance(axis.coordinate, Line)):
        return axis
    nodes, widths = axis.nodes, replace(axis, nodes=axis.to_chart(axis.nodes)).widths
    # Mass that has piled up at an edge does not show where it would go, so such a law has less say
    # in the spacing.
    edge_mass = (marginals @ (axis.rim(0) | axis.rim(1))).max()
    node_density = np.cbrt(marginals.mean(0) * (axis.at("absorb") == 0) * widths**2)
    share = (1 - EVEN_SHARE) * (1 - min(4 * edge_mass, 1))
    node_density = share * node_density / (node_density.sum() + 1e-300) + (1 - share) / len(nodes)
    if focus is not None and focus.any():
        node_density = (1 - FOCUS_SHARE) * node_density + FOCUS_SHARE * focus / focus.sum()
    first = max(int(np.argmax(marginals.cumsum(1).max(0) > TAIL)) - 2, 0)
    last = len(nodes) - max(int(np.argmax(marginals[:, ::-1].cumsum(1).max(0) > TAIL)) - 2, 0)
    if not shrinks or _reaches_edge(axis, marginals, 0) or _reaches_edge(axis, marginals, 1):
        first, last = 0, len(nodes)  # a law that an edge cuts off hides its true width
    if kept:
        low, high = np.searchsorted(nodes, kept).tolist()
        first, last = min(first, max(low - 1, 0)), max(last, min(high + 1, len(nodes)))
    # Next to an infinite cost, even a mass below TAIL may matter.
    first, last = 0 if axis.margins[0] else first, len(nodes) if axis.margins[1] else last
    nodes, levels = (
        nodes[first:last],
        np.r_[0, np.cumsum((node_density[1:] + node_density[:-1]) / 2)][first:last],
    )
    width, extra = nodes[-1] - nodes[0], EVEN_SHARE * (levels[-1] - levels[0])
    below, above = (max(width * _growth(axis, marginals, side), grown[side]) for side in (0, 1))
    if below and limits[0] < nodes[0]:
        nodes = np.r_[max(nodes[0] - below, limits[0]), nodes]
        levels = np.r_[levels[0] - extra * min(below / width, 1), levels]
    if above and limits[1] > nodes[-1]:
        nodes = np.r_[nodes, min(nodes[-1] + above, limits[1])]
        levels = np.r_[levels, levels[-1] + extra * min(above / width, 1)]
    table = np.interp(np.linspace(levels[0], levels[-1], TABLE), levels, axis.to_chart(nodes))
    gaps = ndimage.gaussian_filter1d(np.diff(_gradually(table)), SMOOTHING * TABLE)
    return axis.with_charted_nodes(table[0] + np.r_[0, gaps.cumsum()], nodes[[0, -1]])


def _gradually(table: Array) -> Array:
    """Return a `table` of nodes like that one, in which no gap is much wider than the next.

    A gap h(x) is replaced by the least of h(y) + c |x - y| over all y (Persson, 2006). This puts
    more nodes into the flanks of a law, where its density falls fastest.
    """
    gaps, rise = np.diff(table), STEEPEST / TABLE * (table[1:] + table[:-1]) / 2
    upwards = rise + np.minimum.accumulate(gaps - rise)
    downwards = np.minimum.accumulate((gaps + rise)[::-1])[::-1] - rise
    levels = np.r_[0, np.cumsum(gaps / np.minimum(upwards, downwards))]
    return np.interp(np.linspace(0, levels[-1], TABLE), levels, table)


def build_mesh(outline: Mesh, cells: Sequence[int]) -> Mesh:
    """Return a mesh with the `outline`'s spacing, and with `cells` along each axis.

    An axis whose count is 0 keeps its nodes.
    """
    pairs = zip(outline.axes, cells, strict=True)
    return outline.with_axes([with_cells(axis, count) if count else axis for axis, count in pairs])


def piece_weights(knots: Sequence[float] | Array) -> Array:
    """Return whole numbers, in proportion to which the intervals between `knots` get time steps.

    They follow the square roots of the intervals' lengths, so that a short interval gets enough.
    """
    shares = np.sqrt(np.diff(knots))
    weights = (max(len(shares), LEAST_WEIGHTS) * shares / shares.sum()).round().clip(1).astype(int)
    return weights // np.gcd.reduce(weights)


def _piece_steps(knots: Sequence[float] | Array, steps: int) -> Array:
    """Share about that many `steps` among the intervals between the `knots`."""
    weights = piece_weights(knots)
    return np.diff(np.r_[0, (steps * weights.cumsum() / weights.sum()).round()]).astype(int).clip(1)


def times_between(knots: Sequence[float], steps: int, is_singular: bool = False) -> Array:
    """Return the times of about that many `steps` from the first knot to the last.

    Every knot is one of the times, and the steps are shortest next to the knots. If the value
    `is_singular`, it may be so in time too, and the steps there shrink faster than the others.
    """
    counts = _piece_steps(knots, steps)
    times, wave = [], 1 if is_singular else 1 - END_STEPS
    for (early, late), count in zip(pairwise(knots), counts, strict=True):
        angles = 2 * math.pi * np.arange(count) / count
        times.append(early + (late - early) * (angles - wave * np.sin(angles)) / (2 * math.pi))
    return np.r_[*times, knots[-1]]


def charted_knots(knots: Sequence[float], scale: float) -> tuple[Array, float]:
    """Return arcsinh((t - t0) / scale) for a transition's `knots` t, and the scale that was used.

    The `scale` is cut to what makes the steps grow by at least the factor cosh(GROWTH).
    """
    scale = min(scale, (knots[-1] - knots[0]) / math.sinh(GROWTH))
    return np.arcsinh((np.array(knots) - knots[0]) / scale), scale


def transition_times(knots: Sequence[float], steps: int, scale: float = math.inf) -> Array:
    """Return the times of about that many `steps` of a transition, which include all the `knots`.

    The law changes ever less, so the times are even in arcsinh((t - t0) / scale) between two knots.
    """
    charted, scale = charted_knots(knots, scale)
    counts = np.r_[0, _piece_steps(charted, steps).cumsum()]
    times = knots[0] + scale * np.sinh(np.interp(np.arange(counts[-1] + 1), counts, charted))
    times[counts] = knots
    return times
