"""This module validates single values, for both settings and the parameters of problems.

A validator takes the `name` to show to the user and a value. It returns the value as a plain Python
object, or raises `InputError`.
"""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from meanfield_cli.errors import InputError

# Rounding may give a time this relative error, even in single precision.
ROUNDED_TIME = 2e-7


class Default(int):
    """This marks an integer as a default that the user did not set, so a solver may change it."""


class DefaultWidths(tuple[int, ...]):
    """This marks layer widths that the user did not set, so a network may use its own."""


def set_by_user(value: object) -> bool:
    """Return whether the user set this value, which is then neither None nor a `Default`."""
    return value is not None and not isinstance(value, Default)


def name_of(function: Any) -> str:
    """Return the name of a class or a function, or of the one inside a `functools.partial`."""
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(inner).__name__))


def plain(value: Any) -> Any:
    """Convert a NumPy or PyTorch value to a Python number or list, and return others unchanged."""
    return value.tolist() if hasattr(value, "tolist") else value


def require(condition: bool, message: str) -> None:
    """Raise `InputError` with the message unless the condition holds."""
    if not condition:
        raise InputError(message)


def real(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> float:
    """Return a finite number as a float, requiring value > above and least <= value <= most."""
    value = plain(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    require(is_number and abs(value) < 1e300, f"{name} must be a finite number, not {value!r}")
    require(value > above, f"{name} must be greater than {above:,}, not {value}")
    require(value >= least, f"{name} must be at least {least:,}, not {value}")
    require(value <= most, f"{name} must be at most {most:,}, not {value:,}")
    return float(value)


def instant(name: str, value: Any, start: float, end: float) -> float:
    """Return a time from `start` to `end`. One that rounding has put just outside is moved back."""
    t = real(name, value)
    inside = min(max(t, start), end)
    rounding = ROUNDED_TIME * max(abs(start), abs(end) if end < math.inf else 1.0)
    return inside if abs(t - inside) <= rounding else real(name, t, least=start, most=end)


def whole(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    """Return an integer from `least` to `most`. A `Default` stays marked as one.

    A float such as 1e3 is accepted, since that is how people write large counts.
    """
    value = plain(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    require(is_whole, f"{name} must be a whole number, not {value!r}")
    real(name, value, least=least, most=most)
    return value if isinstance(value, Default) else int(value)


def flag(name: str, value: Any) -> bool:
    """Return a Boolean, and refuse anything else, including 0 and 1."""
    require(isinstance(plain(value), bool), f"{name} must be true or false, not {value!r}")
    return bool(value)


def listed(name: str, value: Any, length: int | None = None) -> tuple[Any, ...]:
    """Return a non-empty sequence as a tuple, and check its `length` if one is given."""
    value = plain(value)
    is_list = isinstance(value, Sequence) and not isinstance(value, str) and len(value) > 0
    require(is_list, f"{name} must be a list such as [1,2], not {value!r}")
    require(length in (None, len(value)), f"{name} must hold {length} numbers, not {len(value)}")
    return tuple(value)


def reals(name: str, value: Any, length: int | None = None) -> tuple[float, ...]:
    """Return a non-empty sequence of finite numbers as a tuple of floats."""
    return tuple(real(name, item) for item in listed(name, value, length))


def nearest(word: str, names: Iterable[str]) -> str | None:
    """Return the name that is spelt most like `word`, ignoring case, or None if none is close."""
    by_lower = {name.lower(): name for name in names}
    matches = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    return by_lower[matches[0]] if matches else None


def unknown(what: str, word: Any, names: Iterable[str]) -> InputError:
    """Return an error for an unknown `word`, which suggests the nearest name and lists them all."""
    choices = list(names)
    guess = nearest(str(word), choices)
    hint = f" Did you mean '{guess}'?" if guess else ""
    return InputError(f"unknown {what} '{word}'.{hint} Choices: {', '.join(choices)}")


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return the value if it is among the choices, and otherwise raise an error that lists them."""
    if value not in choices:
        raise unknown(name, value, choices)
    return str(value)


def is_plain(value: Any) -> bool:
    """Return whether YAML can store the value: None, a Python scalar, or nested lists of those."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def ratio_of(top: tuple[float, float], bottom: tuple[float, float]) -> tuple[float, float]:
    """Return (ratio, error) for top / bottom, each of which is given as (value, error).

    The error is the most that the ratio can change while both values stay within their errors. It
    is infinite if the denominator could be zero.
    """
    ratio, least = top[0] / bottom[0] if bottom[0] else math.nan, abs(bottom[0]) - bottom[1]
    return ratio, (top[1] + abs(ratio) * bottom[1]) / least if least > 0 else math.inf
