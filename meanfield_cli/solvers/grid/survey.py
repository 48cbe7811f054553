"""This module runs the survey: the coarse solves that come before any refinement.

They choose the box (the bounded domain of the mesh), the spacing of the nodes in it, and the length
of a transition. For a planner, they also compare the local optima that several starts lead to.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import MeshFlow
from meanfield_cli.solvers.grid.errors import other_stationary_law
from meanfield_cli.solvers.grid.first_guess import FirstGuess
from meanfield_cli.solvers.grid.grading import build_mesh, graded_axis
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import TERMINAL
from meanfield_cli.solvers.grid.impulses import duration_of
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.refusals import check_solved, unbounded_law_error
from meanfield_cli.solvers.grid.relaxation import transition_length
from meanfield_cli.solvers.grid.starts import (
    COARSE_TOLERANCE,
    chosen_equilibrium,
    is_among,
    other_starts,
)

# These are the time steps of a coarse solve with 0, 1 or 2 moving axes.
COARSE_STEPS = (32, 20, 12)
# The survey tries at most this many meshes.
MOST_MESHES = 12
# On one mesh, a planner's iteration takes at most this many steps from its first start, and from
# each other start.
MOST_RESPONSES, OTHER_RESPONSES = 60, 20
# The box has settled if the next one is at least this share of its width, and no wider.
STEADY = 0.6
# A box does not shrink further once it is below this share of the first one. Around a point mass it
# would otherwise shrink until rounding dominated the finite differences.
SMALLEST = 1e-3
# An optimum is dropped if it costs more than the best by this share of the cost's scale.
DISCARD_MARGIN = 0.15


class Survey(NamedTuple):
    """The result of the coarse solves, from which refinement starts.

    `best` is the cheapest coarse solution. `outline` describes the box and the relative spacing of
    the nodes that suit it. `first` is the first guess, which knows how far the box may grow.
    """

    limit: MeanFieldLimit
    first: FirstGuess
    outline: Mesh
    best: MeshSolve

    @classmethod
    def around(
        cls,
        limit: MeanFieldLimit,
        first: FirstGuess,
        found: list[MeshSolve],
        shrinks: bool = False,
        focus: Array | None = None,
        grown: Mapping[tuple[int, int], float] | None = None,
    ) -> "Survey":
        """Return a survey whose box and spacing suit the laws of all the `found` solves.

        The first of those solves becomes `best`. The box may become smaller only if `shrinks` is
        set. More nodes go where `focus` [nodes] is large. `grown` says how far an edge must at
        least move out, by its coordinate's index and its side.
        """
        mesh = found[0].discrete.mesh
        laws = np.vstack([*(solved.laws for solved in found), other_stationary_law(found[0])])
        terminal = limit.functions.forms.get(TERMINAL)
        if terminal and terminal.uses_density:
            # The terminal cost then needs the final law as well resolved as all the others
            # together.
            laws = np.vstack([laws, np.tile(found[0].flow.induced.final, (len(laws), 1))])
        axes = [
            graded_axis(
                axis,
                mesh.marginal(axis, laws),
                first.limits.get(axis.index, (0, 0)),
                shrinks and np.ptp(axis.nodes) > SMALLEST * np.ptp(widest.nodes),
                None if focus is None else mesh.marginal(axis, focus),
                [(grown or {}).get((axis.index, side), 0.0) for side in (0, 1)],
                first.kept.get(axis.index),
            )
            for axis, widest in zip(mesh.axes, first.outline.axes, strict=True)
        ]
        return cls(limit, first, mesh.with_axes(axes), found[0])


def survey_limit(
    limit: MeanFieldLimit,
    first: FirstGuess,
    guess: Guess,
    journal: Journal,
    known: Guess | None = None,
) -> Survey:
    """Alternate coarse solves with fitting the box to their laws, until the box has settled.

    The solves start from the `guess`, or first from the `known` solution of a similar problem. With
    an infinite horizon, the stationary state is solved first, because it shows how long the
    transition must be. That end is written into `limit.knots`.

    An `InputError` is raised if the coarse solves show that the model has no solution.
    """
    problem, mesh = limit.functions.problem, guess.mesh
    coarse_steps = COARSE_STEPS[len(mesh.moving)] + 2 * (len(limit.knots) - 2)
    steps = coarse_steps if math.inf > problem.T else 0
    starts: list[MeshSolve | Guess] = [*other_starts(limit, guess)] if limit.planner else []
    starts = [known, *[guess] * bool(starts), *starts] if known else [guess, *starts]
    shrinks = True
    for number in range(MOST_MESHES):
        try:
            found = _local_optima(limit, mesh, steps, starts, journal.stage(f"survey {number + 1}"))
        except SolveError as error:
            # A law that escapes to infinity takes the box to where the model's functions overflow.
            if isinstance(starts[0], MeshSolve) and (refusal := unbounded_law_error(starts[0])):
                raise refusal from error
            raise
        if not (number or limit.planner or limit.is_warm):
            found = [chosen_equilibrium(limit, found[0], guess, journal)]
        limit.usual_cost = found[0].flow.scale / duration_of(limit.functions)
        # A law that is far from the fixed point may be far narrower than the true one.
        is_near = limit.planner or found[0].flow.residual_norm < found[0].flow.scale
        survey, starts, before = (
            Survey.around(limit, first, found, shrinks and is_near),
            [*found],
            mesh,
        )
        mesh = build_mesh(survey.outline, first.cells())
        pairs = zip(before.moving, mesh.moving, strict=True)
        ratios = [np.ptp(new.nodes) / np.ptp(old.nodes) for old, new in pairs]
        # Once the box has had to grow, it never shrinks again.
        shrinks = shrinks and max(ratios, default=1) <= 1.01
        steady = all(STEADY <= ratio <= 1.01 for ratio in ratios)
        if expired() or (steady and (number or not ratios)):
            if not limit.has_transition:
                break
            check_solved(survey.best)
            # A box that suits the whole transition may show it to be longer than it first seemed.
            horizon = transition_length(limit, survey.best.parts[-1])
            if steps and (expired() or STEADY * horizon < limit.knots[-1] - problem.t0):
                break
            limit.knots[-1], steps = problem.t0 + horizon, coarse_steps
    else:
        if refusal := unbounded_law_error(survey.best):
            raise refusal
        if limit.has_transition and not steps:
            limit.knots[-1] = problem.t0 + transition_length(limit, survey.best)
    if not expired():
        check_solved(survey.best)
    return survey


def _local_optima(
    limit: MeanFieldLimit, mesh: Mesh, steps: int, starts: list[MeshSolve | Guess], journal: Journal
) -> list[MeshSolve]:
    """Solve from each of the `starts`, and return the distinct solutions, the cheapest first.

    A solve ends early once it comes near an earlier solution. Solutions that cost far more than the
    best are dropped. A failure is raised only for the first start.
    """
    found: list[MeshSolve] = []

    def is_done(flow: MeshFlow, responses: int) -> bool:
        most = (
            OTHER_RESPONSES if found else MOST_RESPONSES if math.inf > limit.knots[-1] else math.inf
        )
        return is_among(found, flow) or (limit.planner and responses >= most)

    for n, start in enumerate(starts):
        if n and expired():
            break
        own_journal = journal.variant(f"from start {n + 1}") if n else journal
        try:
            solved = limit.solve(
                mesh, steps, start, COARSE_TOLERANCE, own_journal, is_done
            ).without_factorisations()
        except SolveError:
            if not n:
                raise
            continue
        found += [] if is_among(found, solved.flow) else [solved]
    size, first = min(each.for_value.flow.scale for each in found), found[0]
    # The first start wins unless another is cheaper by more than the tolerance.
    found.sort(
        key=lambda each: each.for_value.flow.cost - COARSE_TOLERANCE * size * (each is first)
    )
    most = found[0].for_value.flow.cost + DISCARD_MARGIN * size
    return [each for each in found if each.for_value.flow.cost <= most]
