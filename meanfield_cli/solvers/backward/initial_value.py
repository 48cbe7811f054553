"""This module averages the networks' value and gradient over the initial law.

It also measures the spread of the terminal condition G.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk, in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.errors import SolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.lattice import LatticeRng
from meanfield_cli.numerics.sampling import Estimate, sample_until
from meanfield_cli.settings import Explore
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.samplers import FreshSampler
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# The mean value is estimated from at most about this many particle coordinates.
MOST_PARTICLES = 40_000_000
# One lattice holds at most this many particle coordinates, unless even the smallest has more.
LATTICE_PARTICLES = 250_000
# A lattice has one of these prime numbers of clouds.
LATTICE_SIZES = (2, 7, 17, 37, 61, 127, 251, 509, 1021, 4093)
# This many independent lattices give the first estimate of the sampling error.
FIRST_LATTICES = 8
# The spread of G is estimated from about this many particles.
SPREAD_PARTICLES = 20_000


def initial_value(
    problem: Problem,
    first: Snapshot,
    rng: Rng,
    tolerance: float,
    floor: float = 0.0,
    effort: float = 1.0,
) -> Estimate:
    """Estimate E U_0(X_0), where U_0 is the value function `first` and X_0 has the initial law.

    The clouds come from randomly shifted lattices (quasi-Monte Carlo). Lattices are added until the
    standard error is at most `tolerance` * max(|value|, `floor`), or the sample reaches its limit.
    `effort` multiplies that limit.
    """
    size = problem.N * problem.d
    sizes = [n for n in LATTICE_SIZES if n not in (problem.N, problem.d)]
    batch = max((n for n in sizes if n * size <= LATTICE_PARTICLES), default=sizes[0])
    rng = LatticeRng(rng.child("average"), batch)

    def draw(count: int) -> Tensor:
        means = []
        for _ in range(count):
            x = problem.sample_initial(rng, batch)
            means.append(in_chunks(lambda part: [first.value(part)], x, cost=first.cost)[0].mean())
        return torch.stack(means)[:, None]

    rows = draw(FIRST_LATTICES)
    most = affordable_clouds(int(effort * MOST_PARTICLES), size, first.cost) // batch
    goal = tolerance * max(abs(float(rows.mean())), floor)
    return finite_value(Estimate.of(sample_until(draw, rows, most, goal)[:, 0]))


def finite_value(value: Estimate) -> Estimate:
    """Return the estimate unchanged, or raise `SolveError` if it is not finite."""
    if not math.isfinite(value.mean):
        raise SolveError("time step 0: the value is not finite. Raise N_T")
    return value


def initial_gradient(problem: Problem, first: Snapshot, rng: Rng) -> float:
    """Return the paper's Z_0: the gradient at t0, averaged over clouds, particles and axes."""
    count = max(clouds_per_chunk(problem.N, rng.device, first.cost), 2)
    return float(
        first.gradient(problem.sample_initial(rng.child("average"), count)).detach().mean()
    )


def terminal_spread(grid: TimeGrid, rng: Rng) -> float:
    """Return the standard deviation of G(X_T) under the forward process."""
    batch = max(affordable_clouds(SPREAD_PARTICLES, grid.problem.N), 16)
    x = FreshSampler(grid.dynamics, grid.times, Explore(), batch).clouds(
        grid.steps, rng.child("spread")
    )
    return float(grid.problem.terminal(x).std())
