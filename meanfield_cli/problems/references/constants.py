"""References that are stored numbers."""

from dataclasses import fields

from meanfield_cli.model.base import Problem, Reference


def at_defaults(problem: Problem, *constants: Reference) -> list[Reference]:
    """A stored constant holds for the default parameters, and for no others. A limit has no N."""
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
    return [] if changed else list(constants)


def _frozen(value: object) -> object:
    return tuple(value) if isinstance(value, list) else value
