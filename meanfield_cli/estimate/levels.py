"""The level correction: a constant for each step, from the residuals along simulated paths."""

import math
from dataclasses import dataclass

from torch import Tensor

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.residual import Errors, Sweep
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.start import terminal_spread
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import FastTraining

MAX_CORRECTION = 0.25
# A time error above this share of the value loosens the tolerance in proportion.
LOST_SHARE = 0.005


@dataclass(frozen=True)
class Levels:
    """`raw` is the networks' value, and `shift` what was measured to be missing from it.

    `amounts` holds that for every step, or None if the measurement is not to be trusted.
    """

    raw: Estimate
    shift: Estimate | None = None
    amounts: Tensor | None = None

    @property
    def value(self) -> Estimate:
        if self.shift is None or self.amounts is None:
            return self.raw
        return Estimate(self.raw.mean + self.shift.mean, math.hypot(self.raw.ci95, self.shift.ci95))

    def applied(self, timeline: Timeline) -> Timeline:
        return timeline if self.amounts is None else timeline.raised(self.amounts)


def levels_from(context: Context, raw: Estimate, errors: Errors | None) -> Levels:
    levels = Levels(raw)
    if errors is not None:
        credible = _is_credible(context, errors.first.mean, raw.mean)
        levels = Levels(raw, errors.first, errors.all if credible else None)
    require_finite(levels.value.mean)
    return levels


def own_sweep(context: Context, timeline: Timeline) -> Sweep | None:
    """Errors against the run's own scheme and grid, if it has a budget."""
    train, steps = context.settings.train, timeline.steps
    if not isinstance(train, FastTraining) or not train.level_budget:
        return None
    return Sweep(context, steps, context.rng.child("levels"), _particles(context, train))


def sharpen_levels(sweep: Sweep, size: float, true: Estimate) -> None:
    """`size` is that of v, and `true` the residual at step zero. Digits that the time step has
    lost are not worth sampling.
    """
    train, own = sweep.context.settings.train, sweep.errors.first
    assert isinstance(train, FastTraining)
    lost = abs(true.mean - own.mean) - math.hypot(true.ci95, own.ci95)
    goal = train.level_tolerance * max(size, lost / LOST_SHARE)
    sweep.sharpen(_particles(sweep.context, train), goal)


def _particles(context: Context, train: FastTraining) -> int:
    effort = 1 if context.scheme.explicit else context.effort
    return train.level_budget // context.settings.N_T // effort


def require_finite(value: float) -> None:
    if not math.isfinite(value):
        raise SolveError("time step 0: the value is not finite. Raise N_T")


def _is_credible(context: Context, shift: float, value: float) -> bool:
    """A correction is a linearisation: steered by networks that are far off, it is void."""
    exact = isinstance(context.problem, ControlProblem) and not context.scheme.explicit
    if exact or not context.traits.steerable:
        return math.isfinite(shift)
    return abs(shift) <= MAX_CORRECTION * max(abs(value), terminal_spread(context), 1e-300)
