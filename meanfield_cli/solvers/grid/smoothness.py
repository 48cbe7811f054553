"""This module tests whether a function of the model is smooth between the nodes and time steps.

With M(h) the mean of f(x + h) and f(x - h), the residual

    R = (4 M(h) - M(2 h)) / 3 - f(x)

is of fourth order in h if f is smooth. Next to a jump, it is of the size of the jump.

The rows of a residual are the components of the function, such as one for each axis of the drift.
"""

from collections.abc import Callable

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.subcells import Subcells, mirrored
from meanfield_cli.solvers.grid.weights import FrozenSorts

# About PROBES values of h are tried on the whole mesh. PROBES_OF_A_NODE has the fewest and the most
# for one node.
PROBES, PROBES_OF_A_NODE = 2048, (2, 32)
# A function of pairs of particles is probed on no more nodes than this, which are drawn by mass.
MOST_PAIRED = 800


def probes_per_cell(mesh: Mesh) -> int:
    """Return the number of points around each node at which a function is probed."""
    return 4 * int(np.clip(PROBES // mesh.size, *PROBES_OF_A_NODE))


def _fourth_order(mean_at: Callable[[float], Array], centre: Array) -> Array:
    """Return the residual R, with zero where it is rounding error or not finite.

    `centre` is f(x), and `mean_at(r)` is the mean of f on both sides at the share r of the full
    distance.
    """
    residual = (4 * mean_at(0.5) - mean_at(1.0)) / 3 - centre
    return np.nan_to_num(
        np.where(abs(residual) > 1e-14 * abs(centre), residual, 0), posinf=0, neginf=0
    )


def residual_in_time(
    functions: ModelFunctions,
    name: str,
    mean_field: MeanField,
    lengths: Array,
    random: np.random.Generator,
) -> Array:
    """Return the residual R [rows, steps, nodes] of the named function as a function of t.

    It is probed at one random offset within each time step. The steps have those `lengths`.
    """
    offsets = random.uniform(0, lengths / 2)

    def at(reach: float) -> Array:
        return functions.evaluate(
            name, mean_field._replace(times=mean_field.times + reach * offsets)
        )[0]

    return _fourth_order(lambda reach: (at(reach) + at(-reach)) / 2, at(0))


def residual_at_nodes(
    functions: ModelFunctions, name: str, mean_field: MeanField, random: np.random.Generator
) -> Array:
    """Return the residual R [rows, steps, nodes] of the named function as a function of x.

    It is averaged over random offsets around each node. A function of pairs of particles is costly,
    so on a large mesh it is probed only at a sample of the nodes. These are drawn in proportion to
    their mass, and their residuals are scaled up to stand for the others.
    """
    mesh, nodes = mean_field.mesh, np.arange(mean_field.mesh.size)
    is_costly = functions.forms[name].has_pairs or functions.forms[name].sorts
    count = 1 if is_costly else probes_per_cell(mesh) // 4
    emphasis = np.ones(mesh.size)
    if functions.forms[name].has_pairs and mesh.size > MOST_PAIRED:
        usual = mean_field.mass.mean(0)
        levels = (np.arange(MOST_PAIRED) + random.uniform()) / MOST_PAIRED
        drawn = np.searchsorted(usual.cumsum()[:-1], levels)
        emphasis = np.bincount(drawn, minlength=mesh.size) / (MOST_PAIRED * usual + 1e-300)
        nodes, mass = np.unique(drawn), mean_field.mass * emphasis
        mean_field = mean_field._replace(mass=mass / mass.sum(1, keepdims=True))
    shifts = random.uniform(size=len(nodes))
    # If the function sorts the particles, as for a quantile, each node's mass is already spread
    # over its cell. The sorted values are therefore held fixed while the points are shifted.
    frozen = FrozenSorts() if functions.forms[name].sorts else None

    def mean_at(reach: float) -> Array:
        """Return the function's mean on both sides of each node, at that share of the offsets.

        The control keeps its value at the node, unless the function is not quadratic in it.
        """
        cells = mirrored(mesh, nodes, shifts, count, reach)._replace(frozen=frozen)
        if frozen and reach:
            frozen.rewind()
        if functions.forms[name].degree > 2:
            cells = cells._replace(controls=_continued_control(functions, mean_field, cells))
        return cells.averaged(functions.sampled(name, mean_field, cells)[0])

    at_nodes = Subcells(nodes, mesh.points[nodes], np.ones(len(nodes)))
    centre = mean_at(0.0) if frozen else functions.sampled(name, mean_field, at_nodes)[0]
    residual = np.zeros((*centre.shape[:2], mesh.size))
    if mesh.continuous:
        residual[..., nodes] = _fourth_order(mean_at, centre)
    return residual * emphasis


def _continued_control(functions: ModelFunctions, mean_field: MeanField, cells: Subcells) -> Array:
    """Return the control at the points of `cells`, extended linearly from their nodes.

    The slope is the smaller of the two one-sided slopes, or zero if their signs differ (the minmod
    limiter). An optimal control may lie on a kink of the cost that moves with the state. If it were
    held constant, it would leave the kink, and the cost would seem not to be smooth.
    """
    mesh, a = mean_field.mesh, mean_field.control
    controls = a[..., cells.nodes]
    for n, axis in enumerate(mesh.moving):
        below, above = (mesh.spread(axis, gap) + 1e-300 for gap in axis.gaps)
        down, up = (
            (a - a[..., mesh.targets[2 * n]]) / below,
            (a[..., mesh.targets[2 * n + 1]] - a) / above,
        )
        slope = np.where(abs(down) < abs(up), down, up) * (down * up > 0)
        offsets = (cells.points - mesh.points[cells.nodes])[:, axis.index]
        offsets -= axis.period * np.round(offsets / (axis.period or 1))
        controls = controls + slope[..., cells.nodes] * offsets
    return controls.clip(*functions.control_limits)
