"""This module lists a problem's numeric fields, and rebuilds it with other values of them.

Sensitivities and calibration vary a model in this way.
"""

import dataclasses
import numbers
import re
from collections.abc import Mapping
from typing import Any

from meanfield_cli.core.values import plain, require, unknown
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.resizing import AnyProblem, derives_attributes, private_copy, with_size

# These fields are whole numbers, so they cannot be varied continuously.
COUNTS = ("N", "d", "exercise_dates")
# This matches the name of a list's entry, such as x0[1].
ENTRY = re.compile(r"(\w+)\[(\d+)\]")


def _is_number(value: Any) -> bool:
    """Return whether a value is a finite real number, and not a bool."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(value) < 1e300  # type: ignore[operator]


def numeric_fields(problem: Problem) -> dict[str, float]:
    """Return the values of the fields that can be varied continuously, by name.

    An entry of a list is named as in `x0[1]`. Counts such as N, infinite values and `initial` are
    left out.
    """
    found: dict[str, Any] = {}
    for field in dataclasses.fields(problem):
        if field.init and field.name not in (*COUNTS, "initial"):
            value = plain(getattr(problem, field.name))
            entries = enumerate(value) if isinstance(value, list | tuple) else ()
            found |= {field.name: value} | {f"{field.name}[{n}]": each for n, each in entries}
    return {name: float(value) for name, value in found.items() if _is_number(value)}


def field_value(problem: Problem, name: str) -> float:
    """Return the value of one of the `numeric_fields`, or raise `InputError` for another name."""
    known = numeric_fields(problem)
    require(name not in COUNTS, f"{name} is a count, so it cannot be varied continuously")
    if name not in known:
        raise unknown(f"numeric field of {type(problem).__name__}", name, known)
    return known[name]


def as_arguments(problem: Problem, values: Mapping[str, float]) -> dict[str, Any]:
    """Return new values of numeric fields as keyword arguments for the problem's constructor.

    An entry such as `x0[1]` becomes the whole list `x0`, with the problem's other entries.
    """
    arguments: dict[str, Any] = {}
    for name, value in values.items():
        if entry := ENTRY.fullmatch(name):
            arguments.setdefault(entry[1], list(plain(getattr(problem, entry[1]))))
            arguments[entry[1]][int(entry[2])] = float(value)
        else:
            arguments[name] = float(value)
    return arguments


def with_fields(problem: AnyProblem, values: Mapping[str, float]) -> AnyProblem:
    """Return a copy of the problem in which the named numeric fields have those `values`.

    The copy goes through the constructor, so that attributes which the class derives from those
    fields are computed again. A tuple, an array or a tensor keeps its type.
    """
    arguments, old = as_arguments(problem, values), private_copy(problem)
    for name, value in arguments.items():
        if isinstance(value, list):
            like = getattr(old, name)
            arguments[name] = like.new_tensor(value) if hasattr(like, "new_tensor") else value
            if isinstance(like, tuple) or type(like).__module__ == "numpy":
                arguments[name] = tuple(value) if isinstance(like, tuple) else 0.0 * like + value
    try:
        other: Any = dataclasses.replace(old, **arguments)
    except MfsolveError:
        raise
    except Exception as error:
        name = type(problem).__name__
        raise InputError(f"{name} cannot be built with {dict(values)}: {error}") from error
    # Keep the attributes that the user set on the instance after it was built.
    vars(other).update(vars(old) | vars(other))
    return other


def with_valid_field(problem: AnyProblem, name: str, value: float) -> AnyProblem:
    """Return `with_fields` for one value that is known to be valid, quickly if that is safe."""
    if derives_attributes(problem) or ENTRY.fullmatch(name):
        return with_fields(problem, {name: value})
    other = with_size(problem, problem.N)
    vars(other)[name] = value
    return other
