"""This module raises the errors for a model whose coarse solves show that it has no solution."""

import math
from itertools import product

import numpy as np

from meanfield_cli.errors import InputError
from meanfield_cli.model.coordinates import is_market
from meanfield_cli.solvers.grid.fixed_point import find_fixed_point
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.markets import search_ranges
from meanfield_cli.solvers.grid.prices import flow_excess

# A law escapes from the box if more than this mass lies near an edge. Less is treated as a heavy
# tail, which counts towards the error.
ESCAPING_MASS = 1e-3
# A jump of the excess demand is blamed on the model only if the fixed point's relative residual is
# below this. Otherwise the iteration itself may have caused the jump.
CONVERGED = 1e-2
# An outward drift at a constraint counts as zero below the share SLACK of the largest drift. The
# share is far smaller if the control is at its bounds, since the search for the best control then
# leaves no error.
SLACK, SLACK_AT_A_BOUND = 1e-4, 1e-13


def unbounded_law_error(solved: MeshSolve) -> InputError | None:
    """Return an error if the law has much mass at an edge of the box, and otherwise None.

    The caller raises it if growing the box has not helped.
    """
    mesh, functions = solved.discrete.mesh, solved.discrete.functions
    for axis, side in product(mesh.moving, (0, 1)):
        if (mesh.marginal(axis, solved.laws) @ axis.rim(side)).max() > ESCAPING_MASS:
            model, name = type(functions.problem).__name__, list(functions.named)[axis.index]
            reason = f"{name} goes to {axis.nodes[-side]:.3g} and beyond"
            if math.inf > functions.problem.T:
                return InputError(
                    f"{model}'s cost may have no minimum: {reason}. Add a cost or a wall "
                    "that stops it"
                )
            return InputError(
                f"{model} has no stationary law, and its cost may diverge: {reason}. For example, "
                "wealth grows without bound if the interest rate is not below the discount rate. "
                "Change what drives this coordinate there, "
                f"give it {'an upper' if side else 'a lower'} wall, or use a finite T"
            )
    return None


def check_solved(solved: MeshSolve) -> None:
    """Raise an `InputError` if no price clears a market, or no control respects a constraint.

    A constraint is broken if the solved control leaves an outward drift or any noise on a
    constraining wall.
    """
    model = type(solved.discrete.functions.problem).__name__
    for part in reversed(solved.parts):
        discrete, flow = part.discrete, part.flow
        if not part.clears:
            refuse_prices(part)
        hamiltonian, a = (
            discrete.hamiltonian_for(flow.assumed, flow.prices)[0],
            flow.induced.control,
        )
        rows, (low, high) = hamiltonian.rows(a), hamiltonian.limits
        slack = np.where(((a <= low) | (a >= high)).all(0), SLACK_AT_A_BOUND, SLACK)
        for n, (axis, wall) in enumerate(
            zip(discrete.mesh.moving, discrete.mesh.constraints, strict=True)
        ):
            drift, name = rows["drift"][n], list(discrete.functions.named)[axis.index]
            leaving = drift * wall > slack * abs(drift).max()
            noisy = rows["volatility"][n] * abs(wall) > 1e-9 * rows["volatility"][n].max()
            # With two moving axes, a violation counts only where there is mass, since a far corner
            # of the box may be of no concern.
            reached = (flow.induced.mass > 1e-9) | (len(discrete.mesh.moving) == 1)
            if ((leaving | noisy) & reached).any():
                advice = (
                    "make its noise vanish there"
                    if noisy.any()
                    else "widen control_bounds, or move the wall"
                )
                raise InputError(
                    f"{model}: no control keeps a particle inside "
                    f"the constrain wall of {name}: {advice}"
                )


def refuse_prices(solved: MeshSolve) -> None:
    """Raise an `InputError` if the model is at fault for a market that did not clear.

    The price that is nearest to an end of its range is tried at both ends. The model is at fault if
    the excess demand has the same sign at both, or if a single price has converged to a jump of the
    excess demand. Otherwise the search itself has failed. This function then returns, and the run
    ends as suspect.
    """
    discrete, flow = solved.discrete, solved.flow
    ranges = search_ranges(discrete.functions, flow.prices).T
    offsets = abs(flow.prices - ranges.mean(1)) / np.ptp(ranges, axis=1)
    k, n = np.unravel_index(offsets.argmax(), offsets.shape)
    if offsets[k, n] < 0.499 and flow.prices.size > 1:
        return
    excess = []
    for end in ranges[n]:
        prices = flow.prices.copy()
        prices[k, n] = end
        first = discrete.best_response(flow.induced._replace(cost_field=None), prices, flow, 1e-3)
        excess.append(
            flow_excess(discrete, find_fixed_point(discrete, first, 1e-3, lambda flow: False))[k, n]
        )
    (low, high), name = ranges[n], list(discrete.functions.markets)[n]
    model = type(discrete.functions.problem).__name__
    when = "" if discrete.is_stationary else f" at t = {discrete.steps.middles[k]:.3g}"
    if not is_market(discrete.functions.markets[name]):
        if discrete.is_stationary and excess[0] * excess[1] > 0:
            raise InputError(
                f"{model} has no stationary state, since {name} does not come to rest. Its drift "
                f"is {excess[0]:.3g} at {low:g}, and {excess[1]:.3g} at {high:g}"
            )
        return
    if excess[0] * excess[1] > 0:
        raise InputError(
            f"{model}: no {name} from {low:g} to {high:g} clears "
            f"its market{when}. The excess demand is {excess[0]:.3g} at {low:g}, and "
            f"{excess[1]:.3g} at {high:g}: widen the range of that Price"
        )
    if flow.prices.size == 1 and flow.residual_norm < CONVERGED * flow.scale:
        raise InputError(
            f"{model}: no {name} was found that clears its "
            f"market. The excess demand changes sign at {flow.prices[0, 0]:.6g} by a jump or a "
            f"pole, and is still {flow_excess(discrete, flow)[0, 0]:.3g} there: make it "
            "continuous in the price, or give a range that leaves that place out"
        )
