"""MLflow in a process of its own, so that a run waits neither for its import nor for its store."""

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
    """Opens the store and tracks one run, in this process."""

    def open(self, location: str) -> None:
        open_for_new_runs(location)

    def begin(self, folder: RunFolder) -> None:
        self.tracker = Tracker(folder)

    def log(self, step: Step) -> None:
        self.tracker.keep_up(step)

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        """Why MLflow lacks the run, if it does."""
        self.tracker.close(result, losses)
        return self.tracker.failure


class _Untracked(Worker):
    """Records nothing, for tracking=none."""

    def open(self, location: str) -> None:
        pass

    def begin(self, folder: RunFolder) -> None:
        pass

    def log(self, step: Step) -> None:
        pass

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        return ""


def local_worker(tracking: str) -> Worker:
    """Return the worker for that choice of tracking which stays in this process."""
    return Worker() if tracking == MLFLOW else _Untracked()


def record_result(folder: RunFolder, result: dict[str, Any]) -> None:
    """Write the result of a run that no process is running, and pass it on to MLflow."""
    folder.write_result(result)
    worker = local_worker(folder.config()["tracking"])
    worker.begin(folder)
    worker.close(result, [])


class _Forked(Worker):
    """Passes each call on. If the fork has died or failed, this process takes over."""

    def __init__(self) -> None:
        self.fork, self.asked, self.waiting = Fork(_serve), 0, list[Step]()

    def _send(self, *call: Any) -> None:
        self.asked += 1
        with suppress(OSError):
            self.fork.pipe.send((self.asked, *call))

    def _answer(self, *call: Any) -> Any:
        self._send(*call)
        number, answer = 0, None
        while number != self.asked:
            number, answer = self.fork.receive()
        return answer

    def open(self, location: str) -> None:
        """A store that may be broken is waited for, so that it is refused before the work."""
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
        # Only when the fork is idle: a slow store must not fill the pipe, and block the solve.
        self.waiting.append(step)
        with suppress(EOFError, OSError):
            while self.fork.pipe.poll():
                if self.fork.pipe.recv()[0] == self.asked:
                    self._send("log", *self.waiting)
                    self.waiting = []

    def close(self, result: dict[str, Any], losses: list[Step]) -> str:
        try:
            return str(self._answer("close", result, losses))
        except (EOFError, OSError):
            super().begin(self.folder)
            return super().close(result, losses)


def _serve(pipe: Connection) -> None:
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
    """Call this early: a fork imports MLflow while this process imports PyTorch."""
    worker = local_worker(tracking)
    with suppress(OSError):
        worker = _Forked() if tracking == MLFLOW and may_fork() else worker
    try:
        yield worker
    finally:
        if isinstance(worker, _Forked):
            worker.fork.end(at_once=not worker.asked)
