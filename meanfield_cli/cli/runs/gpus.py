"""Which GPUs of this machine a command's jobs may use."""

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
    """Keep PyTorch from seeing the GPUs if the run is on the CPU. Call this before it looks.

    The first backward pass starts a thread for each visible GPU, even with all tensors on the CPU.
    After that autograd raises in every forked child, and the run would lose its second core.
    """
    if may_fork() and not may_use_gpu(settings):
        os.environ[VISIBLE] = ""


def gpus_shared_by(devices: Iterable[str], jobs: int) -> int:
    """Count the GPUs that so many side-by-side jobs take, given their values of `device`."""
    from meanfield_cli.core.devices import shared_out

    return len({shared_out(name, seat) for name in devices for seat in range(jobs)} - {"auto"})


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
