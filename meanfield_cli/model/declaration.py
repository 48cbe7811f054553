"""A problem's class means what it says, with or without `@dataclass` and annotations."""

import dataclasses
import inspect
import numbers
import sys
from abc import ABCMeta
from collections.abc import Callable
from functools import cached_property, wraps
from types import FunctionType
from typing import Any

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.values import is_plain
from meanfield_cli.errors import InputError

PLAIN_VALUES = (int, float, str, tuple, type(None))
COEFFICIENTS = ("drift", "volatility", "common_volatility")
# This maps each cost to the position of the clouds x among its arguments, where `self` is 0.
COSTS = {"running_cost": 2, "exit_cost": 2, "terminal_cost": 1}
# Names that configure the solver, and are no parameters.
DECLARATIONS = ("from_the_paper",)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("meanfield_cli.")


class Declared(ABCMeta):
    """A plain class attribute is a parameter, and the default of one that it shadows."""

    _unannotated: tuple[str, ...]
    _defined_at: tuple[str, int]

    def __init__(cls, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # A notebook's class has no file, and `inspect` cannot find its cell.
        caller = sys._getframe(1)
        cls._defined_at = caller.f_code.co_filename, caller.f_lineno
        for base in cls.__mro__[1:]:
            if isinstance(base, Declared):
                base.complete()
        # A decorator has yet to run, and takes these annotations as if they had been typed.
        annotated = inspect.get_annotations(cls)
        cls._unannotated = tuple(
            name
            for name, value in vars(cls).items()
            if isinstance(value, PLAIN_VALUES)
            and not (name in annotated or name in DECLARATIONS or name.startswith("_"))
            and not any(hasattr(base, name) for base in cls.__bases__)
        )
        cls.__annotations__ = annotated | dict.fromkeys(cls._unannotated, Any)
        promoted = {n for base in cls.__mro__[1:] for n in vars(base).get("_unannotated", ())}
        for name in promoted & vars(cls).keys():
            value = vars(cls)[name]
            getter = (
                value.func if isinstance(value, cached_property) else getattr(value, "fget", None)
            )
            if getter and not getattr(value, "fset", None):
                # A property has replaced a constant, and `__init__` must not put that back.
                setattr(cls, name, property(getter, lambda self, value: None))
        for name in COEFFICIENTS:
            if isinstance(vars(cls).get(name), FunctionType) and not is_ours(cls):
                setattr(cls, name, _returning_tensors(vars(cls)[name], name != "drift"))
        for name, place in COSTS.items():
            if isinstance(vars(cls).get(name), FunctionType) and not is_ours(cls):
                setattr(cls, name, _for_each_particle(vars(cls)[name], place))

    def complete(cls) -> None:
        """Make a dataclass of a class that was not decorated."""
        if "__dataclass_fields__" in vars(cls) or _has_own_init(cls):
            return
        annotated = inspect.get_annotations(cls)
        # An annotation without a value only says what the class will set for itself.
        cls.__annotations__ = {
            name: kind
            for name, kind in annotated.items()
            if name in vars(cls) and type(vars(cls)[name]).__hash__ is not None
        }
        if cls.__annotations__:
            cls._unannotated += tuple(cls.__annotations__)
            kind: Any = cls
            dataclasses.dataclass(kind, kw_only=True, eq=False)

    def __call__(cls, *arguments: Any, **given: Any) -> Any:
        cls.complete()
        kind: Any = cls
        problem = kind.__new__(kind)
        defaults = _class_defaults(cls, problem)
        if not _has_own_init(cls):
            problem.__init__(*arguments, **defaults | given)
            return problem
        problem.__init__(*arguments, **given)
        for name in defaults.keys() - given.keys():
            found, inherited = getattr(problem, name), _fields(cls)[name].default
            if isinstance(found, int | float) and found == inherited != defaults[name]:
                raise InputError(
                    f"{cls.__name__} sets {name} = {defaults[name]!r}, but its __init__ leaves "
                    f"it at {found}: pass {name} to super().__init__"
                )
        return problem


def _fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _has_own_init(kind: type) -> bool:
    """One that was written by hand, and not made by `dataclass`."""
    code = getattr(inspect.getattr_static(kind, "__init__"), "__code__", None)
    return code is not None and code.co_filename != "<string>"


def _class_defaults(kind: type, problem: object) -> dict[str, Any]:
    """The class attributes that `dataclass` has overlooked, or that may have changed since."""
    defaults = {}
    for name in _fields(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        declared = "__dataclass_fields__" in vars(owner) and name in inspect.get_annotations(owner)
        if owner is object or (declared and name not in vars(owner).get("_unannotated", ())):
            continue
        value = inspect.getattr_static(owner, name)
        if (
            isinstance(value, FunctionType)
            and next(iter(inspect.signature(value).parameters)) == "self"
        ):
            defaults[name] = getattr(problem, name)
        elif not isinstance(value, property):
            defaults[name] = getattr(owner, name)
    return defaults


def _returning_tensors(method: Callable[..., Any], is_volatility: bool) -> Callable[..., Any]:
    """Arrays and lists become tensors, and one matrix [d, q] serves every particle."""

    @wraps(method)
    def converted(*arguments: Any, **named: Any) -> Any:
        result = method(*arguments, **named)
        if result is None or isinstance(result, int | float) or len(arguments) < 3:
            return result
        x = arguments[2]
        if not isinstance(x, torch.Tensor):
            return result
        if isinstance(result, list | tuple) or type(result).__module__ == "numpy":
            result = x.new_tensor(result)
        N, d = x.shape[-2:]
        if is_volatility and getattr(result, "ndim", 0) == 2 and len(result) == d:
            # Like rows, one for each particle, are a diagonal volatility.
            diagonal = result.shape == (1, 1) or (d == N and bool((result == result[0]).all()))
            return result if diagonal else result[None, None]
        return result

    return converted


def _for_each_particle(method: Callable[..., Any], place: int) -> Callable[..., Any]:
    """Wrap a cost so that a plain number becomes that cost for each particle, [batch, N]."""

    @wraps(method)
    def converted(*arguments: Any, **named: Any) -> Any:
        result = method(*arguments, **named)
        x = arguments[place] if len(arguments) > place else None
        if isinstance(result, numbers.Real) and isinstance(x, torch.Tensor):
            return x.new_full(x.shape[:2], float(result))
        return result

    return converted


def plain_defaults(kind: Any) -> dict[str, Any]:
    """The parameters that a class's constructor takes, whose defaults YAML can hold."""
    defaults = {name: field.default for name, field in _fields(kind).items()}
    defaults |= _class_defaults(kind, kind.__new__(kind))
    if _has_own_init(kind):
        taken = inspect.signature(kind.__init__).parameters
        defaults = {name: taken[name].default for name in defaults if name in taken}
    return {name: value for name, value in defaults.items() if is_plain(value) and name != "N"}
