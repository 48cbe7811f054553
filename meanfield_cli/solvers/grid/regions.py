"""The search for a cheaper region beyond the box, which no solve within the box can see."""

import math
from contextlib import suppress

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import MfsolveError, SolveError
from meanfield_cli.model.coordinates import Line
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.functions import Scene
from meanfield_cli.solvers.grid.guess import steering
from meanfield_cli.solvers.grid.hamiltonian import COST, FINAL
from meanfield_cli.solvers.grid.layout import meshed, wide
from meanfield_cli.solvers.grid.limit import Guess, MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.prices import Clearing
from meanfield_cli.solvers.grid.sample import Sample
from meanfield_cli.solvers.grid.subcells import Subcells
from meanfield_cli.solvers.grid.survey import ROUGH_TOLERANCE, Survey, survey_limit

# The costs are probed out to each of these distances in turn, in widths of the box.
SHELLS = (3.0, 100.0)
# By the number of moving axes: the probes in each shell, and the cells of the mesh that holds them.
PROBES, WIDE_CELLS = (0, 256, 2048), (0, 200, 48)
# A cost must be lower by this share of the cost's scale to be worth a solve.
WORTH_A_SOLVE = 1e-3
# That solve has found a better region if this share of the mass leaves the old box.
LEAVING = 1e-4
# Without an end, a distant place is first approached within this share of 1 / discount.
APPROACH = 0.2


def open_axes(mesh: Mesh) -> list[Axis]:
    """Return the axes along which the model goes on beyond the box."""
    return [axis for axis in mesh.moving if "edge" in (axis.end(0), axis.end(1))]


def widened_survey(survey: Survey, journal: Journal, random: np.random.Generator) -> Survey:
    """Return a new survey if the particles would rather go to some place beyond the box."""
    best, mesh = survey.best, survey.best.stage.mesh
    if not open_axes(mesh) or not len(places := _promising_places(survey, random)):
        return survey
    axes = list(mesh.axes)
    for axis in open_axes(mesh):
        (low, high), own = axis.nodes[[0, -1]], places[:, axis.index]
        centre = (low + high) / 2
        ends = centre + 1.5 * (np.array([own.min(), own.max()]) - centre)
        ends = np.clip([min(ends[0], low), max(ends[1], high)], *survey.first.limits[axis.index])
        axes[axes.index(axis)] = wide(axis, centre, (high - low) / 6, (ends[0], ends[1]))
    cells = [WIDE_CELLS[len(mesh.moving)] * axis.moves for axis in axes]
    steps = best.stage.steps.count if math.inf > survey.limit.functions.problem.T else 0
    journal.stage("survey of a wider box").begin()
    stage = survey.limit.stage(meshed(mesh.with_axes(axes), cells), steps, journal)
    found = None
    # Far away, the model may overflow or be undefined. It has then shown no better region.
    with suppress(MfsolveError):
        found = _best_response(stage, best.parts[-1].guess, places)
    points = stage.mesh.points
    beyond = (_within(mesh, points) != points).any(1)
    if found is None or max(found.caused.final @ beyond, *found.caused.mass @ beyond) < LEAVING:
        return survey
    return survey_limit(
        survey.limit, survey.first, MeshSolve(stage, found, Clearing()).guess, journal
    )


def _best_response(stage: MeshProblem, guess: Guess, places: Array) -> MeshFlow:
    """Return one particle's best response to the `guess`, which may lead to one of the `places`.

    In policy iteration, news of a distant region travels only a few cells at a time. So the
    iteration is also started from a control that heads there, and each node takes the better one.
    """
    (crowd, prices), steps = guess.on(stage), stage.steps
    remaining = (
        APPROACH * steps.weights if stage.is_stationary else steps.times[-1] - steps.times[:-1]
    )
    moving = [axis.index for axis in stage.mesh.moving]

    def from_control(a: Array) -> MeshFlow:
        known = best._replace(caused=best.caused._replace(control=a), chain=None, miss=0.0)
        return stage.reply(crowd, prices, known, ROUGH_TOLERANCE)

    best = stage.reply(crowd, prices, None, ROUGH_TOLERANCE)
    for place in places:
        drift = (place - stage.mesh.points)[:, moving].T[:, None] / remaining[:, None]
        with suppress(SolveError):
            other = from_control(steering(stage.functions, stage.scene(crowd, prices), drift))
            is_better = other.value.during < best.value.during - ROUGH_TOLERANCE * best.scale
            if stage.is_stationary and not steps.discount:
                is_better = np.array(other.cost < best.cost)
            if (is_better * np.maximum(best.caused.mass, other.caused.mass)).max() > LEAVING:
                best = from_control(np.where(is_better, other.caused.control, best.caused.control))
    return best


