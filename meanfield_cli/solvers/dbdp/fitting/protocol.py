"""Rounds of Adam, each followed by a measurement on fresh samples, until the error is small."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from meanfield_cli.core.devices import placement
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints, Stage, Step, ignore
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.dbdp.adam import adam_rounds
from meanfield_cli.solvers.dbdp.fitting.approximant import Approximant
from meanfield_cli.solvers.dbdp.fitting.last_layers import with_solved_last_layers

FAST_DECAY_ROUNDS = 5
# A DeepDerSet is evaluated at this many particles of each cloud, which is unbiased.
FAST_PARTICLES = 4


@dataclass
class Fit:
    """`error` is the mean squared error of one output, on samples not used for training."""

    approximant: Approximant
    error: float
    rounds: int
    seconds: float


def fit(
    problem: FitFunction,
    settings: Settings | None = None,
    *,
    listener: Listener = ignore,
    checkpoints: Checkpoints | None = None,
    **options: Any,
) -> Fit:
    """train=fast adds tabulation, standardised features, and least squares for the last layer."""
    started = time.perf_counter()
    settings = replace(settings or Settings(), **options)
    fast = settings.train.kind.regression
    rng = Rng(settings.seed, *placement(settings.device, settings.dtype, fast))
    model = Approximant(problem, settings, rng.child("network"))
    if fast:
        model.standardise(rng.child("scales"))
    particles = FAST_PARTICLES if fast else None

    def loss(rng: Rng) -> Tensor:
        t, x, target = model.draw(rng, problem.batch, tails=fast)
        output = model(t, x, particles)
        return (output - target[:, : output.shape[1]]).square().mean() / unit

    def rate(iteration: int) -> float:
        rounds = iteration / problem.iterations
        if fast:
            return max(problem.rate / (1 + (rounds / FAST_DECAY_ROUNDS) ** 2), problem.final_rate)
        return (
            problem.rate + (problem.final_rate - problem.rate) * math.floor(rounds) / problem.rounds
        )

    unit = model.draw(rng.child("unit"), problem.batch)[2].var() if fast else 1.0
    listener(Stage("fit", problem.rounds))
    lengths, saved = [problem.iterations] * problem.rounds, checkpoints or NoCheckpoints()
    for number, _ in adam_rounds(model, loss, rate, lengths, rng.child("adam"), saved):
        # Least squares can cost more than a round: it follows rounds 1, 2, 4, ... and the last.
        due = (number + 1).bit_count() == 1 or number + 1 == problem.rounds
        result = model
        if fast and due and not model.differentiated:
            result = with_solved_last_layers(model, rng.child("adam", number), particles)
        error = _error(result, rng.child("error", number), particles)
        listener(Step("fit", number, error))
        if error < problem.threshold:
            break
    return Fit(result, error, number + 1, time.perf_counter() - started)


def _error(model: Approximant, rng: Rng, particles: int | None) -> float:
    samples, batch = (
        model.problem.samples,
        min(model.problem.batch, max(10_000 // model.problem.N, 20)),
    )
    total = rng.tensor(0.0).double()
    for done in range(0, samples, batch):
        t, x, target = model.draw(rng, min(batch, samples - done))
        output = model(t, x, particles).detach()
        total += (output - target[:, : output.shape[1]]).square().mean(1).sum()
    return float(total) / samples
