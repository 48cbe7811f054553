"""Particles that follow a grid's control."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.checks.knots import divided
from meanfield_cli.core.calculus import eigen
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.feedback import Coefficients, Feedback
from meanfield_cli.dynamics.step import Transition
from meanfield_cli.engine.policies import Policy
from meanfield_cli.grid.mesh import Array
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.model.base import scaled_noise
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Price, Regime
from meanfield_cli.model.resizing import with_size
from meanfield_cli.schemes.time_grid import TimeGrid

# Euler's steps over the whole horizon, at least, of a start for a DeepSet.
FOLLOWED_STEPS = 64


@dataclass(frozen=True)
class MeanField(Feedback):
    """Each particle moves alone among the solved law, so a cloud may have any size and shape."""

    model: GridSolution

    def at(self, t: float, x: Tensor) -> Coefficients:
        model, named = self.model, self.problem.named_coordinates
        moving = [axis.index for axis in model.mesh.moving]
        priced = [i for i, kind in enumerate(named.values()) if isinstance(kind, Price)]
        counts = {
            name: len(kind.values)
            for name, kind in named.items()
            if isinstance(kind, Regime) and kind.rates is None
        }
        names = ["running_cost", *["drift", "volatility"] * bool(moving)]
        names += ["switching_rates"] * bool(counts)
        rows = [model.at(t, model.controls).T, *(model.coefficients(name, t) for name in names)]
        read = model.read(self._up_to_the_walls(np.vstack(rows)).T, x)
        a, cost, *others = read.split([len(part) for part in rows], 2)
        x, drift, sigma = x.clone(), torch.zeros_like(x), x.new_zeros(*x.shape, x.shape[2])
        x[..., priced] = x.new_tensor(model.points(t)[0, priced])
        if moving:
            drift[..., moving], places = others[0], torch.tensor(moving)
            sigma[..., places[:, None], places] = _root(others[1])
        jumps = others[-1].split(list(counts.values()), 2) if counts else ()
        rates = dict(zip(counts, jumps, strict=True))
        return Coefficients(x, a, drift, sigma, None, cost[..., 0], rates)

    def _up_to_the_walls(self, rows: Array) -> Array:
        """An absorbing node has no control, so it takes its neighbour's coefficients."""
        mesh = self.model.mesh
        for n, axis in enumerate(mesh.moving):
            side, (down, up) = mesh.spread(axis, axis.at("absorb")), mesh.targets[2 * n : 2 * n + 2]
            rows = np.where(side == 0, rows, rows[:, np.where(side < 0, up, down)])
        return rows

    def lump_sum(self, name: str, t: float, x: Tensor) -> Tensor:
        return self.model.read(self.model.coefficients(name, t)[0], x)


def _root(halves: Tensor) -> Tensor:
    """A volatility [..., n, n], from the entries 11, or 11, 22 and 12, of sigma sigma' / 2."""
    entries = halves[..., [[0, 2], [2, 1]]] if halves.shape[-1] > 1 else halves[..., None]
    variances, axes = eigen(2 * entries)
    return axes * variances.relu().sqrt()[..., None, :] @ axes.mT


def starting_clouds(model: GridSolution, paths: int, N: int, rng: Rng) -> Tensor:
    """From the initial law; a stationary one is drawn from the nodes."""
    if not model.problem.starts_stationary:
        return with_size(model.problem, N).sample_initial(rng, paths)
    nodes = np.searchsorted(model.masses[0].cumsum()[:-1], rng.uniform(paths, N).numpy())
    return torch.from_numpy(model.points(model.times[0])[nodes])


@dataclass(frozen=True, eq=False)
class Followed(Policy):
    """The limit's feedback in a finite cloud, on steps short enough for it."""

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
