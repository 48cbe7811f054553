"""This module solves problems near a solved one, for sensitivities and for calibration.

They are all solved on the same coarse meshes, so that most of the error of the mesh cancels in a
difference. A sensitivity needs no new solve. It is one Newton step from the known solution, with
the linearisation there.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from meanfield_cli.core.devices import threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.fields import field_value, numeric_fields
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.richardson import richardson_limit
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.differences import LARGE_STEP, difference_sides
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.coupled import Equations, point_of
from meanfield_cli.solvers.grid.errors import cost_without_upwinding, is_upwind
from meanfield_cli.solvers.grid.grading import build_mesh
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.impulses import duration_of
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.newton import step_from
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.prices import Clearing
from meanfield_cli.solvers.grid.solution import GridSolution, time_averaged_statistics
from meanfield_cli.solvers.grid.warm_start import guess_from
from meanfield_cli.solvers.outcome import Outcome

# For 0, 1 and 2 moving axes, the two coarse meshes have these shares of the solution's cells and
# time steps.
SHARES = ((1 / 4, 1 / 2), (1 / 4, 1 / 2), (1 / 2, 3 / 4))
# These are the relative tolerances of the fixed point. A planner's residual enters the cost only by
# its square, so one best response is usually enough.
TOLERANCE, PLANNER_TOLERANCE = 1e-6, 5e-4
# This is the tolerance of a preview, whose statistics are of first order in the residual.
PREVIEW_TOLERANCE = 3e-5


@dataclass
class Neighbourhood:
    """A solved problem's `limit`, and its `solves` on two coarse meshes, the coarser one first."""

    limit: MeanFieldLimit
    solves: list[MeshSolve]
    linearisations: dict[int, Linearisation] = field(default_factory=dict)

    def prepared(self, problem: Problem, seed: int) -> tuple[MeanFieldLimit, Mesh]:
        """Return the limit of a nearby problem, and an outline that has its walls and regimes."""
        assert isinstance(problem, ControlProblem)
        known = self.limit.functions
        # A field that was zero may have hidden a dependence, such as that on the law.
        old, new = (numeric_fields(each) for each in (known.problem, problem))
        is_alike = all(value or not new[name] for name, value in old.items())
        limit, first, _ = prepared_limit(
            problem, self.limit.planner, Rng(seed), self.limit if is_alike else None
        )
        limit.tactics = replace(self.limit.tactics)
        if limit.functions.named == known.named:
            limit.origin = self.limit.origin
        if limit.has_transition:
            end = problem.t0 + self.limit.knots[-1] - self.limit.knots[0]
            limit.knots[-1] = max(end, limit.settling.end if limit.settling else end)
        return limit, first.outline

    def stepped(self, limit: MeanFieldLimit, outline: Mesh, known: MeshSolve) -> MeshSolve:
        """Solve a slightly changed `limit` by one step from one of the `known` solves.

        It is solved in full where that will not do, as if a control jumps.
        """

        def solve_part(discrete: DiscreteProblem, stationary: MeshSolve | None) -> MeshSolve:
            part = known if stationary else known.parts[-1]
            discrete.smoothing = part.discrete.smoothing
            if discrete.minimises_cost:
                # By the envelope theorem, the response of the value and of the law does not matter.
                equations = Equations(discrete, point_of(discrete, part.flow))
                return MeshSolve(discrete, equations.flow(), Clearing())
            if id(part) not in self.linearisations:
                equations = Equations(part.discrete, point_of(part.discrete, part.flow))
                self.linearisations[id(part)] = Linearisation(equations)
            if not (result := step_from(self.linearisations[id(part)], discrete)):
                raise SolveError("one step is not enough")
            return MeshSolve(discrete, result.flow(), Clearing())

        mesh, steps = _adapted_mesh(known.discrete.mesh, outline), _steps_of(known)
        if limit.functions.forms is self.limit.functions.forms:
            with suppress(SolveError):
                return limit.solve_parts(mesh, steps, Journal(), solve_part)
        return solved_near(limit, mesh, steps, known)


# The solver leaves its coarse solves here. Those of a stored solution are made again when needed.
_neighbourhoods = WeakKeyDictionary[GridSolution, Neighbourhood]()


def remember(model: GridSolution, limit: MeanFieldLimit, solves: list[MeshSolve]) -> None:
    """Keep the two coarser `solves` of the round that gave the `model`, as long as it lives."""
    _neighbourhoods[model] = Neighbourhood(
        limit, [each.without_factorisations() for each in solves]
    )


