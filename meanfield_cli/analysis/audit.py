"""An estimate of the true value, and of how far off that may be. It serves every backward scheme.

The networks' residuals are summed by the semi-Lagrangian rule on two grids, and extrapolated to
step zero. That leaves three errors: what the extrapolation misses, the `regret`, and the noise.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.analysis.estimate import Estimate, standard_error
from meanfield_cli.analysis.regret import Regret, regret
from meanfield_cli.analysis.residual import Sweep
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.kinds.schemes import STABLE
from meanfield_cli.networks.timeline import Timeline
from meanfield_cli.settings import FastTraining

# The challenger sees only as far as its own paths, and its fit has its own error.
REGRET_MARGIN = 2.0
ORDER_MARGIN = 1.3
# Even at a clean second order, the networks' own time error makes their control a little worse.
LEAST_MISSED = 0.12
# The standard error of each grid, for a half-width of one in their extrapolation.
FINE_SHARE, COARSE_SHARE = 0.33, 0.6


def by_stable_rule(context: Context) -> Context:
    settings = context.settings
    scheme = replace(settings.scheme, name=STABLE)
    return replace(context, settings=replace(settings, scheme=scheme, train=FastTraining()))


class Audit:
    """`own`, a sweep on the run's grid by the same rule, is used again if that grid is needed."""

    def __init__(
        self, context: Context, timeline: Timeline, thrifty: bool, own: Sweep | None = None
    ) -> None:
        settings = context.settings
        steps = settings.N_T * math.ceil(settings.check.steps / settings.N_T)
        halve = thrifty and steps >= 2 * settings.check.steps
        counts = (steps // 2, steps) if halve else (steps, 2 * steps)
        context = by_stable_rule(context)
        self.context, self.values = context, timeline.alone()
        self.own, self.steps = own, settings.N_T
        self.coarse, self.fine = (self._sweep(count) for count in counts)
        # The weight of the difference of the two grids in Richardson's extrapolation.
        self.lever = 1 / ((counts[1] / counts[0]) ** 2 - 1)
        try:
            self.regret = regret(context.with_steps(counts[0]), timeline)
        except (FloatingPointError, SolveError):
            self.regret = Regret(Estimate(math.nan, math.nan), -math.inf, math.inf)

    def _sweep(self, count: int) -> Sweep:
        if self.own is not None and count == self.steps:
            return self.own
        grid = self.context.with_steps(count)
        snapshots = [self.values.along_paths(t) for t in grid.times[:-1]]
        return Sweep(grid, snapshots, grid.rng.child("check", count), grid.settings.check.particles)

    @cached_property
    def coarsest(self) -> Estimate:
        return self._sweep(max(len(self.coarse.steps) // 2, 1)).errors.first

    @property
    def work(self) -> int:
        return self.coarse.work + self.fine.work + self.regret.work

    @property
    def residual(self) -> Estimate:
        """The true value less the networks', but for the regret."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        return Estimate(
            fine.mean + self.lever * (fine.mean - coarse.mean),
            math.hypot((1 + self.lever) * fine.ci95, self.lever * coarse.ci95),
        )

    @property
    def residuals(self) -> Tensor:
        """The same for each of the run's steps, if its grid is part of both."""
        coarse, fine = (
            sweep.errors.all[:: len(sweep.steps) // self.steps]
            for sweep in (self.coarse, self.fine)
        )
        return torch.lerp(fine, coarse, -self.lever)

    def time_error(self, negligible: float) -> float:
        """What the extrapolation may miss. Unless that is `negligible`, a third grid is asked."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        change = coarse.mean - fine.mean
        extrapolated = self.lever * abs(change)
        if extrapolated <= negligible or not abs(change) > 2 * math.hypot(coarse.ci95, fine.ci95):
            return extrapolated
        # If changes go on shrinking by the ratio that the three grids show, they add up to this.
        ratio = max((self.coarsest.mean - coarse.mean) / change, 2)
        missed = ORDER_MARGIN * abs(change) * abs(1 / (ratio - 1) - self.lever)
        return max(missed, LEAST_MISSED * extrapolated)

    @property
    def doubt(self) -> tuple[float, float]:
        """How far below and above the estimate the regret may put the true value."""
        return -REGRET_MARGIN * self.regret.below, REGRET_MARGIN * self.regret.above

    def can_reach(self, particles: int, ci95: float) -> bool:
        # These are sampled another way, whose noise the first paths do not tell.
        if self.context.traits.rough or self.context.traits.linear:
            return True
        drawn, error = self.fine.work / len(self.fine.steps), standard_error(self.fine.sums[:, 0])
        return error**2 * drawn <= (FINE_SHARE * ci95) ** 2 * max(particles, drawn)

    def sharpen(self, particles: int, ci95: float) -> None:
        """Sample until the residual has that half-width, with at most `particles` on each grid."""
        self.fine.sharpen(particles, FINE_SHARE * ci95)
        self.coarse.sharpen(particles, COARSE_SHARE * ci95)
