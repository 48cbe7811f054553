"""References that are stored numbers."""

import math
from dataclasses import fields, replace

from meanfield_cli.model.base import Problem, Reference


def at_defaults(problem: Problem, *constants: Reference) -> list[Reference]:
    """A stored constant holds for the default parameters, and for no others.

    That of a mean-field problem is its limit, and is of the kind `limit` where N is finite.
    """
    ours = type(problem).__module__.startswith("meanfield_cli.")
    changed = (
        not ours
        or not isinstance(problem.initial, str | None)
        or any(
            _frozen(getattr(problem, field.name)) != field.default
            for field in fields(problem)
            if not (field.name == "N" and problem.mean_field)
            and not (field.name == "d" and getattr(problem, "has_coordinates", False))
        )
    )
    if problem.mean_field and math.inf > problem.N:
        constants = tuple(replace(each, kind="limit") for each in constants)
    return [] if changed else list(constants)


def _frozen(value: object) -> object:
    return tuple(value) if isinstance(value, list) else value
