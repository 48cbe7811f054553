"""This module fits a network to a test function, by the protocol of the paper's section 3.2.

Training runs in rounds of Adam. After each round the error is measured on fresh samples, and
training stops once it is below a threshold.
"""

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
from meanfield_cli.solvers.dbdp.networks.module_checks import check_loss, check_module

# Under train=fast the learning rate after n rounds is divided by 1 + (n / this)^2.
FAST_DECAY_ROUNDS = 5
# Under train=fast a DeepDerSet is evaluated at only this many particles of each cloud. The
# particles are exchangeable, so the measured error is still unbiased.
FAST_PARTICLES = 4


@dataclass
class Fit:
    """This is the result of fitting a network to a test function.

    Attributes:
        approximant: The trained network. Call it with times [batch] and clouds [batch, N, 1].
        error: The mean squared error of one output, on samples that were not used for training.
        rounds: The number of rounds of Adam that were run.
        seconds: The time that the fit took.
    """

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
    """Fit a network to one of the paper's test functions by least squares.

    `train=paper` runs Adam with a learning rate that falls linearly. `train=fast` also tabulates
    phi, standardises the features, lowers the rate sooner, and solves for the last layers. For a
    network of the user's own, it only standardises the output and lowers the rate sooner.

    Args:
        problem: The function, with the budget of the training and the error at which it stops.
        settings: The choice of the network, the trainer, the seed and the device.
        listener: A function that receives the error after each round, as an event.
        checkpoints: Where the state is saved after each round, and from where a fit resumes.
        **options: Fields of `Settings`, which replace those of `settings`.
    """
    started = time.perf_counter()
    settings = replace(settings or Settings(), **options)
    fast = settings.train.kind.regression
    rng = Rng(settings.seed, *placement(settings.device, settings.dtype, fast))
    check_fit(problem, settings)
    model = Approximant(problem, settings, rng.child("network"))
    if fast:
        model.standardise(rng.child("scales"))
    particles = FAST_PARTICLES if fast else None

    def loss(rng: Rng) -> Tensor:
        t, x, target = model.draw(rng, problem.batch, tails=fast)
        output = model(t, x, particles)
        residuals = output - target[:, : output.shape[1]]
        own = settings.own_loss
        return own(residuals.flatten()).sum() if own else residuals.square().mean() / unit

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
        # Least squares can cost more than a round of Adam, so it is done only after rounds 1, 2,
        # 4, 8, ... and after the last.
        due = (number + 1).bit_count() == 1 or number + 1 == problem.rounds
        result = model
        if fast and due and not model.differentiated and not settings.net.kind.own:
            result = with_solved_last_layers(model, rng.child("adam", number), particles)
        error = _error(result, rng.child("error", number), particles)
        listener(Step("fit", number, error))
        if error < problem.threshold:
            break
    return Fit(result, error, number + 1, time.perf_counter() - started)


def check_fit(problem: FitFunction, settings: Settings) -> None:
    """Raise `InputError` if the user's own network, pooling or loss cannot be trained."""
    if settings.own_loss:
        check_loss(settings.own_loss)
    if settings.net.kind.own:
        field = problem.is_gradient and settings.derivative == "direct"
        check_module(settings, problem.N, 1, field=field, timed=problem.timed)


def _error(model: Approximant, rng: Rng, particles: int | None) -> float:
    """Return the mean squared error of one output, on `problem.samples` fresh clouds."""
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
