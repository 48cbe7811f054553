"""This module chooses the number of cells and time steps for each mesh of a refinement."""

import math
from typing import NamedTuple

import numpy as np

from meanfield_cli.solvers.grid.characteristics import is_deterministic
from meanfield_cli.solvers.grid.grading import GROWTH, charted_knots, piece_weights
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.survey import Survey

# Each of these has an entry for 0, 1 and 2 moving axes. CELLS and STEPS are the fewest and the most
# cells along an axis, and time steps, of the first mesh. STATIONARY_CELLS are its cells for a
# stationary problem.
CELLS = ((0, 0), (48, 192), (20, 32))
STEPS = ((32, 64), (16, 48), (8, 24))
STATIONARY_CELLS = (0, 400, 48)
# The first mesh gets this many time steps for each unit of total variation that the law travels.
STEPS_PER_DISTANCE = (16, 6, 4)
# The first mesh should be fine enough that this share of the mass needs no upwinding.
RESOLVED = 0.9
# Each time at which a coefficient changes abruptly adds this many steps to the first mesh, up to
# this many such times.
STEPS_PER_KNOT, COUNTED_KNOTS = 4, 4
# Without noise, the first mesh may have up to this many times fewer cells and more steps.
LARGEST_TRADE = 2.0


class MeshSize(NamedTuple):
    """The size of one mesh: its `cells` along each axis, and its time `steps`.

    An axis of discrete values has 0 cells. The mesh is `scale` times as fine as the first one.
    """

    cells: tuple[int, ...]
    steps: int
    scale: float


class RefinementSchedule:
    """The sequence of ever finer meshes, in which space and time are refined together.

    The first mesh is sized from the survey's coarse solution: its cells from the cell Peclet number
    |b| h / (2 D), and its time steps from how far the law moves. If the user has set `nodes` or
    `steps`, they are those of the finest mesh of every round.
    """

    def __init__(self, survey: Survey, nodes: int | None, steps: int | None) -> None:
        self.nodes, self.user_steps = nodes, steps
        discrete, flow = survey.best.discrete, survey.best.flow
        self.mesh = discrete.mesh
        self.dimension = n = len(discrete.mesh.moving)
        self.has_time_steps = not discrete.functions.problem.starts_stationary
        self.cells = dict(zip(self.mesh.axes, survey.first.cells(), strict=True))
        for k, (axis, stencil) in enumerate(zip(self.mesh.moving, self.mesh.stencils, strict=True)):
            b, D = flow.rows["drift"][k], flow.rows["volatility"][k]
            peclet = (abs(b) * abs(stencil.upwind).max(0) / (D + 1e-100)).ravel()
            usual = np.quantile(
                peclet, RESOLVED, weights=flow.induced.mass.ravel(), method="inverted_cdf"
            )
            wanted = np.clip(usual * len(axis.nodes), *CELLS[n])
            self.cells[axis] = 4 * round(wanted / 4) if self.has_time_steps else STATIONARY_CELLS[n]
        distance = abs(np.diff(flow.induced.mass, axis=0)).sum() / 2
        wanted = np.clip(STEPS[n][0] / 2 + STEPS_PER_DISTANCE[n] * distance, *STEPS[n])
        knots = survey.limit.knots
        wanted += STEPS_PER_KNOT * min(len(knots) - 2, COUNTED_KNOTS)
        if (
            survey.limit.concentrates
            and n == 1
            and is_deterministic(discrete, flow)
            and not survey.limit.has_transition
        ):
            wanted *= self._trade_cells_for_steps(survey.best, wanted)
        # Extrapolation needs each gap between knots to be refined by exactly the same factor.
        if survey.limit.has_transition:
            knots = charted_knots(knots, survey.limit.time_scale)[0].tolist()
            wanted *= knots[-1] / GROWTH
        unit = 2 * int(piece_weights(knots).sum()) if len(knots) > 2 else 2
        self.steps = unit * max(round(wanted / unit), 1) * self.has_time_steps

    def _trade_cells_for_steps(self, solved: MeshSolve, steps: float) -> float:
        """Take cells from the first mesh, and return the factor by which its `steps` grow.

        Without noise, upwinding adds the diffusion |b| h / 2 and an implicit step adds b^2 dt / 2.
        For a given work, their sum is least if the Courant number |b| dt / h is 1.
        """
        (axis,), discrete, flow = self.mesh.moving, solved.discrete, solved.flow
        speed = abs(flow.rows["drift"][0]) * flow.induced.mass
        in_time = (
            (speed * abs(flow.rows["drift"][0])).sum(1)
            @ discrete.steps.lengths**2
            * discrete.steps.count
            / steps
        )
        in_space = (
            speed
            @ self.mesh.spread(axis, axis.widths)
            @ discrete.steps.lengths
            * len(axis.nodes)
            / self.cells[axis]
        )
        factor = float(np.clip(math.sqrt(in_time / (in_space + 1e-300)), 1, LARGEST_TRADE))
        self.cells[axis] = 4 * round(self.cells[axis] / factor / 4)
        return factor

    @property
    def can_refine(self) -> bool:
        """Whether the user has left the nodes or the time steps for the solver to refine."""
        return (self.has_time_steps and not self.user_steps) or bool(
            self.dimension and not self.nodes
        )

    def _scale(self, n: int) -> float:
        """Return how much finer mesh n is than the first.

        The factors are 1, 2, 4, ..., or with two moving axes 1, 1.5, 2, 3, 4, ...
        """
        return 2 ** (n // 2) * (1 + n % 2 / 2) if self.dimension > 1 else 2**n

    def mesh_sizes(self, level: int) -> list[MeshSize]:
        """Return the sizes of the three meshes of round number `level`, the coarsest first."""
        top, mesh_sizes = self._scale(level + 2), []
        for scale in map(self._scale, range(level, level + 3)):
            cells = [
                round(
                    (self.nodes - (not axis.period)) * scale / top
                    if self.nodes and axis.moves
                    else count * scale
                )
                for axis, count in self.cells.items()
            ]
            steps = (
                self.user_steps * scale / top
                if self.user_steps and self.has_time_steps
                else self.steps * scale
            )
            mesh_sizes.append(MeshSize(tuple(cells), math.ceil(steps), scale))
        return mesh_sizes

    def is_too_coarse(self, mesh_size: MeshSize) -> bool:
        """Return whether sizes set by the user make this mesh too coarse to show an order."""
        few = bool(self.nodes) and 2 * max(mesh_size.cells) < CELLS[self.dimension][0]
        return few or (self.has_time_steps and mesh_size.steps < min(STEPS)[0])