def _within(mesh: Mesh, points: Array) -> Array:
    """Return the nearest points of the box."""
    points = points.copy()
    for axis in open_axes(mesh):
        points[:, axis.index] = points[:, axis.index].clip(*axis.nodes[[0, -1]])
    return points


def _promising_places(survey: Survey, random: np.random.Generator) -> Array:
    """Return points [count, d] beyond the box: where each cost is best, and on absorbing walls."""
    solved = survey.best.valued
    stage, flow, mesh = solved.stage, solved.flow, solved.stage.mesh
    scene = Sample(stage, flow, min(4, stage.steps.count), random).scene
    last = scene.at_the_end(stage.steps.times[-1], flow.caused.final)
    costs = {COST: (scene, stage.steps.weights.sum()), FINAL: (last, stage.steps.last)}
    places = [np.empty((0, mesh.d))]
    for reach in SHELLS:
        points = _probes(survey, solved, reach, random)
        for name in (name for name in costs if name in stage.functions.forms):
            with suppress(MfsolveError):
                saving = _unforeseen_saving(solved, name, costs[name][0], points) * costs[name][1]
                if saving.max(initial=0) > WORTH_A_SOLVE * flow.scale:
                    places.append(points[[saving.argmax()]])
    for axis in open_axes(mesh):
        line = axis.coordinate
        assert isinstance(line, Line)
        for side, wall in enumerate((line.low, line.high)):
            is_near = abs(wall - axis.nodes[-side]) < SHELLS[-1] * np.ptp(axis.nodes)
            if line.wall(side) == "absorb" and axis.end(side) == "edge" and is_near:
                places.append(
                    np.where(np.arange(mesh.d) == axis.index, wall, mesh.points[[mesh.size // 2]])
                )
    return np.vstack(places)


def _probes(survey: Survey, solved: MeshSolve, reach: float, random: np.random.Generator) -> Array:
    """Return points beyond the box, whose spacing grows in proportion to their distance."""
    mesh, forms = solved.stage.mesh, solved.stage.functions.forms.values()
    count = PROBES[1 if any(form.has_pairs for form in forms) else len(mesh.moving)]
    points = mesh.points[random.integers(mesh.size, size=count)]
    for axis in open_axes(mesh):
        levels = (random.permutation(count) + random.uniform(size=count)) / count
        places = axis.nodes[[0, -1]].mean() + np.ptp(axis.nodes) * np.sinh(
            math.asinh(reach) * (2 * levels - 1)
        )
        points[:, axis.index] = places.clip(*survey.first.limits[axis.index])
    return points[(_within(mesh, points) != points).any(1)]


def _unforeseen_saving(solved: MeshSolve, name: str, scene: Scene, points: Array) -> Array:
    """Return how far a cost at the `points` lies below both its mean and its tangent at the box.

    A cost that only continues its trend makes no separate basin, and the box has followed it.
    """
    mesh, functions = solved.stage.mesh, solved.stage.functions
    edge = _within(mesh, points)
    numbers = [axis.position(edge[:, axis.index]).round().astype(int) for axis in mesh.axes]
    nodes, share = np.ravel_multi_index(numbers, mesh.shape, mode="wrap"), 1e-5
    # The law's own particles need not be many, since they only set the level of a cost.
    law = np.searchsorted(
        scene.mass.mean(0).cumsum()[:-1], (np.arange(PROBES[1]) + 0.5) / PROBES[1]
    )
    mass = np.tile(np.bincount(law, minlength=mesh.size) / len(law), (len(scene.times), 1))
    law = np.unique(law)
    cells = Subcells(
        np.r_[law, nodes, nodes, nodes],
        np.vstack([mesh.points[law], points, edge, edge + share * (points - edge)]),
        np.r_[np.ones(len(law)), np.zeros(3 * len(nodes))],
    )
    costs = functions.sampled(name, scene._replace(mass=mass), cells)[0][0]
    far, near, beside = np.split(costs[:, len(law) :], 3, 1)
    foreseen = np.minimum(
        near + (beside - near) / share, (costs[:, : len(law)] @ mass[0, law])[:, None]
    )
    rounding = 1e-14 * abs(near) / share
    return np.nan_to_num(foreseen - far - rounding, posinf=0, neginf=0).max(0)
