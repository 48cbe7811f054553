"""This module searches for a cheaper region beyond the box, the bounded domain of the mesh.

No solve within the box can see such a region. So the costs are probed far outside, and a best
response is computed on a much wider mesh if any place looks promising.
"""

import math
from contextlib import suppress

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import MfsolveError, SolveError
from meanfield_cli.model.coordinates import Line
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.functions import MeanField
from meanfield_cli.solvers.grid.grading import build_mesh, sinh_graded
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import COST, TERMINAL
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.prices import Clearing
from meanfield_cli.solvers.grid.starts import COARSE_TOLERANCE
from meanfield_cli.solvers.grid.steering import control_for_drift
from meanfield_cli.solvers.grid.step_sample import StepSample
from meanfield_cli.solvers.grid.subcells import Subcells
from meanfield_cli.solvers.grid.survey import Survey, survey_limit

# The costs are probed out to each of these distances in turn, in widths of the box.
SHELLS = (3.0, 100.0)
# For 0, 1 or 2 moving axes, these are the number of probes for each of those distances, and the
# cells along each axis of the wider mesh.
PROBES, WIDE_CELLS = (0, 256, 2048), (0, 200, 48)
# A place is worth a solve if its cost is unexpectedly low by this share of the cost's scale.
WORTH_A_SOLVE = 1e-3
# That solve has found a better region if this share of the mass leaves the old box.
LEAVING = 1e-4
# In a stationary problem, the first trial control heads for a distant place at a speed that would
# reach it in this share of 1 / discount.
APPROACH = 0.2


def open_axes(mesh: Mesh) -> list[Axis]:
    """Return the axes along which the model goes on beyond the box."""
    return [axis for axis in mesh.moving if "edge" in (axis.end(0), axis.end(1))]


def widened_survey(survey: Survey, journal: Journal, random: np.random.Generator) -> Survey:
    """Return a new survey if the best response on a wider mesh leaves the box, or else the old."""
    best, mesh = survey.best, survey.best.discrete.mesh
    if not open_axes(mesh) or not len(places := _promising_places(survey, random)):
        return survey
    axes = list(mesh.axes)
    for axis in open_axes(mesh):
        (low, high), own = axis.nodes[[0, -1]], places[:, axis.index]
        centre = (low + high) / 2
        ends = centre + 1.5 * (np.array([own.min(), own.max()]) - centre)
        ends = np.clip([min(ends[0], low), max(ends[1], high)], *survey.first.limits[axis.index])
        axes[axes.index(axis)] = sinh_graded(axis, centre, (high - low) / 6, (ends[0], ends[1]))
    cells = [WIDE_CELLS[len(mesh.moving)] * axis.moves for axis in axes]
    steps = best.discrete.steps.count if math.inf > survey.limit.functions.problem.T else 0
    journal.stage("survey of a wider box").begin()
    discrete = survey.limit.discretised(build_mesh(mesh.with_axes(axes), cells), steps, journal)
    found = None
    # Far away, the model may overflow or be undefined. It has then shown no better region.
    with suppress(MfsolveError):
        found = _best_response(discrete, best.parts[-1].guess, places)
    points = discrete.mesh.points
    beyond = (_nearest_in_box(mesh, points) != points).any(1)
    if found is None or max(found.induced.final @ beyond, *found.induced.mass @ beyond) < LEAVING:
        return survey
    return survey_limit(
        survey.limit, survey.first, MeshSolve(discrete, found, Clearing()).guess, journal
    )


def _best_response(discrete: DiscreteProblem, guess: Guess, places: Array) -> MeshFlow:
    """Return one particle's best response to the `guess`, which may lead to one of the `places`.

    In policy iteration, the effect of a distant region spreads by only a few cells at each step. So
    the iteration is also started from a control that heads for each place, and each node takes the
    control with the lower value.
    """
    (population, prices), steps = guess.interpolated_to(discrete), discrete.steps
    remaining = (
        APPROACH * steps.weights if discrete.is_stationary else steps.times[-1] - steps.times[:-1]
    )
    moving = [axis.index for axis in discrete.mesh.moving]

    def from_control(a: Array) -> MeshFlow:
        known = best._replace(
            induced=best.induced._replace(control=a), chain=None, residual_norm=0.0
        )
        return discrete.best_response(population, prices, known, COARSE_TOLERANCE)

    best = discrete.best_response(population, prices, None, COARSE_TOLERANCE)
    for place in places:
        drift = (place - discrete.mesh.points)[:, moving].T[:, None] / remaining[:, None]
        with suppress(SolveError):
            other = from_control(
                control_for_drift(
                    discrete.functions, discrete.mean_field(population, prices), drift
                )
            )
            is_better = other.value.during < best.value.during - COARSE_TOLERANCE * best.scale
            if discrete.is_stationary and not steps.discount:
                is_better = np.array(other.cost < best.cost)
            if (is_better * np.maximum(best.induced.mass, other.induced.mass)).max() > LEAVING:
                best = from_control(
                    np.where(is_better, other.induced.control, best.induced.control)
                )
    return best


