"""This module finds misspelt names in a user's class.

A method named `runing_cost` would never be called, and the default cost would silently be used
instead. A name is suspect if the user's code never reads it and it is close to one of mfsolve's.
"""

import dataclasses
import difflib
import inspect
import sys
import warnings
from collections.abc import Iterator
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError, UnusedName
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import is_ours

# If one of these is misspelt, a different problem would be solved, so that is an error.
DEFINING = (
    *("drift", "volatility", "common_volatility", "generator", "terminal", "running_cost"),
    *("terminal_cost", "control_bounds", "control_size", "sample_initial", "stopping_payoff"),
    *("coordinates", "switching_rates", "exit_cost", "excess_demand", "initial_density"),
    *("jumps", "impulses", "impulse_bounds"),
)
# A misspelling of one of these gives only a warning.
OPTIONAL = (
    *("minimiser", "nominal_control", "step", "references", "exact_value", "check_parameters"),
    *("mean_field", "traits", "type_coordinates", "equilibrium_references", "observables"),
)
# Each of these decorators keeps the function that it wraps in that attribute.
WRAPPERS: dict[type, str] = {
    property: "fget",
    cached_property: "func",
    staticmethod: "__func__",
    classmethod: "__func__",
}
# A name is a near miss if its similarity to one of mfsolve's, by `difflib`, is at least this.
LIKENESS = 0.8
# This maps the terms of other authors, or of another kind of problem, to mfsolve's names.
SYNONYMS = {
    "driver": "generator",
    "source": "generator",
    "running_cost": "generator",
    "generator": "running_cost",
    "bounds": "control_bounds",
    "common_noise": "common_volatility",
    "final_cost": "terminal_cost",
    "discount_rate": "discount",
}


def check_spelling(problem: Problem) -> None:
    """Refuse, or warn about, a member of the problem's class that nothing uses.

    A near miss of a `DEFINING` method or of a field raises `InputError`, and so does a `DEFINING`
    method that belongs to another kind of problem. A near miss of an `OPTIONAL` name, or a
    `stopping_payoff` without exercise dates, gives the warning `UnusedName`. Names that begin with
    an underscore are left alone.
    """
    kind = type(problem)
    theirs = [base for base in kind.__mro__ if not is_ours(base) and base is not object]
    ours = next(base for base in kind.__mro__ if is_ours(base))
    own = {name: value for base in theirs for name, value in vars(base).items()}
    parameters = [field.name for field in dataclasses.fields(ours)]
    free = [n for n in (*DEFINING, *OPTIONAL, *parameters) if hasattr(ours, n) and n not in own]
    read = {name for base in theirs for name in _names_read(base)}
    unread = [name for name in own if not (name.startswith("_") or name in read)]
    if "stopping_payoff" in unread and not problem.has_stopping:
        message = f"{kind.__name__}: nothing uses stopping_payoff"
        require(hasattr(ours, "exercise_dates"), f"{message}: only a PDE can stop")
        advice = "set exercise_dates to a count, a list or any"
        warnings.warn(f"{message}: {advice}", UnusedName, stacklevel=4)
    for name in (name for name in unread if not hasattr(ours, name)):
        meant = _intended_name(name, own[name], free, ours)
        if meant is None:
            require(
                name not in DEFINING,
                f"{kind.__name__}: nothing uses {name}, which belongs to another kind of problem "
                f"than {ours.__name__}",
            )
            continue
        message = (
            f"{kind.__name__}: nothing uses {name}. Did you mean '{meant}'? If not, call it _{name}"
        )
        if meant not in OPTIONAL:
            raise InputError(message)
        warnings.warn(message, UnusedName, stacklevel=4)


def _intended_name(name: str, value: Any, free: list[str], ours: type) -> str | None:
    """Return the name that the user probably meant by the member `name`, or None.

    `value` is that member. The candidates `free` are the names of mfsolve's base class `ours` that
    the user has not defined.
    """
    is_method = isinstance(value, FunctionType)
    # A number is not a misspelt method, nor a method a misspelt number.
    alike = {n.lower(): n for n in free if callable(getattr(ours, n)) == is_method}
    if name in SYNONYMS and SYNONYMS[name] in alike.values():
        return SYNONYMS[name]
    matches = difflib.get_close_matches(name.lower(), alike, n=1, cutoff=LIKENESS)
    # A single letter, such as n beside N, is usually a separate quantity and not a misspelling.
    return alike[matches[0]] if matches and len(name) > 1 else None


def _names_read(kind: type) -> Iterator[str]:
    """Yield every name that the class's methods, or the functions of its module, may look up."""
    module = vars(sys.modules[kind.__module__]) if kind.__module__ in sys.modules else {}
    for value in (*vars(kind).values(), *module.values()):
        for wrapper, slot in WRAPPERS.items():
            value = getattr(value, slot) if isinstance(value, wrapper) else value
        if isinstance(value, FunctionType):
            code = getattr(inspect.unwrap(value), "__code__", value.__code__)
            # The methods that `dataclass` generates mention every field, so they do not count.
            yield from () if code.co_filename == "<string>" else _names_in(code)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the names that compiled code uses, and its strings, which `getattr` might be given."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant
