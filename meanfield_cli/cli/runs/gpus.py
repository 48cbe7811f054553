"""This module decides which of this machine's GPUs the jobs of a command use."""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from meanfield_cli.core.forks import may_fork
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.registry import solver_of

VISIBLE = "CUDA_VISIBLE_DEVICES"


def may_use_gpu(settings: Settings) -> bool:
    return settings.device != "cpu" and solver_of(settings).uses_gpu


def hide_unused_gpus(settings: Settings) -> None:
    """Hide the GPUs from PyTorch if the run is on the CPU. Call this before CUDA is queried.

    The first backward pass starts a thread for each visible GPU, even with all tensors on the CPU.
    After that autograd raises an error in every forked child, so the run could not use a second
    core.
    """
    if may_fork() and not may_use_gpu(settings):
        os.environ[VISIBLE] = ""


def gpus_shared_by(devices: Iterable[str], jobs: int) -> int:
    """Count the distinct GPUs that `jobs` parallel jobs use, given their values of `device`."""
    from meanfield_cli.core.devices import device_for_slot

    return len({device_for_slot(name, slot) for name in devices for slot in range(jobs)} - {"auto"})


@contextmanager
def free_gpu(sweep: Path) -> Iterator[int]:
    """Reserve and yield the lowest slot number that no other running job of the sweep holds.

    The job then uses the GPU whose index is that number modulo the number of GPUs.
    """
    for slot in itertools.count():
        lock = FileLock(sweep / f".seat-{slot}")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            continue
        try:
            yield slot
        finally:
            lock.release()
        return
