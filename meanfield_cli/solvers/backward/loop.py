"""The one loop that walks backward in time."""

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

MAX_GROWTH = 1e6


def fit_backward(
    trainer: Trainer, earlier: Sequence[Trained] = (), first: int = 0
) -> list[Trained]:
    """Train steps N_T - 1 down to `first`, or take them from their checkpoints.

    Each starts from the step after it, or from the same step of an `earlier` pass, which also
    supplies the steps before `first`.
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
    try:
        yield
    except (SolveError, FloatingPointError) as error:
        trainer.check_derivatives(interval, x, rng)
        t, is_explicit = interval.t, trainer.task.settings.scheme.kind.explicit
        cure = f"use scheme={SEMI_LAGRANGIAN}" if is_explicit else "raise N_T"
        cure = "use a finite T" if math.isinf(interval.problem.T) else cure
        if not trainer.task.settings.train.kind.regression:
            cure = "lower train.rate, or use train=fast"
        advice = f". Check that the problem's functions stay finite; if they do, {cure}"
        advice *= isinstance(error, FloatingPointError)
        raise SolveError(f"time step {k} (t = {t:.4g}): {error}{advice}") from error


def _require_convergence(trainer: Trainer, k: int, now: Trained, later: Sequence[Trained]) -> None:
    """The loss is compared in the value's own units, since train=fast reports a relative one."""
    finite_loss(now.loss)
    if len(later) < 3:
        return
    steps = [(k, now), *((k + len(later) - n, step) for n, step in enumerate(later[:3]))]
    scales = torch.stack([scale_of(trainer.solution(*step)) for step in steps]).tolist()
    sizes = [max(step.loss, 1e-3) * s * s for (_, step), s in zip(steps, scales, strict=True)]
    if sizes[0] > MAX_GROWTH * len(later) ** 4 * max(sizes[1:]) > 1e-50:
        raise FloatingPointError("the loss is diverging")
