"""This module chooses how to solve the coupled equations on one mesh.

Best responses are cheap, and a few of them suffice if the particles interact mildly. They also lead
to an equilibrium that is stable, and they make a planner's cost fall. Newton's method takes over if
they stall, and it is also the first method for prices.
"""

from contextlib import suppress

from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.continuation import UNFINISHED, continued
from meanfield_cli.solvers.grid.coupled import Equations, Start, Unknowns, point_of
from meanfield_cli.solvers.grid.fixed_point import find_fixed_point
from meanfield_cli.solvers.grid.newton import NewtonResult, newton
from meanfield_cli.solvers.grid.prices import UNCLEARED, Clearing, PriceSearch, clearing_at
from meanfield_cli.solvers.grid.watch import Watch

# A flow is near an equilibrium if its relative residual is below this.
NEAR = 0.01
# Two laws differ much if their L1 distance exceeds this.
FAR_APART = 0.1
# A solve for prices counts as converged within this multiple of its tolerance.
SLACK = 10

Solved = tuple[MeshFlow, Clearing]


def find_equilibrium(
    discrete: DiscreteProblem, start: Start, tolerance: float, watch: Watch
) -> Solved:
    """Return the equilibrium that the `start` leads to, and the errors of its markets.

    The caller must check the flow's residual against the relative `tolerance`.
    """
    tactics, has_prices = discrete.tactics, bool(start.prices.size)
    may_switch = tactics.may_use_newton and (
        not discrete.minimises_cost or discrete.functions.uses_density
    )
    if has_prices and start.is_near:
        if found := _directly(discrete, start.point(discrete), tolerance, watch):
            return found
    elif may_switch and tactics.prefers_newton and (start.is_near or tactics.is_noiseless.any()):
        if found := _by_continuation(discrete, start, start, tolerance, watch):
            return found
        may_switch = False
    first = discrete.best_response(start.population, start.prices, None, tolerance)
    flow = find_fixed_point(discrete, first, tolerance, watch, may_switch)
    if may_switch and not (
        watch.has_ended or expired() or is_equilibrium(discrete, flow, tolerance)
    ):
        latest = Start(flow.assumed, flow.prices, flow.value.at).with_control(flow.induced.control)
        if is_equilibrium(discrete, flow, NEAR):
            start = latest
        elif not start.is_near:
            start = start.with_control(first.induced.control)
        if found := _by_continuation(discrete, start, latest, tolerance, watch):
            tactics.prefers_newton = True
            return found
        flow = find_fixed_point(discrete, flow, tolerance, watch)
    if not has_prices:
        return flow, Clearing()
    return (flow, UNCLEARED) if watch.has_ended else _cleared(discrete, flow, tolerance, watch)


def is_equilibrium(discrete: DiscreteProblem, flow: MeshFlow, tolerance: float) -> bool:
    """Return whether the flow of a best response is an equilibrium, to that relative `tolerance`.

    The residual compares the two populations only at the chosen control, and those who stay at home
    notice no epidemic. So if the laws differ much, the control must also suit the induced one.
    """
    if not flow.residual_norm <= tolerance * flow.scale:
        return False
    distance = abs(flow.induced.mass - flow.assumed.mass).sum(1).max()
    if distance < FAR_APART or not discrete.functions.uses_law:
        return True
    return discrete.optimality_gap(flow) <= max(tolerance, NEAR) * flow.scale


def _by_continuation(
    discrete: DiscreteProblem, start: Start, rival: Start, tolerance: float, watch: Watch
) -> Solved | None:
    """Solve by Newton's method, with continuation if necessary, or return None if that fails.

    Newton's method may also converge to a saddle point. So a planner's solution must cost no more
    than the control of the `rival` does.
    """
    tactics = discrete.tactics
    tactics.newton_failures += 1
    with suppress(SolveError):
        if not (result := continued(discrete, start, tolerance, watch)):
            return None
        flow, solved = result.flow(), result.equations.discrete
        margin = SLACK * tolerance * flow.scale + flow.residual_norm
        if discrete.minimises_cost and flow.cost > _cost_of(rival, solved) + margin:
            return None
        if result.error < UNFINISHED:
            tactics.newton_failures -= 1
            discrete.smoothing = solved.smoothing._replace(curvature=None)
        if not flow.prices.size:
            return _polished(discrete, flow, tolerance, watch), Clearing()
        return _if_cleared(result, flow) if result.error < UNFINISHED else None
    return None


def _polished(
    discrete: DiscreteProblem, flow: MeshFlow, tolerance: float, watch: Watch
) -> MeshFlow:
    """Return the `flow`, or if its residual is large, a better one that best responses lead to.

    The residual is large if the continuation was unfinished. It is large too if the cost is nearly
    zero, and Newton's method has left a tiny mass where there should be none.
    """
    if flow.residual_norm <= NEAR * flow.scale:
        return flow
    first = discrete.best_response(
        flow.induced._replace(cost_field=None), flow.prices, flow, tolerance
    )
    other = find_fixed_point(discrete, first, tolerance, watch, may_stall=True)
    return other if is_equilibrium(discrete, other, NEAR) else flow


def _if_cleared(result: NewtonResult, flow: MeshFlow) -> Solved | None:
    clearing = clearing_at(result.linear, flow)
    return None if clearing is UNCLEARED else (flow, clearing)


def _cost_of(start: Start, discrete: DiscreteProblem) -> float:
    """Return the cost of the flow in which all use the control of the `start`."""
    return Equations(discrete, start.point(discrete)).flow(start.population.control).cost


def _directly(
    discrete: DiscreteProblem, point: Unknowns, tolerance: float, watch: Watch
) -> Solved | None:
    """Solve by Newton's method from that `point` alone, or return None if that fails."""
    with suppress(SolveError):
        result = None if expired() else newton(Equations(discrete, point), tolerance, watch)
        if result and result.error <= SLACK * tolerance:
            return _if_cleared(result, result.flow())
    if discrete.price_jacobian:
        # The Jacobian of the stationary state may be too far from this path's own.
        discrete.price_jacobian = None
        return _directly(discrete, point, tolerance, watch)
    return None


def _cleared(discrete: DiscreteProblem, flow: MeshFlow, tolerance: float, watch: Watch) -> Solved:
    """Return the equilibrium in which the markets clear, from the `flow` at other prices."""
    if found := _directly(discrete, point_of(discrete, flow), tolerance, watch):
        return found
    search = PriceSearch(discrete, flow, tolerance / 100, watch)
    if flow.prices.size == 1:
        return search.one_price()
    start = Start(flow.induced, flow.prices, flow.value.at)
    may_continue = discrete.mesh.moving and discrete.tactics.may_use_newton and not expired()
    if may_continue and (found := _by_continuation(discrete, start, start, tolerance, watch)):
        return found
    flow = search.nearer_prices()
    return _directly(discrete, point_of(discrete, flow), tolerance, watch) or (flow, UNCLEARED)
