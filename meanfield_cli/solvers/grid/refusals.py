"""What shows that a model has no solution, once it has been solved roughly."""

import math
from itertools import product

import numpy as np

from meanfield_cli.errors import InputError
from meanfield_cli.solvers.grid.equilibrium import settled
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.prices import excess_demand

# Less mass on the edge of a box is a heavy tail, which counts as an error.
RUNAWAY = 1e-3
# A jump of the excess demand is blamed on the model only if the fixed point's relative residual is
# below this. Otherwise the iteration itself may have caused the jump.
CONVERGED = 1e-2
# A drift that is this share of the largest is zero. It is far less if the control is at its bound,
# since the search for the best control then leaves no error.
SLACK, SLACK_AT_A_BOUND = 1e-4, 1e-13


def runaway(solved: MeshSolve) -> InputError | None:
    """What to say if the law reaches the edge of its box however that grows."""
    mesh, functions = solved.stage.mesh, solved.stage.functions
    for axis, side in product(mesh.moving, (0, 1)):
        if (mesh.marginal(axis, solved.laws) @ axis.rim(side)).max() > RUNAWAY:
            model, name = type(functions.problem).__name__, list(functions.named)[axis.index]
            reason = f"{name} goes to {axis.nodes[-side]:.3g} and beyond"
            if math.inf > functions.problem.T:
                return InputError(f"{model}'s cost may have no minimum: {reason}")
            return InputError(
                f"{model} has no stationary law, and its cost may diverge: {reason}. Savers do so "
                "if the interest rate is not below their discount. Change what drives it that way, "
                f"give it {'an upper' if side else 'a lower'} wall, or use a finite T"
            )
    return None


def check_solved(solved: MeshSolve) -> None:
    for part in reversed(solved.parts):
        stage, flow = part.stage, part.flow
        if not part.clears:
            refuse_prices(part)
        hamiltonian, a = stage.facing(flow.faced, flow.prices)[0], flow.caused.control
        rows, (low, high) = hamiltonian.rows(a), hamiltonian.limits
        slack = np.where(((a <= low) | (a >= high)).all(0), SLACK_AT_A_BOUND, SLACK)
        for n, (axis, wall) in enumerate(
            zip(stage.mesh.moving, stage.mesh.constraints, strict=True)
        ):
            drift, name = rows["drift"][n], list(stage.functions.named)[axis.index]
            leaving = drift * wall > slack * abs(drift).max()
            noisy = rows["volatility"][n] * abs(wall) > 1e-9 * rows["volatility"][n].max()
            # In the plane, a far corner of the box may be of no concern.
            reached = (flow.caused.mass > 1e-9) | (len(stage.mesh.moving) == 1)
            if ((leaving | noisy) & reached).any():
                cure = (
                    "make its noise vanish there"
                    if noisy.any()
                    else "widen control_bounds, or move it"
                )
                raise InputError(
                    f"{type(stage.functions.problem).__name__}: no control keeps a particle inside "
                    f"the constrain wall of {name}: {cure}"
                )


def refuse_prices(solved: MeshSolve) -> None:
    """Refuse a price at an end of its range, or a single one at a jump of the excess demand.

    In any other case the search has failed, which makes the run suspect.
    """
    stage, flow = solved.stage, solved.flow
    ranges = np.array([[market.low, market.high] for market in stage.functions.markets.values()])
    offsets = abs(flow.prices - ranges.mean(1)) / np.ptp(ranges, axis=1)
    k, n = np.unravel_index(offsets.argmax(), offsets.shape)
    if offsets[k, n] < 0.499 and flow.prices.size > 1:
        return
    excess = []
    for end in ranges[n]:
        prices = flow.prices.copy()
        prices[k, n] = end
        first = stage.reply(flow.caused._replace(potential=None), prices, flow, 1e-3)
        excess.append(excess_demand(stage, settled(stage, first, 1e-3, lambda flow: False))[k, n])
    (low, high), name = ranges[n], list(stage.functions.markets)[n]
    when = "" if stage.is_stationary else f" at t = {stage.steps.middles[k]:.3g}"
    if excess[0] * excess[1] > 0:
        raise InputError(
            f"{type(stage.functions.problem).__name__}: no {name} from {low:g} to {high:g} clears "
            f"its market{when}. The excess demand is {excess[0]:.3g} at {low:g}, and "
            f"{excess[1]:.3g} at {high:g}: widen the range of that Price"
        )
    if flow.prices.size == 1 and flow.miss < CONVERGED * flow.scale:
        raise InputError(
            f"{type(stage.functions.problem).__name__}: no {name} was found that clears its "
            f"market. The excess demand changes sign at {flow.prices[0, 0]:.6g} by a jump or a "
            f"pole, and is still {excess_demand(stage, flow)[0, 0]:.3g} there: make it continuous "
            "in the price, or give a range that leaves that place out"
        )
