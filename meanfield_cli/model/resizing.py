"""This module copies a problem, for a solve to keep or with another number of particles."""

import copy
import dataclasses
import inspect
import math
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from meanfield_cli.core.values import plain
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import is_ours

# A mean-field problem with more than LARGE_N particles is solved on clouds of STAND_IN particles,
# and its value is extrapolated in 1 / N.
LARGE_N, STAND_IN = 5000, 1024

# These methods run when a problem is built, so they may derive attributes from N.
BUILDERS = ("__init__", "__post_init__", "check_parameters")
# Solvers cache their measurements of a problem in these attributes. Those of the first group
# depend on the times at which the model was examined, so `breaks_of` discards them if it adds any.
MEASURED_AT_TIMES = ("_control_form", "_stage_form", "_wells", "_volatility_is_controlled")
MEASURED = (*MEASURED_AT_TIMES, "_breaks", "_piece_times", "_initial_table")
# This many particles stand for N = inf where a cloud has to be simulated.
SIMULATED_LIMIT = 10_000
AnyProblem = TypeVar("AnyProblem", bound=Problem)


def private_copy(problem: Problem) -> Problem:
    """Return a deep copy of the problem, without its cached properties and measurements.

    An attribute that cannot be copied is shared with the original.
    """
    other = _uncached(problem)
    copied = {id(problem): other}
    for name, value in list(vars(other).items()):
        if name in MEASURED:
            del vars(other)[name]
        else:
            with suppress(Exception):  # An open file or a lock cannot be copied.
                vars(other)[name] = copy.deepcopy(value, copied)
    return other


def with_size(problem: AnyProblem, size: float) -> AnyProblem:
    """Return a shallow copy of the problem with `size` particles.

    Numbers and lists that its class derives from N are computed again.
    """
    other = _uncached(problem)
    vars(other).update(_attributes_derived_from_size(problem, size), N=size)
    return other


def _uncached(problem: AnyProblem) -> AnyProblem:
    """Return a shallow copy of the problem, without the values of its cached properties."""
    other = copy.copy(problem)
    for name in list(vars(other)):
        cached = isinstance(inspect.getattr_static(type(other), name, None), cached_property)
        if cached and name not in getattr(other, "__dataclass_fields__", ()):
            del vars(other)[name]
    return other


def finite(problem: Problem) -> Problem:
    """Return the problem itself if N is finite, or else a copy with `SIMULATED_LIMIT` particles."""
    return problem if math.inf > problem.N else with_size(problem, SIMULATED_LIMIT)


def derives_attributes(problem: Problem) -> bool:
    """Return whether the user has written any of the `BUILDERS`."""
    methods = [vars(b).get(n) for b in type(problem).__mro__ if not is_ours(b) for n in BUILDERS]
    return any(m.__code__.co_filename != "<string>" for m in methods if inspect.isfunction(m))


def _attributes_derived_from_size(problem: Any, size: float) -> dict[str, Any]:
    """Return the attributes that change when the problem is built with N = `size`, by name.

    The problem is built once with each N, and the two are compared. That is skipped if the user
    has written none of the `BUILDERS`, since nothing can then be derived from N.
    """
    if not derives_attributes(problem):
        return {}
    try:
        same, other = (vars(dataclasses.replace(problem, N=N)) for N in (problem.N, size))
    except Exception as error:
        raise InputError(f"{type(problem).__name__} cannot be built again ({error})") from error
    return {name: value for name, value in other.items() if _differs(value, same.get(name))}


def _differs(first: Any, second: Any) -> bool:
    """Return whether `first` is a number or a sequence, and differs from `second`."""
    first, second = plain(first), plain(second)
    return isinstance(first, int | float | list | tuple) and repr(first) != repr(second)
