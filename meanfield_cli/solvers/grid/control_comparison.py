"""This module estimates the error of a grid's control, from its solves on three meshes."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.solvers.control_error import PARTICLES, TIMES, Comparison, control_error
from meanfield_cli.solvers.grid.solution import GridSolution

# The error that the order of convergence indicates is multiplied by this.
MARGIN = 1.5
# The controls are compared up to the time at which the discount factor is exp(-DISCOUNTED_LENGTH).
DISCOUNTED_LENGTH = 4


def mesh_control_error(solutions: Sequence[GridSolution], sizes: Sequence[float]) -> float:
    """Return the relative error of the last of three solutions, whose mesh widths are `sizes`.

    If the error is proportional to h^p, the last mesh has the difference between the last two,
    divided by (h_2 / h_3)^p - 1. The order p, from 1 to 2, is read from the three meshes.
    """
    coarse, middle, finest = (each.feedback(each.problem, PARTICLES) for each in solutions)
    path = sampled_law(solutions[-1])
    before, last = (
        control_error(finest, [Comparison(1.0, *pair)], path)
        for pair in ((coarse, middle), (middle, finest))
    )
    if not 0 < last < math.inf:
        return last
    h, orders = np.array(sizes)[:, None], np.linspace(1, 2, 11)
    first, second = np.diff(h**orders, axis=0)
    order = np.interp(before / last, first / second, orders)
    return float(MARGIN * last / ((sizes[1] / sizes[2]) ** order - 1))


def sampled_law(solution: GridSolution) -> Trajectory:
    """Return one cloud of the solved law at each of some times.

    The times and the particles lie between the nodes, so that they show the error of interpolation.
    """
    mesh, problem, random, path = solution.mesh, solution.problem, np.random.default_rng(0), []
    start, end = solution.instants[[0, -1]]
    length = min(end - start, DISCOUNTED_LENGTH / problem.discount if problem.discount else np.inf)
    count = 1 if problem.starts_stationary else TIMES
    shares = (np.arange(count) + random.uniform(0.3, 0.7, count)) / count
    for t in (start + length * shares).tolist():
        masses = solution.at(t, solution.masses).cumsum()
        nodes = np.searchsorted(masses[:-1], (np.arange(PARTICLES) + 0.5) / PARTICLES * masses[-1])
        points = solution.points(t)[nodes]
        for axis in mesh.moving:
            widths = mesh.spread(axis, axis.widths)
            points[:, axis.index] += (widths * mesh.alive)[nodes] * (random.random(PARTICLES) - 0.5)
        path.append((t, torch.from_numpy(points[None])))
    return path
