"""Checks of single values, shared by settings and problem parameters."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from meanfield_cli.errors import InputError

# The relative error that a time may have from rounding, in single precision too.
ROUNDED_TIME = 2e-7


class Default(int):
    """A count that nobody typed, which the solver may therefore change."""


class DefaultWidths(tuple[int, ...]):
    """Layers that nobody typed, in whose place a network puts its own."""


def typed(value: object) -> bool:
    return value is not None and not isinstance(value, Default)


def plain(value: Any) -> Any:
    """NumPy's and PyTorch's numbers and arrays, as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def require(condition: bool, message: str) -> None:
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
    """Accept 1e3 for 1000, since that is how people type large counts."""
    value = plain(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    require(is_whole, f"{name} must be a whole number, not {value!r}")
    real(name, value, least=least, most=most)
    return value if isinstance(value, Default) else int(value)


def flag(name: str, value: Any) -> bool:
    require(isinstance(plain(value), bool), f"{name} must be true or false, not {value!r}")
    return bool(value)


def listed(name: str, value: Any, length: int | None = None) -> tuple[Any, ...]:
    value = plain(value)
    is_list = isinstance(value, Sequence) and not isinstance(value, str) and len(value) > 0
    require(is_list, f"{name} must be a list such as [1,2], not {value!r}")
    require(length in (None, len(value)), f"{name} must hold {length} numbers, not {len(value)}")
    return tuple(value)


def reals(name: str, value: Any, length: int | None = None) -> tuple[float, ...]:
    return tuple(real(name, item) for item in listed(name, value, length))


def nearest(word: str, names: Iterable[str]) -> str | None:
    by_lower = {name.lower(): name for name in names}
    matches = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    return by_lower[matches[0]] if matches else None


def unknown(what: str, word: Any, names: Iterable[str]) -> InputError:
    choices = list(names)
    guess = nearest(str(word), choices)
    hint = f" Did you mean '{guess}'?" if guess else ""
    return InputError(f"unknown {what} '{word}'.{hint} Choices: {', '.join(choices)}")


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise unknown(name, value, choices)
    return str(value)


def is_plain(value: Any) -> bool:
    """Whether YAML can hold it."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def ratio_of(top: tuple[float, float], bottom: tuple[float, float]) -> tuple[float, float]:
    """Of two values with their errors. Its own is the most that it can change within those."""
    ratio, least = top[0] / bottom[0] if bottom[0] else math.nan, abs(bottom[0]) - bottom[1]
    return ratio, (top[1] + abs(ratio) * bottom[1]) / least if least > 0 else math.inf
