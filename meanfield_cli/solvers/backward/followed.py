"""This module turns a grid's solution for N = inf into a policy for clouds of N particles.

Policy iteration for a DeepSet can then start from the grid's control.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import scaled_noise
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.backward.policies import Policy
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.grid.solution import GridSolution

# The grid's control is simulated with at least this many Euler steps over the whole horizon.
FOLLOWED_STEPS = 64


@dataclass(frozen=True, eq=False)
class Followed(Policy):
    """The policy that applies the feedback control of a grid's solution to a finite cloud.

    Each step of the time grid is divided into Euler steps that are short enough for that control.
    """

    model: GridSolution

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        problem = grid.problem
        assert isinstance(problem, ControlProblem)

        def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
            a = self.model.action(t, x).control
            noise = scaled_noise(problem.volatility(t, x, a), dt**0.5 * rng.normal(*x.shape))
            return Transition(x + (dt * problem.drift(t, x, a) + noise))

        times = divided(grid.times[k : k + 2], [math.ceil(FOLLOWED_STEPS / grid.steps)])
        return grid.dynamics.end(times, x, step)
