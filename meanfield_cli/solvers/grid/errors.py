"""The errors of a solved flow that no finer mesh would show, and the scale for judging them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.chain import Chain
from meanfield_cli.solvers.grid.flows import ROUNDING, masses
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis, Mesh

# Upwinding matters if it moves this share of the mass.
UPWIND_SHARE = 0.25
# The margin for the mass that an edge is estimated to cut off.
TAIL_MARGIN = 2.0
# The fall of the density is measured between the rim and a band so many rims further in.
INNER_BAND = 3


def is_upwind(solved: MeshSolve) -> bool:
    """Whether upwinding moves much of the mass, along any axis."""
    flow = solved.valued.flow
    return any(
        ((extra > 0) * flow.caused.mass).sum(1).mean() > UPWIND_SHARE
        for extra in _added_diffusion(solved)
    )


def _added_diffusion(solved: MeshSolve) -> Iterator[Array]:
    rows = solved.valued.flow.rows
    for n, stencil in enumerate(solved.stage.mesh.stencils):
        least = np.maximum(*(rows["drift"][n] * side for side in stencil.upwind))
        yield (least - rows["volatility"][n]).clip(0) * (stencil.diffusion > 0).all(0)


def corrected_cost(solved: MeshSolve) -> float:
    """Less what the diffusion that upwinding adds has cost, to first order."""
    stage, flow = solved.valued.stage, solved.valued.flow
    mesh, value, added = stage.mesh, flow.value.during, 0 * flow.value.during
    value = value + flow.rows["exit_cost"][0] if "exit_cost" in flow.rows else value
    for n, extra in enumerate(_added_diffusion(solved)):
        gains = value[:, mesh.targets[2 * n : 2 * n + 2]] - value[:, None]
        added += extra * (mesh.stencils[n].diffusion * gains).sum(1)
    return flow.cost - stage.total(added, 0 * stage.start, flow.law)


def tail_length(mesh: Mesh, axis: Axis, side: int, mass: Array) -> Array:
    """Return for each law `mass` [laws, nodes] the length of its tail beyond an edge of the box.

    That is the length l over which the density falls by the factor e. If it falls as the power k of
    the distance L from the mean, l is L / k, and the tail of a second moment has L / (k - 3).
    """
    rim, marginal = axis.rim(side), mesh.marginal(axis, mass)
    inner = np.roll(rim, (-1 if side else 1) * INNER_BAND * rim.sum())
    near, far = (marginal @ band / (axis.widths @ band) + 1e-300 for band in (inner, rim))
    distance = abs(axis.nodes[-side] - marginal @ axis.nodes)
    power = distance * np.log(near / far) / abs(axis.nodes[rim].mean() - axis.nodes[inner].mean())
    return distance / (power - 3).clip(1)


def tail_masses(mesh: Mesh, axis: Axis, side: int, mass: Array) -> Array:
    """Return the mass [laws, nodes] that an edge may cut off, at the nodes of its rim.

    That is the density there times the tail's length, and no less than the mass on the rim.
    """
    rim, length = axis.rim(side), tail_length(mesh, axis, side, mass)
    factor = np.maximum(TAIL_MARGIN * length / (axis.widths @ rim), 1)
    return mass * mesh.spread(axis, rim) * factor[:, None]


def edge_growths(
    solved: MeshSolve, ratios: dict[tuple[int, int], float]
) -> dict[tuple[int, int], float]:
    """Return how far each edge must move out, if its error is that ratio of what is allowed."""
    mesh, mass, growths = solved.stage.mesh, solved.valued.flow.caused.mass, {}
    for axis, side in edges(mesh):
        if (ratio := ratios[axis.index, side]) > 1:
            worst = mass[[(mass @ mesh.spread(axis, axis.rim(side))).argmax()]]
            lengths = 2 + min(np.log(ratio), 10)
            growths[axis.index, side] = float(lengths * tail_length(mesh, axis, side, worst)[0])
    return growths


def edges(mesh: Mesh) -> list[tuple[Axis, int]]:
    """Return each axis and side at which the box ends and the model does not."""
    return [(axis, side) for axis in mesh.moving for side in (0, 1) if axis.end(side) == "edge"]


def edge_errors(solved: MeshSolve) -> dict[tuple[int, int], float]:
    """Return the error of the cost from each edge, by its coordinate's index and its side."""
    stage, flow = solved.valued.stage, solved.valued.flow
    value, mass = flow.value.during, flow.caused.mass
    excess = abs(value - (value * mass).sum(1, keepdims=True)) + flow.scale
    return {
        (axis.index, side): float((excess * tail_masses(stage.mesh, axis, side, mass)).sum(1).max())
        for axis, side in edges(stage.mesh)
    }


