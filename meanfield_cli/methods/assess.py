"""Correct a pass's levels, then score it; and how much to sample for each."""

import time
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.forks import aside
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.audit import Audit, audited, coarse_steps
from meanfield_cli.estimate.levels import levels_from, own_sweep, require_finite, sharpen_levels
from meanfield_cli.estimate.report import Report
from meanfield_cli.estimate.residual import Errors
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.score import NOISE_MARGIN, score, simulated_cost
from meanfield_cli.estimate.start import initial_value
from meanfield_cli.events import Stage
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import MAX_TIME_STEPS, FastTraining

AVERAGE_TOLERANCE = 5e-5
# The noise that the check allows itself: this share of the other errors, or of the value.
NOISE_SHARE = 0.3
LEAST_NOISE = 4e-4
# The share of `accuracy` that goes to the noise. A 95% interval alone would miss too often.
ACCURACY_NOISE = 0.55
# Other errors up to this share of `accuracy` leave room for noise, which more paths may then fit.
WORTH_SAMPLING = 2 / 3
# The share of the tolerance that a coarse audit may add to the bound before a finer one is made.
COARSE_SHARE = 0.1


class Assessment(NamedTuple):
    """`timeline` has its levels corrected. It is `quiet` if more paths could tame the noise."""

    timeline: Timeline
    report: Report
    work: int
    quiet: bool = False


def assess(context: Context, trained: Timeline) -> Assessment:
    """The value is that of the run's own scheme and grid, and the audit says how far off it is."""
    context.listener(Stage("levels"))
    raw = _raw_value(context, trained, AVERAGE_TOLERANCE)
    explicit, small = context.scheme.explicit, LEAST_NOISE * abs(raw.mean)
    simulates = explicit and isinstance(context.problem, ControlProblem)
    with ExitStack() as stack:
        cost = simulates and stack.enter_context(aside(partial(_timed_cost, context, trained, raw)))
        # An explicit scheme's own time error mostly dwarfs that of a coarse audit.
        steps = coarse_steps(context, halvings=MAX_TIME_STEPS.bit_length() if explicit else 1)
        audit = stack.enter_context(audited(context, trained, steps))
        own = own_sweep(context, trained)
        if own and not explicit and not any(step.Z for step in trained.steps):
            audit.sweeps[context.settings.N_T] = own  # it followed the audit's own rule
        context.listener(Stage("check"))
        if own:
            sharpen_levels(own, abs(raw.mean), audit.residual)
        levels = levels_from(context, raw, own.errors if own else None)
        value = levels.value.mean
        while explicit and 2 * steps < context.settings.N_T and _too_coarse(audit, raw.mean, value):
            steps *= 2
            audit = stack.enter_context(audited(context, trained, steps, audit.sweeps.values()))
        _sharpen(context, audit, raw.mean, value)
        corrected = levels.applied(trained)
        report = score(context, corrected, levels, audit, audit.time_error(small))
        if cost:
            report.policy_cost, report.check_seconds = cost()
        return Assessment(corrected, report, audit.work)


def _timed_cost(context: Context, trained: Timeline, raw: Estimate) -> tuple[Estimate, float]:
    started = time.perf_counter()
    return simulated_cost(context, trained, raw), time.perf_counter() - started


def _too_coarse(audit: Audit, base: float, value: float) -> bool:
    """The audit's own errors would be most of the bound and not negligible, or decide it."""
    tolerated = audit.context.settings.tolerance * abs(value)
    distance = abs(base + audit.residual.mean - value)
    own = audit.time_error(LEAST_NOISE * abs(value)) + max(audit.doubt)
    decisive = distance - own < tolerated < distance + own + audit.residual.ci95
    return decisive or not own <= max(distance, COARSE_SHARE * tolerated)


def _sharpen(context: Context, audit: Audit, base: float, value: float) -> None:
    """Sample until the audit's noise is small beside the other errors."""
    settings, train, small = context.settings, context.settings.train, LEAST_NOISE * abs(value)
    others = abs(base + audit.residual.mean - value) + audit.time_error(small) + max(audit.doubt)
    tolerated = settings.tolerance * abs(value)
    wanted = max(NOISE_SHARE * others, small)
    if others < 2 * tolerated:
        wanted = min(wanted, NOISE_SHARE * tolerated)
    audit.sharpen(settings.check.particles, wanted)
    if isinstance(train, FastTraining) and others < tolerated < others + 2 * audit.residual.ci95:
        # The check's own noise should not make a run suspect.
        audit.sharpen(train.level_budget // settings.N_T, NOISE_SHARE * tolerated)


def assess_to_accuracy(
    context: Context, trained: Timeline, particles: int, reserve: int, last: bool
) -> Assessment:
    """The value is the audit's own. Up to `particles` are sampled on each grid, or up to `reserve`
    for noise that a finer round would not lessen.

    Unless this is the `last` round, they are sampled only if that can reach the goal.
    """
    accuracy = context.settings.tolerance
    context.listener(Stage("check"))
    raw = _raw_value(context, trained, accuracy / 15)
    with audited(context, trained, coarse_steps(context)) as audit:
        for _ in range(2):
            goal = accuracy * abs(raw.mean + audit.residual.mean)
            others = max(audit.time_error(goal / 4) - audit.residual.ci95 / 2, 0) + max(audit.doubt)
            noise = min(ACCURACY_NOISE * goal, (goal - others) / (NOISE_MARGIN + 0.2))
            noise = max(noise, NOISE_SHARE * others)
            if last or (others < WORTH_SAMPLING * goal and audit.can_reach(particles, noise)):
                audit.sharpen(particles, noise, reserve)
    levels = levels_from(context, raw, Errors(audit.residual, audit.residuals))
    report = score(context, trained, levels, audit, audit.time_error(goal / 4))
    quiet = audit.looks_quiet(particles, ACCURACY_NOISE * goal)
    return Assessment(levels.applied(trained), report, audit.work, quiet)


def _raw_value(context: Context, trained: Timeline, tolerance: float) -> Estimate:
    raw = initial_value(context, trained.steps[0], tolerance)
    require_finite(raw.mean)
    return raw
