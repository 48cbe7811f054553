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
# This share of the nodes is placed without regard to the law.
EVEN_SHARE = 0.25
# An outline tabulates its spacing at TABLE points, smoothed over the share SMOOTHING of them.
TABLE, SMOOTHING = 4096, 0.025
# The first and last time steps are this share of the mean one.
END_STEPS = 0.25
# The intervals between knots get their shares of the time steps in whole units, of which there are
# about this many or more.
LEAST_WEIGHTS = 8
# This share of the nodes goes to where a function of the model is not smooth.
FOCUS_SHARE = 0.3
# Over a transition, the time steps grow by the factor cosh(GROWTH).
GROWTH = 4.0

BoxLimits = tuple[float, float]


def with_cells(axis: Axis, cells: int) -> Axis:
    """Return the axis with that many cells, and with the same ends and relative spacing."""
    if axis.period:
        return replace(axis, nodes=axis.nodes[0] + axis.period * np.arange(cells) / cells)
    places = np.linspace(0, len(axis.nodes) - 1, cells + 1)
    return replace(axis, nodes=np.interp(places, np.arange(len(axis.nodes)), axis.nodes))


def sinh_graded(axis: Axis, centre: float, core: float, box: BoxLimits) -> Axis:
    """Return an outline of the `box` whose spacing is even within `core` of the `centre`.

    The nodes are centre + core sinh(u) for evenly spaced u, so their gaps grow geometrically
    further out.
    """
    low, high = (math.asinh((end - centre) / core) for end in box)
    nodes = centre + core * np.sinh(np.linspace(low, high, TABLE))
    nodes[[0, -1]] = box
    return replace(axis, nodes=nodes)


def _reaches_edge(axis: Axis, marginals: Array, side: int) -> bool:
    """Return whether any of the laws `marginals` [count, nodes] has mass near that edge."""
    return bool((marginals @ axis.rim(side)).max() > EDGE_MASS)


def _growth(axis: Axis, marginals: Array, side: int) -> float:
    """Return how far that edge moves out, in widths of the box."""
    mass = (marginals @ axis.rim(side)).max()
    return FAST_GROWTH if mass > LARGE_EDGE_MASS else float(mass > EDGE_MASS)


def graded_axis(
    axis: Axis,
    marginals: Array,
    limits: BoxLimits,
    shrinks: bool,
    focus: Array | None = None,
    grown: Sequence[float] = (0.0, 0.0),
) -> Axis:
    """Return an outline of the axis that suits the laws `marginals` [count, nodes].

    The density of the nodes follows the cube root of the mean density of the laws, which is best
    for an error of second order. More nodes go where `focus` [nodes] is large.

    If `shrinks` is set, empty tails are cut off. An edge moves out if a law reaches it, and by at
    least its entry of `grown`, but never beyond the `limits`. An axis that is not a line along
    which particles move is returned as it is.
    """
    if not (axis.moves and isinstance(axis.coordinate, Line)):
        return axis
    nodes = axis.nodes
    # Mass that has piled up at an edge does not show where it would go, so such a law has less say
    # in the spacing.
    edge_mass = (marginals @ (axis.rim(0) | axis.rim(1))).max()
    node_density = np.cbrt(marginals.mean(0) * (axis.at("absorb") == 0) * axis.widths**2)
    share = (1 - EVEN_SHARE) * (1 - min(4 * edge_mass, 1))
    node_density = share * node_density / (node_density.sum() + 1e-300) + (1 - share) / len(nodes)
    if focus is not None and focus.any():
        node_density = (1 - FOCUS_SHARE) * node_density + FOCUS_SHARE * focus / focus.sum()
    first = max(int(np.argmax(marginals.cumsum(1).max(0) > TAIL)) - 2, 0)
    last = len(nodes) - max(int(np.argmax(marginals[:, ::-1].cumsum(1).max(0) > TAIL)) - 2, 0)
    if not shrinks or _reaches_edge(axis, marginals, 0) or _reaches_edge(axis, marginals, 1):
        first, last = 0, len(nodes)  # a law that an edge cuts off hides its true width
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
    gaps = np.diff(np.interp(np.linspace(levels[0], levels[-1], TABLE), levels, nodes))
    table = nodes[0] + np.r_[0, ndimage.gaussian_filter1d(gaps, SMOOTHING * TABLE).cumsum()]
    table[-1] = nodes[-1]
    return replace(axis, nodes=table)


def build_mesh(outline: Mesh, cells: Sequence[int]) -> Mesh:
    """Return a mesh with the `outline`'s spacing, and with `cells` along each axis.

    An axis whose count is 0 keeps its nodes.
    """
    pairs = zip(outline.axes, cells, strict=True)
    return outline.with_axes([with_cells(axis, count) if count else axis for axis, count in pairs])


def piece_weights(knots: Sequence[float]) -> Array:
    """Return whole numbers, in proportion to which the intervals between `knots` get time steps.

    They follow the square roots of the intervals' lengths, so that a short interval gets enough.
    """
    shares = np.sqrt(np.diff(knots))
    weights = (max(len(shares), LEAST_WEIGHTS) * shares / shares.sum()).round().clip(1).astype(int)
    return weights // np.gcd.reduce(weights)


def times_between(knots: Sequence[float], steps: int) -> Array:
    """Return the times of about that many `steps` from the first knot to the last.

    Every knot is one of the times, and the steps are shortest next to the knots.
    """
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


def transition_times(start: float, horizon: float, steps: int) -> Array:
    """Return the times of a transition, whose steps grow because the law changes ever less."""
    return start + horizon * np.sinh(GROWTH * np.linspace(0, 1, steps + 1)) / math.sinh(GROWTH)
