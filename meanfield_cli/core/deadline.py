"""This module holds the time limit of a solve. Loops that can stop early call `expired`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_end = ContextVar("the end of the time limit", default=math.inf)


class OutOfTime(Exception):
    """This is raised at the time limit by work whose partial result would be useless."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make `expired` true within this context once `seconds` have passed, or never for None.

    Nothing is interrupted. The running code has to check `expired` itself.
    """
    token = _end.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _end.reset(token)


def expired() -> bool:
    """Return whether the current time limit has passed."""
    return time.monotonic() > _end.get()
