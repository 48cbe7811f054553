"""This module lets the stages of a solve report progress, save checkpoints and count work."""

from dataclasses import dataclass, field, replace
from typing import Self

from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints, Stage, ignore


@dataclass
class Meter:
    """This counts the work of a solve, in steps of one particle of the simplest problem."""

    work: float = 0.0


@dataclass(frozen=True)
class Journal:
    """This gives one stage of a solve its name, its listener, its checkpoints and its meter.

    `name` seeds the stage's random streams and names its checkpoints, so stored runs rely on it.
    `label` is the text that users see. A training pass is abandoned at the time limit only if its
    journal is `interruptible`. Derived journals share the listener, the checkpoints and the meter.
    """

    listener: Listener = ignore
    checkpoints: Checkpoints = field(default_factory=NoCheckpoints)
    meter: Meter = field(default_factory=Meter)
    name: str = ""
    label: str = ""
    interruptible: bool = True

    def stage(self, name: str, label: str = "") -> Self:
        """Return the journal of a stage, whose name goes before the present one.

        For example, the stage "solve" of the journal "of round 2" is named "solve of round 2".
        """
        return self._named(f"{name} {self.name}", f"{label or name} {self.label}")

    def variant(self, name: str, label: str = "") -> Self:
        """Return a journal that appends a qualifier, such as "of round 2", to the present name.

        Every stage that is derived from it carries that qualifier.
        """
        return self._named(f"{self.name} {name}", f"{self.label} {label or name}")

    def _named(self, name: str, label: str) -> Self:
        return replace(self, name=name.strip(), label=label.strip())

    def begin(self, steps: int = 0) -> None:
        """Tell the listener that this stage begins, and how many steps it has."""
        self.listener(Stage(self.name, steps, self.label))

    def announce(self, name: str) -> None:
        """Tell the listener that a stage without steps begins, under exactly that name."""
        self.listener(Stage(name))
