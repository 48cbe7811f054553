"""This module estimates errors of a solved flow that comparing meshes does not reveal.

They come from the edges of the box, from the sample of the initial law, and from a stationary law
that mixes very slowly. The module also corrects the cost for upwinding, and gives the scale against
which a value near zero is judged. An edge is an end of the mesh at which the state space goes on,
and its rim is the few nodes next to it.

The box is the bounded domain that the mesh covers, and a flow is a path of distributions (laws) on
its nodes, with their values and costs. Upwinding takes a one-sided difference in the direction of
the drift, which adds diffusion. A transition is the path from an initial law to the stationary one,
in a problem with an infinite horizon.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import ROUNDING, to_probabilities
from meanfield_cli.solvers.grid.chain import TimePath
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.markets import is_predetermined, price_scales
from meanfield_cli.solvers.grid.mesh import Axis, Mesh

# A solve counts as upwinded if more than this share of the mass is at upwinded nodes.
UPWIND_SHARE = 0.25
# The estimate of the mass beyond an edge is multiplied by this, for safety.
TAIL_MARGIN = 2.0
# The decay of the density is measured between the rim and a band of nodes this many rims further
# in.
INNER_BAND = 3
# The cost next to a moved wall is summed over MARGINS margins, and multiplied by MARGIN_SAFETY.
MARGINS, MARGIN_SAFETY = 10, 3.0


def is_upwind(solved: MeshSolve) -> bool:
    """Return whether much of the mass is upwinded, which may lower the scheme's order to 1."""
    flow = solved.for_value.flow
    return any(
        ((extra > 0) * flow.induced.mass).sum(1).mean() > UPWIND_SHARE
        for extra in _added_diffusion(solved)
    )


def _added_diffusion(solved: MeshSolve) -> Iterator[Array]:
    """Yield the diffusion [steps, nodes] that upwinding adds at inner nodes, for each axis."""
    rows, viscosity = solved.for_value.flow.rows, solved.for_value.discrete.smoothing.diffusion
    for n, stencil in enumerate(solved.discrete.mesh.stencils):
        least = np.maximum(*(rows["drift"][n] * side for side in stencil.upwind))
        added = (least - rows["volatility"][n]).clip(0) + (0 if viscosity is None else viscosity[n])
        yield added * (stencil.diffusion > 0).all(0)


def cost_without_upwinding(solved: MeshSolve) -> float:
    """Return the flow's cost minus the first-order effect of the diffusion that upwinding adds.

    That effect is the integral, over the law and discounted time, of the added diffusion times the
    value's second difference.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    if discrete.has_deaths:
        return flow.cost  # The effect would have to be weighted by the law of the survivors.
    mesh, value, added = discrete.mesh, flow.value.during, 0 * flow.value.during
    value = value + flow.rows["exit_cost"][0] if "exit_cost" in flow.rows else value
    for n, extra in enumerate(_added_diffusion(solved)):
        increments = value[:, mesh.targets[2 * n : 2 * n + 2]] - value[:, None]
        added += extra * (mesh.stencils[n].diffusion * increments).sum(1)
    return flow.cost - discrete.expected_cost(added, 0 * discrete.start, flow.law)


def tail_length(mesh: Mesh, axis: Axis, side: int, mass: Array) -> Array:
    """Return for each law in `mass` [laws, nodes] the length of its tail beyond that edge.

    The density near the edge is fitted by a power L^-k of the distance L from the mean. It then
    falls by the factor e over the length L / k. The result is L / (k - 3), the corresponding length
    for the tail of a second moment, but at most L.
    """
    rim, marginal = axis.rim(side), mesh.marginal(axis, mass)
    inner = np.roll(rim, (-1 if side else 1) * INNER_BAND * rim.sum())
    # `near` and `far` [laws] are the mean densities on the inner band and on the rim.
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
    """Return how far to move out each edge whose error is too large.

    `ratios` has each edge's error divided by what is allowed. An edge with a ratio above 1 moves by
    2 + log(ratio) tail lengths, and by at most 12. The keys are an edge's coordinate index and
    side.
    """
    mesh, mass, growths = solved.discrete.mesh, solved.for_value.flow.induced.mass, {}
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
    """Return the error of the cost from each edge, by its coordinate's index and its side.

    This is the mass that the edge may cut off, times the distance of the value there from its mean
    plus the scale of the cost. The worst time step counts, after discounting.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    value, mass = flow.value.during, flow.induced.mass
    excess = abs(value - (value * mass).sum(1, keepdims=True)) + flow.scale
    excess *= discrete.steps.discount_factors[: len(excess), None]
    return {
        (axis.index, side): float(
            (excess * tail_masses(discrete.mesh, axis, side, mass)).sum(1).max()
        )
        for axis, side in edges(discrete.mesh)
    }


