"""The backward passes of one solve: pilots, the main pass, and forward induction."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from meanfield_cli.approx.sizes import JUMP_CLOUDS, cloud_count, uses_gauss_newton
from meanfield_cli.approx.snapshot import Snapshot, Terminal, Trained
from meanfield_cli.dynamics.samplers import FreshSampler, Guide, PathSampler, Sampler, advance
from meanfield_cli.engine.backward import walk_backward
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Stage
from meanfield_cli.kinds import PRINTED
from meanfield_cli.schemes.stability import stiffness
from meanfield_cli.settings import FastTraining, Net, Scheme

# A pilot only finds the way, so it is coarse, but stays well inside that limit.
EXPLICIT_PILOT_STEPS = 10
EXPLICIT_PILOT_STIFFNESS = 0.5
# A move of the law, in its own standard deviations, that blended and widened paths still cover.
EXPLICIT_SETTLED = 0.7
# Measures such a move to a few hundredths.
LAW_PARTICLES = 4000

MAIN = "solve"


def guide_from(times: Sequence[float], steps: Sequence[Trained], until: float = torch.inf) -> Guide:
    """Steer with the networks of the latest time not after t, for t before `until`."""
    return lambda t: (
        steps[bisect.bisect(times, t + 1e-12, hi=len(steps)) - 1] if t < until else None
    )


def _constant(snapshot: Snapshot | None) -> Guide:
    return lambda t: snapshot


def _sampler(context: Context, stage: str, guide: Guide, blend: bool = True) -> Sampler:
    settings, traits = context.settings, context.traits
    common = (context.dynamics, context.times, settings.explore)
    batch = cloud_count(settings, context.problem, context.detail)
    if not isinstance(settings.train, FastTraining):
        return FreshSampler(*common, batch, guide)
    if traits.jumps and settings.train.clouds is None:
        batch *= JUMP_CLOUDS
    rng, reach = context.rng.child(stage, "paths"), settings.train.widen * traits.reach
    return PathSampler(*common, batch, rng, traits.logarithmic, reach, guide, blend)


def main_pass(context: Context) -> list[Trained]:
    guide = _pilots(context)
    stage = MAIN + context.label
    context.listener(Stage(stage, context.settings.N_T))
    return walk_backward(context, stage, _sampler(context, stage, guide))


def _pilots(context: Context) -> Guide:
    """Cheap solves that find where the controlled process goes, until that stops moving."""
    settings, train = context.settings, context.settings.train
    guide = _constant(None)
    net = settings.net
    if not (context.traits.steerable and isinstance(train, FastTraining) and net.kind.separable):
        return guide
    if not uses_gauss_newton(settings, context.problem.d):
        # A pilot only finds the way, for which a network of the usual size will do.
        net, train = Net(basis=net.basis, pooling=net.pooling), replace(train, optimizer="auto")
    pilot = replace(
        settings,
        N_T=_pilot_steps(context),
        net=net,
        derivative="shared",
        activation=settings.gradient_activation,
        z_activation=None,
        scheme=Scheme(name=PRINTED, truncation=settings.scheme.truncation),
        train=replace(train, first_iterations=min(train.first_iterations, 15)),
    )
    if train.pilots and not context.problem.fully_nonlinear:
        guide = _constant(Terminal(context.problem))
    for number in range(train.pilots):
        stage, rough = f"pilot {number + 1}{context.label}", replace(context, settings=pilot)
        context.listener(Stage(stage, pilot.N_T))
        done: list[Trained] = []
        try:
            steps = walk_backward(rough, stage, _sampler(rough, stage, guide), done=done)
        except SolveError:
            # The steps before the trouble still point the way. If the main pass fails too, it
            # will say why.
            guide = _constant(done[len(done) // 2]) if done else guide
            pilot = replace(pilot, N_T=min(2 * pilot.N_T, settings.N_T))
            continue
        before, guide = guide, guide_from(rough.times, steps)
        if _distance(rough, before, guide, steps[0]) < EXPLICIT_SETTLED:
            break
    return guide


def _pilot_steps(context: Context) -> int:
    steps, rng = context.settings.N_T, context.rng.child("pilot steps")
    batch = max(LAW_PARTICLES // context.problem.N, 4)
    sampler = FreshSampler(context.dynamics, context.times, context.settings.explore, batch)
    last = context.interval(steps - 1, None)
    needed = (
        stiffness(last, sampler.clouds(steps - 1, rng), rng) * context.problem.horizon / last.dt
    )
    return int(min(steps, max(EXPLICIT_PILOT_STEPS, steps // 6, needed / EXPLICIT_PILOT_STIFFNESS)))


def _distance(context: Context, first: Guide, second: Guide, unit: Trained) -> float:
    """The largest gap over time between the two steered laws, in units of the frame."""
    problem, times = context.problem, context.times
    rngs = [context.rng.child("distance") for _ in range(2)]
    clouds = [problem.sample_initial(rng, max(LAW_PARTICLES // problem.N, 4)) for rng in rngs]
    gaps = []
    for t, later in pairwise(times):
        clouds = [
            advance(context.dynamics, guide(t), t, x, later - t, rng)
            for guide, x, rng in zip((first, second), clouds, rngs, strict=True)
        ]
        a, b = (unit.U.frame(x).flatten(0, 1).sort(0).values for x in clouds)
        gaps.append((a - b).square().mean().sqrt())
    return float(torch.stack(gaps).max())


def forward_induction(context: Context, steps: list[Trained]) -> list[Trained]:
    """The paper's section 4.3: fix the control up to t_j, solve again on [t_j, T], move on.

    Each pass starts from the networks of the one before, so one iteration a step is enough.
    """
    settings, train = context.settings, context.settings.train
    if isinstance(train, FastTraining):
        brief = replace(settings, train=replace(train, iterations=min(train.iterations, 1)))
    else:
        brief = replace(settings, train=replace(train, iterations=max(train.iterations // 10, 1)))
    context = replace(context, settings=brief)
    starts = range(1, settings.N_T, settings.scheme.induction_stride)
    context.listener(Stage("induction", sum(settings.N_T - j for j in starts)))
    for j in starts:
        stage = f"induction {j}{context.label}"
        # The fast path keeps steering after t_j, since it has no reason to forget the way.
        until = torch.inf if isinstance(train, FastTraining) else context.times[j]
        sampler = _sampler(context, stage, guide_from(context.times, steps, until), blend=False)
        steps = walk_backward(context, stage, sampler, earlier=steps, first=j)
    return steps