def box_error(solved: MeshSolve) -> float:
    """Return the error from the edges, and what a transition has still to change at its end."""
    stage, flow = solved.valued.stage, solved.valued.flow
    error = sum(edge_errors(solved).values())
    if solved.rest and stage.beyond is not None:
        error += stage.steps.last * abs(
            stage.beyond @ (flow.caused.final - solved.rest.flow.caused.final)
        )
    return error


def other_stationary_law(solved: MeshSolve) -> Array:
    """Return the stationary law that is reached from all the states that the solved one can reach.

    The two are the same, unless the law crosses between two regions too rarely for rounding to
    resolve. If the cost does not come from a stationary law, this is the final law.
    """
    stage, flow = solved.valued.stage, solved.valued.flow
    mesh, mass = stage.mesh, flow.caused.final
    if not (stage.is_stationary and mesh.moving):
        return mass
    rates = stage.facing(flow.faced, flow.prices)[0].rates(flow.rows)
    # Upwinding shuts a move against the drift, which any noise keeps open.
    is_open = rates[:, 0] > 0
    is_open[: 2 * len(mesh.moving)] |= (
        flow.rows["volatility"][: len(mesh.moving), 0].repeat(2, 0) > 0
    )
    moves, nodes = is_open.nonzero()
    graph = sparse.csr_matrix(
        (np.ones(len(nodes)), (nodes, mesh.targets[moves, nodes])), (mesh.size,) * 2
    )
    classes = connected_components(graph, connection="strong")[1]
    start = (np.bincount(classes, mass) / np.bincount(classes))[classes]
    chain = flow.chain or Chain(mesh, rates)
    first, second = (masses(stage.steps.laws(chain, each).at[0]) for each in (mass, start))
    return masses(mass + second - first)


def sampling_error(solved: MeshSolve, points: Array) -> float:
    """Return the difference in cost between the two halves of the initial law's `points`."""
    if solved.valued.stage.is_stationary or not len(points):
        return 0.0
    first, second = map(solved.stage.mesh.deposit, np.array_split(points, 2))
    return abs(float(solved.flow.value.at[0] @ (first - second)))


def mesh_zero_scale(solved: MeshSolve, other_costs: float) -> float:
    """Return the size against which a value near zero is judged.

    That is the smaller of the mean gains and the mean losses, but no more than the spread of the
    costs, so that constants which cancel do not count. Rounding sets a floor, as a share of the
    costs here, elsewhere in the box, and under other controls.
    """
    stage, flow = solved.valued.stage, solved.valued.flow
    running, final = flow.rows[COST][0], flow.value.at[-1] * (stage.beyond is None)
    final = final if stage.beyond is None else final + flow.costs[-1]
    gains, losses = (
        stage.total((sign * running).clip(0), (sign * final).clip(0), flow.law) for sign in (-1, 1)
    )
    elsewhere = max(float(np.median(abs(flow.value.at[0]))), other_costs)
    floor = ROUNDING * max(gains + losses, elsewhere / 100, 1e-290)
    return max(min(gains, losses, stage.spread(running, final, flow.caused)), floor)
