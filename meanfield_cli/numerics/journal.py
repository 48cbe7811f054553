"""Where the stages of a solve report their progress, keep finished steps, and count their work."""

from dataclasses import dataclass, field, replace
from typing import Self

from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints, Stage, ignore


@dataclass
class Meter:
    """In steps of one particle of the simplest problem."""

    work: float = 0.0


@dataclass(frozen=True)
class Journal:
    """`name` seeds a stage's random streams and names its checkpoints, so stored runs rely on it.
    `label` is what people read. A pass that is `interruptible` is given up at the time limit.
    """

    listener: Listener = ignore
    checkpoints: Checkpoints = field(default_factory=NoCheckpoints)
    meter: Meter = field(default_factory=Meter)
    name: str = ""
    label: str = ""
    interruptible: bool = True

    def stage(self, name: str, label: str = "") -> Self:
        """As "solve", within "of round 2"."""
        return self._named(f"{name} {self.name}", f"{label or name} {self.label}")

    def variant(self, name: str, label: str = "") -> Self:
        """As "of round 2", for all the stages within it."""
        return self._named(f"{self.name} {name}", f"{self.label} {label or name}")

    def _named(self, name: str, label: str) -> Self:
        return replace(self, name=name.strip(), label=label.strip())

    def begin(self, steps: int = 0) -> None:
        self.listener(Stage(self.name, steps, self.label))

    def announce(self, name: str) -> None:
        """A stage that has no steps."""
        self.listener(Stage(name))
