"""The value at mesh size zero, and how far off it may be."""

from collections.abc import Iterator, Sequence

import numpy as np

from meanfield_cli.grid.flows import NEAR_ZERO
from meanfield_cli.grid.hamiltonian import COST
from meanfield_cli.grid.limit import Solved
from meanfield_cli.grid.mesh import Array

# Even at a clean order, an extrapolation is taken to miss this share of what it changes.
LEAST_MISSED = 0.15
# The first three meshes of a plane are so coarse and so alike that they may show it by accident.
FIRST_MISSED = 0.5
UPWIND_SHARE = 0.25


def extrapolated(
    sizes: Sequence[float], values: Sequence[float], upwind: bool, is_first_plane: bool = False
) -> tuple[float, float]:
    """The limit and its error, from three meshes of falling `sizes` h.

    v + c h + c' h^2 goes through the three values. The last two alone give Richardson's limit at
    the second order, and its distance is the error. Under `upwind` differences the first order may
    be nearer, and is then taken.
    """
    h, last = np.array(sizes), values[-1]
    fitted = float(np.linalg.solve(np.vander(h / h[-1], increasing=True), values)[0])
    first, second = (last + (last - values[-2]) / ((h[-2] / h[-1]) ** p - 1) for p in (1, 2))
    value, error = second, abs(second - fitted)
    if upwind and abs(first - fitted) < error:
        value, error = fitted, abs(first - fitted)
    missed = FIRST_MISSED if is_first_plane else LEAST_MISSED
    return float(value), float(max(error, missed * abs(second - last)))


def amplification(sizes: Sequence[float]) -> float:
    """Of an error in each value, by `extrapolated`."""
    return float(abs(np.linalg.inv(np.vander(sizes, increasing=True))[0]).sum())


def is_upwind(solved: Solved) -> bool:
    """Whether upwinding moves much of the mass, along any axis."""
    flow = solved.valued.flow
    return any(
        ((extra > 0) * flow.caused.mass).sum(1).mean() > UPWIND_SHARE
        for extra in _added_diffusion(solved)
    )


def _added_diffusion(solved: Solved) -> Iterator[Array]:
    rows = solved.valued.flow.rows
    for n, stencil in enumerate(solved.stage.mesh.stencils):
        least = np.maximum(*(rows["drift"][n] * side for side in stencil.upwind))
        yield (least - rows["volatility"][n]).clip(0) * (stencil.diffusion > 0).all(0)


def corrected_cost(solved: Solved) -> float:
    """Less what the diffusion that upwinding adds has cost, to first order."""
    stage, flow = solved.valued.stage, solved.valued.flow
    mesh, value, added = stage.mesh, flow.value.during, 0 * flow.value.during
    value = value + flow.rows["exit_cost"][0] if "exit_cost" in flow.rows else value
    for n, extra in enumerate(_added_diffusion(solved)):
        gains = value[:, mesh.targets[2 * n : 2 * n + 2]] - value[:, None]
        added += extra * (mesh.stencils[n].diffusion * gains).sum(1)
    return flow.cost - stage.total(added, 0 * stage.start, flow.law)


def box_error(solved: Solved) -> float:
    """The most mass on the rim of the box, times the value and its difference there; and what a
    transition has still to change when it is cut off.
    """
    stage, flow = solved.valued.stage, solved.valued.flow
    value, mass = flow.value.during, flow.caused.mass
    excess = abs(value - (value * mass).sum(1, keepdims=True)) + flow.size
    error = float((excess * mass)[:, stage.mesh.rim].sum(1).max())
    if solved.rest and stage.beyond is not None:
        error += stage.steps.last * abs(
            stage.beyond @ (flow.caused.final - solved.rest.flow.caused.final)
        )
    return error


def sampling_error(solved: Solved, points: Array) -> float:
    """From the two halves of the points of the initial law."""
    given = solved.stage.functions.problem.initial
    if solved.valued.stage.is_stationary or isinstance(given, np.ndarray):
        return 0.0
    first, second = map(solved.stage.mesh.deposit, np.array_split(points, 2))
    return abs(float(solved.flow.value.at[0] @ (first - second)))


def zero_scale(solved: Solved) -> float:
    """The smaller of the mean gains and the mean losses, or a little of the values in the box."""
    stage, flow = solved.valued.stage, solved.valued.flow
    final = (
        flow.costs[-1] * np.ones(stage.mesh.size) if stage.beyond is not None else flow.value.at[-1]
    )
    parts = [
        stage.total((sign * flow.rows[COST][0]).clip(0), (sign * final).clip(0), flow.law)
        for sign in (-1, 1)
    ]
    return max(min(parts), NEAR_ZERO * float(np.median(abs(flow.value.at[0]))))
