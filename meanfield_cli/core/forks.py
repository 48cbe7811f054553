"""Work on a second core, in a forked copy of this process. Only the command line allows it.

Threads would not do: a solve is a stream of small operations, which hold Python's lock.
"""

import atexit
import ctypes
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from multiprocessing.connection import Connection
from typing import TypeVar

Result = TypeVar("Result")
PR_SET_PDEATHSIG = 1
_allowed = ContextVar("forks are allowed", default=False)


@contextmanager
def forks_allowed(allowed: bool) -> Iterator[None]:
    token = _allowed.set(allowed and sys.platform == "linux")
    try:
        yield
    finally:
        _allowed.reset(token)


def may_fork() -> bool:
    return _allowed.get()


class Fork:
    """Runs `serve` with its end of a pipe. It leaves signals to its parent, and dies with it."""

    def __init__(self, serve: Callable[[Connection], None]) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        parent, stops = os.getpid(), {signal.SIGINT, signal.SIGTERM}
        sys.stdout.flush()
        # The child keeps these blocked, so that it never runs its parent's clean-up.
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

    def end(self, at_once: bool) -> None:
        self.pipe.close()
        with suppress(ProcessLookupError, ChildProcessError):
            if at_once:
                os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)


@contextmanager
def aside(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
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


def _answer_of(fork: Fork, work: Callable[[], Result]) -> Result:
    result: Result
    try:
        result, caught = fork.pipe.recv()
    except (EOFError, OSError):
        return work()
    for message, category in caught:
        warnings.warn(message, category, stacklevel=1)
    return result
