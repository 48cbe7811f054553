"""This module holds everything that is needed to open runs of earlier formats.

Nothing here changes a stored file. Each function translates what was read into the current form.
Importing the module does not import PyTorch.
"""

from __future__ import annotations

import inspect
import re
from typing import TYPE_CHECKING, Any

from meanfield_cli.core.lazy import torch
from meanfield_cli.events import Checkpoints
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import PLAIN_VALUES
from meanfield_cli.model.members import OPTIONAL_METHODS
from meanfield_cli.numerics.times import spaced
from meanfield_cli.settings import Settings

if TYPE_CHECKING:
    from torch import Tensor

# These config keys came after format 1. A stored config that lacks one stands for this value.
LATER_KEYS: dict[str, Any] = {
    "goal": Settings.goal,
    "accuracy": None,
    "absolute_accuracy": None,
    "max_work": Settings.max_work,
    "max_seconds": None,
    "start": None,
    "name": None,
    "tags": {},
    "tracking": "mlflow",
}
# Up to this format, a model could use the name of an optional method for something else.
LAST_FORMAT_WITH_FREE_NAMES = 3
# Models of format 1 import the base classes from these modules.
OLD_BASE_MODULES = re.compile(rb"\bfrom meanfield_cli\.problems\.(?:base|control|pde) import\b")
# Format 2 wrote a notebook's class with the inner modules of the exported names that it used.
OLD_INNER_MODULES = re.compile(
    rb"(?m)^import meanfield_cli\.(?:equations|networks|analysis|fitting)[\w.]* as "
)


def with_current_imports(source: bytes, module: str) -> bytes:
    """Return the source of a model's module, with imports from modules that are gone redirected."""
    if module == "saved_model":
        source = OLD_INNER_MODULES.sub(b"import meanfield_cli as ", source)
    return OLD_BASE_MODULES.sub(b"from meanfield_cli import", source)


def with_step_times(
    state: dict[str, Tensor], problem: Problem, settings: Settings
) -> dict[str, Tensor]:
    """Return a model's state with the time of each step, which formats 1 and 2 did not store.

    The times are computed from the settings. A state that has them already, or that is not made of
    one network for each time step, is returned as it is.
    """
    if "0/bounds" not in state or "0/time" in state:
        return state
    times = spaced(problem, settings.N_T, settings.scheme.grading)
    return state | {f"{k}/time": _as_tensor(t) for k, t in enumerate(times)}


class CheckpointsWithTimes:
    """This wraps a store of checkpoints, and adds the times that formats 1 and 2 did not store.

    A stage saves its steps from the last to the first, so its highest index gives the number of
    steps, and with the settings their times. Once a step of a stage has been computed again, the
    old checkpoints of the earlier times no longer follow from it, so `load` does not return them.
    """

    def __init__(self, stored: Checkpoints, problem: Problem, settings: Settings) -> None:
        self.stored, self.problem, self.grading = stored, problem, settings.scheme.grading
        self.times: dict[str, list[float] | None] = {}

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        """Return the state of that step with its time, or None if it is missing or out of date."""
        state = self.stored.load(stage, index)
        if state is None or "bounds" not in state or "time" in state:
            return state
        if stage not in self.times:
            self.times[stage] = self._times_of(stage, index)
        times = self.times[stage]
        return state | {"time": _as_tensor(times[index])} if times else None

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        """Store the step, and stop returning the checkpoints of its stage that have no time."""
        self.times[stage] = None
        self.stored.save(stage, index, state)

    def _times_of(self, stage: str, index: int) -> list[float] | None:
        """Return the times of a stage, by counting its checkpoints upward from `index`.

        The result is None if one of them has a time, since that step has been computed again.
        """
        while state := self.stored.load(stage, index):
            if "time" in state:
                return None
            index += 1
        return spaced(self.problem, index, self.grading)


def _as_tensor(t: float) -> Tensor:
    return torch.tensor(t, dtype=torch.float64, device="cpu")


def with_free_names(kind: type[Any]) -> type[Any]:
    """Return a subclass of a problem's class that accepts its members as formats up to 3 did.

    Those formats let a model use the name of an optional method, such as `coordinates`, for
    something else. In the subclass, a plain value under such a name is a parameter, and a member
    that cannot serve as that method is ignored. A new solve refuses both.
    """
    names = [*OPTIONAL_METHODS, "controls"]
    found = {name: inspect.getattr_static(kind, name, None) for name in names}
    plain = {
        name: value
        for name, value in found.items()
        if hasattr(kind, name) and isinstance(value, PLAIN_VALUES)
    }

    def has_coordinates(problem: Any) -> bool:
        return (
            _takes_arguments(found["coordinates"], 1)
            and super(migrated, problem).has_coordinates
            and isinstance(found["coordinates"](problem), dict)
        )

    def has_observables(problem: Any) -> bool:
        return (
            _takes_arguments(found["observables"], 4) and super(migrated, problem).has_observables
        )

    members: dict[str, Any] = plain | {
        "__module__": kind.__module__,
        "__qualname__": kind.__qualname__,
        "__annotations__": dict.fromkeys(plain, Any),
        "check_members": lambda problem: None,
    }
    if hasattr(kind, "has_coordinates"):
        members["has_coordinates"] = property(has_coordinates)
        members["has_observables"] = property(has_observables)
        members["has_initial_density"] = property(lambda problem: False)
        members["control_names"] = members["_event_methods"] = ()
    migrated: Any = type(kind.__name__, (kind,), members)
    migrated.complete()
    return migrated


def _takes_arguments(member: object, count: int) -> bool:
    """Return whether the member is a function with exactly `count` parameters, including `self`."""
    return inspect.isfunction(member) and len(inspect.signature(member).parameters) == count
