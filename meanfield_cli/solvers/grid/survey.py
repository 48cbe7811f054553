"""Rough solves that find the box, the grading, the horizon and the cheapest basin."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.chain import Chain
from meanfield_cli.solvers.grid.errors import other_stationary_law
from meanfield_cli.solvers.grid.flows import MeshFlow
from meanfield_cli.solvers.grid.guess import FirstGuess
from meanfield_cli.solvers.grid.layout import graded, meshed
from meanfield_cli.solvers.grid.limit import Guess, Limit, MeshSolve
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.refusals import check_solved, runaway

# By the number of moving axes.
ROUGH_STEPS = (32, 20, 12)
# Of the value. A rough mesh is itself further off.
ROUGH_TOLERANCE = 2e-3
MOST_MESHES = 12
# On one mesh: from a planner's first start, and from any other.
MOST_REPLIES, OTHER_REPLIES = 60, 20
# A box is kept if the next would be at least this share of it, and no larger.
STEADY = 0.6
# Below this share of the first box, a box is not cut again. Around a point mass it would shrink
# until rounding ruled the differences.
SMALLEST = 1e-3
# Two flows whose laws differ by less, in total variation, lie in one basin. One that costs this
# share more than the best is given up.
SAME_BASIN, HOPELESS = 0.1, 0.15
# A transition is followed until the stationary control would bring the law this near to rest,
# but for no more than so many times 1 / discount, and no less than once.
AT_REST, DISCOUNTED = 1e-3, 10


class Survey(NamedTuple):
    """`outline` holds the box and the grading that suit the `best` flow."""

    limit: Limit
    first: FirstGuess
    outline: Mesh
    best: MeshSolve

    @classmethod
    def around(
        cls,
        limit: Limit,
        first: FirstGuess,
        found: list[MeshSolve],
        shrinks: bool = False,
        focus: Array | None = None,
        grown: Mapping[tuple[int, int], float] | None = None,
    ) -> "Survey":
        """Fit the box to the `found` flows, with more nodes where the `focus` [nodes] is large.

        `grown` says how far an edge must move out, by its coordinate's index and its side.
        """
        mesh = found[0].stage.mesh
        laws = np.vstack([*(solved.laws for solved in found), other_stationary_law(found[0])])
        axes = [
            graded(
                axis,
                mesh.marginal(axis, laws),
                first.limits.get(axis.index, (0, 0)),
                shrinks and np.ptp(axis.nodes) > SMALLEST * np.ptp(widest.nodes),
                None if focus is None else mesh.marginal(axis, focus),
                [(grown or {}).get((axis.index, side), 0.0) for side in (0, 1)],
            )
            for axis, widest in zip(mesh.axes, first.outline.axes, strict=True)
        ]
        return cls(limit, first, mesh.with_axes(axes), found[0])


def survey_limit(
    limit: Limit, first: FirstGuess, guess: Guess, journal: Journal, known: Guess | None = None
) -> Survey:
    """Without an end the stationary state comes first, since it shows how long a transition is.

    What is `known` of a nearby problem goes before the `guess`.
    """
    problem, mesh = limit.functions.problem, guess.mesh
    rough = ROUGH_STEPS[len(mesh.moving)] + 2 * (len(limit.knots) - 2)
    steps = rough if math.inf > problem.T else 0
    starts: list[MeshSolve | Guess] = [*_other_starts(limit, guess)]
    starts = [known, *[guess] * bool(starts), *starts] if known else [guess, *starts]
    shrinks = True
    for number in range(MOST_MESHES):
        try:
            found = _basins(limit, mesh, steps, starts, journal.stage(f"survey {number + 1}"))
        except SolveError as error:
            # A law that runs away takes the box to where the model's functions overflow.
            if isinstance(starts[0], MeshSolve) and (refusal := runaway(starts[0])):
                raise refusal from error
            raise
        survey, starts, before = Survey.around(limit, first, found, shrinks), [*found], mesh
        mesh = meshed(survey.outline, first.cells())
        pairs = zip(before.moving, mesh.moving, strict=True)
        ratios = [np.ptp(new.nodes) / np.ptp(old.nodes) for old, new in pairs]
        # A box that was cut too small once is not cut again.
        shrinks = shrinks and max(ratios, default=1) <= 1.01
        steady = all(STEADY <= ratio <= 1.01 for ratio in ratios)
        if expired() or (steady and (number or not ratios)):
            if not limit.has_transition:
                break
            check_solved(survey.best)
            # A box that suits the way to rest may show that to be longer than it seemed.
            horizon = _relaxation_time(survey.best.parts[-1])
            if steps and (expired() or STEADY * horizon < limit.knots[-1] - problem.t0):
                break
            limit.knots[-1], steps = problem.t0 + horizon, rough
    else:
        if refusal := runaway(survey.best):
            raise refusal
        if limit.has_transition and not steps:
            limit.knots[-1] = problem.t0 + _relaxation_time(survey.best)
    if not expired():
        check_solved(survey.best)
    return survey


def _other_starts(limit: Limit, guess: Guess) -> Iterator[Guess]:
    """A planner's cost may have several basins, but only through the law."""
    if not (limit.planner and any(form.interacts for form in limit.functions.forms.values())):
        return
    mesh, mass = guess.mesh, guess.crowd.final
    count = len(guess.times)
    laws = [] if mesh.moving else [np.ones(mesh.size)]
    for axis in mesh.moving:
        places = mesh.spread(axis, np.linspace(0, 1, len(axis.nodes)))
        laws += [np.exp(-((10 * (places - places @ mass) - side) ** 2)) for side in (-2, 2)]
    for law in laws:
        law = 0.98 * law / law.sum() + 0.02 * mass
        yield guess._replace(crowd=guess.crowd._replace(mass=np.tile(law, (count, 1)), final=law))


