"""What the global methods share: one network for all times, trained by Adam."""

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

ROUND = 25
FRAME_PARTICLES = 50_000


class GlobalModel(nn.Module, SolvedModel):
    seen: Tensor

    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__()
        self.problem, self.frame, self.scheme = problem, frame, settings.scheme.name
        self.times = spaced(problem, settings.N_T, settings.scheme.grading)
        self.register_buffer("seen", frame.centre.new_zeros(2, 4, problem.d))

    @staticmethod
    def solve(grid: TimeGrid, settings: Settings, rng: Rng, journal: Journal) -> Outcome:
        raise NotImplementedError

    def clock(self, t: float) -> float:
        return 2 * (t - self.problem.t0) / self.problem.horizon - 1

    def _missing(self, what: str) -> NotLearned:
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
        return self.seen

    def record_span(self, clouds: Tensor) -> None:
        self.seen = torch.stack(cloud_statistics(clouds).aminmax(dim=0))

    def state(self) -> dict[str, Tensor]:
        return self.state_dict() | {
            "logarithmic": torch.tensor(self.frame.logarithmic, device="cpu")
        }

    @classmethod
    def restored(
        cls, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> "GlobalModel":
        weights = dict(state)
        frame = Frame(rng.tensor(0.0), problem.d, bool(weights.pop("logarithmic")))
        model = cls(problem, settings, frame, rng)
        model.load_state_dict(weights)
        return model.requires_grad_(False)


def forward_clouds(grid: TimeGrid, explore: Explore, rng: Rng) -> Tensor:
    """Clouds from the start and the end of the forward process."""
    batch, rng = max(FRAME_PARTICLES // grid.problem.N, 8), rng.child("frame")
    sampler = FreshSampler(grid.dynamics, grid.times, explore, batch)
    return torch.cat([sampler.clouds(k, rng) for k in (0, grid.steps)])


def train(
    model: GlobalModel, loss: Callable[[Rng], Tensor], scheme: Scheme, rng: Rng, journal: Journal
) -> None:
    rounds = [min(ROUND, scheme.iterations - done) for done in range(0, scheme.iterations, ROUND)]

    def rate(iteration: int) -> float:
        return scheme.rate * (0.505 + 0.495 * math.cos(math.pi * iteration / scheme.iterations))

    journal.listener(Stage("solve", len(rounds)))
    for number, mean in adam_rounds(
        model, loss, rate, rounds, rng.child("adam"), journal.checkpoints
    ):
        journal.listener(Step("solve", number, mean))
