"""The one loop that walks backward in time."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.build import build_pair
from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.snapshot import Trained
from meanfield_cli.approx.splines.penalised import Penalised
from meanfield_cli.checks.slopes import check_finite_slopes
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.samplers import Sampler, overview
from meanfield_cli.engine.context import Context
from meanfield_cli.engine.trainer import Trainer
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Step
from meanfield_cli.kinds import STABLE
from meanfield_cli.schemes.interval import Interval
from meanfield_cli.schemes.stability import require_fine_step

MAX_GROWTH = 1e6


def walk_backward(
    context: Context,
    stage: str,
    sampler: Sampler,
    earlier: Sequence[Trained] | None = None,
    first: int = 0,
    done: list[Trained] | None = None,
    final: Trained | None = None,
) -> list[Trained]:
    """Train steps N_T - 1 down to `first`.

    Each starts from the step after it, or from the same step of an `earlier` pass, which also
    supplies the steps before `first`. Steps are added to `done` as they finish, latest first.
    `final` stands at T in place of G.
    """
    settings, rng = context.settings, context.rng.child(stage)
    trainer = context.trainer(rng)
    known = earlier[0] if earlier else final
    start = (known.U, None) if known else _new_networks(context, trainer, sampler, rng)
    done = [] if done is None else done
    for k in reversed(range(first, settings.N_T)):
        ahead = done[-1] if done else final
        source = earlier[k] if earlier else ahead
        U, Z = copy.deepcopy((source.U, source.Z) if source else start)
        state = context.checkpoints.load(stage, k)
        if state is not None:
            now = Trained.restored(U, Z, state)
        else:
            draws = rng.child(k)
            x = sampler.clouds(k, draws)
            now = Trained.on(U, Z, x, settings.scheme.truncation)
            interval = context.interval(k, ahead)
            if context.charge and done:
                seen = sampler.clouds(k + 1, rng.child(k + 1))
                interval = context.interval(k, Penalised(done[-1], seen, context.charge))
            try:
                if context.scheme.explicit:
                    require_fine_step(interval, x, draws)
                now.loss = trainer.step(interval, now, sampler, k, x, draws, cold=source is None)
                _require_convergence(now, done)
            except (SolveError, FloatingPointError) as error:
                _blame_the_problem(context, interval, x, draws)
                advice = "" if isinstance(error, SolveError) else f". {_advice(context)}"
                raise SolveError(
                    f"time step {k} (t = {interval.t:.4g}): {error}{advice}"
                ) from error
            context.checkpoints.save(stage, k, now.state())
        done.append(now)
        context.listener(Step(stage, k, now.loss))
    return [*(earlier or [])[:first], *reversed(done)]


def _blame_the_problem(context: Context, interval: Interval, x: Tensor, rng: Rng) -> None:
    """A NaN gradient may show only on this step's clouds, and no setting would cure it."""
    x, t, dt = x[:: 1 + x.numel() // 50_000], interval.t, interval.dt
    later = context.dynamics.move(t, x, dt, context.dynamics.draw(rng, x, dt))
    if later.abs().max() < 1e6 * (1 + x.abs().median()):
        check_finite_slopes(context.problem, [(t, x), (t + dt, later)], rng, vary=0.0)


def _advice(context: Context) -> str:
    cure = f"use scheme={STABLE}" if context.scheme.explicit else "raise N_T"
    if not context.settings.train.kind.regression:
        cure = "lower train.rate, or use train=fast"
    return f"Check that the problem's functions stay finite; if they do, {cure}"


def _new_networks(
    context: Context, trainer: Trainer, sampler: Sampler, rng: Rng
) -> tuple[Network, Network | None]:
    particles = overview(sampler, context.settings.N_T, rng.child("overview"))
    frame = Frame.around(particles, context.traits.logarithmic)
    pair = build_pair(context.settings, frame, context.problem.N, rng)
    for network in pair:
        if network is not None:
            trainer.prepare(network, particles)
    return pair


def _require_convergence(now: Trained, later: Sequence[Trained]) -> None:
    """The loss is compared in the value's own units, since train=fast reports a relative one."""
    if not math.isfinite(now.loss):
        raise FloatingPointError("the loss is not finite")
    if len(later) < 3:
        return
    steps = (now, *later[:3])
    scales = torch.stack([step.U.scale for step in steps]).tolist()
    sizes = [
        max(step.loss, 1e-3) * scale * scale for step, scale in zip(steps, scales, strict=True)
    ]
    if sizes[0] > MAX_GROWTH * len(later) ** 4 * max(sizes[1:]) > 1e-50:
        raise FloatingPointError("the loss is diverging")
