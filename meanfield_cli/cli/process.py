"""This module handles signals, child processes and the tuning of the interpreter.

All of these affect the whole process, so only the command line uses them, and never the library.
"""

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
# `stop_workers` waits at most this long: half after SIGTERM, and half after SIGKILL.
STOP_SECONDS = 4
# These are the numbers of two `mallopt` parameters in glibc's malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


class Stopped(KeyboardInterrupt):
    """A signal asked the process to stop. `exit_code` is the shell's status for that signal."""

    def __init__(self, number: int = signal.SIGINT) -> None:
        super().__init__(number)
        self.exit_code = 128 + number


@contextmanager
def stoppable(signals: Sequence[int] = STOP_SIGNALS) -> Iterator[None]:
    """Turn the first of `signals` that arrives in this context into a `Stopped` exception.

    Later signals are ignored, so that they cannot cut the clean-up short. Outside the main thread,
    where Python cannot handle signals, this does nothing.
    """

    def stop(number: int, frame: FrameType | None) -> None:
        for other in signals:
            signal.signal(other, signal.SIG_IGN)
        raise Stopped(number)

    def stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
        # Python prints and discards an exception raised in a destructor, so resend the signal.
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
    """Tell glibc to keep freed memory for reuse.

    By default it returns large tensors to the system, and the next ones then cost page faults.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(M_TRIM_THRESHOLD, 1 << 28)
            libc.mallopt(M_MMAP_THRESHOLD, 1 << 25)


@cache
def tune_interpreter() -> None:
    """Set OpenMP and the garbage collector for speed. Call this before importing PyTorch."""
    # Idle OpenMP threads spin, which makes two commands at once several times slower each.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    # Importing PyTorch and MLflow makes a million objects, which Python would keep rescanning.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)


def exit_with(owner: int) -> None:
    """Make this process exit as soon as the process with the id `owner` has ended.

    Otherwise a worker whose sweep was killed would keep the lock on its run folder.
    """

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
    """Terminate all descendants of this process, and kill those that do not exit in time."""
    workers = psutil.Process().children(recursive=True)
    # Python's resource trackers ignore SIGTERM, and exit by themselves.
    with suppress(psutil.Error):
        workers = [
            worker for worker in workers if "resource_tracker" not in " ".join(worker.cmdline())
        ]
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for worker in workers:
            with suppress(psutil.Error):
                end(worker)
        _, workers = psutil.wait_procs(workers, timeout=STOP_SECONDS / 2)
