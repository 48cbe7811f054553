"""This module decides whether a reference that is a stored number applies to a problem."""

import math
from dataclasses import fields, replace

from meanfield_cli.model.base import Problem, Reference


def at_defaults(problem: Problem, *constants: Reference) -> list[Reference]:
    """Return the `constants` if the problem has its default parameters, and otherwise none.

    They never apply to a user's subclass. For a mean-field problem they are values of the limit of
    infinitely many particles, so they apply at any N, and have the kind `limit` if N is finite.
    """
    is_built_in = type(problem).__module__.startswith("meanfield_cli.")
    changed = (
        not is_built_in
        or not isinstance(problem.initial, str | None)
        or any(
            _as_tuple(getattr(problem, field.name)) != field.default
            for field in fields(problem)
            if not (field.name == "N" and problem.mean_field)
            and not (field.name == "d" and getattr(problem, "has_coordinates", False))
        )
    )
    if problem.mean_field and math.inf > problem.N:
        constants = tuple(replace(each, kind="limit") for each in constants)
    return [] if changed else list(constants)


def _as_tuple(value: object) -> object:
    """Turn a list into a tuple, so that it can equal a default. Leave any other value as it is."""
    return tuple(value) if isinstance(value, list) else value
