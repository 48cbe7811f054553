"""A mean-field model with another number of particles, standing in for a very large one."""

import copy
import dataclasses
import inspect
import math
from functools import cached_property
from typing import Any

from meanfield_cli.checks.validation import check_problem
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import plain
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import is_ours

BUILDERS = ("__init__", "__post_init__", "check_parameters")
SIMULATED_LIMIT = 10_000


def with_size(problem: Problem, size: int) -> Problem:
    """What the class has derived from N is derived again."""
    other = copy.copy(problem)
    for name in list(vars(other)):
        if isinstance(inspect.getattr_static(type(other), name, None), cached_property):
            delattr(other, name)
    vars(other).update(_derived(problem, size), N=size)
    return other


def finite(problem: Problem) -> Problem:
    """The problem itself, unless N is infinite."""
    return problem if math.inf > problem.N else with_size(problem, SIMULATED_LIMIT)


def stand_in(problem: Problem, size: int, rng: Rng) -> Problem:
    """The model with `size` particles; itself if it needs all N of them."""
    try:
        other = with_size(problem, size)
        check_problem(other, rng)
    except InputError as error:
        if math.inf > problem.N:
            return problem
        raise InputError(
            f"N=inf is solved on clouds of several sizes, and with {size} particles: {error}"
        ) from error
    return other


def _derived(problem: Problem, size: int) -> dict[str, Any]:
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
