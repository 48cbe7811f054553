"""Train, measure the error, refine whatever limits it, and train again."""

import warnings
from dataclasses import replace

from meanfield_cli.approx.sizes import MAX_DETAIL, cloud_count, grown
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.sizes import CLOUD_OVERHEAD
from meanfield_cli.core.values import typed
from meanfield_cli.engine.context import Context
from meanfield_cli.engine.passes import MAIN, forward_induction, main_pass
from meanfield_cli.engine.survey import resurveyed
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import Report
from meanfield_cli.events import Round
from meanfield_cli.methods.assess import Assessment, assess, assess_to_accuracy
from meanfield_cli.methods.history import History
from meanfield_cli.methods.pilots import scout
from meanfield_cli.methods.routes import Pass, Route, flow_pass, flow_sampler
from meanfield_cli.methods.stopping import Stopping
from meanfield_cli.methods.tails import tails_may_limit, truncated
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import MAX_TIME_STEPS, FastTraining

# The share of its cost by which a control may exceed its networks' promise. A pilot's law is still
# leaving the clouds that it was trained on, so only a wild promise counts against it.
MAIN_SLACK, PILOT_SLACK = 0.02, 0.8
# Each round doubles the work, so `max_work` ends them long before this.
MAX_ROUNDS = 10
# There are three causes of error, so one is refined if it takes more than this share of the goal.
SHARE = 0.3
# Noise this many times the goal needs more than one halving of the step.
FAR = 15
# Particles that a check may sample for each one trained on. Beyond that a finer round is cheaper.
SAMPLING_SHARE = 6
# The Hessian's quantile on a second try: well inside the data, and it still covers most paths.
TIGHT_TRUNCATION = 0.95
# After a round whose bound is below this share of the value, the law moves little more.
PINNED = 0.03
# Pilots that fit their labels this well show that their networks are fine enough.
PLAIN_LOSS = 1e-4
# Without `accuracy`, the fit is made finer while it costs this share of the value...
FIT_GOAL = 2e-3
# ...and each refinement leaves less than this share of that cost.
FIT_GAIN = 0.7

NO_ROOM = "a finer round would not fit in memory, so more max_work will not help on this machine"


def solve_in_rounds(context: Context, problem: Problem | None = None) -> Outcome:
    """The round with the least error is the answer. Without `accuracy` only the fit is refined.

    Given the user's own `problem`, its functions are tried along the first round's process too.
    """
    settings = context.settings
    route = Route(None, None) if context.scheme.explicit else scout(context)
    free_grid = settings.accuracy is not None and not typed(settings.N_T) and settings.adapts
    steps = max(settings.check.steps, 2 * route.steps) if free_grid else settings.N_T
    stopping = None
    if context.problem.has_stopping:
        stopping = Stopping(context, lambda grid: _trained(grid, route).timeline)
        steps, free_grid = stopping.first_steps(context), free_grid and not stopping.exact
    plain = bool(stopping) or (route.loss < PLAIN_LOSS and not context.traits.few_directions)
    detail = int(settings.net.has_splines and not plain)
    history, spent, truncation = History(), 0, settings.scheme.truncation
    for number in range(1, MAX_ROUNDS + 1):
        sized = grown(truncated(settings, truncation), context.problem.d, detail)
        now = replace(context, settings=sized, detail=detail)
        later = "" if number == 1 else f" of round {number}"
        now = replace(now.with_steps(steps), label=context.label + later)
        try:
            made = _trained(replace(now, focused=_may_focus(now, history)), route)
            trained = made.timeline
            if problem and not history.best and (better := resurveyed(context, problem, trained)):
                return solve_in_rounds(better)
            spent += made.tries * _training_work(now)
            if stopping:
                assessed = stopping.assess(now, trained, 1e6 * settings.max_work - spent)
            else:
                checking = replace(now, after_caution=made.caution > 0)
                assessed = _assessed(checking, trained, spent, free_grid)
        except SolveError:
            spent += _training_work(now)
            finer = replace(context.with_steps(2 * steps), detail=detail)
            if free_grid and _affordable(finer, spent) and _fits(finer):
                steps *= 2
                continue
            if not history.best:
                raise
            break
        timeline, report, work, quiet = assessed
        spent, report.refinements = spent + work * now.effort, number - 1
        if settings.adapts:
            context.listener(Round(number, steps, report.value, report.value_error))
        before = history.best.report if history.best else None
        history.add(Outcome(context.problem, now.settings, timeline, report))
        made = made._replace(timeline=timeline, misled=made.misled or history.diverged)
        route = made.after(now, route)
        if settings.accuracy is None:
            more = settings.adapts and _fit_still_gains(report, before)
            wanted = steps, min(detail + more, MAX_DETAIL)
        else:
            wanted = _refined(history.trusted, settings.accuracy, steps, detail, free_grid, quiet)
        larger = replace(context.with_steps(wanted[0]), detail=wanted[1])
        if wanted == (steps, detail) or not settings.adapts or history.stalled:
            break
        if not before and tails_may_limit(context, report) and _affordable(now, spent, made.tries):
            truncation = TIGHT_TRUNCATION
            continue
        if not _affordable(larger, spent, made.tries):
            break
        if not _fits(larger):
            warnings.warn(NO_ROOM, stacklevel=1)
            break
        assert history.best
        (steps, detail), truncation = wanted, history.best.settings.scheme.truncation
    if not history.best:
        raise SolveError(f"no grid of up to {steps} steps gave a finite value")
    return replace(history.best, stalled=history.stalled)


