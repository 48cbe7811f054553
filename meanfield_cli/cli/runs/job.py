"""Running one run folder to its end. Starting a run and resuming it are the same thing."""

import time
import traceback
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from meanfield_cli.cli.config.job import Job
from meanfield_cli.cli.process import keep_freed_memory, usable_cores
from meanfield_cli.cli.runs.provenance import provenance
from meanfield_cli.cli.runs.starts import starting_run
from meanfield_cli.cli.tracking.choice import is_done
from meanfield_cli.cli.tracking.worker import Worker, local_worker, record_result
from meanfield_cli.core.forks import forks_allowed, may_fork
from meanfield_cli.errors import DeviceError, InputError, MfsolveError, StorageError
from meanfield_cli.events import Event, Listener, Step
from meanfield_cli.io.display.terminal import plain_warnings
from meanfield_cli.io.files import write_atomically
from meanfield_cli.io.migrations import CheckpointsWithTimes
from meanfield_cli.io.outputs import remove_output, write_beside
from meanfield_cli.io.run_folder import FINISHED, RunFolder, locked, source_digest
from meanfield_cli.problems.fit_functions import FitFunction

Result = dict[str, Any]


def create_folder(path: Path, job: Job, search: list[str]) -> RunFolder:
    tags = job.config["tags"] | provenance() | {"fingerprint": job.fingerprint}
    record = {
        "name": job.name,
        "varied": job.varied,
        "choices": job.choices,
        "typed": job.typed,
        "defaults": job.defaults,
        "search": search,
        "source_digest": source_digest(job.problem),
        "tags": tags,
    }
    folder = RunFolder(path)
    folder.create(job.config, record, job.samples, job.sources)
    return folder


class Stopwatch:
    """The seconds that an unfinished run has taken, on disk, so that they survive a kill."""

    def __init__(self, folder: RunFolder) -> None:
        self.file, self.earlier = folder.path / ".seconds", 0.0
        self.started = self.noted = time.monotonic()
        with suppress(OSError, ValueError):
            self.earlier = float(self.file.read_text())

    def note(self, at_once: bool = False) -> None:
        if at_once or time.monotonic() > self.noted + 1:
            self.noted = time.monotonic()
            write_atomically(self.file, f"{self.earlier + self.noted - self.started}")


def execute(
    folder: RunFolder,
    listener: Listener,
    threads: int | None = None,
    seat: int | None = None,
    worker: Worker | None = None,
) -> tuple[Result, str]:
    """Returns the result, and why MLflow lacks it, if it does. Only a stop is raised.

    Jobs with different `seat`s take different GPUs, as far as there are any.
    """
    # A sweep, which has no `worker`, leaves the other cores to its launcher.
    with locked(folder.path), forks_allowed(may_fork() and worker is not None):
        result, losses = folder.result(), folder.losses()
        if is_done(folder):
            return result, ""
        worker = worker or local_worker(folder.config()["tracking"])
        # Not before the threads are recorded: a worker may write the record from another process.
        begin = cache(partial(worker.begin, folder))
        if result["status"] in FINISHED:
            begin()
            return result, worker.close(result, losses)
        # Steps taken from checkpoints are reported again, except for rounds of Adam.
        seen = {(step.stage, step.index): step for step in losses}
        clock = Stopwatch(folder)

        def listen(event: Event) -> None:
            begin()
            clock.note()
            listener(event)
            if isinstance(event, Step):
                seen[event.stage, event.index] = event
                worker.log(event)

        result = {"status": "interrupted", "value": None}
        try:
            folder.write_result({"status": "running", "value": None})
            remove_output(folder.path / "error.log")
            with plain_warnings() as notes:
                finished = _compute(folder, listen, seen, threads, seat)
            finished |= {"notes": notes, "seconds": clock.earlier + finished["seconds"]}
            folder.write_losses(list(seen.values()))
            folder.write_result(finished)
            result = finished
            folder.remove_checkpoints()
            clock.file.unlink(missing_ok=True)
        except Exception as error:
            result = _failure(folder, error)
        finally:
            if result["status"] not in FINISHED:
                with suppress(StorageError):
                    folder.write_result(result)
                    folder.write_losses(list(seen.values()))
                    clock.note(at_once=True)
            begin()
            untracked = _close(worker, result, list(seen.values()))
        return result, untracked