def neighbourhood(outcome: Outcome) -> Neighbourhood:
    model = outcome.model
    assert isinstance(model, GridSolution)
    if model not in _neighbourhoods:
        problem = model.problem
        limit, first, _ = prepared_limit(
            problem, not outcome.settings.is_game, Rng(outcome.settings.seed)
        )
        if limit.has_transition:
            limit.knots[-1] = model.times[-1]
        guess = guess_from(model, problem)
        limit.usual_cost = outcome.report.size / duration_of(limit.functions)
        outline, solves = _adapted_mesh(guess.mesh, first.outline), list[MeshSolve]()
        for share in SHARES[len(model.mesh.moving)]:
            cells = [
                max(round(share * (len(axis.nodes) - (not axis.period))), 1) if is_refined else 0
                for axis, is_refined in zip(guess.mesh.axes, first.cells(), strict=True)
            ]
            steps, near = (
                math.ceil(share * (len(model.times) - 1)),
                solves[0] if solves else guess,
            )
            solves.append(solved_near(limit, build_mesh(outline, cells), steps, near))
        remember(model, limit, solves)
    return _neighbourhoods[model]


def _steps_of(solved: MeshSolve) -> int:
    return 0 if solved.discrete.is_stationary else solved.discrete.steps.count


def solved_near(
    limit: MeanFieldLimit,
    mesh: Mesh,
    steps: int,
    near: MeshSolve | Guess,
    tolerance: float | None = None,
) -> MeshSolve:
    """Solve on that mesh, and raise a `SolveError` if the fixed point is not reached."""
    problem = limit.functions.problem
    minimises_cost = limit.planner and not (problem.discount and np.isinf(problem.T))
    tolerance = tolerance or (PLANNER_TOLERANCE if minimises_cost else TOLERANCE)
    solved = limit.solve(mesh, steps, near, tolerance, Journal())
    if not solved.has_converged(100 * tolerance):
        raise SolveError("the fixed point of a nearby problem was not reached")
    return solved


def _adapted_mesh(old: Mesh, outline: Mesh) -> Mesh:
    """Return the `old` mesh, fitted to the walls and the regimes of another problem's `outline`."""
    axes = map(_adapted, old.axes, outline.axes)
    cells = [
        len(before.nodes) - (not new.period) if new.period or new.is_continuous_type else 0
        for before, new in zip(old.axes, outline.axes, strict=True)
    ]
    return build_mesh(outline.with_axes(list(axes)), cells)


def _adapted(old: Axis, new: Axis) -> Axis:
    """Return the `old` axis's nodes, stretched to fit the walls of the `new` axis.

    An edge of the box stays where it is. For a circle, a regime or a type, the new axis is
    returned.
    """
    if not old.moves or old.period:
        return new
    ends = [
        old.nodes[-side] if old.end(side) == "edge" and not new.margins[side] else new.walls[side]
        for side in (0, 1)
    ]
    return replace(new, nodes=np.interp(old.nodes, old.nodes[[0, -1]], ends))


@np.errstate(all="ignore")
def grid_derivative(outcome: Outcome, name: str) -> Estimate:
    """Return the value's derivative in the named field, by a central difference on two meshes.

    It is extrapolated to mesh size zero, and the whole of that correction counts as an error.
    """
    near, slopes = neighbourhood(outcome), np.zeros(2)
    with threads(outcome.settings.threads or 1):
        for weight, side in difference_sides(outcome, name, LARGE_STEP / 4):
            limit, outline = near.prepared(side, outcome.settings.seed)
            solves = [near.stepped(limit, outline, known) for known in near.solves]
            slopes += weight * np.array([cost_without_upwinding(each) for each in solves])
    residual = near.solves[1].flow.residual_norm / (abs(field_value(outcome.problem, name)) or 1)
    coarse, fine = SHARES[len(outline.moving)]
    order = 1 if limit.concentrates or limit.is_monotone or is_upwind(solves[1]) else 2
    found = richardson_limit(
        Estimate(slopes[0], 0.0), Estimate(slopes[1], residual), (fine / coarse) ** order
    )
    return Estimate(float(found.mean), float(found.ci95 + abs(found.mean - slopes[1])))


@np.errstate(all="ignore")
def grid_preview(outcome: Outcome, problem: Problem) -> Outcome:
    """Solve that problem on the coarser of the `outcome`'s two meshes, with no checks."""
    near = neighbourhood(outcome)
    solved = known = near.solves[0]
    if numeric_fields(problem) != numeric_fields(outcome.problem):
        with threads(outcome.settings.threads or 1):
            limit, outline = near.prepared(problem, outcome.settings.seed)
            mesh = _adapted_mesh(known.discrete.mesh, outline)
            solved = solved_near(limit, mesh, _steps_of(known), known, PREVIEW_TOLERANCE)
    model = GridSolution.of(solved, cost := cost_without_upwinding(solved))
    means = zip(model.statistic_names, time_averaged_statistics(solved).tolist(), strict=True)
    report = Report(cost, observables={name: Estimate(mean, math.inf) for name, mean in means})
    return Outcome(problem, outcome.settings, model, report)
