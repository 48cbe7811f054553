"""Particles that follow a grid's control."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.checks.knots import divided
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.step import Dynamics, Transition
from meanfield_cli.dynamics.walls import confined_step
from meanfield_cli.engine.policies import Policy
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Price
from meanfield_cli.model.laws import within
from meanfield_cli.model.resizing import finite
from meanfield_cli.schemes.time_grid import TimeGrid

# Euler's steps over the whole horizon, at least: of a simulation, and of a start for a DeepSet.
SIMULATED_STEPS, FOLLOWED_STEPS = 400, 64


def _moved(
    model: GridSolution, dynamics: Dynamics, times: list[float], x: Tensor, rng: Rng
) -> Tensor:
    problem = dynamics.problem
    assert isinstance(problem, ControlProblem)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        moved = confined_step(problem, t, x, model.action(t, x).control, dt, rng)
        return Transition(_priced(model, t + dt, moved))

    return dynamics.end(times, x, step)


def _priced(model: GridSolution, t: float, x: Tensor) -> Tensor:
    priced = [isinstance(kind, Price) for kind in model.problem.named_coordinates.values()]
    return x.new_tensor(model.points(t)[0]).where(x.new_tensor(priced) > 0, x) if any(priced) else x


def simulated(model: GridSolution, paths: int, rng: Rng) -> Tensor:
    """[times, paths, N, d]. A stationary cloud is drawn from the nodes."""
    problem, times = finite(model.problem), model.times
    x = problem.sample_initial(rng, paths)
    if model.problem.starts_stationary:
        nodes = np.searchsorted(model.masses[0].cumsum()[:-1], rng.uniform(*x.shape[:2]).numpy())
        x = torch.from_numpy(model.points(times[0])[nodes])
    dynamics, pieces = Dynamics(problem, x, rng), [math.ceil(SIMULATED_STEPS / len(times))]
    with within(list(model.problem.named_coordinates.values())):
        return dynamics.paths(
            times,
            _priced(model, times[0], x),
            lambda k, t, dt, x: Transition(
                _moved(model, dynamics, divided([t, t + dt], pieces), x, rng)
            ),
        )


@dataclass(frozen=True)
class Followed(Policy):
    """The limit's feedback, on steps short enough for it."""

    model: GridSolution

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        times = divided(grid.times[k : k + 2], [math.ceil(FOLLOWED_STEPS / grid.steps)])
        return _moved(self.model, grid.dynamics, times, x, rng)
