"""An estimate of the true value, and of how far off that may be. It serves every backward scheme.

The networks' residuals are summed by the semi-Lagrangian rule on two grids, and extrapolated to
step zero. That leaves three errors: what the extrapolation misses, the `regret`, and the noise.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.forks import aside
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.regret import Regret, regret
from meanfield_cli.estimate.residual import Sweep
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.routes import CHARGES
from meanfield_cli.settings import FastTraining

# The check's challenger may meet the valleys that a cautious pass met. It then takes the lowest
# charge, since it would report what a higher one changes in the control as the networks' error.
CHALLENGER_CHARGE = CHARGES[1]

# The challenger sees only as far as its own paths, and its fit has its own error.
REGRET_MARGIN = 2.0
ORDER_MARGIN = 1.3
# Even at a clean second order, the networks' own time error makes their control a little worse.
LEAST_MISSED = 0.12
# The standard error of each grid, for a half-width of one in their extrapolation.
FINE_SHARE, COARSE_SHARE = 0.33, 0.6
# A noise this many times its goal may still leave the whole bound within `accuracy`.
NEAR_MISS = 1.3
# The weight of the difference of the two grids in Richardson's extrapolation.
LEVER = 1 / 3
# Between the run's times two networks are read, so a grid of those times may be a little coarser.
ABOUT = 0.9


def by_stable_rule(context: Context) -> Context:
    settings = context.settings
    scheme = replace(settings.scheme, name=STABLE)
    return replace(context, settings=replace(settings, scheme=scheme, train=FastTraining()))


def coarse_steps(context: Context, halvings: int = 0) -> int:
    """The coarser grid: the run's own, refined to about `check.steps` or halved towards it."""
    settings = context.settings
    least = settings.check.steps * (ABOUT if halvings > 1 else 1)
    steps = settings.N_T * math.ceil(least / settings.N_T)
    for _ in range(halvings):
        steps //= 2 if steps >= 2 * least else 1
    return steps


def _regret(context: Context, timeline: Timeline) -> Regret:
    """After a cautious pass the challenger may meet the same false valleys. It then promises to
    save more than the value varies over the training clouds, and is trained with caution too.
    """
    found = _challenged(context, timeline)
    if context.after_caution and -found.below > max(float(s.U.scale) for s in timeline.steps):
        again = _challenged(replace(context, charge=CHALLENGER_CHARGE), timeline)
        return again._replace(work=found.work + again.work)
    return found


def _challenged(context: Context, timeline: Timeline) -> Regret:
    try:
        return regret(context, timeline)
    except (FloatingPointError, SolveError):
        return Regret(Estimate(math.nan, math.nan), -math.inf, math.inf)


@contextmanager
def audited(
    context: Context, timeline: Timeline, steps: int, known: Iterable[Sweep] = ()
) -> Iterator["Audit"]:
    """On `steps` steps and twice as many. The regret is measured meanwhile, on another core.

    Sweeps that are `known`, by the same rule, are used again if their grids are needed.
    """
    context = by_stable_rule(context)
    with aside(partial(_regret, context.with_steps(steps), timeline)) as pending:
        yield Audit(context, timeline, steps, pending, known)


class Audit:
    def __init__(
        self,
        context: Context,
        timeline: Timeline,
        steps: int,
        regret: Callable[[], Regret],
        known: Iterable[Sweep],
    ) -> None:
        self.context, self.values, self._regret = context, timeline.alone(), regret
        self.steps, self.coarse_steps = context.settings.N_T, steps
        self.sweeps = {len(sweep.steps): sweep for sweep in known}

    @property
    def regret(self) -> Regret:
        return self._regret()

    @property
    def coarse(self) -> Sweep:
        return self._sweep(self.coarse_steps)

    @property
    def fine(self) -> Sweep:
        return self._sweep(2 * self.coarse_steps)

    def _sweep(self, count: int) -> Sweep:
        if count not in self.sweeps:
            grid = self.context.with_steps(count)
            snapshots = [self.values.along_paths(t) for t in grid.times[:-1]]
            rng, particles = grid.rng.child("check", count), grid.settings.check.particles
            payoff = next((sweep.payoff for sweep in self.sweeps.values()), None)
            self.sweeps[count] = Sweep(grid, snapshots, rng, particles, payoff)
        return self.sweeps[count]

    @property
    def coarsest(self) -> Estimate:
        return self._sweep(max(self.coarse_steps // 2, 1)).errors.first

    @property
    def work(self) -> int:
        return self.coarse.work + self.fine.work + self.regret.work

    @property
    def residual(self) -> Estimate:
        """The true value less the networks', but for the regret."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        apart = math.hypot((1 + LEVER) * fine.ci95, LEVER * coarse.ci95)
        shared = 2 * (1 + LEVER) * LEVER * self.fine.shared_noise(self.coarse)
        return Estimate(
            fine.mean + LEVER * (fine.mean - coarse.mean),
            math.sqrt(abs(apart * apart - shared)) if shared else apart,
        )

    @property
    def residuals(self) -> Tensor:
        """The same for each of the run's steps, if its grid is part of both."""
        coarse, fine = (
            sweep.errors.all[:: len(sweep.steps) // self.steps]
            for sweep in (self.coarse, self.fine)
        )
        return torch.lerp(fine, coarse, -LEVER)

    def time_error(self, negligible: float) -> float:
        """What the extrapolation may miss. Unless that is `negligible`, a third grid is asked."""
        coarse, fine = self.coarse.errors.first, self.fine.errors.first
        change = coarse.mean - fine.mean
        extrapolated = LEVER * abs(change)
        if extrapolated <= negligible or not abs(change) > 2 * math.hypot(coarse.ci95, fine.ci95):
            return extrapolated
        # If changes go on shrinking by the ratio that the three grids show, they add up to this.
        ratio = max((self.coarsest.mean - coarse.mean) / change, 2)
        missed = ORDER_MARGIN * abs(change) * abs(1 / (ratio - 1) - LEVER)
        return max(missed, LEAST_MISSED * extrapolated)

    @property
    def doubt(self) -> tuple[float, float]:
        """How far below and above the estimate the regret may put the true value."""
        return -REGRET_MARGIN * self.regret.below, REGRET_MARGIN * self.regret.above

    def looks_quiet(self, particles: int, ci95: float) -> bool:
        """Whether so many particles would give that half-width, going by the paths so far."""
        return self.fine.attainable(particles) <= FINE_SHARE * ci95

    def can_reach(self, particles: int, ci95: float) -> bool:
        # These are sampled another way, whose noise the first paths do not tell.
        if self.context.traits.rough or self.context.traits.linear:
            return True
        if not self.looks_quiet(particles, ci95):
            return False
        # The first few paths mostly understate a noise with heavy tails.
        self.fine.look_closer(particles, FINE_SHARE * ci95)
        return self.looks_quiet(particles, NEAR_MISS * ci95)

    def sharpen(self, particles: int, ci95: float, reserve: int = 0) -> None:
        """Sample until the residual has that half-width, with at most `particles` on each grid."""
        self.fine.sharpen(particles, FINE_SHARE * ci95, reserve)
        self.coarse.sharpen(particles, COARSE_SHARE * ci95, reserve)
