"""Spreading side-by-side jobs over the GPUs of one machine."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def free_gpu(sweep: Path) -> Iterator[int]:
    """The lowest number that no other job of the sweep holds. Take it modulo the GPUs."""
    for seat in itertools.count():
        lock = FileLock(sweep / f".seat-{seat}")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            continue
        try:
            yield seat
        finally:
            lock.release()
        return
