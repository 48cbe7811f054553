"""What the global methods share: one network for all times, trained by Adam."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.snapshot import cloud_statistics
from meanfield_cli.approx.timeline import Action, time_grid
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.samplers import FreshSampler
from meanfield_cli.engine.adam import adam_rounds
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import NotLearned
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.events import Stage, Step
from meanfield_cli.kinds import STABLE
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings

ROUND = 25
FRAME_PARTICLES = 50_000


class GlobalModel(nn.Module):
    seen: Tensor

    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__()
        self.problem, self.frame, self.scheme = problem, frame, settings.scheme.name
        self.times = time_grid(problem, settings)
        self.register_buffer("seen", frame.centre.new_zeros(2, 4, problem.d))

    @staticmethod
    def solve(context: Context) -> Outcome:
        raise NotImplementedError

    def clock(self, t: float) -> float:
        return 2 * (t - self.problem.t0) / self.problem.horizon - 1

    def _missing(self, what: str) -> NotLearned:
        return NotLearned(f"scheme={self.scheme} does not learn {what}: use scheme={STABLE}")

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


def forward_clouds(context: Context) -> Tensor:
    """Clouds from the start and the end of the forward process."""
    batch, rng = max(FRAME_PARTICLES // context.problem.N, 8), context.rng.child("frame")
    sampler = FreshSampler(context.dynamics, context.times, context.settings.explore, batch)
    return torch.cat([sampler.clouds(k, rng) for k in (0, context.settings.N_T)])


def train(context: Context, model: GlobalModel, loss: Callable[[Rng], Tensor]) -> None:
    scheme = context.settings.scheme
    rounds = [min(ROUND, scheme.iterations - done) for done in range(0, scheme.iterations, ROUND)]

    def rate(iteration: int) -> float:
        return scheme.rate * (0.505 + 0.495 * math.cos(math.pi * iteration / scheme.iterations))

    context.listener(Stage("solve", len(rounds)))
    for number, mean in adam_rounds(
        model, loss, rate, rounds, context.rng.child("adam"), context.checkpoints
    ):
        context.listener(Step("solve", number, mean))
