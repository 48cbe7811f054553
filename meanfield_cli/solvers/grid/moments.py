"""This module extrapolates a solution's moments and statistics to mesh size zero, with errors.

A statistic is a price or the mean of one of the model's observables. A table of moments has a row
for each time. Its columns are the means of the coordinates and controls, then their variances or
standard deviations, and then the statistics.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import interpolate, ndimage

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import to_probabilities
from meanfield_cli.solvers.grid.errors import edges, tail_masses
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.mesh import interpolate_in_time
from meanfield_cli.solvers.grid.solution import GridSolution, mesh_statistics

# An extrapolation takes the values on three meshes, and returns their limit and its error.
Extrapolation = Callable[[Sequence[Array]], tuple[Array, Array]]

# If the mass beyond the box may change a variance by this share, the true variance may be infinite,
# and so is its error.
HEAVY_TAIL = 0.25
# An observable counts as near zero below these shares of its change under another law. The first is
# for a law that is shifted by a standard deviation. The second, which suits the probability of a
# rare event, is for a law that is spread over the whole box.
SHIFTED_SHARE, SPREAD_SHARE = 0.1, 1e-3
# No observable has a scale below this, since smaller errors are rounding.
LEAST_SCALE = 1e-11
# This is the rounding error of a mean or a standard deviation, as a share of the mean.
ROUNDING = 1e-12


def with_moments(
    solutions: Sequence[GridSolution],
    extrapolated: Extrapolation,
    relative_error: float,
    statistic_errors: Array,
    perturbed: GridSolution | None,
) -> GridSolution:
    """Return the finest of the `solutions` on three meshes, with extrapolated moments and errors.

    The extrapolation is done at the coarsest mesh's times, and its correction is interpolated to
    the finest mesh's. `relative_error` covers all causes but the mesh and the box.
    `statistic_errors` has a further absolute error for each price and observable. `perturbed` is
    the coarsest solution again, with one more initial sample in each rare regime.
    """
    coarse, finest = solutions[0], solutions[-1]
    columns = finest.column_count
    tables = [_resampled(each, coarse.instants) for each in solutions]
    limit, error = extrapolated(tables)
    # The differences between meshes may pass through zero at a time when the error does not.
    # So the error at each time is raised to that of the next times, and to half of the largest
    # error at the inner times around it.
    if len(error) > 2:
        nearby = ndimage.maximum_filter1d(error[1:-1], len(error) // 2 | 1, axis=0)
        nearby = np.pad(nearby, ((1, 1), (0, 0)), "edge")
        widened = np.maximum(ndimage.maximum_filter1d(error, 3, axis=0), nearby / 2)
        # The initial law is given, so later errors say nothing about its moments.
        states = np.r_[: finest.mesh.d, columns : columns + finest.mesh.d]
        widened[0, states] = error[0, states]
        error = widened
    if perturbed:
        error = error + abs(perturbed.raw_moments - tables[0])
    table = finest.raw_moments + interpolate_in_time(
        finest.instants, coarse.instants, limit - tables[-1]
    )
    error = interpolate_in_time(finest.instants, coarse.instants, error)
    means, variances = table[:, :columns], table[:, columns : 2 * columns].clip(0)
    others = table[:, 2 * columns :]
    sizes = [
        np.sqrt(variances).max(0) + np.ptp(means, axis=0),
        2 * variances.max(0),
        abs(others).max(0),
    ]
    tails = _tail_errors(finest)
    error = error + relative_error * np.concatenate(sizes) + tails
    error[:, 2 * columns :] += statistic_errors
    # The errors of the variances become errors of the standard deviations.
    own, deviations = error[:, columns : 2 * columns], np.sqrt(variances)
    own[:] = np.maximum(
        np.sqrt(variances + own) - deviations, deviations - np.sqrt((variances - own).clip(0))
    )
    own[tails[:, columns : 2 * columns] > HEAVY_TAIL * variances.max(0) + (1e-3 * means) ** 2] = (
        np.inf
    )
    error[:, : 2 * columns] += np.tile(ROUNDING * abs(means), 2)
    return replace(finest, moments=np.hstack([means, deviations, others]), moment_errors=error)


def _resampled(solution: GridSolution, times: Array) -> Array:
    """Return the solution's raw moments at those `times`, by monotone cubic interpolation."""
    table = solution.raw_moments
    if len(times) < 2:
        return table
    return interpolate.PchipInterpolator(solution.instants, np.nan_to_num(table))(times)


