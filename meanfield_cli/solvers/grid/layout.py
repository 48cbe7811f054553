"""Where the nodes and the times go: in a box around the solved law, and closest where it is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Line
from meanfield_cli.solvers.grid.mesh import Axis, Mesh

# The mass that a box may leave out on each side, and that on its edge which makes it grow.
TAIL, CROWDED = 1e-7, 1e-5
# If more than PRESSED of the mass lies on an edge, the box is far too small. That edge then moves
# out by FAST_GROWTH widths of the box.
PRESSED, FAST_GROWTH = 0.4, 3.0
# The share of the nodes that are placed whatever the law does.
EVEN_SHARE = 0.25
# A mesh is a smooth map of an even one, tabulated at so many points and smoothed over that share.
TABLE, SMOOTHING = 4096, 0.025
# The first and last time steps are this share of the mean one.
END_STEPS = 0.25
# The gaps between knots share out at least so many units of time steps.
LEAST_WEIGHTS = 8
# The share of the nodes that go to where a function of the model is rough.
FOCUS_SHARE = 0.3
# Without an end, the steps grow by about the exponential of this.
GROWTH = 4.0

BoxLimits = tuple[float, float]


def with_cells(axis: Axis, cells: int) -> Axis:
    """The same grading, with that many cells."""
    if axis.period:
        return replace(axis, nodes=axis.nodes[0] + axis.period * np.arange(cells) / cells)
    places = np.linspace(0, len(axis.nodes) - 1, cells + 1)
    return replace(axis, nodes=np.interp(places, np.arange(len(axis.nodes)), axis.nodes))


def wide(axis: Axis, centre: float, core: float, box: BoxLimits) -> Axis:
    """Even within `core` of the centre, and geometric beyond."""
    low, high = (math.asinh((end - centre) / core) for end in box)
    nodes = centre + core * np.sinh(np.linspace(low, high, TABLE))
    nodes[[0, -1]] = box
    return replace(axis, nodes=nodes)


def is_crowded(axis: Axis, marginals: Array, side: int) -> bool:
    return bool((marginals @ axis.rim(side)).max() > CROWDED)


def _growth(axis: Axis, marginals: Array, side: int) -> float:
    """Return how far that edge moves out, in widths of the box."""
    mass = (marginals @ axis.rim(side)).max()
    return FAST_GROWTH if mass > PRESSED else float(mass > CROWDED)


def graded(
    axis: Axis,
    marginals: Array,
    limits: BoxLimits,
    shrinks: bool,
    focus: Array | None = None,
    grown: Sequence[float] = (0.0, 0.0),
) -> Axis:
    """Return the axis that suits the laws `marginals` [count, nodes], within the `limits`.

    More nodes go to where the `focus` [nodes] is large. Each edge moves out by at least `grown`.

    Nodes are as dense as the cube root of the law, which is best for an error of second order.
    """
    if not (axis.moves and isinstance(axis.coordinate, Line)):
        return axis
    nodes = axis.nodes
    # Mass that is pressed against an edge says nothing of where it will be.
    pressed = (marginals @ (axis.rim(0) | axis.rim(1))).max()
    need = np.cbrt(marginals.mean(0) * (axis.at("absorb") == 0) * axis.widths**2)
    share = (1 - EVEN_SHARE) * (1 - min(4 * pressed, 1))
    need = share * need / (need.sum() + 1e-300) + (1 - share) / len(nodes)
    if focus is not None and focus.any():
        need = (1 - FOCUS_SHARE) * need + FOCUS_SHARE * focus / focus.sum()
    first = max(int(np.argmax(marginals.cumsum(1).max(0) > TAIL)) - 2, 0)
    last = len(nodes) - max(int(np.argmax(marginals[:, ::-1].cumsum(1).max(0) > TAIL)) - 2, 0)
    if not shrinks or is_crowded(axis, marginals, 0) or is_crowded(axis, marginals, 1):
        first, last = 0, len(nodes)  # a law that is pressed against an edge shows no width
    nodes, levels = nodes[first:last], np.r_[0, np.cumsum((need[1:] + need[:-1]) / 2)][first:last]
    width, extra = nodes[-1] - nodes[0], EVEN_SHARE * (levels[-1] - levels[0])
    below, above = (max(width * _growth(axis, marginals, side), grown[side]) for side in (0, 1))
    if below and limits[0] < nodes[0]:
        nodes = np.r_[max(nodes[0] - below, limits[0]), nodes]
        levels = np.r_[levels[0] - extra * min(below / width, 1), levels]
    if above and limits[1] > nodes[-1]:
        nodes = np.r_[nodes, min(nodes[-1] + above, limits[1])]
        levels = np.r_[levels, levels[-1] + extra * min(above / width, 1)]
    gaps = np.diff(np.interp(np.linspace(levels[0], levels[-1], TABLE), levels, nodes))
    table = nodes[0] + np.r_[0, ndimage.gaussian_filter1d(gaps, SMOOTHING * TABLE).cumsum()]
    table[-1] = nodes[-1]
    return replace(axis, nodes=table)


def meshed(outline: Mesh, cells: Sequence[int]) -> Mesh:
    """`cells` has a count for each axis, or 0 to leave it as it is."""
    pairs = zip(outline.axes, cells, strict=True)
    return outline.with_axes([with_cells(axis, count) if count else axis for axis, count in pairs])


def piece_weights(knots: Sequence[float]) -> Array:
    """Return whole numbers, in proportion to which the gaps between the `knots` get time steps."""
    shares = np.sqrt(np.diff(knots))
    weights = (max(len(shares), LEAST_WEIGHTS) * shares / shares.sum()).round().clip(1).astype(int)
    return weights // np.gcd.reduce(weights)


def times_between(knots: Sequence[float], steps: int) -> Array:
    """Give each gap between `knots` its share of the steps, with short ones at both its ends."""
    weights = piece_weights(knots)
    counts = (
        np.diff(np.r_[0, (steps * weights.cumsum() / weights.sum()).round()]).astype(int).clip(1)
    )
    times = []
    for (early, late), count in zip(pairwise(knots), counts, strict=True):
        angles = 2 * math.pi * np.arange(count) / count
        times.append(
            early + (late - early) * (angles - (1 - END_STEPS) * np.sin(angles)) / (2 * math.pi)
        )
    return np.r_[*times, knots[-1]]


def times_from(start: float, horizon: float, steps: int) -> Array:
    """For a transition, which slows down."""
    return start + horizon * np.sinh(GROWTH * np.linspace(0, 1, steps + 1)) / math.sinh(GROWTH)
