"""How many cells and time steps each mesh of a refinement has."""

import math
from typing import NamedTuple

import numpy as np

from meanfield_cli.solvers.grid.layout import piece_weights
from meanfield_cli.solvers.grid.survey import Survey

# By the number of moving axes: the fewest and the most cells of the first mesh along each, the
# same for its time steps, and its cells where there are no time steps.
CELLS = ((0, 0), (48, 192), (20, 32))
STEPS = ((32, 64), (16, 48), (8, 24))
STATIONARY_CELLS = (0, 400, 48)
# Steps for each unit of total variation that the law travels.
STEPS_PER_DISTANCE = (16, 6, 4)
# The share of the mass whose drift the first mesh should resolve without upwinding.
RESOLVED = 0.9
# Each knot in time adds so many steps to the first mesh, up to so many knots.
STEPS_PER_KNOT, COUNTED_KNOTS = 4, 4


class Rung(NamedTuple):
    """`cells` along each axis, or 0 where it has its own values. The mesh size is 1 / `scale`."""

    cells: tuple[int, ...]
    steps: int
    scale: float


class Ladder:
    """Space and time are refined together. Typed `nodes` and `steps` are the finest mesh's."""

    def __init__(self, survey: Survey, nodes: int | None, steps: int | None) -> None:
        self.nodes, self.typed_steps = nodes, steps
        stage, flow = survey.best.stage, survey.best.flow
        self.mesh = stage.mesh
        self.dimension = n = len(stage.mesh.moving)
        self.is_timed = not stage.functions.problem.starts_stationary
        self.cells = dict(zip(self.mesh.axes, survey.first.cells(), strict=True))
        for k, (axis, stencil) in enumerate(zip(self.mesh.moving, self.mesh.stencils, strict=True)):
            b, D = flow.rows["drift"][k], flow.rows["volatility"][k]
            peclet = (abs(b) * abs(stencil.upwind).max(0) / (D + 1e-100)).ravel()
            usual = np.quantile(
                peclet, RESOLVED, weights=flow.caused.mass.ravel(), method="inverted_cdf"
            )
            wanted = np.clip(usual * len(axis.nodes), *CELLS[n])
            self.cells[axis] = 4 * round(wanted / 4) if self.is_timed else STATIONARY_CELLS[n]
        distance = abs(np.diff(flow.caused.mass, axis=0)).sum() / 2
        wanted = np.clip(STEPS[n][0] / 2 + STEPS_PER_DISTANCE[n] * distance, *STEPS[n])
        knots = survey.limit.knots
        wanted += STEPS_PER_KNOT * min(len(knots) - 2, COUNTED_KNOTS)
        # Extrapolation needs each gap between knots to be refined by exactly the same factor.
        unit = 2 * int(piece_weights(knots).sum()) if len(knots) > 2 else 2
        self.steps = unit * max(round(wanted / unit), 1) * self.is_timed

    @property
    def is_free(self) -> bool:
        return (self.is_timed and not self.typed_steps) or bool(self.dimension and not self.nodes)

    def _scale(self, n: int) -> float:
        """1, 2, 4, ...; or in the plane 1, 1.5, 2, 3, 4, ..."""
        return 2 ** (n // 2) * (1 + n % 2 / 2) if self.dimension > 1 else 2**n

    def rungs(self, level: int) -> list[Rung]:
        """The three meshes of a round."""
        top, rungs = self._scale(level + 2), []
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
                self.typed_steps * scale / top
                if self.typed_steps and self.is_timed
                else self.steps * scale
            )
            rungs.append(Rung(tuple(cells), math.ceil(steps), scale))
        return rungs

    def is_rough(self, rung: Rung) -> bool:
        """Typed sizes may be too small to show any order."""
        few = bool(self.nodes) and 2 * max(rung.cells) < CELLS[self.dimension][0]
        return few or (self.is_timed and rung.steps < min(STEPS)[0])
