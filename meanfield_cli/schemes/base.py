"""What a backward scheme and a trainer ask of each other."""

from typing import Protocol

from torch import Tensor

from meanfield_cli.approx.snapshot import Snapshot, Trained
from meanfield_cli.core.rng import Rng
from meanfield_cli.schemes.interval import Interval, Labels


class Regression(Protocol):
    """Fits one time step's networks on a fixed batch of clouds."""

    @property
    def now(self) -> Snapshot:
        """As fitted so far."""

    @property
    def has_z(self) -> bool:
        """The gradient has a network of its own."""

    def fit_value(self, labels: Labels) -> None: ...

    def fit_gradient(self, labels: Labels) -> None:
        """Fit the network that supplies z: Z, or U where there is no other."""


class BackwardScheme(Protocol):
    """Its order, and what else it can do, stand in `kinds/schemes.py`."""

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Make this step's labels and have them fitted."""

    def target(self, interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
        """An estimate of what `now` should equal at x."""
