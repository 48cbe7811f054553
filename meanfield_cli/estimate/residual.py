"""Residuals of the one-step equations along fresh steered paths.

To first order, the error of U_k is the expected sum of the later residuals along the steered
process. Added to the levels, that sum leaves an error that is quadratic in the error of the fit.
For a control problem and the semi-Lagrangian rule, U_0 plus that sum is exactly the cost of the
control that the networks give.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.approx.snapshot import Snapshot, Trained
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.forks import aside
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import CLOUD_OVERHEAD, affordable_clouds
from meanfield_cli.dynamics.islands import resampled
from meanfield_cli.dynamics.steering import linearise, steered_step
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.control_variate import ControlVariate
from meanfield_cli.estimate.payoff import MeanPayoff
from meanfield_cli.estimate.sampling import (
    Estimate,
    first_batch,
    in_batches,
    sample_until,
    standard_error,
)
from meanfield_cli.schemes.semi_lagrangian import chunk_cost

# See `first_batch`. The semi-Lagrangian rule is dearer for each particle, and less noisy.
FIRST_BATCH = {True: (1 / 8, 16, 25_000), False: (0.0, 5, 10_000)}
# Enough paths to know their noise to about a quarter.
TELLING_ROWS = 20
# Particle-steps that take seconds, beside which a fork costs nothing.
SHARED_WORK = 1_000_000


@torch.enable_grad()
def accumulated_residuals(
    context: Context, steps: Sequence[Snapshot], rng: Rng, paths: int
) -> Tensor:
    """[paths, N_T]: the weighted sum of the residuals from each time onward.

    Where paths are resampled, each row is the mean of an island.
    """
    problem, scheme, island = context.problem, context.scheme, context.island
    rule, x = context.rule, problem.sample_initial(rng, paths * island)
    residuals, growth = [], []
    for k, now in enumerate(steps):
        interval = context.interval(k, steps[k + 1] if k + 1 < len(steps) else None)
        if scheme.explicit:
            assert isinstance(now, Trained)
            interval = replace(interval, collective=False)  # no gradient labels here
            guide = now if problem.fully_nonlinear else now.alone()
            linear = linearise(problem, guide, interval.t, x, interval.steerable)
            residuals.append(rule.target(interval, now, x, rng).detach() - linear.value)
            growth.append((interval.dt * linear.rate).exp())
            x = steered_step(context.dynamics, linear, interval.t, x, interval.dt, rng)
        else:
            # The first network may have seen little more than a point, and knows no curvature.
            crossing = context.cross(interval, x, rng, now if k else None)
            residuals.append((crossing.label - now.value(x)).detach().view(paths, -1).mean(1))
            growth.append(crossing.growth.view(paths, -1).mean(1))
            x = resampled(crossing.next, crossing.growth, island, rng)
    for k in reversed(range(len(steps) - 1)):
        residuals[k] = residuals[k] + growth[k] * residuals[k + 1]
    return torch.stack(residuals, 1)


class Errors(NamedTuple):
    """Estimated errors of U_0 and of every U_k."""

    first: Estimate
    all: Tensor


class Sweep:
    """The errors of `steps` against the context's scheme and grid, sampled as far as asked.

    `rms` is the size of one path's summed residual. `payoff` may be that of another grid.
    """

    def __init__(
        self,
        context: Context,
        steps: Sequence[Snapshot],
        rng: Rng,
        particles: int,
        payoff: MeanPayoff | None = None,
    ) -> None:
        self.context, self.steps, self.rng = context, steps, rng
        self.payoff = payoff or MeanPayoff(context, rng)
        self.telescope: ControlVariate | None = None
        self._may_telescope = ControlVariate.applies(context)
        N, explicit = context.problem.N, context.scheme.explicit
        self.cost = max(step.cost for step in steps)
        chunk = self.cost if explicit else chunk_cost(context.interval(0, steps[0])) // 2
        self._batch = max(clouds_per_chunk(N, rng.device, chunk) // context.island, 1)
        self._row_work = context.island * len(steps) * (N + CLOUD_OVERHEAD)
        self._shared_draws = 0
        share, least, cheap = FIRST_BATCH[explicit]
        first = first_batch(self._rows(particles), share, least, self._rows(cheap))
        self.sums = self._drawn(rng, first)
        self.rms = float(self.sums[:, 0].square().mean().sqrt())

    def _drawn(self, rng: Rng, rows: int) -> Tensor:
        draw = partial(accumulated_residuals, self.context, self.steps, rng)
        return in_batches(draw, self._batch)(rows)

    def draw(self, rows: int) -> Tensor:
        """A second core takes half of a long draw. Without `accuracy` it has other work."""
        long = rows * self._row_work * self.context.effort >= SHARED_WORK
        if not (long and self.context.settings.accuracy):
            return self._drawn(self.rng, rows)
        self._shared_draws += 1
        other = self.rng.child("other half", self._shared_draws)
        # An array, since a tensor would cross the pipe as a handle to the fork's memory.
        with aside(lambda: self._drawn(other, rows // 2).cpu().numpy()) as theirs:
            ours = self._drawn(self.rng, rows - rows // 2)
            return torch.cat([ours, ours.new_tensor(theirs())])

    @property
    def errors(self) -> Errors:
        if self.telescope:
            return Errors(*self.telescope.errors)
        return Errors(Estimate.of(self.sums[:, 0]), self.sums.mean(0))

    @property
    def work(self) -> int:
        """Particle-steps so far."""
        paths = len(self.sums) * self.context.island
        paths += self.telescope.price if self.telescope else 0
        return paths * len(self.steps) * (self.context.problem.N + CLOUD_OVERHEAD)

    def shared_noise(self, other: "Sweep") -> float:
        """The covariance of the two first errors, in squared half-widths."""
        if not (self.telescope and other.telescope and self.payoff is other.payoff):
            return 0.0
        return self.telescope.slope * other.telescope.slope * self.payoff.estimate.ci95**2

    def _rows(self, particles: int) -> int:
        context = self.context
        cost = self.cost if context.scheme.explicit else 1
        return affordable_clouds(particles, context.problem.N, cost) // context.island

    def attainable(self, particles: int) -> float:
        """The standard error that so many particles would leave."""
        drawn = len(self.sums)
        return standard_error(self.sums[:, 0]) * (drawn / max(self._rows(particles), drawn)) ** 0.5

    def look_closer(self, particles: int, goal: float) -> None:
        """Sample towards `goal` only until the size of the noise is known."""
        most = min(TELLING_ROWS, self._rows(particles))
        self.sums = sample_until(self.draw, self.sums, most, goal)

    def sharpen(self, particles: int, goal: float, reserve: int = 0) -> Errors:
        """Sample until the standard error is `goal`, or `particles` have crossed the horizon.

        Telescoped sums take up to `reserve` if that may do: no finer grid makes G less noisy.
        """
        context = self.context
        if not self.errors.first.ci95 / 2 > goal and not context.scheme.explicit:
            return self.errors
        most, attainable = max(self._rows(particles), len(self.sums)), self.attainable(particles)
        unsuited = attainable > goal or (context.traits.rough and not context.scheme.explicit)
        if unsuited and self._may_telescope:
            tried = ControlVariate(context, self.steps, self.rng, self.payoff, most)
            self.telescope = tried if tried.beats(attainable, most) else None
            self._may_telescope = False
        if self.telescope:
            more = max(most, self._rows(reserve))
            self.telescope.sharpen(more if self.telescope.path_error(more) <= goal else most, goal)
        else:
            self.sums = sample_until(self.draw, self.sums, most, goal)
        return self.errors
