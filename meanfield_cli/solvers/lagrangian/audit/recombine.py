"""Means of G over a great many clouds, where particles move independently of each other.

Each particle gets a stratified sample of its end points. Any way of picking one from each sample
is a fair cloud, so one costly sample makes many cheap clouds.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Dynamics, Increment

POOL_PARTICLES = 200_000
LEAST_POOL = 64
# After so many recombinations, making the pool is a small share of the cost.
USES = 48


def is_separable(dynamics: Dynamics, rng: Rng) -> bool:
    """The start is fixed, and exchanging one particle's noise between clouds moves no other."""
    problem = dynamics.problem
    x = problem.sample_initial(rng, 2)
    if dynamics.has_common_noise or not dynamics.exact or not x[0].equal(x[1]):
        return False
    draw, odd = (
        dynamics.draw(rng, x, problem.horizon),
        torch.arange(problem.N, device=x.device) % 2,
    )

    def mixed(pair: Tensor) -> Tensor:
        return torch.where(odd[:, None] == 1, pair.flip(0), pair)

    first, second = (
        dynamics.move(problem.t0, x, problem.horizon, Increment(own, draw.common))
        for own in (draw.own, mixed(draw.own))
    )
    return torch.allclose(mixed(first), second)


def pool_size(dynamics: Dynamics) -> int:
    return max(POOL_PARTICLES // (dynamics.problem.N * dynamics.problem.d), LEAST_POOL)


def recombined_payoff(dynamics: Dynamics, rng: Rng) -> Tensor:
    """One unbiased estimate of E G, from `USES` times `pool_size` clouds."""
    problem, size = dynamics.problem, pool_size(dynamics)
    x = problem.sample_initial(rng, 1).expand(size, -1, -1)
    levels = (rng.uniform(*x.shape).argsort(0) + rng.uniform(*x.shape)) / size
    tiny = torch.finfo(levels.dtype).eps
    noise = math.sqrt(problem.horizon) * torch.special.ndtri(levels.clamp(tiny, 1 - tiny))
    common = x.new_zeros(size, 1, dynamics.factors)
    ends = dynamics.move(problem.t0, x, problem.horizon, Increment(noise, common))
    # [N, start, d, size]: every cyclic shift of each particle's sample, as a view.
    shifts = torch.cat([ends, ends]).transpose(0, 1).contiguous().unfold(1, size, 1)
    particles = torch.arange(problem.N, device=x.device)
    means = [
        problem.terminal(shifts[particles, rng.integers(size, problem.N)].permute(2, 0, 1)).mean()
        for _ in range(USES)
    ]
    return torch.stack(means).mean()
