"""What the backward loop asks of a trainer, and what it tells one."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.snapshot import Trained
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.samplers import Sampler
from meanfield_cli.events import Listener
from meanfield_cli.model.base import Problem
from meanfield_cli.schemes.base import BackwardScheme
from meanfield_cli.schemes.interval import Interval
from meanfield_cli.settings import Settings


@dataclass(frozen=True)
class Task:
    """One backward pass. `detail` counts how often the fit has been made finer."""

    problem: Problem
    settings: Settings
    scheme: BackwardScheme
    detail: int
    logarithmic: bool
    rng: Rng
    listener: Listener


class Trainer(Protocol):
    def prepare(self, network: Network, particles: Tensor) -> None:
        """Adapt a new network to the particles it will see."""

    def step(
        self,
        interval: Interval,
        now: Trained,
        sampler: Sampler,
        k: int,
        x: Tensor,
        rng: Rng,
        cold: bool,
    ) -> float:
        """Train `now` in place, given a first batch x of the sampler's clouds. Returns the loss."""
