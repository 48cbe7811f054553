"""This module defines the events that report a solve's progress, and the interface of checkpoints.

A solver passes each event to a `Listener`, which may display or record it. A stage is a part of a
solve, such as one backward pass through time. A round is a complete solve at one resolution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Stage:
    """A stage begins, and will report `steps` steps, or an unknown number if that is 0.

    `name` identifies the stage in stored checkpoints and losses, so it must never change. `label`
    is the text to display in its place.
    """

    name: str
    steps: int = 0
    label: str = ""


@dataclass(frozen=True)
class Step:
    """Step `index` of the named stage has finished with that `loss`."""

    stage: str
    index: int
    loss: float


@dataclass(frozen=True)
class Iteration:
    """Under `train=paper`, some iterations on one `time_step` had that mean `loss`.

    `index` counts the stage's iterations so far, over all its time steps.
    """

    # In a run's losses, these are stored under the stage's name followed by this.
    SUFFIX: ClassVar[str] = " iterations"

    stage: str
    time_step: int
    index: int
    loss: float


@dataclass(frozen=True)
class TimeLeft:
    """The solver has a new estimate of the time that its training still needs."""

    seconds_left: float


@dataclass(frozen=True)
class Round:
    """A round on `steps` time steps has finished. Another may follow if its error is too large.

    `number` counts from 1.
    """

    number: int
    steps: int
    value: float
    value_error: float


Event = Stage | Step | Iteration | TimeLeft | Round
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """Do nothing with the event. Pass this as the listener to make a solve silent."""


class Checkpoints(Protocol):
    """This is a store of finished steps, which a resumed solve loads instead of computing."""

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        """Return the saved state of that step of the stage, or None if there is none."""

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        """Store the state of a finished step."""


class NoCheckpoints:
    """These checkpoints store nothing, so every step is computed."""

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        return None

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        """Discard the state."""
