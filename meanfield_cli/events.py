"""How progress and checkpoints leave the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Stage:
    """A part of the solve begins; it will report `steps` steps.

    `name` is stored, in checkpoints and losses, and never changes. `label` is for people.
    """

    name: str
    steps: int = 0
    label: str = ""


@dataclass(frozen=True)
class Step:
    """Step `index` of a stage is done."""

    stage: str
    index: int
    loss: float


@dataclass(frozen=True)
class TimeLeft:
    seconds_left: float


@dataclass(frozen=True)
class Round:
    """A whole solve is done, on `steps` time steps. Another follows if its error is too large."""

    number: int
    steps: int
    value: float
    value_error: float


Event = Stage | Step | TimeLeft | Round
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener of a silent solve."""


class Checkpoints(Protocol):
    """Finished steps. A solve takes from here whatever it would otherwise compute."""

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None: ...

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None: ...


class NoCheckpoints:
    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        return None

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        """Nothing is kept."""
