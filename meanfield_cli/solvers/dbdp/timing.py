"""This module measures how long one iteration of `train=paper` takes on the present device."""

import time

import torch

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.settings import PaperTraining, Settings
from meanfield_cli.solvers.backward.networks.build import build_pair
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.samplers import FreshSampler
from meanfield_cli.solvers.backward.survey import surveyed
from meanfield_cli.solvers.backward.trainer import TrainingTask
from meanfield_cli.solvers.dbdp.paper_training import PaperTrainer


@torch.enable_grad()
def seconds_per_iteration(problem: Problem, settings: Settings, rng: Rng, iterations: int) -> float:
    """Return the mean time of that many iterations of Adam, in seconds.

    They are run on untrained networks in the middle of the horizon, after one iteration to warm up.
    """
    assert isinstance(settings.train, PaperTraining)
    grid, k = surveyed(problem, settings, rng), settings.N_T // 2
    sampler = FreshSampler(grid.dynamics, grid.times, settings.explore, settings.train.batch)
    x = sampler.clouds(k, rng)
    frame, truncation = Frame.around(x, grid.traits.logarithmic), settings.scheme.truncation
    now, ahead = (
        Trained.on(*build_pair(settings, frame, problem.N, rng), x, truncation) for _ in range(2)
    )
    trainer = PaperTrainer(TrainingTask(grid, settings, sampler, rng, Journal()))
    iterate = trainer.iteration(grid.interval(k, ahead), now, k, x, rng)
    for count in (1, iterations):
        started = time.perf_counter()
        losses = [iterate(settings.train.rate) for _ in range(count)]
        float(losses[-1])  # Reading the loss waits until the device has finished.
    return (time.perf_counter() - started) / iterations
