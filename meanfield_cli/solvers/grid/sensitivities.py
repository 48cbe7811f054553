"""This module differentiates a grid's value in a parameter of the model, by finite differences.

The perturbed problems are all solved with the same numbers of nodes and the same spacing, so that
most of the error of the mesh cancels in their difference.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line
from meanfield_cli.model.fields import field_value
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.richardson import richardson_limit
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.differences import LARGE_STEP, difference_sides
from meanfield_cli.solvers.grid.errors import cost_without_upwinding, is_upwind
from meanfield_cli.solvers.grid.grading import build_mesh
from meanfield_cli.solvers.grid.limit import Guess, MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.grid.warm_start import guess_from
from meanfield_cli.solvers.outcome import Outcome

# Each perturbed problem is solved on two meshes, whose sizes are these shares of the solution's
# own. The entries are for 0, 1 and 2 moving axes.
SHARES = ((1 / 2, 1), (1 / 4, 1 / 2), (1 / 2, 3 / 4))
# These are the relative tolerances of the fixed point. A planner's residual enters the cost only by
# its square, so one best response is usually enough.
TOLERANCE, PLANNER_TOLERANCE = 1e-7, 5e-4


class NearbyCosts(NamedTuple):
    """The cost of a perturbed problem on a `coarse` and on a `fine` mesh.

    `ratio` is the expected ratio of their errors, and `residual_norm` is the residual of the fixed
    point on the fine mesh.
    """

    coarse: float
    fine: float
    ratio: float
    residual_norm: float


def _adapted(old: Axis, new: Axis) -> Axis:
    """Return the `old` axis's nodes, stretched to fit the walls of the `new` axis.

    An edge of the box stays where it is. For a circle, a regime or a type, the new axis is
    returned.
    """
    if not old.moves or old.period:
        return new
    assert isinstance(new.coordinate, Line)
    ends = [new.coordinate.low, new.coordinate.high]
    ends = [old.nodes[-side] if old.end(side) == "edge" else ends[side] for side in (0, 1)]
    return replace(new, nodes=np.interp(old.nodes, old.nodes[[0, -1]], ends))


@np.errstate(all="ignore")
def nearby_costs(model: GridSolution, problem: Problem, settings: Settings) -> NearbyCosts:
    """Solve a `problem` that differs slightly from the solved `model`'s, on two meshes.

    The meshes are derived from the model's, so they are the same for all such problems. A
    `SolveError` is raised if a fixed point is not reached.
    """
    assert isinstance(problem, ControlProblem)
    limit, first, _ = prepared_limit(problem, not settings.is_game, Rng(settings.seed))
    axes = list(map(_adapted, model.mesh.axes, first.outline.axes))
    if limit.has_transition:
        limit.knots[-1] = problem.t0 + model.times[-1] - model.times[0]
    near: MeshSolve | Guess = guess_from(model, problem)
    shares, costs = SHARES[len(model.mesh.moving)], []
    for share in shares:
        cells = [
            max(round(share * (len(old.nodes) - (not old.period))), 1) if is_refined else 0
            for old, is_refined in zip(model.mesh.axes, first.cells(), strict=True)
        ]
        mesh, steps = build_mesh(first.outline.with_axes(axes), cells), len(model.times) - 1
        minimises_cost = limit.planner and not (problem.discount and np.isinf(problem.T))
        tolerance = PLANNER_TOLERANCE if minimises_cost else TOLERANCE
        near = solved = limit.solve(mesh, int(np.ceil(share * steps)), near, tolerance, Journal())
        if not all(
            p.clears and p.flow.residual_norm < 100 * tolerance * p.flow.scale for p in solved.parts
        ):
            raise SolveError("the fixed point of a nearby problem was not reached")
        costs.append(cost_without_upwinding(solved))
    order = 1 if limit.concentrates or is_upwind(solved) else 2
    return NearbyCosts(
        costs[0], costs[1], (shares[1] / shares[0]) ** order, solved.flow.residual_norm
    )


def grid_derivative(outcome: Outcome, field: str) -> Estimate:
    """Return the value's derivative in a field, by a difference of nearby solves on two meshes.

    It is extrapolated to mesh size zero, and the whole of that correction counts as an error.
    """
    assert isinstance(outcome.model, GridSolution)
    sides = difference_sides(outcome, field, LARGE_STEP / 4)
    costs = [nearby_costs(outcome.model, side, outcome.settings) for _, side in sides]
    coarse, fine, *_ = (np.array([weight for weight, _ in sides]) @ np.array(costs)).tolist()
    residual = costs[0].residual_norm / (abs(field_value(outcome.problem, field)) or 1)
    found = richardson_limit(Estimate(coarse, 0.0), Estimate(fine, residual), costs[0].ratio)
    return Estimate(found.mean, found.ci95 + abs(found.mean - fine))
