"""This module calls functions in worker processes that have a time limit and are replaced on
failure.

An error on a GPU can spoil every later call of its process, and a call that hangs there cannot be
interrupted. A new process is the only remedy for either.
"""

import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

from meanfield_cli.cli.process import exit_with, tune_interpreter

Returned = TypeVar("Returned")
# The time limits are checked this often while a call runs.
POLL_SECONDS = 0.1


class CallFailed(Exception):
    """A call raised an error, lost its process, or ran out of time. The last line says which."""


class _Worker:
    """A worker is a spawned process, with the pipe on which it receives calls."""

    def __init__(self) -> None:
        # CUDA cannot be used in a forked process.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, os.getpid()))
        self.process.start()
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(pipe: Connection, owner: int) -> None:
    """Answer each call on the pipe with (result, "") or (None, traceback), until `owner` ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with(owner)
    tune_interpreter()
    while True:
        request = pipe.recv_bytes()
        try:
            function, arguments = pickle.loads(request)
            pipe.send((function(*arguments), ""))
        except Exception:
            pipe.send((None, traceback.format_exc().strip()))


class Workers:
    """This pool runs calls in up to `count` processes.

    A call is stopped after `limit` seconds, or at `deadline`, which is a reading of
    `time.monotonic`.
    """

    def __init__(self, count: int, deadline: float = math.inf, limit: float = math.inf) -> None:
        self.deadline, self.limit = deadline, limit
        # Each thread waits for a process of its own.
        self.threads = ThreadPoolExecutor(count)
        self.workers: dict[int, _Worker] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.deadline = -math.inf
        self.threads.shutdown(cancel_futures=True)
        for worker in self.workers.values():
            worker.end()

    def submit(self, function: Callable[..., Returned], *arguments: Any) -> Future[Returned]:
        """Queue a call. Its future raises `CallFailed` if the call gives no result."""
        return self.threads.submit(self._call, function, arguments)

    def _call(self, function: Callable[..., Returned], arguments: tuple[Any, ...]) -> Returned:
        """Make a call in this thread's process, and discard that process if the call fails."""
        if time.monotonic() > self.deadline:
            raise CallFailed("no time was left to start it")
        thread = threading.get_ident()
        if thread not in self.workers:
            self.workers[thread] = _Worker()
        result: Returned
        result, failure = self._answer(self.workers[thread], (function, arguments))
        if failure:
            self.workers.pop(thread).end()
            raise CallFailed(failure)
        return result

    def _answer(self, worker: _Worker, request: object) -> tuple[Any, str]:
        """Send a request, and return (result, "") or, if it fails, (None, reason)."""
        started = time.monotonic()
        try:
            worker.pipe.send(request)
            while not worker.pipe.poll(POLL_SECONDS):
                if time.monotonic() > min(self.deadline, started + self.limit):
                    return None, f"it was stopped after {time.monotonic() - started:.0f} s"
            result, failure = worker.pipe.recv()
        except (EOFError, OSError):
            worker.process.join(POLL_SECONDS)
            return None, f"its process ended with the status {worker.process.exitcode}"
        return result, failure
