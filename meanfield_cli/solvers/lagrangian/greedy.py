"""The policy that takes the semi-Lagrangian scheme's own decision at each step."""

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
    """The decision that is best for the `values` at the step's end: the semi-Lagrangian step."""

    values: Callable[[float], Snapshot]

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        interval = grid.interval(k, self.values(grid.times[k + 1]) if k + 1 < grid.steps else None)
        x, discount = in_chunks(
            lambda part: advance(interval, part, rng), x, cost=interval.ahead.cost
        )
        # Half of the clouds gather where errors grow most.
        half = len(x) // 2
        x[half:] = resampled(x[half:], discount[half:], island_of(grid), rng)
        return x
