"""This module defines the metaclass that lets users write a problem's class informally.

With a plain dataclass, `sigma = 0.3` without an annotation would not be a parameter, and `T = 2` in
a subclass would be overwritten by the inherited default. The metaclass `Declared` makes both work,
with or without `@dataclass`. It also wraps the user's coefficients and costs, so that these may
return lists, arrays or plain numbers.
"""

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

# A class attribute of one of these types becomes a parameter without an annotation.
PLAIN_VALUES = (int, float, str, tuple, type(None))
# These methods may return a list or a NumPy array.
COEFFICIENTS = ("drift", "volatility", "common_volatility")
# This maps each cost to the position of the clouds x among its arguments, where `self` is 0.
COSTS = {"running_cost": 2, "exit_cost": 2, "terminal_cost": 1}
# These class attributes configure the solver, so they do not become parameters.
DECLARATIONS = ("from_the_paper",)


def is_ours(kind: type) -> bool:
    """Return whether a class is defined by mfsolve, and not by a user."""
    return kind.__module__.startswith("meanfield_cli.")


class Declared(ABCMeta):
    """This metaclass turns the plain attributes of a problem's class into parameters.

    A new attribute that holds a number, a string, a tuple or None becomes a keyword argument of
    the constructor. One that has the name of an inherited parameter becomes its new default.
    """

    # The names of the parameters that the user did not declare as fields of a dataclass.
    _unannotated: tuple[str, ...]
    # The file and the line of the class statement.
    _defined_at: tuple[str, int]

    def __init__(cls, *arguments: Any, **options: Any) -> None:
        """Annotate the new class's plain attributes, and wrap its coefficients and costs."""
        super().__init__(*arguments, **options)
        # The place is recorded now, because `inspect` cannot find a class in a notebook's cell.
        caller = sys._getframe(1)
        cls._defined_at = caller.f_code.co_filename, caller.f_lineno
        for base in cls.__mro__[1:]:
            if isinstance(base, Declared):
                base.complete()
        # A `@dataclass` decorator runs later, and treats these added annotations like the user's.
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
                # A read-only property overrides an inherited parameter. `__init__` still assigns
                # to that parameter, so the property gets a setter that does nothing.
                setattr(cls, name, property(getter, lambda self, value: None))
        for name in COEFFICIENTS:
            if isinstance(vars(cls).get(name), FunctionType) and not is_ours(cls):
                setattr(cls, name, _returning_tensors(vars(cls)[name], name != "drift"))
        for name, place in COSTS.items():
            if isinstance(vars(cls).get(name), FunctionType) and not is_ours(cls):
                setattr(cls, name, _for_each_particle(vars(cls)[name], place))

    def complete(cls) -> None:
        """Make the class a dataclass, unless it is one or has a hand-written `__init__`.

        This waits until the class is first instantiated or subclassed, because a `@dataclass`
        decorator runs only after the metaclass.
        """
        if "__dataclass_fields__" in vars(cls) or _has_own_init(cls):
            return
        annotated = inspect.get_annotations(cls)
        # An annotation without a value declares an attribute that the class sets itself, and
        # `dataclass` refuses a mutable default. So neither becomes a field.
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
        """Build a problem, with the class attributes as defaults for the arguments not `given`.

        A hand-written `__init__` cannot be passed those defaults. It is refused if it leaves a
        number at the inherited default although the class sets another value.
        """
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
    """Return the dataclass fields that the constructor takes, by name."""
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _has_own_init(kind: type) -> bool:
    """Return whether the class's `__init__` was written by hand, not generated by `dataclass`."""
    code = getattr(inspect.getattr_static(kind, "__init__"), "__code__", None)
    return code is not None and code.co_filename != "<string>"


def _class_defaults(kind: type, problem: object) -> dict[str, Any]:
    """Return the class attributes that should replace the constructor's own defaults, by name.

    These are the attributes that were not declared as annotated fields of a dataclass. `dataclass`
    has either overlooked them, or copied a value that may have been reassigned since. A method that
    stands for a field, as `def initial(self, rng, shape)` does, is bound to `problem`.
    """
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
    """Wrap a drift or a volatility so that a list or a NumPy array becomes a tensor.

    A volatility that returns one matrix [d, q] for all particles gets the shape [1, 1, d, q].
    """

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
            # If d = N the shape is ambiguous. Equal rows are then read as one diagonal for each
            # particle, [N, d], and not as a matrix.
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
    """Return the defaults of a class's parameters that YAML can hold, by name and without N."""
    defaults = {name: field.default for name, field in _fields(kind).items()}
    defaults |= _class_defaults(kind, kind.__new__(kind))
    if _has_own_init(kind):
        taken = inspect.signature(kind.__init__).parameters
        defaults = {name: taken[name].default for name in defaults if name in taken}
    return {name: value for name, value in defaults.items() if is_plain(value) and name != "N"}
