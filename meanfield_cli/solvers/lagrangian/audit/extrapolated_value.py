"""An estimate of the true value, and of how far off that may be. It serves every backward scheme.

The networks' residuals are summed by the semi-Lagrangian rule on two grids, and extrapolated to
step zero. That leaves three errors: what the extrapolation misses, the `regret`, and the noise.
"""

import math
from collections.abc import Callable

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.numerics.richardson import (
    SECOND_ORDER,
    richardson_correction,
    richardson_limit,
    richardson_weight,
)
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.audit.regret import Regret
from meanfield_cli.solvers.lagrangian.audit.residual import Sweep

# The challenger sees only as far as its own paths, and its fit has its own error.
REGRET_MARGIN = 2.0
ORDER_MARGIN = 1.3
# Even at a clean second order, the networks' own time error makes their control a little worse.
LEAST_MISSED = 0.12
# The standard error of each grid, for a half-width of one in their extrapolation.
FINE_SHARE, COARSE_SHARE = 0.33, 0.6
# The weight of the difference of the two grids in Richardson's extrapolation.
LEVER = richardson_weight(SECOND_ORDER)
# Between the run's times two networks are read, so a grid of those times may be a little coarser.
ABOUT = 0.9


def coarse_steps(steps: int, least: float, halvings: int = 0) -> int:
    """The coarser grid: the run's own, refined to about `least` steps or halved towards it."""
    least *= ABOUT if halvings > 1 else 1
    steps *= math.ceil(least / steps)
    for _ in range(halvings):
        steps //= 2 if steps >= 2 * least else 1
    return steps


class Audit:
    """Of a `timeline`, on the steps of `grid` and on twice as many. `regret` waits for that.

    `sweeps` holds the residuals on each number of steps, and may be shared between audits.
    """

    def __init__(
        self,
        grid: TimeGrid,
        timeline: Timeline,
        regret: Callable[[], Regret],
        sweeps: dict[int, Sweep],
        rng: Rng,
        particles: int,
    ) -> None:
        self.grid, self.values, self.regret = grid, timeline.alone(), regret
        self.sweeps, self.rng, self.particles = sweeps, rng, particles

    @property
    def coarse(self) -> Sweep:
        return self._sweep(self.grid.steps)

    @property
    def fine(self) -> Sweep:
        return self._sweep(2 * self.grid.steps)

    def _sweep(self, count: int) -> Sweep:
        if count not in self.sweeps:
            grid, rng = self.grid.with_steps(count), self.rng.child("check", count)
            snapshots = [self.values.along_paths(t) for t in grid.times[:-1]]
            payoff = next((sweep.payoff for sweep in self.sweeps.values()), None)
            self.sweeps[count] = Sweep(
                grid, scheme_named(SEMI_LAGRANGIAN), snapshots, rng, self.particles, payoff
            )
        return self.sweeps[count]

    @property
    def coarsest(self) -> Estimate:
        return self._sweep(max(self.grid.steps // 2, 1)).errors.first

    @property
    def residual(self) -> Estimate:
        """The true value less the networks', but for the regret."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        apart = math.hypot((1 + LEVER) * fine.ci95, LEVER * coarse.ci95)
        shared = 2 * (1 + LEVER) * LEVER * self.fine.shared_noise(self.coarse)
        return Estimate(
            fine.mean + richardson_correction(coarse.mean, fine.mean, SECOND_ORDER),
            math.sqrt(abs(apart * apart - shared)) if shared else apart,
        )

    @property
    def residuals(self) -> Tensor:
        """The same for each of the run's steps, if its grid is part of both."""
        coarse, fine = (
            sweep.errors.all[:: len(sweep.steps) // len(self.values.steps)]
            for sweep in (self.coarse, self.fine)
        )
        return richardson_limit(coarse, fine, SECOND_ORDER)

    def time_error(self, negligible: float) -> float:
        """What the extrapolation may miss. Unless that is `negligible`, a third grid is asked."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        change = coarse.mean - fine.mean
        extrapolated = LEVER * abs(change)
        if extrapolated <= negligible or not abs(change) > 2 * math.hypot(coarse.ci95, fine.ci95):
            return extrapolated
        # If changes go on shrinking by the ratio that the three grids show, they add up to this.
        ratio = max((self.coarsest.mean - coarse.mean) / change, 2)
        missed = ORDER_MARGIN * abs(change) * abs(richardson_weight(ratio) - LEVER)
        return max(missed, LEAST_MISSED * extrapolated)

    @property
    def doubt(self) -> tuple[float, float]:
        """How far below and above the estimate the regret may put the true value."""
        return -REGRET_MARGIN * self.regret().below, REGRET_MARGIN * self.regret().above

    def can_reach(self, particles: int, ci95: float) -> bool:
        """Whether so many particles would give that half-width, going by the paths so far."""
        # These are sampled with a control variate, whose noise the first paths do not tell.
        traits = self.grid.traits
        return traits.rough or traits.linear or self.fine.attainable(particles) <= FINE_SHARE * ci95

    def sharpen(self, particles: int, ci95: float, reserve: int = 0) -> None:
        """Sample until the residual has that half-width, with at most `particles` on each grid."""
        self.fine.sharpen(particles, FINE_SHARE * ci95, reserve)
        self.coarse.sharpen(particles, COARSE_SHARE * ci95, reserve)