def give_up(folder: RunFolder, cause: str) -> None:
    """Mark a job that no process is running as failed. Its checkpoints stay."""
    result = {"status": "failed", "value": None, "cause": cause, "resumable": True}
    with locked(folder.path, wait=1):
        if folder.result()["status"] not in FINISHED:
            record_result(folder, result)


def _close(worker: Worker, result: Result, losses: list[Step]) -> str:
    try:
        return worker.close(result, losses)
    except KeyboardInterrupt:
        worker.close({"status": "interrupted"}, [])
        raise


def _failure(folder: RunFolder, error: Exception) -> Result:
    cause = str(error)
    # PyTorch's own error has this name, and a worker that failed early may not have imported it.
    crowded = type(error).__name__ in ("OutOfMemoryError", "MemoryError")
    if crowded:
        cause = f"it ran out of memory ({' '.join(cause.split()[:30])}). Free some"
    elif not isinstance(error, MfsolveError):
        cause = f"{type(error).__name__}: {' '.join(cause.split())}"
        with suppress(StorageError), plain_warnings():
            log = write_beside(
                folder.path / "error.log", "".join(traceback.format_exception(error))
            )
            cause += f" (details in {log})"
    return {
        "status": "failed",
        "value": None,
        "cause": cause,
        "resumable": crowded or isinstance(error, StorageError | DeviceError),
    }


@cache
def _library_threads() -> int:
    """PyTorch's own choice, before any run of this process has changed it."""
    import torch

    return min(torch.get_num_threads(), usable_cores())


def _use_threads(folder: RunFolder, offered: int | None, small: bool) -> int:
    """The number of threads changes rounding, so a run keeps the one it began with."""
    import torch

    available = _library_threads()
    default = offered or (1 if small else available)
    threads = int(folder.record().get("threads") or folder.config()["threads"] or default)
    folder.update_record(threads=threads)
    torch.set_num_threads(threads)
    keep_freed_memory()
    return threads


def _compute(
    folder: RunFolder,
    listener: Listener,
    losses: dict[tuple[str, int], Step],
    threads: int | None,
    seat: int | None,
) -> Result:
    from meanfield_cli.core.devices import shared_out
    from meanfield_cli.core.devices import threads as using_threads
    from meanfield_cli.io.checkpoints import FileCheckpoints, write_tensors
    from meanfield_cli.io.results import fit_result, solution_result
    from meanfield_cli.solver import solve
    from meanfield_cli.solvers.dbdp.fitting.protocol import fit

    problem, settings = folder.build()
    if folder.model_has_changed(problem):
        raise InputError(
            "the problem's Python file has changed since this run began: start a new run"
        )
    if seat is not None:
        settings = replace(settings, device=shared_out(settings.device, seat))
    count = _use_threads(folder, threads, settings.has_small_steps)
    settings = replace(settings, threads=count)
    checkpoints, solution = FileCheckpoints(folder.checkpoints), None
    if isinstance(problem, FitFunction):
        fitted = fit(problem, settings, listener=listener, checkpoints=checkpoints)
        write_tensors(folder.networks, fitted.approximant.state_dict())
        result = fit_result(fitted)
    else:
        start = starting_run(folder)
        steps = CheckpointsWithTimes(checkpoints, problem, settings)
        solution = solve(problem, settings, start=start, listener=listener, checkpoints=steps)
        write_tensors(folder.networks, solution.model.state())
        result = solution_result(solution)
    folder.keep_data(problem)
    if folder.config()["plots"]:
        from meanfield_cli.io.display.plots import save_plots

        with using_threads(count):
            save_plots(folder.plots, list(losses.values()), solution)
    return result
