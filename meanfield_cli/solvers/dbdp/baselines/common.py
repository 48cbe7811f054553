"""This module holds what the two baselines share: a base class, and the training by Adam."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import NotLearned
from meanfield_cli.events import Stage, Step
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.times import spaced
from meanfield_cli.settings import Explore, Scheme, Settings
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.samplers import FreshSampler
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.dbdp.adam import adam_rounds
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import Action, SolvedModel
from meanfield_cli.solvers.trained_range import cloud_statistics

# Progress is reported, and a checkpoint is saved, after this many iterations of Adam.
ROUND = 25
# A network's coordinates are standardised on about this many particles from each end of the
# horizon.
FRAME_PARTICLES = 50_000


class GlobalModel(nn.Module, SolvedModel):
    """This is the base class of a baseline's solution, which is one network for all times.

    A subclass overrides the quantities that its method learns, and the others raise `NotLearned`.
    `seen` [2, 4, d] holds the least and the greatest `cloud_statistics` of the clouds on which the
    network can be trusted.
    """

    seen: Tensor

    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__()
        self.problem, self.frame, self.scheme = problem, frame, settings.scheme.name
        self.times = spaced(problem, settings.N_T, settings.scheme.grading)
        self.register_buffer("seen", frame.centre.new_zeros(2, 4, problem.d))

    @staticmethod
    def solve(grid: TimeGrid, settings: Settings, rng: Rng, journal: Journal) -> Outcome:
        """Build and train a network of this class, and return it with its report."""
        raise NotImplementedError

    def clock(self, t: float) -> float:
        """Return the time as the network's input, scaled to run from -1 to 1 over the horizon."""
        return 2 * (t - self.problem.t0) / self.problem.horizon - 1

    def _missing(self, what: str) -> NotLearned:
        """Return the error for a request of something that this method does not learn."""
        return NotLearned(
            f"scheme={self.scheme} does not learn {what}: use scheme={SEMI_LAGRANGIAN}"
        )

    def value(self, t: float, x: Tensor) -> Tensor:
        raise self._missing("the value function")

    def gradient(self, t: float, x: Tensor) -> Tensor:
        raise self._missing("the gradient")

    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        raise self._missing("the Hessian")

    def action(self, t: float, x: Tensor) -> Action:
        raise NotImplementedError

    def span(self, t: float) -> Tensor:
        """Return the range of the clouds that the network has seen, which is the same for all t."""
        return self.seen

    def record_span(self, clouds: Tensor) -> None:
        """Store the range of the statistics of those clouds [batch, N, d] in `seen`."""
        self.seen = torch.stack(cloud_statistics(clouds).aminmax(dim=0))

    def state(self) -> dict[str, Tensor]:
        return self.state_dict() | {
            "logarithmic": torch.tensor(self.frame.logarithmic, device="cpu")
        }

    @classmethod
    def restored(
        cls, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> "GlobalModel":
        """Rebuild a trained model from the tensors that `state` returned."""
        weights = dict(state)
        frame = Frame(rng.tensor(0.0), problem.d, bool(weights.pop("logarithmic")))
        model = cls(problem, settings, frame, rng)
        model.load_state_dict(weights)
        return model.requires_grad_(False)


def forward_clouds(grid: TimeGrid, explore: Explore, rng: Rng) -> Tensor:
    """Draw clouds of the forward process: the first half at the start, and the second at T."""
    batch, rng = max(FRAME_PARTICLES // grid.problem.N, 8), rng.child("frame")
    sampler = FreshSampler(grid.dynamics, grid.times, explore, batch)
    return torch.cat([sampler.clouds(k, rng) for k in (0, grid.steps)])


def train(
    model: GlobalModel, loss: Callable[[Rng], Tensor], scheme: Scheme, rng: Rng, journal: Journal
) -> None:
    """Minimise `loss` over the model's weights by Adam, and report the progress to the journal.

    `loss(rng)` returns the loss on a fresh batch. Over `scheme.iterations` iterations, the learning
    rate falls along a half cosine from `scheme.rate` to a hundredth of it.
    """
    rounds = [min(ROUND, scheme.iterations - done) for done in range(0, scheme.iterations, ROUND)]

    def rate(iteration: int) -> float:
        return scheme.rate * (0.505 + 0.495 * math.cos(math.pi * iteration / scheme.iterations))

    journal.listener(Stage("solve", len(rounds)))
    for number, mean in adam_rounds(
        model, loss, rate, rounds, rng.child("adam"), journal.checkpoints
    ):
        journal.listener(Step("solve", number, mean))