def _may_focus(context: Context, history: History) -> bool:
    """Once a round has pinned the law down, a fit that limits it is better spent close to it.
    Random laws are never pinned down, and a round that did not gain may have been too narrow.
    """
    settings, best = context.settings, history.best
    free = settings.accuracy and getattr(settings.train, "widen", None) == FastTraining.widen
    steady = context.problem.mean_field and not context.traits.few_directions
    if not (free and steady and best and history.gained):
        return False
    report, parts = best.report, best.report.error_parts
    assert parts is not None
    return parts.fit > parts.time_step and report.value_error < PINNED * report.size


def _trained(context: Context, route: Route) -> Pass:
    if context.scheme.explicit:
        steps, made = main_pass(context), None
    else:
        small, stage = context.for_training(), MAIN + context.label
        made = flow_pass(small, route, flow_sampler(small, route, stage), stage, MAIN_SLACK)
        steps = list(made.timeline.steps)
    if context.settings.scheme.induction:
        steps = forward_induction(context, steps)
    timeline = Timeline(context.problem, context.times, steps)
    return made._replace(timeline=timeline) if made else Pass(timeline)


def _assessed(context: Context, timeline: Timeline, spent: int, free_grid: bool) -> Assessment:
    settings = context.settings
    if settings.accuracy is None or not settings.adapts:
        return assess(context, timeline)
    work = max(1e6 * settings.max_work - spent, 0) / 4  # for the check's three grids' worth
    # A finer round has less noise, and beyond some point it is the cheaper way to lessen it.
    last = not (free_grid and _affordable(context.with_steps(2 * settings.N_T), spent))
    share = work if last else min(work, SAMPLING_SHARE * _training_work(context))
    path = max(settings.N_T, settings.check.steps) * context.effort
    particles, reserve = int(share / path), int(work / path)
    if typed(settings.check.particles):
        particles = reserve = settings.check.particles
    return assess_to_accuracy(context, timeline, particles, reserve, last)


def _training_work(context: Context) -> int:
    problem = context.for_training().problem
    if not context.settings.train.kind.regression:
        return 0
    clouds = cloud_count(context.settings, problem, context.detail)
    return context.settings.N_T * clouds * (problem.N + CLOUD_OVERHEAD) * context.effort


def _affordable(context: Context, spent: int, tries: int = 1) -> bool:
    """A round costs so many `tries` at its training, and about two more for the check."""
    settings = context.settings
    within = spent + (tries + 2) * _training_work(context) <= 1e6 * settings.max_work
    return within and 4 * settings.N_T <= MAX_TIME_STEPS


def _fits(context: Context) -> bool:
    return context.fits(grown(context.settings, context.problem.d, context.detail), context.detail)


def _fit_still_gains(report: Report, before: Report | None) -> bool:
    assert report.error_parts is not None
    fit, time = report.error_parts.fit, report.error_parts.time_step
    gained = before is None or before.error_parts is None or fit < FIT_GAIN * before.error_parts.fit
    return gained and fit > max(FIT_GOAL * abs(report.value), time)


def _refined(
    report: Report, accuracy: float, steps: int, detail: int, free_grid: bool, quiet: bool
) -> tuple[int, int]:
    """The next round's steps and detail; the same ones if the goal is met."""
    goal, parts = accuracy * report.size, report.error_parts
    assert parts is not None
    if report.value_error <= goal:
        return steps, detail
    finer_fit = detail < MAX_DETAIL and not parts.fit <= max(
        SHARE * goal, max(parts.time_step, parts.sampling) / 10
    )
    # Shorter steps also make labels and residuals less noisy, so they serve where nothing else can.
    noise = 0.0 if quiet else parts.sampling
    finer_grid = not finer_fit or not max(parts.time_step, noise) <= SHARE * goal
    if not free_grid:
        return steps, min(detail + 1, MAX_DETAIL)
    factor = 4 if noise > FAR * goal else 2
    return steps * (factor if finer_grid else 1), detail + finer_fit
