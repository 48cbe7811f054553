"""Process-wide settings, which belong to the command line and never to the library."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType

import psutil

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
STOP_SECONDS = 4
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__(number)
        self.exit_code = 128 + number


@contextmanager
def stoppable(signals: Sequence[int] = STOP_SIGNALS) -> Iterator[None]:
    """Ctrl-C and SIGTERM raise `Stopped` once; more of them do not cut the clean-up short."""

    def stop(number: int, frame: FrameType | None) -> None:
        for other in signals:
            signal.signal(other, signal.SIG_IGN)
        raise Stopped(number)

    def stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
        # Raised inside a destructor, the exception would be printed and lost.
        if not isinstance(unraisable.exc_value, Stopped):
            return hook(unraisable)
        number = unraisable.exc_value.args[0]
        signal.signal(number, stop)
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, stop) for number in signals}
    hook, sys.unraisablehook = sys.unraisablehook, stop_again
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in before.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """glibc hands large tensors back to the system, then pays page faults for the next ones."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(M_TRIM_THRESHOLD, 1 << 28)
            libc.mallopt(M_MMAP_THRESHOLD, 1 << 25)


@cache
def tune_interpreter() -> None:
    # Idle OpenMP threads spin, which makes two commands at once several times slower each.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    # Importing PyTorch and MLflow makes a million objects, which Python would keep rescanning.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)


def exit_with(owner: int) -> None:
    """A worker whose sweep was killed outright must not go on holding its run folder."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    name = f"watch-{owner}"
    if owner != os.getpid() and all(thread.name != name for thread in threading.enumerate()):
        threading.Thread(target=watch, name=name, daemon=True).start()


def stop_workers() -> None:
    workers = psutil.Process().children(recursive=True)
    # Python's resource trackers ignore SIGTERM, and leave by themselves.
    with suppress(psutil.Error):
        workers = [
            worker for worker in workers if "resource_tracker" not in " ".join(worker.cmdline())
        ]
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for worker in workers:
            with suppress(psutil.Error):
                end(worker)
        _, workers = psutil.wait_procs(workers, timeout=STOP_SECONDS / 2)