def _basins(
    limit: Limit, mesh: Mesh, steps: int, starts: list[MeshSolve | Guess], journal: Journal
) -> list[MeshSolve]:
    """The different flows that the starts lead to, the cheapest first."""
    found: list[MeshSolve] = []

    def is_known(flow: MeshFlow) -> bool:
        mass = flow.caused.mass
        laws = [
            each.flow.caused.mass for each in found if each.flow.caused.mass.shape == mass.shape
        ]
        return any(abs(law - mass).sum(1).max() < 2 * SAME_BASIN for law in laws)

    def is_done(flow: MeshFlow, replies: int) -> bool:
        most = OTHER_REPLIES if found else MOST_REPLIES if math.inf > limit.knots[-1] else math.inf
        return is_known(flow) or (limit.planner and replies >= most)

    for n, start in enumerate(starts):
        if n and expired():
            break
        stage = journal.variant(f"from start {n + 1}") if n else journal
        try:
            solved = limit.solved(mesh, steps, start, ROUGH_TOLERANCE, stage, is_done).lean()
        except SolveError:
            if not n:
                raise
            continue
        found += [] if is_known(solved.flow) else [solved]
    size, first = min(each.valued.flow.scale for each in found), found[0]
    # Another start must be surely cheaper than the first.
    found.sort(key=lambda each: each.valued.flow.cost - ROUGH_TOLERANCE * size * (each is first))
    most = found[0].valued.flow.cost + HOPELESS * size
    return [each for each in found if each.valued.flow.cost <= most]


def _relaxation_time(rest: MeshSolve) -> float:
    """By implicit steps that grow."""
    stage, flow = rest.stage, rest.flow
    rates = stage.facing(flow.caused, flow.prices)[0].rates(flow.rows)
    chain, mass = Chain(stage.mesh, rates), stage.start
    end = stage.steps.laws(chain, mass).at[0]
    elapsed = dt = 1 / (abs(rates).sum(0).max() or 1.0)
    for count in range(160):
        mass, elapsed = chain.solved(0, 1 / dt, mass / dt, transposed=True), elapsed + dt
        if abs(mass - end).sum() < AT_REST:
            break
        dt *= 1 + (count % 4 == 3)
    discount = stage.steps.discount
    return float(np.clip(elapsed, 1 / discount, DISCOUNTED / discount)) if discount else elapsed
