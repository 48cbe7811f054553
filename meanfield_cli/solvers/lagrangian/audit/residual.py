"""Residuals of the one-step equations along fresh steered paths.

To first order, the error of U_k is the expected sum of the later residuals along the steered
process. Added to the levels, that sum leaves an error that is quadratic in the error of the fit.
For a control problem and the semi-Lagrangian rule, U_0 plus that sum is exactly the cost of the
control that the networks give.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.forks import aside
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import CLOUD_OVERHEAD, affordable_clouds
from meanfield_cli.numerics.sampling import (
    Estimate,
    first_batch,
    in_batches,
    sample_until,
    standard_error,
)
from meanfield_cli.numerics.simulation.step import Transition, costs_to_go
from meanfield_cli.solvers.backward.islands import resampled
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.policies import island_of
from meanfield_cli.solvers.backward.scheme import BackwardScheme
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.audit.control_variate import ControlVariate
from meanfield_cli.solvers.lagrangian.audit.payoff import MeanPayoff
from meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian import chunk_cost

# See `first_batch`. The semi-Lagrangian rule is dearer for each particle, and less noisy.
FIRST_BATCH = {True: (1 / 8, 16, 25_000), False: (0.0, 5, 10_000)}
# Particle-steps that take seconds, beside which a fork costs nothing.
SHARED_WORK = 1_000_000


@torch.enable_grad()
def summed_residuals(
    grid: TimeGrid,
    scheme: BackwardScheme,
    steps: Sequence[Snapshot],
    island: int,
    rng: Rng,
    paths: int,
) -> Tensor:
    """[paths, N_T]: the discounted sum of the residuals from each time onward.

    Where paths are resampled, each row is the mean of an `island` of them.
    """

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        end, *terms = scheme.residual(grid.interval_in(steps, k), steps[k], x, rng)
        residual, discount = (torch.as_tensor(term, device=x.device) for term in terms)
        means = (part.view(paths, -1).mean(1) for part in (residual, discount))
        return Transition(resampled(end, discount, island, rng), *means)

    x = grid.problem.sample_initial(rng, paths * island)
    return torch.stack(costs_to_go(grid.dynamics.rollout(grid.times, x, step), lambda x: 0.0), 1)


class Errors(NamedTuple):
    """Estimated errors of U_0 and of every U_k."""

    first: Estimate
    all: Tensor


class Sweep:
    """The errors of `steps` against a scheme on a grid, sampled as far as asked.

    `rms` is the size of one path's summed residual. `payoff` may be that of another grid.
    """

    def __init__(
        self,
        grid: TimeGrid,
        scheme: BackwardScheme,
        steps: Sequence[Snapshot],
        rng: Rng,
        particles: int,
        payoff: MeanPayoff | None = None,
    ) -> None:
        self.grid, self.scheme, self.steps, self.rng = grid, scheme, steps, rng
        self.explicit = explicit = scheme.kind.explicit
        self.payoff = payoff or MeanPayoff(grid.dynamics, rng, may_pool=not explicit)
        self.variate: ControlVariate | None = None
        semilinear = scheme.follows_the_equation and not grid.problem.fully_nonlinear
        self._untried_variate = semilinear and grid.dynamics.exact
        self.cost, self.island = (
            max(step.cost for step in steps),
            1 if explicit else island_of(grid),
        )
        chunk = self.cost if explicit else chunk_cost(grid.interval(0, steps[0])) // 2
        self._batch = max(clouds_per_chunk(grid.problem.N, rng.device, chunk) // self.island, 1)
        self._path_work = len(steps) * (grid.problem.N + CLOUD_OVERHEAD) * scheme.effort(grid)
        self._shared_draws = 0
        share, least, cheap = FIRST_BATCH[explicit]
        cheap //= 2 if grid.loose else 1
        first = first_batch(self._rows(particles), share, least, self._rows(cheap))
        self.sums = self._drawn(rng, first)
        self.rms = float(self.sums[:, 0].square().mean().sqrt())

    def _drawn(self, rng: Rng, rows: int) -> Tensor:
        draw = partial(summed_residuals, self.grid, self.scheme, self.steps, self.island, rng)
        return in_batches(draw, self._batch)(rows)

    def draw(self, rows: int) -> Tensor:
        """A second core takes half of a long draw. Beside an explicit scheme it is busy."""
        if self.explicit or rows * self.island * self._path_work < SHARED_WORK:
            return self._drawn(self.rng, rows)
        self._shared_draws += 1
        other = self.rng.child("other half", self._shared_draws)
        # An array, since a tensor would cross the pipe as a handle to the fork's memory.
        with aside(lambda: self._drawn(other, rows // 2).cpu().numpy()) as theirs:
            ours = self._drawn(self.rng, rows - rows // 2)
            return torch.cat([ours, ours.new_tensor(theirs())])

    @property
    def errors(self) -> Errors:
        if self.variate:
            return Errors(*self.variate.errors)
        return Errors(Estimate.of(self.sums[:, 0]), self.sums.mean(0))

    @property
    def work(self) -> int:
        """Particle-steps so far."""
        paths = len(self.sums) * self.island + (self.variate.price if self.variate else 0)
        return paths * self._path_work

    def shared_noise(self, other: "Sweep") -> float:
        """The covariance of the two first errors, in squared half-widths."""
        if not (self.variate and other.variate and self.payoff is other.payoff):
            return 0.0
        return self.variate.slope * other.variate.slope * self.payoff.estimate.ci95**2

    def _rows(self, particles: int) -> int:
        cost = self.cost if self.explicit else 1
        return affordable_clouds(particles, self.grid.problem.N, cost) // self.island

    def attainable(self, particles: int) -> float:
        """The standard error that so many particles would leave."""
        drawn = len(self.sums)
        return standard_error(self.sums[:, 0]) * (drawn / max(self._rows(particles), drawn)) ** 0.5

    def sharpen(self, particles: int, goal: float, reserve: int = 0) -> Errors:
        """Sample until the standard error is `goal`, or `particles` have crossed the horizon.

        With a control variate it takes up to `reserve`: no finer grid makes G less noisy.
        """
        traits = self.grid.traits
        most, attainable = max(self._rows(particles), len(self.sums)), self.attainable(particles)
        # Paths that all miss a rare payoff look quiet.
        fewest = int(min(traits.fewest_paths(4 * goal), most))
        blind = not self.variate and len(self.sums) < fewest
        if not (blind or self.explicit or self.errors.first.ci95 / 2 > goal):
            return self.errors
        unsuited = blind or attainable > goal or (traits.rough and not self.explicit)
        if unsuited and self._untried_variate:
            order, self._untried_variate = self.scheme.kind.order, False
            tried = ControlVariate(self.grid, order, self.steps, self.rng, self.payoff, most)
            self.variate = tried if tried.beats(math.inf if blind else attainable, most) else None
        if self.variate:
            more = max(most, self._rows(reserve))
            self.variate.sharpen(more if self.variate.path_error(more) <= goal else most, goal)
        else:
            if blind:
                self.sums = torch.cat([self.sums, self.draw(fewest - len(self.sums))])
            self.sums = sample_until(self.draw, self.sums, most, goal)
        return self.errors
