"""Work on a second core, in a forked copy of this process. Only the command line allows it.

Threads would not do: a solve is a stream of small operations, which hold Python's lock.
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
PR_SET_PDEATHSIG = 1
# A fork may hang on a lock that another thread held. It gets so many seconds to answer, and this
# many times what its parent has computed for.
PATIENCE, PATIENCE_FACTOR = 90.0, 3
_allowed = ContextVar("forks are allowed", default=False)


@contextmanager
def forks_allowed(allowed: bool) -> Iterator[None]:
    token = _allowed.set(allowed and sys.platform == "linux")
    try:
        yield
    finally:
        _allowed.reset(token)


def may_fork() -> bool:
    """Not once a model's own parallel numba code has run: its threads do not survive a fork."""
    with suppress(KeyError, AttributeError, ValueError):
        sys.modules["numba"].threading_layer()
        return False
    return _allowed.get()


class Fork:
    """Runs `serve` with its end of a pipe. It leaves Ctrl-C to its parent, and dies with it."""

    def __init__(self, serve: Callable[[Connection], None]) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        parent, stops = os.getpid(), {signal.SIGINT, signal.SIGTERM}
        sys.stdout.flush()
        # Blocked until the child has dropped its parent's handlers, whose clean-up is not its own.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, stops)
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self.pid = os.fork()
            if not self.pid:
                self._serve(serve, theirs, parent)
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _serve(self, serve: Callable[[Connection], None], pipe: Connection, parent: int) -> None:
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
            atexit._clear()
            _allowed.set(False)
            self.pipe.close()
            # A progress bar stands in for these, and its thread may have held their lock.
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() == parent:
                serve(pipe)
            atexit._run_exitfuncs()
        finally:
            os._exit(0)

    def receive(self) -> Any:
        """Raises EOFError if the fork has died, or has not answered in time and was ended."""
        if not self.pipe.poll(PATIENCE + PATIENCE_FACTOR * time.process_time()):
            _allowed.set(False)  # the next one would hang too
            self.end(at_once=True)
            raise EOFError
        return self.pipe.recv()

    def end(self, at_once: bool) -> None:
        if self.pipe.closed:
            return
        self.pipe.close()
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if at_once or psutil.wait_procs([process], PATIENCE)[1]:
                process.kill()
                process.wait(PATIENCE)


@contextmanager
def aside(work: Callable[[], Answer]) -> Iterator[Callable[[], Answer]]:
    """Start `work`, and give a function that waits for its result.

    Work must change nothing that its caller reads. Where no fork is allowed, or the fork fails in
    any way, that function does the work itself, and so raises its errors.
    """
    with ExitStack() as stack:
        result = work
        with suppress(OSError):
            if may_fork():
                fork = Fork(partial(_answer, work))
                stack.callback(fork.end, at_once=True)
                result = partial(_answer_of, fork, work)
        yield cache(result)


def _answer(work: Callable[[], object], pipe: Connection) -> None:
    with warnings.catch_warnings(record=True) as caught:
        result = work()
    pipe.send((result, [(str(warning.message), warning.category) for warning in caught]))


def _answer_of(fork: Fork, work: Callable[[], Answer]) -> Answer:
    result: Answer
    try:
        result, caught = fork.receive()
    except (EOFError, OSError):
        return work()
    for message, category in caught:
        warnings.warn(message, category, stacklevel=1)
    return result
