"""Copies of a problem: one that a solve can keep, or one with another number of particles."""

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

# Beyond this N a mean-field problem is solved on clouds of that size, and extrapolated in 1 / N.
LARGE_N, STAND_IN = 5000, 1024

BUILDERS = ("__init__", "__post_init__", "check_parameters")
# What is cached on a problem. The first of those are measured at its `sampled_times`.
MEASURED_AT_TIMES = ("_control_form", "_stage_form", "_wells", "_volatility_is_controlled")
MEASURED = (*MEASURED_AT_TIMES, "_breaks", "_piece_times")
SIMULATED_LIMIT = 10_000
AnyProblem = TypeVar("AnyProblem", bound=Problem)


def private_copy(problem: Problem) -> Problem:
    """It shares no state with the problem, and has forgotten what was measured or cached."""
    other = _uncached(problem)
    copied = {id(problem): other}
    for name, value in list(vars(other).items()):
        if name in MEASURED:
            del vars(other)[name]
        else:
            with suppress(Exception):  # an open file or a lock can only be shared
                vars(other)[name] = copy.deepcopy(value, copied)
    return other


def with_size(problem: AnyProblem, size: float) -> AnyProblem:
    """What the class has derived from N is derived again."""
    other = _uncached(problem)
    vars(other).update(_derived(problem, size), N=size)
    return other


def _uncached(problem: AnyProblem) -> AnyProblem:
    other = copy.copy(problem)
    for name in list(vars(other)):
        cached = isinstance(inspect.getattr_static(type(other), name, None), cached_property)
        if cached and name not in getattr(other, "__dataclass_fields__", ()):
            del vars(other)[name]
    return other


def finite(problem: Problem) -> Problem:
    """The problem itself, unless N is infinite."""
    return problem if math.inf > problem.N else with_size(problem, SIMULATED_LIMIT)


def _derived(problem: Any, size: float) -> dict[str, Any]:
    methods = [vars(b).get(n) for b in type(problem).__mro__ if not is_ours(b) for n in BUILDERS]
    if all(m.__code__.co_filename == "<string>" for m in methods if inspect.isfunction(m)):
        return {}
    try:
        same, other = (vars(dataclasses.replace(problem, N=N)) for N in (problem.N, size))
    except Exception as error:
        raise InputError(f"{type(problem).__name__} cannot be built again ({error})") from error
    return {name: value for name, value in other.items() if _differs(value, same.get(name))}


def _differs(first: Any, second: Any) -> bool:
    first, second = plain(first), plain(second)
    return isinstance(first, int | float | list | tuple) and repr(first) != repr(second)
