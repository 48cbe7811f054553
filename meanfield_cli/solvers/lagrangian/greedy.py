"""This module defines the policy that takes the semi-Lagrangian scheme's decision at each step.

A policy moves the training clouds, the joint states of the N particles, forward in time. H_y and
H_z are the derivatives of the PDE's nonlinearity H in the value y and in its gradient z.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.islands import resampled
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.policies import Policy, island_of
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian import advance


@dataclass(frozen=True, eq=False)
class Greedy(Policy):
    """This policy minimises the cost of each step plus the value at the step's end.

    `values(t)` returns the value function at time t. The last step uses the terminal condition
    instead. For a PDE, the velocity H_z takes the place of the control.
    """

    values: Callable[[float], Snapshot]

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        """Return the clouds x [batch, N, d] one step later.

        If the growth rate H_y differs much between clouds, the second half of the batch is
        resampled in proportion to the step's discount factors.
        """
        interval = grid.interval(k, self.values(grid.times[k + 1]) if k + 1 < grid.steps else None)
        x, discount = in_chunks(
            lambda part: advance(interval, part, rng), x, cost=interval.ahead.cost
        )
        # Resampling concentrates these clouds where errors of the fit are amplified most.
        half = len(x) // 2
        x[half:] = resampled(x[half:], discount[half:], island_of(grid), rng)
        return x
