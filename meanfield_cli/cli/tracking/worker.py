"""This module provides workers, through which a run is recorded in MLflow.

A worker's methods are called in the order `open` (optional), `begin`, `log` for each step, and
`close`. Where possible, MLflow runs in a forked process, so that the solve waits neither for its
import nor for its store.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from meanfield_cli.cli.tracking.choice import MLFLOW
from meanfield_cli.cli.tracking.store import is_new, open_for_new_runs, quiet_mlflow
from meanfield_cli.cli.tracking.tracker import Tracker
from meanfield_cli.core.forks import Fork, may_fork
from meanfield_cli.errors import MfsolveError
from meanfield_cli.events import Step
from meanfield_cli.io.run_folder import RunFolder


class Worker:
    """This worker opens the store and tracks one run in the current process."""

    def open(self, location: str) -> None:
        open_for_new_runs(location)

    def begin(self, folder: RunFolder) -> None:
        self.tracker = Tracker(folder)

    def log(self, step: Step) -> None:
        self.tracker.keep_up(step)

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        """Upload the result, and return the reason if tracking failed, or else an empty string."""
        self.tracker.close(result, losses)
        return self.tracker.failure


class _Untracked(Worker):
    """This worker records nothing, for tracking=none."""

    def open(self, location: str) -> None:
        pass

    def begin(self, folder: RunFolder) -> None:
        pass

    def log(self, step: Step) -> None:
        pass

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        return ""


def local_worker(tracking: str) -> Worker:
    """Return a worker for that choice of tracking that runs in the current process."""
    return Worker() if tracking == MLFLOW else _Untracked()


def record_result(folder: RunFolder, result: dict[str, Any]) -> None:
    """Write the result of a run that no process is running, and pass it on to MLflow."""
    folder.write_result(result)
    worker = local_worker(folder.config()["tracking"])
    worker.begin(folder)
    worker.close(result, [])


class _Forked(Worker):
    """This worker forwards each call to a `Worker` in a forked process.

    Calls are numbered, and `last_call` is the number of the latest. If the fork has died or failed,
    `open` and `close` do the work in this process instead.
    """

    def __init__(self) -> None:
        self.fork = Fork(_serve)
        self.last_call = 0
        self.waiting: list[Step] = []

    def _send(self, *call: Any) -> None:
        """Send a method's name and arguments to the fork, without waiting for the answer."""
        self.last_call += 1
        with suppress(OSError):
            self.fork.pipe.send((self.last_call, *call))

    def _answer(self, *call: Any) -> Any:
        """Send a call and wait for its answer, discarding the answers to earlier calls."""
        self._send(*call)
        number, answer = 0, None
        while number != self.last_call:
            number, answer = self.fork.receive()
        return answer

    def open(self, location: str) -> None:
        """Open the store in the fork.

        Wait for it unless it is a new default store, so that a broken one is reported before the
        solve.
        """
        if is_new(location):
            return self._send("open", location)
        try:
            self._answer("open", location)
        except (EOFError, OSError):
            super().open(location)

    def begin(self, folder: RunFolder) -> None:
        self.folder = folder
        self._send("begin", folder)

    def log(self, step: Step) -> None:
        """Queue the loss of one step, and send the queue if the fork has answered every call."""
        # Send only when the fork is idle, or a slow store would fill the pipe and block the solve.
        self.waiting.append(step)
        with suppress(EOFError, OSError):
            while self.waiting and self.fork.pipe.poll():
                if self.fork.pipe.recv()[0] == self.last_call:
                    self._send("log", *self.waiting)
                    self.waiting = []

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        """Upload the result through the fork, or from this process if the fork has died."""
        try:
            return str(self._answer("close", result, losses))
        except (EOFError, OSError):
            super().begin(self.folder)
            return super().close(result, losses)


def _serve(pipe: Connection) -> None:
    """Answer a `_Forked` worker's calls in the forked process, until the pipe or a call fails."""
    quiet_mlflow()
    importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    worker = Worker()
    with suppress(EOFError, OSError, MfsolveError):
        while True:
            number, name, *arguments = pipe.recv()
            calls = [[step] for step in arguments] if name == "log" else [arguments]
            answers = [getattr(worker, name)(*call) for call in calls]
            pipe.send((number, answers[-1]))


@contextmanager
def tracking_worker(tracking: str) -> Iterator[Worker]:
    """Yield the worker for a new run, in a forked process if forks are allowed.

    Enter this context early, so that the fork imports MLflow while this process imports PyTorch.
    """
    worker = local_worker(tracking)
    with suppress(OSError):
        worker = _Forked() if tracking == MLFLOW and may_fork() else worker
    try:
        yield worker
    finally:
        if isinstance(worker, _Forked):
            worker.fork.end(at_once=not worker.last_call)
