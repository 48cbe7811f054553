"""What runs of earlier formats need in order to open."""

import inspect
from typing import Any

from meanfield_cli.model.declaration import PLAIN_VALUES
from meanfield_cli.model.members import OPTIONAL_METHODS

# Up to this format, a model could use the name of an optional method for something else.
LAST_FORMAT_WITH_FREE_NAMES = 3


def with_free_names(kind: type[Any]) -> type[Any]:
    """Return a subclass that treats its members as format 3 did.

    A plain value under the name of an optional method is a parameter, and a member that cannot
    serve as that method is ignored. A new solve refuses both.
    """
    found = {name: inspect.getattr_static(kind, name, None) for name in OPTIONAL_METHODS}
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
    migrated: Any = type(kind.__name__, (kind,), members)
    migrated.complete()
    return migrated


def _takes_arguments(member: object, count: int) -> bool:
    return inspect.isfunction(member) and len(inspect.signature(member).parameters) == count
