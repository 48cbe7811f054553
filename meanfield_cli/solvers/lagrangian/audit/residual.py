"""This module sums the residuals of the networks' one-step equations along new paths.

A residual is the scheme's label at a cloud less the network's value there. The paths are steered:
they follow the networks' control, or H_z for a PDE. To first order, the error of U_k is the
expected discounted sum of the residuals from step k onward. Adding that sum to the network as a
constant leaves an error that is quadratic in the error of the fit. For a control problem and the
semi-Lagrangian scheme, U_0 plus that sum is exactly the cost of the networks' control.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.forks import in_background
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import CLOUD_OVERHEAD, affordable_clouds
from meanfield_cli.core.transfers import on_accelerator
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

# These size a sweep's first sample, for an explicit scheme (True) and for the semi-Lagrangian one
# (False). They are the `share`, `least` and `cheap` of `first_batch`, the last in particles. The
# semi-Lagrangian scheme costs more for each particle, and is less noisy.
FIRST_BATCH = {True: (1 / 8, 16, 25_000), False: (0.0, 5, 10_000)}
# A draw of at least this many particle-steps is shared with a second process. It takes seconds,
# beside which the cost of a fork is negligible.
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
    """Return [paths, N_T]: the discounted sum of the residuals of `steps` from each time onward.

    If `island` exceeds 1, each row is the mean of that many paths, which are resampled among
    themselves by their discount factors after each step.
    """

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        end, *terms = scheme.residual(grid.interval_in(steps, k), steps[k], x, rng)
        residual, discount = (torch.as_tensor(term, device=x.device) for term in terms)
        means = (part.view(paths, -1).mean(1) for part in (residual, discount))
        return Transition(resampled(end, discount, island, rng), *means)

    x = grid.problem.sample_initial(rng, paths * island)
    return torch.stack(costs_to_go(grid.dynamics.rollout(grid.times, x, step), lambda x: 0.0), 1)


class Errors(NamedTuple):
    """This holds the estimated correction to U_0, `first`, and to every U_k, `all` [N_T]."""

    first: Estimate
    all: Tensor


class Sweep:
    """This estimates the errors of the networks `steps` from a scheme's residuals on one grid.

    The constructor draws a first sample, as part of a budget of `particles`, and `sharpen` adds to
    it. `sums` [rows, N_T] holds the sample, and `rms` is the root mean square of the first sample's
    total residuals. `payoff` estimates the mean of the terminal condition G for the control
    variate, and may be shared with the sweep of another grid.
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
        self.cost = max(step.cost for step in steps)
        self.slowness = max((U.slowness for step in steps for _, U in step.networks), default=1)
        self.island = 1 if explicit else island_of(grid)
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
        """Return `rows` new rows of `summed_residuals`, computed in this process."""
        draw = partial(summed_residuals, self.grid, self.scheme, self.steps, self.island, rng)
        return in_batches(draw, self._batch)(rows)

    def draw(self, rows: int) -> Tensor:
        """Return `rows` new rows of `summed_residuals`.

        A second core takes half of a long draw, except with an explicit scheme, when it has other
        work. On an accelerator two halves would take twice as long as the whole.
        """
        is_short = rows * self.island * self._path_work < SHARED_WORK
        if self.explicit or is_short or on_accelerator(self.rng):
            return self._drawn(self.rng, rows)
        self._shared_draws += 1
        other = self.rng.child("other half", self._shared_draws)
        # The fork returns an array, since a tensor would cross the pipe as a handle to its memory.
        with in_background(lambda: self._drawn(other, rows // 2).cpu().numpy()) as theirs:
            ours = self._drawn(self.rng, rows - rows // 2)
            return torch.cat([ours, ours.new_tensor(theirs())])

    @property
    def errors(self) -> Errors:
        if self.variate:
            return Errors(*self.variate.errors)
        return Errors(Estimate.of(self.sums[:, 0]), self.sums.mean(0))

    @property
    def work(self) -> int:
        """Return the work so far, in particle-steps."""
        paths = len(self.sums) * self.island + (self.variate.work_in_paths if self.variate else 0)
        return paths * self._path_work

    def shared_noise(self, other: "Sweep") -> float:
        """Return the covariance of two sweeps' errors of U_0, in units of squared 95% half-widths.

        It is zero unless both use control variates with the same estimate of E G.
        """
        if not (self.variate and other.variate and self.payoff is other.payoff):
            return 0.0
        return self.variate.slope * other.variate.slope * self.payoff.estimate.ci95**2

    def _rows(self, particles: int) -> int:
        """Return the number of rows that a budget of `particles` affords."""
        cost = self.cost if self.explicit else 1
        return (
            affordable_clouds(particles // self.slowness, self.grid.problem.N, cost) // self.island
        )

    def attainable(self, particles: int) -> float:
        """Return the standard error that a budget of `particles` would leave, without a variate."""
        drawn = len(self.sums)
        return standard_error(self.sums[:, 0]) * (drawn / max(self._rows(particles), drawn)) ** 0.5

    def sharpen(self, particles: int, goal: float, reserve: int = 0) -> Errors:
        """Sample until the standard error is `goal` or `particles` are spent, and return the
        errors.

        G is tried once as a control variate if plain sampling cannot reach the goal, or if G is
        rough or seldom pays. The variate may spend up to `reserve` particles where that reaches the
        goal, since no finer grid would make G less noisy.
        """
        traits = self.grid.traits
        most, attainable = max(self._rows(particles), len(self.sums)), self.attainable(particles)
        # If all paths miss a rare payoff, their standard error is misleadingly small.
        fewest = int(min(traits.fewest_paths(4 * goal), most))
        may_miss_payoff = not self.variate and len(self.sums) < fewest
        if not (may_miss_payoff or self.explicit or self.errors.first.ci95 / 2 > goal):
            return self.errors
        wants_variate = may_miss_payoff or attainable > goal or (traits.rough and not self.explicit)
        if wants_variate and self._untried_variate:
            self._untried_variate = False
            order = self.scheme.kind.order
            tried = ControlVariate(self.grid, order, self.steps, self.rng, self.payoff, most)
            self.variate = (
                tried if tried.beats(math.inf if may_miss_payoff else attainable, most) else None
            )
        if self.variate:
            more = max(most, self._rows(reserve))
            self.variate.sharpen(more if self.variate.path_error(more) <= goal else most, goal)
        else:
            if may_miss_payoff:
                self.sums = torch.cat([self.sums, self.draw(fewest - len(self.sums))])
            self.sums = sample_until(self.draw, self.sums, most, goal)
        return self.errors
