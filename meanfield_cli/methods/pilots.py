"""Coarse semi-Lagrangian passes, repeated until the controlled law stops moving."""

import math
from contextlib import suppress
from dataclasses import replace

from meanfield_cli.approx.snapshot import Terminal
from meanfield_cli.core.values import typed
from meanfield_cli.dynamics.steering import linearise
from meanfield_cli.engine.clouds import follow
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.estimate.diagnostics import SETTLED
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.methods.basins import some_may_leave, valleys
from meanfield_cli.methods.rounds import PILOT_SLACK
from meanfield_cli.methods.routes import (
    FIRST_STEPS,
    ROUTE_PARTICLES,
    Route,
    flow_pass,
    flow_sampler,
    route_cost,
)
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.schemes.stability import stiffness
from meanfield_cli.settings import FastTraining, Net

MOST_STEPS = 32
# A law that still moves after these lies in a flat valley, where it matters little.
MOST_PILOTS = 10
# A stiffer step is stable, but its law is a caricature.
PILOT_STIFFNESS = 1.0
# Labels grow noisy with the length of a step, so a loss above this asks for more steps.
NOISY_LOSS = 0.02
# Factors on the noise. Each law lies within the training clouds of the one before.
NOISE_FACTORS = (4.0, 2.5, 1.6)
# A law with more noise is only a stepping stone, and need not settle.
MOST_NOISY_PILOTS = 4


def scout(context: Context) -> Route:
    settings, train, problem = context.settings, context.settings.train, context.problem
    assert isinstance(train, FastTraining)
    if not context.traits.steerable or not train.pilots:
        return Route(None, None)
    if not settings.net.pooling_kind.extremal:
        # Whatever network the main pass has, this one finds the way fastest.
        net = settings.net if settings.net.has_splines else Net(basis="splines")
        settings = replace(settings, net=net)
    context = replace(context, settings=settings, detail=0).for_training()
    most = settings.N_T if settings.accuracy is None or typed(settings.N_T) else MOST_STEPS
    most, terminal = min(most, MOST_STEPS), Terminal(context.problem)
    pilots = _Pilots(context, train.pilots if typed(train.pilots) else None)
    greedy = None if problem.fully_nonlinear else lambda t: terminal
    route = pilots.settled(Route(greedy, None), min(FIRST_STEPS, most), least=2, most=2)
    if _steps_needed(context, route) <= route.steps:
        route = pilots.settled(route, route.steps, least=0)
    if route.loss < math.inf and not typed(train.pilots):
        route = pilots.cheapest(route)
    steps = min(_steps_needed(context, route), most)
    return pilots.settled(route, steps, least=1) if steps > route.steps else route


class _Pilots:
    """Runs and numbers the pilots, of which there are at most `limit` if that is given."""

    def __init__(self, context: Context, limit: int | None) -> None:
        self.context, self.limit, self.count = context, limit, 0

    def settled(
        self,
        route: Route,
        steps: int,
        least: int,
        most: int = MOST_PILOTS,
        known: Route | None = None,
    ) -> Route:
        """The route once the law stops moving; an empty one if the law joins the `known` one."""
        context = self.context.with_steps(steps)
        for number in range(most if self.limit is None else min(most, self.limit - self.count)):
            stage = f"pilot {self.count + 1}{context.label}"
            sampler = flow_sampler(context, route, stage)
            if known and number and sampler.distance_to(known.guide) < 2 * SETTLED:
                return Route(None, None)
            if number >= least and sampler.movement() < SETTLED:
                break
            self.count += 1
            try:
                made = flow_pass(context, route, sampler, stage, PILOT_SLACK)
            except SolveError:
                break  # a finer pass may do better, and if it fails too it will say why
            route = made.after(context, route)
            if made.misled:
                break
        return route

    def cheapest(self, route: Route) -> Route:
        """The best of this route and those from the cost's other valleys."""
        context, problem = self.context.with_steps(route.steps), self.context.problem
        if not isinstance(problem, ControlProblem) or problem.fully_nonlinear:
            return route
        best = route, route_cost(context, route)
        for guide in valleys(context, best[1].mean):
            best = self._cheaper(*best, Route(guide, best[0].guide))
        route, cost = best
        if problem.N > 1 and some_may_leave(context, route.guide, cost.mean):
            route, _ = self._cheaper(route, cost, _through_noise(context))
        return route

    def _cheaper(self, route: Route, cost: Estimate, start: Route) -> tuple[Route, Estimate]:
        """This route, or the one that settles from `start` if that is surely cheaper."""
        rival = self.settled(start, route.steps, least=2, known=route)
        if rival.loss < math.inf:
            other = route_cost(self.context.with_steps(route.steps), rival)
            if other.mean + math.hypot(other.ci95, cost.ci95) < cost.mean:
                return rival, other
        return route, cost


def _through_noise(context: Context) -> Route:
    """A start that may split the cloud. More noise spreads it over many valleys and flattens the
    ridges between them; as the noise falls, each valley keeps the share that pays.
    """
    route = Route(None, None)
    for factor in NOISE_FACTORS:
        noisy = context.with_more_noise(factor)
        pilots = _Pilots(replace(noisy, label=f" with {factor:g} x noise{context.label}"), None)
        # So much noise may carry a cloud out of the model's domain, through no fault of the model.
        with suppress(InputError):
            route = pilots.settled(route, FIRST_STEPS, least=2, most=MOST_NOISY_PILOTS)
        route = Route(route.guide, route.before)
    return route


def _steps_needed(context: Context, route: Route) -> int:
    """For a pilot whose law is not a caricature."""
    context, middle = context.with_steps(route.steps), route.steps // 2
    if route.guide is None or route.loss == math.inf or not middle:
        return MOST_STEPS
    rng = context.rng.child("stiffness")
    x = context.problem.sample_initial(rng, max(ROUTE_PARTICLES // context.problem.N, 32))
    x = follow(context, route.guide, x, rng)[middle].to(x)
    t, ahead = context.times[middle], route.guide(context.times[middle])
    interval = context.interval(middle - 1, ahead)
    growth = 2 * interval.dt * float(linearise(context.problem, ahead, t, x).rate.max())
    pull = max(stiffness(interval, x, rng), growth)
    excess = max(pull / PILOT_STIFFNESS if math.isfinite(pull) else 4, 1)
    return route.steps * 2 ** max(math.ceil(math.log2(excess)), route.loss > NOISY_LOSS)
