"""This module estimates the true value from trained networks, and the error of that estimate.

It serves every backward scheme. The networks' residuals under the semi-Lagrangian scheme are summed
along paths on two time grids, and the sums are extrapolated to a time step of zero by Richardson's
method. Three errors remain: that of the extrapolation, the regret (the error of second order in the
networks' error: see `regret.py`), and the sampling noise.

A residual is the cost of one step plus the next network's value, less the present network's value.
A `Sweep` sums the residuals on one grid. The second order of the scheme means that its error falls
by a factor of 4 when the steps are doubled.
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

# The measured regret is multiplied by this, because the second fit that measures it sees only as
# far as its own paths, and has its own error.
REGRET_MARGIN = 2.0
# The time error that three grids indicate is multiplied by this.
ORDER_MARGIN = 1.3
# The time error is at least this share of the extrapolated correction. Even if the grids converge
# at exactly second order, the networks' own time error makes their control a little worse.
LEAST_TIME_ERROR = 0.12
# These standard errors on the two grids give their extrapolation a 95% half-width of about 1.
FINE_SHARE, COARSE_SHARE = 0.33, 0.6
# This is the weight of the difference between the two grids in Richardson's extrapolation.
RICHARDSON_WEIGHT = richardson_weight(SECOND_ORDER)
# A grid that may be halved repeatedly needs only this share of the steps that were asked for. That
# favours the run's own times, between which two networks would have to be evaluated.
STEPS_SHARE = 0.9


def coarse_steps(steps: int, least: float, halvings: int = 0) -> int:
    """Return the number of steps of an audit's coarser grid, for a run with that many `steps`.

    It is the smallest multiple of `steps` that reaches about `least`. That is then halved, up to
    `halvings` times, as long as it does not fall below `least`.
    """
    least *= STEPS_SHARE if halvings > 1 else 1
    steps *= math.ceil(least / steps)
    for _ in range(halvings):
        steps //= 2 if steps >= 2 * least else 1
    return steps


class Audit:
    """The check of a `timeline` by its residuals, on the steps of `grid` and on twice as many.

    `regret` returns the regret, and may wait for another process that is measuring it. `sweeps`
    caches the sums of residuals by number of steps, and may be shared between audits. A new sweep
    draws its first sample from a budget of `particles`.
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
        """The sums of residuals on the grid's own steps."""
        return self._sweep(self.grid.steps)

    @property
    def fine(self) -> Sweep:
        """The sums of residuals on twice the grid's steps."""
        return self._sweep(2 * self.grid.steps)

    def _sweep(self, count: int) -> Sweep:
        """Return the sums of residuals on `count` steps, which are sampled on first use."""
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
        """The total residual on half the grid's steps, which shows the rate of convergence."""
        return self._sweep(max(self.grid.steps // 2, 1)).errors.first

    @property
    def residual(self) -> Estimate:
        """The estimate of the true value less the networks' value at t0, apart from the regret.

        It is fine + (fine - coarse) / 3, from the total residuals on the two grids. Its interval
        allows for any noise that they share.
        """
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        apart = math.hypot((1 + RICHARDSON_WEIGHT) * fine.ci95, RICHARDSON_WEIGHT * coarse.ci95)
        shared = (
            2 * (1 + RICHARDSON_WEIGHT) * RICHARDSON_WEIGHT * self.fine.shared_noise(self.coarse)
        )
        return Estimate(
            fine.mean + richardson_correction(coarse.mean, fine.mean, SECOND_ORDER),
            math.sqrt(abs(apart * apart - shared)) if shared else apart,
        )

    @property
    def residuals(self) -> Tensor:
        """The extrapolated error of the networks at each of the run's times, as [N_T].

        The run's times must be among those of the coarser grid.
        """
        coarse, fine = (
            sweep.errors.all[:: len(sweep.steps) // len(self.values.steps)]
            for sweep in (self.coarse, self.fine)
        )
        return richardson_limit(coarse, fine, SECOND_ORDER)

    def time_error(self, negligible: float) -> float:
        """Return an estimate of the time error that the extrapolation leaves.

        It is the whole extrapolated correction, if that is at most `negligible` or is within the
        noise. Otherwise a third, coarser grid shows the actual rate of convergence. The error is
        then how much the limit at that rate differs from the limit at second order, with a margin.
        """
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        change = coarse.mean - fine.mean
        extrapolated = RICHARDSON_WEIGHT * abs(change)
        if extrapolated <= negligible or not abs(change) > 2 * math.hypot(coarse.ci95, fine.ci95):
            return extrapolated
        # If the changes go on shrinking by this ratio, their sum is a geometric series.
        ratio = max((self.coarsest.mean - coarse.mean) / change, 2)
        missed = ORDER_MARGIN * abs(change) * abs(richardson_weight(ratio) - RICHARDSON_WEIGHT)
        return max(missed, LEAST_TIME_ERROR * extrapolated)

    @property
    def doubt(self) -> tuple[float, float]:
        """How far below and how far above the estimate the regret may put the true value.

        Neither distance is negative.
        """
        return -REGRET_MARGIN * self.regret().below, REGRET_MARGIN * self.regret().above

    def can_reach(self, particles: int, ci95: float) -> bool:
        """Return whether that many `particles` may give `residual` the half-width `ci95`."""
        # A rough or linear problem is sampled with a control variate, whose noise cannot be
        # predicted from the first paths, so it is always worth trying.
        traits = self.grid.traits
        return traits.rough or traits.linear or self.fine.attainable(particles) <= FINE_SHARE * ci95

    def sharpen(self, particles: int, ci95: float, reserve: int = 0) -> None:
        """Sample until `residual` has the half-width `ci95`, or each grid has spent `particles`.

        A control variate may spend up to `reserve` particles, if that reaches the goal.
        """
        self.fine.sharpen(particles, FINE_SHARE * ci95, reserve)
        self.coarse.sharpen(particles, COARSE_SHARE * ci95, reserve)
