"""Averages over the initial law: the networks' value and gradient, and the spread of G."""

import torch
from torch import Tensor

from meanfield_cli.approx.snapshot import Snapshot, Trained
from meanfield_cli.core.chunks import clouds_per_chunk, in_chunks
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.dynamics.lattice import LatticeRng
from meanfield_cli.dynamics.samplers import FreshSampler
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.sampling import Estimate, sample_until
from meanfield_cli.settings import Explore

MOST_PARTICLES = 40_000_000
LATTICE_PARTICLES = 250_000
LATTICE_SIZES = (2, 7, 17, 37, 61, 127, 251, 509, 1021, 4093)
FIRST_LATTICES = 8
SPREAD_PARTICLES = 20_000


def initial_value(context: Context, first: Snapshot, tolerance: float) -> Estimate:
    """E U_0(X_0), to a relative standard error."""
    problem = context.problem
    size = problem.N * problem.d
    sizes = [n for n in LATTICE_SIZES if n not in (problem.N, problem.d)]
    batch = max((n for n in sizes if n * size <= LATTICE_PARTICLES), default=sizes[0])
    rng = LatticeRng(context.rng.child("average"), batch)

    def draw(count: int) -> Tensor:
        means = []
        for _ in range(count):
            x = problem.sample_initial(rng, batch)
            means.append(in_chunks(lambda part: [first.value(part)], x, cost=first.cost)[0].mean())
        return torch.stack(means)[:, None]

    rows, most = draw(FIRST_LATTICES), affordable_clouds(MOST_PARTICLES, size, first.cost) // batch
    return Estimate.of(sample_until(draw, rows, most, tolerance * abs(float(rows.mean())))[:, 0])


def initial_gradient(context: Context, first: Snapshot) -> float:
    """The mean entry of the gradient: the paper's Z_0."""
    problem, rng = context.problem, context.rng.child("average")
    x = problem.sample_initial(rng, max(clouds_per_chunk(problem.N, rng.device, first.cost), 2))
    # Under DBDP the Z network is the paper's; at second order U's own gradient is better.
    field = first.alone() if context.scheme.order > 1 and isinstance(first, Trained) else first
    return float(field.gradient(x).detach().mean())


def terminal_spread(context: Context) -> float:
    batch = max(affordable_clouds(SPREAD_PARTICLES, context.problem.N), 16)
    sampler = FreshSampler(context.dynamics, context.times, Explore(), batch)
    x = sampler.clouds(context.settings.N_T, context.rng.child("spread"))
    return float(context.problem.terminal(x).std())