def _tail_errors(solution: GridSolution) -> Array:
    """Return what the mass beyond the box may change in each moment, as [times, moments].

    Each row has the largest change up to its time. The columns of the statistics are zero.
    """
    mesh, laws = solution.mesh, solution.masses
    tails = sum((tail_masses(mesh, *edge, laws) for edge in edges(mesh)), 0 * laws)
    rim, rows = np.flatnonzero(mesh.rim), []
    for k, (tail, means) in enumerate(zip(tails[:, rim], solution.raw_moments, strict=True)):
        values = np.hstack([mesh.points[rim], solution.controls[k, rim]])
        gaps = abs(values - means[: solution.column_count])
        gaps[:, : mesh.d] *= np.isin(np.arange(mesh.d), [axis.index for axis in mesh.axes])
        rows.append(np.r_[tail @ gaps, tail @ gaps**2, 0 * solution.statistics[k]])
    return np.maximum.accumulate(rows)


def statistic_tails(solved: MeshSolve) -> dict[tuple[int, int], Array]:
    """Return what the mass beyond each edge may change in the prices and observables.

    An edge is given by its coordinate's index and its side, and the changes are [steps, count].
    """
    discrete, flow = solved.parts[-1].discrete, solved.parts[-1].flow
    mean_field = discrete.mean_field(flow.induced, flow.prices)
    own, changes = mesh_statistics(discrete.functions, mean_field), {}
    for axis, side in edges(discrete.mesh):
        mass = mean_field.mass + tail_masses(discrete.mesh, axis, side, mean_field.mass)
        other = mesh_statistics(
            discrete.functions, mean_field._replace(mass=to_probabilities(mass))
        )
        changes[axis.index, side] = np.nan_to_num(abs(other - own))
    return changes


def mesh_observable_scales(solved: MeshSolve) -> Array:
    """Return for each price and observable the size below which it counts as near zero.

    For an observable this is a share of its change when the law is shifted or spread out. For a
    price it is a share of the distance from zero to the nearer end of its range, if that range
    contains zero, or of 1 if it is the whole line.
    """
    discrete, flow = solved.parts[-1].discrete, solved.parts[-1].flow
    mesh, mass = discrete.mesh, flow.induced.mass.mean(0)
    laws = [mass, np.ones(mesh.size)]
    for axis in mesh.shown:
        gaps = mesh.points[:, axis.index] - mass @ mesh.points[:, axis.index]
        scores = (gaps / np.sqrt(mass @ gaps**2 + 1e-300)).clip(-3, 3)
        laws += [mass * np.exp(scores), mass * np.exp(-scores)]
    changes = _statistics_under(solved, np.array(laws), step=discrete.steps.count // 2)
    changes = np.nan_to_num(abs(changes[1:] - changes[0]), posinf=0)
    # The smaller of two opposite shifts cannot change a positive quantity by more than itself.
    shifted = np.minimum(changes[1::2], changes[2::2]).max(0)
    scales = np.maximum(SHIFTED_SHARE * shifted, SPREAD_SHARE * changes[0].clip(None, 1))
    for n, market in enumerate(discrete.functions.markets.values()):
        room = max(min(-market.low, market.high), 0)
        scales[n] = SHIFTED_SHARE * (room if room < np.inf else 1)
    return scales.clip(LEAST_SCALE)


def _statistics_under(solved: MeshSolve, laws: Array, step: int) -> Array:
    """Return [laws, statistics] under other `laws`, with the control and prices of that `step`."""
    discrete, flow = solved.parts[-1].discrete, solved.parts[-1].flow
    k = np.full(len(laws), step)
    population = flow.induced._replace(
        mass=laws / laws.sum(1, keepdims=True), control=flow.induced.control[:, k]
    )
    mean_field = discrete.mean_field(population, flow.prices[k])._replace(
        times=discrete.steps.middles[k]
    )
    return mesh_statistics(discrete.functions, mean_field)
