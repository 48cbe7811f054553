"""The time limit of a solve. Loops that can be cut short ask whether it has passed."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_end = ContextVar("the end of the time limit", default=math.inf)


class OutOfTime(Exception):
    """Work that is of no use unfinished was given up at the time limit."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    token = _end.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _end.reset(token)


def expired() -> bool:
    return time.monotonic() > _end.get()