def _nearest_in_box(mesh: Mesh, points: Array) -> Array:
    """Return the nearest points of the box."""
    points = points.copy()
    for axis in open_axes(mesh):
        points[:, axis.index] = points[:, axis.index].clip(*axis.nodes[[0, -1]])
    return points


def _promising_places(survey: Survey, random: np.random.Generator) -> Array:
    """Return points [count, d] beyond the box that particles might prefer.

    These are the probes at which the running or the terminal cost falls furthest below its trend,
    and a point on each absorbing wall within reach.
    """
    solved = survey.best.for_value
    discrete, flow, mesh = solved.discrete, solved.flow, solved.discrete.mesh
    mean_field = StepSample(discrete, flow, min(4, discrete.steps.count), random).mean_field
    last = mean_field.at_the_end(discrete.steps.times[-1], flow.induced.final)
    costs = {
        COST: (mean_field, discrete.steps.weights.sum()),
        TERMINAL: (last, discrete.steps.final_weight),
    }
    places = [np.empty((0, mesh.d))]
    for reach in SHELLS:
        points = _probes(survey, solved, reach, random)
        for name in (name for name in costs if name in discrete.functions.forms):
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
    """Return random points beyond the box, up to `reach` widths of it from its centre.

    Their spacing grows in proportion to their distance.
    """
    mesh, forms = solved.discrete.mesh, solved.discrete.functions.forms.values()
    count = PROBES[1 if any(form.has_pairs for form in forms) else len(mesh.moving)]
    points = mesh.points[random.integers(mesh.size, size=count)]
    for axis in open_axes(mesh):
        levels = (random.permutation(count) + random.uniform(size=count)) / count
        places = axis.nodes[[0, -1]].mean() + np.ptp(axis.nodes) * np.sinh(
            math.asinh(reach) * (2 * levels - 1)
        )
        points[:, axis.index] = places.clip(*survey.first.limits[axis.index])
    return points[(_nearest_in_box(mesh, points) != points).any(1)]


def _unforeseen_saving(solved: MeshSolve, name: str, mean_field: MeanField, points: Array) -> Array:
    """Return how far the named cost at each of the `points` lies below what the box suggests.

    That level is the lower of the cost's mean under the law, and its linear extrapolation from the
    nearest point of the box. The largest saving over the sampled times counts. A cost that only
    continues its trend makes no separate minimum, and the box would already have followed it.
    """
    mesh, functions = solved.discrete.mesh, solved.discrete.functions
    edge = _nearest_in_box(mesh, points)
    numbers = [axis.position(edge[:, axis.index]).round().astype(int) for axis in mesh.shown]
    nodes, share = np.ravel_multi_index(numbers, mesh.shape[mesh.has_flag :], mode="wrap"), 1e-5
    # A few particles are enough to represent the law, since they only set the level of the cost.
    law = np.searchsorted(
        mean_field.mass.mean(0).cumsum()[:-1], (np.arange(PROBES[1]) + 0.5) / PROBES[1]
    )
    mass = np.tile(np.bincount(law, minlength=mesh.size) / len(law), (len(mean_field.times), 1))
    law = np.unique(law)
    cells = Subcells(
        np.r_[law, nodes, nodes, nodes],
        np.vstack([mesh.points[law], points, edge, edge + share * (points - edge)]),
        np.r_[np.ones(len(law)), np.zeros(3 * len(nodes))],
    )
    costs = functions.sampled(name, mean_field._replace(mass=mass), cells)[0][0]
    far, near, beside = np.split(costs[:, len(law) :], 3, 1)
    foreseen = np.minimum(
        near + (beside - near) / share, (costs[:, : len(law)] @ mass[0, law])[:, None]
    )
    rounding = 1e-14 * abs(near) / share
    return np.nan_to_num(foreseen - far - rounding, posinf=0, neginf=0).max(0)
