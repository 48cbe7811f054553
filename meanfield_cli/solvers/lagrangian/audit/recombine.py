"""This module estimates the mean of the terminal condition G when particles are independent.

Each particle gets a stratified sample of its end points, and these samples together form a pool.
Picking one end point at random from each particle's sample gives a cloud with the right
distribution. So one expensive pool yields many cheap clouds.

A cloud is a joint state of the N particles, and G is a function of a whole cloud at the time T.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Dynamics, Increment

# A pool holds about this many coordinates of particles.
POOL_PARTICLES = 200_000
# A pool holds at least this many end points for each particle.
LEAST_POOL = 64
# Each pool is recombined this many times, after which making it is a small share of the cost.
USES = 48


def is_separable(dynamics: Dynamics, rng: Rng) -> bool:
    """Return whether the particles move independently, from a fixed start and by an exact step.

    The test exchanges the noise of every other particle between two clouds. That must exchange the
    end points of those particles and change nothing else.
    """
    problem = dynamics.problem
    x = problem.sample_initial(rng, 2)
    if dynamics.has_common_noise or not dynamics.exact or not x[0].equal(x[1]):
        return False
    draw = dynamics.draw(rng, x, problem.horizon)
    odd = torch.arange(problem.N, device=x.device) % 2

    def mixed(pair: Tensor) -> Tensor:
        return torch.where(odd[:, None] == 1, pair.flip(0), pair)

    first, second = (
        dynamics.move(problem.t0, x, problem.horizon, Increment(own, draw.common))
        for own in (draw.own, mixed(draw.own))
    )
    return torch.allclose(mixed(first), second)


def pool_size(dynamics: Dynamics) -> int:
    """Return the number of end points that a pool holds for each particle."""
    return max(POOL_PARTICLES // (dynamics.problem.N * dynamics.problem.d), LEAST_POOL)


def recombined_payoff(dynamics: Dynamics, rng: Rng) -> Tensor:
    """Return one unbiased estimate of E G from a new pool, using `USES` * `pool_size` clouds."""
    problem, size = dynamics.problem, pool_size(dynamics)
    x = problem.sample_initial(rng, 1).expand(size, -1, -1)
    # This is a Latin hypercube: each coordinate has one level in each of `size` equal strata.
    levels = (rng.uniform(*x.shape).argsort(0) + rng.uniform(*x.shape)) / size
    tiny = torch.finfo(levels.dtype).eps
    noise = math.sqrt(problem.horizon) * torch.special.ndtri(levels.clamp(tiny, 1 - tiny))
    common = x.new_zeros(size, 1, dynamics.factors)
    ends = dynamics.move(problem.t0, x, problem.horizon, Increment(noise, common))
    # This view [N, start, d, size] holds every cyclic shift of each particle's sample.
    shifts = torch.cat([ends, ends]).transpose(0, 1).contiguous().unfold(1, size, 1)
    particles = torch.arange(problem.N, device=x.device)
    means = [
        problem.terminal(shifts[particles, rng.integers(size, problem.N)].permute(2, 0, 1)).mean()
        for _ in range(USES)
    ]
    return torch.stack(means).mean()