def margin_error(solved: MeshSolve) -> float:
    """Return the error from moving in the walls at which a cost is infinite.

    It is a multiple of what the particles pay within MARGINS times the margin of such a wall,
    beyond the cost at that distance. This vanishes if they stay away, and is large if the cost
    diverges.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    mesh, error = discrete.mesh, 0.0
    for axis, side in product(mesh.moving, (0, 1)):
        if axis.margins[side]:
            numbers, distances = np.arange(len(axis.nodes)), abs(axis.nodes - axis.walls[side])
            is_near = distances < MARGINS * axis.margins[side]
            outer = mesh.node_numbers(axis, np.where(is_near, numbers[~is_near][-side], numbers))
            running, final = (
                flow.rows[COST][0],
                flow.value.at[-1] * (discrete.continuation_value is None),
            )
            law = TimePath(flow.induced.mass, flow.induced.final[None])
            error += discrete.expected_cost(
                abs(running - running[:, outer]), abs(final - final[outer]), law
            )
    return MARGIN_SAFETY * error


def box_error(solved: MeshSolve) -> float:
    """Return the error from the edges, from moved walls, and from cutting a transition off."""
    return sum(edge_errors(solved).values()) + margin_error(solved) + cut_off_error(solved)


def cut_off_error(solved: MeshSolve) -> float:
    """Return the error from ending a transition at a finite time.

    At that time the stationary value takes the place of a terminal cost. The error is the
    discounted difference between that value's means under the law reached by then and under the
    stationary law. A common line that is not yet at rest counts too.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    if not solved.stationary or discrete.continuation_value is None:
        return 0.0
    at_rest = solved.stationary.flow
    error = abs(discrete.continuation_value @ (flow.induced.final - at_rest.induced.final))
    if (lines := is_predetermined(discrete.functions)).any():
        gaps = abs(flow.prices[-1] - at_rest.prices[0])
        shares = gaps / price_scales(discrete.functions, flow.prices)
        error += flow.scale * shares[lines].max()
    return float(discrete.steps.final_weight * error)


def other_stationary_law(solved: MeshSolve) -> Array:
    """Return the solved stationary law [nodes], plus the change that a second start makes.

    That start spreads the solved mass evenly over each communicating class of nodes. The result is
    the solved law again, unless particles cross between two regions too rarely for rounding to
    resolve. If the cost does not come from a stationary law, or no axis moves, the solved final law
    is returned.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    mesh, mass = discrete.mesh, flow.induced.final
    if not (discrete.is_stationary and mesh.moving):
        return mass
    chain = flow.chain or discrete.hamiltonian(flow.assumed, flow.prices).chain(flow.rows)
    # Upwinding sets the rate against the drift to zero, but any noise makes that move possible in
    # the model.
    is_open = chain.rates[:, 0] > 0
    is_open[: 2 * len(mesh.moving)] |= (
        flow.rows["volatility"][: len(mesh.moving), 0].repeat(2, 0) > 0
    )
    moves, nodes = is_open.nonzero()
    graph = sparse.csr_matrix(
        (np.ones(len(nodes)), (nodes, mesh.targets[moves, nodes])), (mesh.size,) * 2
    )
    graph = graph + abs(chain.transfers.generator(True)) if chain.transfers else graph
    classes = connected_components(graph, connection="strong")[1]
    start = (np.bincount(classes, mass) / np.bincount(classes))[classes]
    # The chain is run from the solved law too. Only the difference between the two runs is added,
    # so that whatever running it again changes by itself is not blamed on the start.
    first, second = (
        to_probabilities(discrete.steps.solve_forward(chain, each).at[0]) for each in (mass, start)
    )
    return to_probabilities(mass + second - first)


def law_distance(mesh: Mesh, laws: Array, others: Array) -> float:
    """Return the largest distance between two flows of laws [steps, nodes], over time.

    Along a line it is that of Wasserstein between the marginals, in standard deviations. For all
    the other axes together, it is the L1 distance.
    """
    lines = [axis for axis in mesh.moving if not axis.period]
    change = (laws - others).reshape(-1, *mesh.shape)
    along = tuple(1 + mesh.axes.index(axis) for axis in lines)
    distance = abs(change.sum(along)).reshape(len(laws), -1).sum(1)
    for axis in lines:
        usual = mesh.marginal(axis, laws).mean(0)
        spread = np.sqrt(usual @ (axis.nodes - usual @ axis.nodes) ** 2) + axis.widths.min()
        distance += abs(mesh.marginal(axis, laws - others).cumsum(1)) @ axis.gaps[1] / spread
    return float(distance.max())


def sampling_error(solved: MeshSolve, points: Array) -> float:
    """Return the difference in cost between the two halves of the initial law's `points`."""
    if solved.for_value.discrete.is_stationary or not len(points):
        return 0.0
    first, second = map(solved.discrete.mesh.deposit, np.array_split(points, 2))
    return abs(float(solved.flow.value.at[0] @ (first - second)))


def mesh_zero_scale(solved: MeshSolve, other_costs: float) -> float:
    """Return the size against which the error of a value near zero is judged.

    This is the smaller of the expected negative and positive parts of the cost. It is no more than
    the spread of the costs, so that constants which cancel do not count. Rounding sets a floor, as
    a share of the costs along the flow, of the value elsewhere in the box, and of `other_costs`,
    which is the typical cost of other controls.
    """
    discrete, flow = solved.for_value.discrete, solved.for_value.flow
    # `running` is [steps, nodes], and `final` [nodes] is the value at the last time, which for a
    # finite horizon is the terminal cost. A transition ends with the stationary value instead. For
    # it, the product below is zero, and `final` becomes that value's mean under the last law,
    # `flow.costs[-1]`, at every node.
    running, final = flow.rows[COST][0], flow.value.at[-1] * (discrete.continuation_value is None)
    final = final if discrete.continuation_value is None else final + flow.costs[-1]
    gains, losses = (
        discrete.expected_cost((sign * running).clip(0), (sign * final).clip(0), flow.law)
        for sign in (-1, 1)
    )
    elsewhere = max(float(np.median(abs(flow.value.at[0]))), other_costs)
    floor = ROUNDING * max(gains + losses, elsewhere / 100, 1e-290)
    return max(min(gains, losses, discrete.cost_spread(running, final, flow.induced)), floor)
