"""This module estimates the mean of the terminal condition G under the forward process.

The forward step must be exact, so that one step reaches T. The mean then depends on no network and
no time grid, and the control variates of several grids share one sample. Work is counted in
antithetic pairs of clouds.

A cloud is a joint state of the N particles, and the two of a pair have opposite noise. The forward
process is the PDE's own diffusion, without any control.
"""

from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.lagrangian.audit.recombine import (
    is_separable,
    pool_size,
    recombined_payoff,
)

# One cloud of a pool, with its recombinations, costs as much as this many pairs.
PAIRS_PER_POOLED = 2
# Sampling starts with this many pools, from which the noise is estimated.
FIRST_POOLS = 12


class MeanPayoff:
    """This is a Monte Carlo estimate of E G that can be refined. Call `sharpen` before reading it.

    Each sample is the mean of an antithetic pair. With `may_pool`, and if the particles are
    independent, it is instead the mean of a recombined pool (see `recombine.py`).
    """

    def __init__(self, dynamics: Dynamics, rng: Rng, may_pool: bool) -> None:
        self.dynamics, self.rng, self.may_pool = dynamics, rng, may_pool
        self._rows: Tensor | None = None

    @property
    def estimate(self) -> Estimate:
        assert self._rows is not None
        return Estimate.of(self._rows[:, 0])

    @property
    def pairs(self) -> int:
        """Return the work so far, in antithetic pairs."""
        return 0 if self._rows is None else len(self._rows) * self._pairs_per_row

    def sharpen(self, pairs: int, goal: float, size: int) -> None:
        """Sample until the standard error is `goal`, or the total work reaches `pairs`.

        At most `size` pairs are simulated at a time.
        """
        draw = self._pools if self._pooled else in_batches(self._antithetic, size)
        # The first sample of pairs takes 0.5% of the budget, and at least 32 to estimate the noise.
        first = FIRST_POOLS if self._pooled else max(pairs // 200, 32)
        start = first if self._rows is None else self._rows
        self._rows = sample_until(draw, start, pairs // self._pairs_per_row, goal)

    @cached_property
    def _pooled(self) -> bool:
        return self.may_pool and is_separable(self.dynamics, self.rng.child("separable"))

    @property
    def _pairs_per_row(self) -> int:
        return PAIRS_PER_POOLED * pool_size(self.dynamics) if self._pooled else 1

    def _pools(self, count: int) -> Tensor:
        """Return [count, 1]: an estimate of E G from each of `count` new pools."""
        dynamics = self.dynamics
        return torch.stack([recombined_payoff(dynamics, self.rng) for _ in range(count)])[:, None]

    def _antithetic(self, pairs: int) -> Tensor:
        """Return [pairs, 1]: the mean of G over each of `pairs` new antithetic pairs."""
        problem, dynamics = self.dynamics.problem, self.dynamics
        x = problem.sample_initial(self.rng, pairs)
        _, points = dynamics.antithetic(problem.t0, x, problem.horizon, self.rng, order=1)
        return torch.stack([problem.terminal(point) for _, point in points]).mean(0)[:, None]
