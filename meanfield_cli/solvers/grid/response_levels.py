"""This module keeps a stationary state and its Jacobians on the meshes of an impulse response."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.channels import channels_of
from meanfield_cli.solvers.grid.coupled import Equations, Unknowns, point_of
from meanfield_cli.solvers.grid.fake_news import doubling_lags
from meanfield_cli.solvers.grid.grading import build_mesh, crowded_at_constraints
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.linear_response import LinearResponses
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.relaxation import disturbed_laws, relaxation_time
from meanfield_cli.solvers.grid.response_tables import moment_table
from meanfield_cli.solvers.grid.sensitivities import solved_near

# For 0, 1 and 2 moving axes, these are the cells along each axis of the first level, and how much
# finer each level is than the first. A continuous type has TYPE_CELLS cells.
CELLS, SCALES, TYPE_CELLS = (0, 80, 24), ((1,), (1, 2, 4, 8, 16), (1, 1.5, 2, 3, 4)), 4
# This is the relative tolerance of a stationary state.
TOLERANCE = 1e-5
# A column's size is at least this share of its level, times the relative response of the particles.
LEAST_SIZE = 0.1
# The penalty of an impulse is this many times that of a solve, which doubles the width of its
# layer.
# A derivative needs more cells in that layer than a value does.
PENALTY = 16


def power_of_4(value: float, rounded: Callable[[float], int]) -> float:
    """Round to a power of 4, so that similar shocks share their grids and their Jacobians."""
    return float(4.0 ** rounded(math.log(value, 4)))


class Level:
    """The stationary state on a mesh that is `scale` times as fine as the first level's."""

    def __init__(self, limit: MeanFieldLimit, near: MeshSolve, scale: float) -> None:
        outline = near.discrete.mesh
        outline = outline.with_axes([crowded_at_constraints(axis) for axis in outline.axes])
        counts = [
            CELLS[len(outline.moving)] if axis.moves else TYPE_CELLS * axis.is_continuous_type
            for axis in outline.axes
        ]
        mesh = build_mesh(outline, [round(scale * count) for count in counts])
        self.solved = solved_near(limit, mesh, 0, near, TOLERANCE)
        discrete = self.solved.discrete
        self.linear = Linearisation(Equations(discrete, point_of(discrete, self.solved.flow)))
        if self.linear.is_stiff:
            self.linear.response.average_free_boundaries(self.linear.equations.increments[-1])
        self.channels = channels_of(self.linear)
        self.kept: dict[int, LinearResponses] = {}

    @cached_property
    def rest(self) -> Unknowns:
        """The stationary state after two more steps, so that a tiny shock dwarfs its error."""
        linear = self.linear
        point = linear.equations.point.plus(1, linear.step(linear.equations.residual))
        return point.plus(1, linear.step(Equations(linear.discrete, point).residual))

    def jacobians(self, shortest: float, longest: float, count: int) -> LinearResponses | None:
        """Return Jacobians for those `doubling_lags` or wider ones, or None without channels."""
        if not self.channels:
            return None
        if kept := self.kept.get(count):
            lags = kept.news.lags
            if lags[count] <= shortest and lags[-1] >= longest:
                return kept
            shortest, longest = min(shortest, lags[count]), max(longest, lags[-1])
        self.kept[count] = LinearResponses(
            self.linear, self.channels, doubling_lags(shortest, longest, count)
        )
        return self.kept[count]


class Levels:
    """The levels of the stationary `limit`, of which `near` is a solve on a fine mesh.

    Indexing gives a level, and makes it when it is first needed. `relaxation` is the time that the
    law takes to forget a disturbance, and `horizon` is the longest one that a response has needed.
    A response converges in the mesh size at the `order` 2, or 1 with a constraining wall.
    """

    def __init__(self, limit: MeanFieldLimit, near: MeshSolve) -> None:
        self.limit, self.near = replace(limit, usual_cost=PENALTY * limit.usual_cost), near
        self.scales, self.made = SCALES[len(near.discrete.mesh.moving)], dict[int, Level]()
        first = self[0]
        ends = [axis.end(side) for axis in near.discrete.mesh.moving for side in (0, 1)]
        self.order = 1 if "constrain" in ends else 2
        self.relaxation = relaxation_time(first.solved, disturbed_laws(first.solved))
        self.horizon = power_of_4(self.relaxation, math.ceil)
        self.table = moment_table(limit.functions, first.linear.equations.market)[0]
        self.is_determinate, problem = False, limit.functions.problem
        self.count = problem.d + problem.control_size
        # No grid is refined for the sake of a standard deviation.
        self.is_judged = np.arange(len(self.table)) // self.count != 1

    def __getitem__(self, n: int) -> Level:
        if n not in self.made:
            self.made[n] = Level(self.limit, self.near, self.scales[n])
        return self.made[n]

    def sizes(self, response: Array) -> Array:
        """Return the size [columns] against which each column of a `response` is judged.

        That is its peak, but a column that hardly moves must not be judged by its rounding errors.
        """
        count, peaks, levels = self.count, abs(response).max(0), abs(self.table)
        levels[: 2 * count] = np.tile(levels[:count] + levels[count : 2 * count], 2)
        is_spread = np.tile(self.table[count : 2 * count] > 0, 2)
        moves = (peaks / levels)[: 2 * count][is_spread].max(initial=0)
        return np.maximum(peaks, LEAST_SIZE * moves * levels)
