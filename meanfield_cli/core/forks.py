"""This module runs work on a second core, in a forked copy of this process.

Threads would not help, because a solve is a stream of small operations that hold Python's global
interpreter lock. Forks are forbidden by default, and only the command line allows them. Most
callers need only `in_background`.
"""

import atexit
import ctypes
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import psutil

Answer = TypeVar("Answer")
# This option of Linux's `prctl` sends a process a signal when its parent dies.
PR_SET_PDEATHSIG = 1
# A child can hang on a lock that another thread held at the fork. It therefore has to answer within
# `PATIENCE` seconds plus `PATIENCE_FACTOR` times the CPU time that its parent has used.
PATIENCE, PATIENCE_FACTOR = 90.0, 3
_allowed = ContextVar("forks are allowed", default=False)


@contextmanager
def forks_allowed(allowed: bool) -> Iterator[None]:
    """Allow or forbid forks within this context. They are never allowed except on Linux."""
    token = _allowed.set(allowed and sys.platform == "linux")
    try:
        yield
    finally:
        _allowed.reset(token)


def may_fork() -> bool:
    """Return whether this process may fork now.

    It may not once a model's own parallel numba code has run, since those threads do not survive a
    fork. Until then, numba's `threading_layer` raises ValueError.
    """
    with suppress(KeyError, AttributeError, ValueError):
        sys.modules["numba"].threading_layer()
        return False
    return _allowed.get()


class Fork:
    """This is a forked child process that runs `serve(pipe)` and then exits.

    The parent holds the other end of the pipe as `self.pipe`. The child does not react to Ctrl-C,
    which the parent handles, and it is killed if the parent dies.
    """

    def __init__(self, serve: Callable[[Connection], None]) -> None:
        self.pipe, child_end = multiprocessing.Pipe()
        parent, stops = os.getpid(), {signal.SIGINT, signal.SIGTERM}
        sys.stdout.flush()
        # Block these signals across the fork, or the child could run its parent's clean-up.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, stops)
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self.pid = os.fork()
            if not self.pid:
                self._serve(serve, child_end, parent)
        finally:
            child_end.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _serve(self, serve: Callable[[Connection], None], pipe: Connection, parent: int) -> None:
        """In the child, drop the parent's handlers, run `serve`, and exit without returning."""
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
            atexit._clear()
            _allowed.set(False)
            self.pipe.close()
            # A progress bar may have replaced these streams, and its thread may hold their lock.
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() == parent:
                serve(pipe)
            atexit._run_exitfuncs()
        finally:
            os._exit(0)

    def receive(self) -> Any:
        """Wait for the child's next message, and return it.

        This raises EOFError if the child has died. It also does so after killing a child that has
        not answered in time.
        """
        if not self.pipe.poll(PATIENCE + PATIENCE_FACTOR * time.process_time()):
            _allowed.set(False)  # The next child would hang too.
            self.end(at_once=True)
            raise EOFError
        return self.pipe.recv()

    def end(self, at_once: bool) -> None:
        """Close the pipe, and make sure that the child exits.

        The child is killed immediately if `at_once`, and otherwise if it outlasts `PATIENCE`
        seconds.
        """
        if self.pipe.closed:
            return
        self.pipe.close()
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if at_once or psutil.wait_procs([process], PATIENCE)[1]:
                process.kill()
                process.wait(PATIENCE)


@contextmanager
def in_background(work: Callable[[], Answer]) -> Iterator[Callable[[], Answer]]:
    """Start `work` in a forked process, and yield a function that waits for its result.

    The result must be picklable. `work` must not change anything that the caller reads, since a
    child's changes are lost. If forks are forbidden, or the child fails in any way, the yielded
    function runs `work` in this process, so that its errors are raised here. Leaving the context
    kills the child.
    """
    with ExitStack() as stack:
        result = work
        with suppress(OSError):
            if may_fork():
                fork = Fork(partial(_send_result, work))
                stack.callback(fork.end, at_once=True)
                result = partial(_receive_result, fork, work)
        yield cache(result)


def _send_result(work: Callable[[], object], pipe: Connection) -> None:
    """In the child, run `work`, and send its result and its warnings to the parent."""
    with warnings.catch_warnings(record=True) as caught:
        result = work()
    pipe.send((result, [(str(warning.message), warning.category) for warning in caught]))


def _receive_result(fork: Fork, work: Callable[[], Answer]) -> Answer:
    """Return the child's result and repeat its warnings, or run `work` here if it failed."""
    result: Answer
    try:
        result, caught = fork.receive()
    except (EOFError, OSError):
        return work()
    for message, category in caught:
        warnings.warn(message, category, stacklevel=1)
    return result
