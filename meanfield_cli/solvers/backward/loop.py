"""This module makes one pass: it fits the networks of each time step, from T back to the start."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Step
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.base import finite_loss
from meanfield_cli.solvers.backward.networks.snapshot import Trained, scale_of
from meanfield_cli.solvers.backward.stability import require_fine_step
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import Trainer

# A pass has diverged when its loss has grown by this factor, times the fourth power of the number
# of steps done.
MAX_LOSS_GROWTH = 1e6


def fit_backward(
    trainer: Trainer, earlier: Sequence[Trained] = (), first: int = 0
) -> list[Trained]:
    """Train steps N_T - 1 down to `first`, and return the networks of all steps in order of time.

    A step that has a checkpoint is restored and not trained. Training starts from a copy of the
    same step of an `earlier` pass if there is one, and otherwise from a copy of the next step in
    time. The earlier pass also supplies the steps before `first`.
    """
    grid, journal = trainer.task.grid, trainer.task.journal
    journal.begin(grid.steps - first)
    done = trainer.later = list[Trained]()
    for k in reversed(range(first, grid.steps)):
        if journal.interruptible and expired():
            raise OutOfTime
        later = done[-1] if done else trainer.final
        source = earlier[k] if earlier else later
        U, Z = copy.deepcopy((source.U, source.Z)) if source else trainer.first_networks()
        if state := _checkpoint(journal, grid, k):
            now = Trained.restored(U, Z, state)
        else:
            x, rng = trainer.task.clouds(k)
            now = Trained.on(U, Z, x, trainer.task.settings.scheme.truncation)
            interval = grid.interval(k, later and trainer.ahead(k + 1, later))
            with _explained(trainer, k, interval, x, rng):
                if trainer.task.settings.scheme.kind.explicit:
                    require_fine_step(interval, x, rng)
                now.loss = trainer.step(interval, now, k, x, rng, cold=source is None)
                _require_convergence(trainer, k, now, done)
            journal.checkpoints.save(journal.name, k, now.state(grid.times[k]))
        done.append(now)
        journal.meter.work += trainer.work(now)
        journal.listener(Step(journal.name, k, now.loss))
    return [*earlier[:first], *reversed(done)]


def _checkpoint(journal: Journal, grid: TimeGrid, k: int) -> dict[str, Tensor] | None:
    """Return the k-th step's stored state, unless it was saved on another time grid."""
    state = journal.checkpoints.load(journal.name, k)
    return state if state and float(state["time"]) == grid.times[k] else None


@contextmanager
def _explained(trainer: Trainer, k: int, interval: Interval, x: Tensor, rng: Rng) -> Iterator[None]:
    """Turn a failure of the k-th step into an error that names the step and gives advice."""
    try:
        yield
    except (SolveError, FloatingPointError) as error:
        trainer.check_derivatives(interval, x, rng)
        settings = trainer.task.settings
        if not settings.train.kind.regression:
            remedy = "lower train.rate, or use train=fast"
        elif math.isinf(interval.problem.T):
            remedy = "use a finite T"
        elif settings.scheme.kind.explicit and not settings.net.kind.own:
            remedy = f"use scheme={SEMI_LAGRANGIAN}"
        else:
            remedy = "raise N_T"
        message = f"time step {k} (t = {interval.t:.4g}): {error}"
        if isinstance(error, FloatingPointError):
            message += f". Check that the problem's functions stay finite; if they do, {remedy}"
        raise SolveError(message) from error


def _require_convergence(trainer: Trainer, k: int, now: Trained, later: Sequence[Trained]) -> None:
    """Raise `FloatingPointError` if the k-th step's loss is not finite, or has diverged.

    `later` holds the steps that are done, starting from T, and its first three are the reference.
    Losses are compared in the value's own units, since train=fast reports a relative loss.
    """
    finite_loss(now.loss)
    if len(later) < 3:
        return
    steps = [(k, now), *((k + len(later) - n, step) for n, step in enumerate(later[:3]))]
    scales = torch.stack([scale_of(trainer.solution(*step)) for step in steps]).tolist()
    sizes = [max(step.loss, 1e-3) * s * s for (_, step), s in zip(steps, scales, strict=True)]
    if sizes[0] > MAX_LOSS_GROWTH * len(later) ** 4 * max(sizes[1:]) > 1e-50:
        raise FloatingPointError("the loss is diverging")
