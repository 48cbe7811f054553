"""A grid's solution, as the first guess for a nearby problem."""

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
from meanfield_cli.solvers.grid.errors import corrected_cost, is_upwind
from meanfield_cli.solvers.grid.hamiltonian import Crowd
from meanfield_cli.solvers.grid.layout import meshed
from meanfield_cli.solvers.grid.limit import Guess, MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.outcome import Outcome

# By the number of moving axes: two meshes, as shares of the finest that was solved.
SHARES = ((1 / 2, 1), (1 / 4, 1 / 2), (1 / 2, 3 / 4))
# The miss of the fixed point. A planner's counts by its square, so that one reply will mostly do.
TOLERANCE, PLANNER_TOLERANCE = 1e-7, 5e-4


class Costs(NamedTuple):
    """On two meshes, whose errors are in that `ratio`; and the `miss` of the fixed point."""

    coarse: float
    fine: float
    ratio: float
    miss: float


def guess_from(model: GridSolution, problem: ControlProblem) -> Guess:
    """Its times are stretched to the problem's horizon, and its prices kept within their ranges."""
    old, markets = model.problem, problem.price_coordinates.values()
    stretch = problem.horizon / old.horizon if np.isfinite(old.horizon) else 1.0
    low, high = np.array([[market.low, market.high] for market in markets]).reshape(-1, 2).T
    crowd = Crowd(model.masses, model.masses[-1], np.moveaxis(model.controls, 2, 0), {})
    times = problem.t0 + stretch * (model.instants - old.t0)
    return Guess(model.mesh, times, crowd, model.statistics[:, : len(low)].clip(low, high))


def _adapted(old: Axis, new: Axis) -> Axis:
    """The old grading, between the new walls. A regime or a type has its new values."""
    if not old.moves or old.period:
        return new
    assert isinstance(new.coordinate, Line)
    ends = [new.coordinate.low, new.coordinate.high]
    ends = [old.nodes[-side] if old.end(side) == "edge" else ends[side] for side in (0, 1)]
    return replace(new, nodes=np.interp(old.nodes, old.nodes[[0, -1]], ends))


@np.errstate(all="ignore")
def nearby_costs(model: GridSolution, problem: Problem, settings: Settings) -> Costs:
    """On meshes that are the same for all problems near the model's."""
    assert isinstance(problem, ControlProblem)
    limit, first, _ = prepared_limit(problem, not settings.is_game, Rng(settings.seed))
    axes = list(map(_adapted, model.mesh.axes, first.outline.axes))
    if limit.has_transition:
        limit.knots[-1] = problem.t0 + model.times[-1] - model.times[0]
    near: MeshSolve | Guess = guess_from(model, problem)
    shares, costs = SHARES[len(model.mesh.moving)], []
    for share in shares:
        cells = [
            max(round(share * (len(old.nodes) - (not old.period))), 1) if rough else 0
            for old, rough in zip(model.mesh.axes, first.cells(), strict=True)
        ]
        mesh, steps = meshed(first.outline.with_axes(axes), cells), len(model.times) - 1
        descends = limit.planner and not (problem.discount and np.isinf(problem.T))
        tolerance = PLANNER_TOLERANCE if descends else TOLERANCE
        near = solved = limit.solved(mesh, int(np.ceil(share * steps)), near, tolerance, Journal())
        if not all(p.clears and p.flow.miss < 100 * tolerance * p.flow.scale for p in solved.parts):
            raise SolveError("the fixed point of a nearby problem was not reached")
        costs.append(corrected_cost(solved))
    order = 1 if limit.gathers or is_upwind(solved) else 2
    return Costs(costs[0], costs[1], (shares[1] / shares[0]) ** order, solved.flow.miss)


def grid_derivative(outcome: Outcome, field: str) -> Estimate:
    """Return the value's derivative in a field, by a difference of nearby solves on two meshes.

    It is extrapolated to mesh size zero, and the whole of that correction counts as an error.
    """
    assert isinstance(outcome.model, GridSolution)
    sides = difference_sides(outcome, field, LARGE_STEP / 4)
    costs = [nearby_costs(outcome.model, side, outcome.settings) for _, side in sides]
    coarse, fine, *_ = (np.array([weight for weight, _ in sides]) @ np.array(costs)).tolist()
    residual = costs[0].miss / (abs(field_value(outcome.problem, field)) or 1)
    found = richardson_limit(Estimate(coarse, 0.0), Estimate(fine, residual), costs[0].ratio)
    return Estimate(found.mean, found.ci95 + abs(found.mean - fine))
