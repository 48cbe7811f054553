"""One pass from the latest control to the next, made again with caution if it is misled."""

import math
import statistics
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from meanfield_cli.approx.sizes import cloud_count
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.engine.backward import walk_backward
from meanfield_cli.engine.clouds import FlowSampler, Guide
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.residual import Sweep
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.start import initial_value
from meanfield_cli.events import Stage
from meanfield_cli.model.control import ControlProblem

# A false valley shows in some step's loss, so a pass that stays below this is not tried out.
TRUSTED_LOSS = 3e-3
# A rise in the cost counts from this share of it. Below that the rounds do better by refining.
SETBACK = 0.01
# A setback is gross, and shows on few particles.
TRIAL_PARTICLES = 2000
# The charge for an unfamiliar law at each level of caution, in the fit's own errors. It starts
# at none, because it also slows the law on its way to a better place.
CHARGES = (0.0, 4.0, 12.0)
# They start coarse, and never cost more than a main pass.
FIRST_STEPS = 8
# Two routes' costs are compared to this relative error, on this many particles.
ROUTE_TOLERANCE = 1e-3
ROUTE_PARTICLES = 5000


class Route(NamedTuple):
    """The latest guide and the one before it; the latest's steps, median loss and caution."""

    guide: Guide
    before: Guide
    steps: int = FIRST_STEPS
    loss: float = math.inf
    caution: int = 0


class Pass(NamedTuple):
    """The best of so many `tries`. It is `misled` if its control is worse than the route's."""

    timeline: Timeline
    caution: int = 0
    tries: int = 1
    misled: bool = False

    def after(self, context: Context, route: Route) -> Route:
        """The route to go on with."""
        if self.misled:
            return route._replace(caution=self.caution)
        guide = self.timeline.alone().at if context.traits.steerable else None
        loss = statistics.median(step.loss for step in self.timeline.steps)
        return Route(guide, route.guide, context.settings.N_T, loss, self.caution)


def flow_sampler(context: Context, route: Route, stage: str) -> FlowSampler:
    batch = cloud_count(context.settings, context.problem, context.detail)
    return FlowSampler(context, batch, route.guide, route.before, context.rng.child(stage, "paths"))


def flow_pass(
    context: Context, route: Route, sampler: FlowSampler, stage: str, slack: float
) -> Pass:
    """Caution rises while the control costs more than the route's did, or exceeds what its own
    networks promise by the share `slack`. The cheapest try is kept.
    """
    if not _has_a_cost(context):
        return Pass(_trained(context, sampler, stage))
    known = cache(lambda: _trial(context, route.guide))
    tried: list[tuple[float, Pass]] = []
    for tries, caution in enumerate(range(route.caution, len(CHARGES)), 1):
        name = stage if tries == 1 else f"{stage} with caution {caution}"
        try:
            timeline = _trained(replace(context, charge=CHARGES[caution]), sampler, name)
        except SolveError:
            if caution + 1 == len(CHARGES) and not tried:
                raise
            continue
        if not caution and max(s.loss for s in timeline.steps) < TRUSTED_LOSS:
            return Pass(timeline)
        trial = _trial(context, timeline.alone().at)
        kept_promise = not caution and trial.most < trial.promise + SETBACK * abs(trial.promise)
        misled = not kept_promise and route.loss < math.inf and trial.is_worse_than(known())
        tried.append((trial.most, Pass(timeline, caution, misled=misled)))
        if not misled and trial.excess <= slack * abs(trial.cost.mean):
            break
    return min(tried, key=lambda pair: pair[0])[1]._replace(tries=tries)


def route_cost(context: Context, route: Route) -> Estimate:
    """Of the route's control. Every route meets the same noise."""
    assert route.guide is not None
    steps = [route.guide(t) for t in context.times[:-1]]
    start = initial_value(context, steps[0], ROUTE_TOLERANCE)
    rest = Sweep(context, steps, context.rng.child("routes"), ROUTE_PARTICLES).errors.first
    return Estimate(start.mean + rest.mean, math.hypot(start.ci95, rest.ci95))


def _has_a_cost(context: Context) -> bool:
    """Whether a control can be tried out, and there is caution to fall back on."""
    controlled = isinstance(context.problem, ControlProblem) and context.traits.steerable
    return controlled and context.settings.net.has_splines


def _trained(context: Context, sampler: FlowSampler, stage: str) -> Timeline:
    context.listener(Stage(stage, context.settings.N_T))
    return Timeline(context.problem, context.times, walk_backward(context, stage, sampler))


class _Trial(NamedTuple):
    """What some networks promise, and what their control costs."""

    promise: float
    cost: Estimate

    @property
    def most(self) -> float:
        """Wild networks make the estimate itself wild, and then its interval shows it."""
        most = self.cost.mean + self.cost.ci95
        return most if math.isfinite(most) else math.inf

    @property
    def excess(self) -> float:
        return self.cost.mean - self.cost.ci95 - self.promise

    def is_worse_than(self, other: "_Trial") -> bool:
        return self.most > other.most + other.cost.ci95 + SETBACK * abs(other.cost.mean)


def _trial(context: Context, guide: Guide) -> _Trial:
    """On a few paths, which are the same for every guide."""
    assert guide is not None
    steps, rng = [guide(t) for t in context.times[:-1]], context.rng.child("trial")
    x = context.problem.sample_initial(rng, max(ROUTE_PARTICLES // context.problem.N, 32))
    promise = float(steps[0].value(x).mean())
    rest = Sweep(context, steps, rng.child("paths"), TRIAL_PARTICLES).errors.first
    return _Trial(promise, Estimate(promise + rest.mean, rest.ci95))
