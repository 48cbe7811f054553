"""References that are stored numbers."""

from dataclasses import fields

from meanfield_cli.model.base import Problem, Reference


def at_defaults(problem: Problem, *constants: Reference) -> list[Reference]:
    """A stored constant holds for the default parameters, and for no others. A limit has no N."""
    ours = type(problem).__module__.startswith("meanfield_cli.")
    changed = (
        not ours
        or problem.initial is not None
        or any(
            getattr(problem, field.name) != field.default
            for field in fields(problem)
            if field.name != "initial" and not (field.name == "N" and problem.mean_field)
        )
    )
    return [] if changed else list(constants)
