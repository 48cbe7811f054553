"""This module creates a run folder and executes the run in it.

The folder holds all that a run needs, including its checkpoints, so `execute` serves both to start
a run and to resume it. A result is the dictionary that is stored as result.json.
"""

import time
import traceback
from contextlib import nullcontext, suppress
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
from meanfield_cli.events import Event, Iteration, Listener, Step
from meanfield_cli.io.display.terminal import plain_warnings
from meanfield_cli.io.files import write_atomically
from meanfield_cli.io.migrations import CheckpointsWithTimes
from meanfield_cli.io.outputs import remove_output, write_beside
from meanfield_cli.io.run_folder import FINISHED, RunFolder, locked, source_digest
from meanfield_cli.problems.fit_functions import FitFunction

Result = dict[str, Any]


def create_folder(path: Path, job: Job, search: list[str]) -> RunFolder:
    """Create the run folder of `job` at `path`, with its config, record and model files.

    `search` lists the folders in which the user's Python model is looked for.
    """
    tags = job.config["tags"] | provenance() | {"fingerprint": job.fingerprint}
    record = {
        "name": job.name,
        "varied": job.varied,
        "choices": job.choices,
        "typed": job.explicit_keys,
        "defaults": job.defaults,
        "search": search,
        "source_digest": source_digest(job.problem),
        "tags": tags,
    }
    folder = RunFolder(path)
    folder.create(job.config, record, job.samples, job.sources)
    return folder


class Stopwatch:
    """A stopwatch keeps the elapsed time of an unfinished run on disk, where it survives a kill.

    `earlier` is the number of seconds that previous attempts took.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.file, self.earlier = folder.path / ".seconds", 0.0
        self.started = self.noted = time.monotonic()
        with suppress(OSError, ValueError):
            self.earlier = float(self.file.read_text())

    def note(self, at_once: bool = False) -> None:
        """Write the total time to disk, at most once a second unless `at_once` is true."""
        if at_once or time.monotonic() > self.noted + 1:
            self.noted = time.monotonic()
            write_atomically(self.file, f"{self.earlier + self.noted - self.started}")


def execute(
    folder: RunFolder,
    listener: Listener,
    threads: int | None = None,
    slot: int | None = None,
    worker: Worker | None = None,
) -> tuple[Result, str]:
    """Start or resume the run in `folder`, and record its outcome there and in MLflow.

    Return the result, and the reason why it could not be uploaded, which is empty on success. An
    error in the solve is not raised, but gives a result with the status "failed". An interruption
    is recorded and raised again. A finished run is only uploaded, if that is still to be done.

    `threads` is the number of CPU threads to use if the run sets none. Jobs with different `slot`
    numbers use different GPUs, as far as there are enough. `worker` records the run in MLflow, and
    by default does so in this process.
    """
    # A job of a sweep has no `worker`. It must not fork, since other jobs use the other cores.
    with locked(folder.path), forks_allowed(may_fork() and worker is not None):
        result, losses = folder.result(), folder.losses()
        if is_done(folder):
            return result, ""
        worker = worker or local_worker(folder.config()["tracking"])
        # Tracking begins at the first event, after the number of threads has been recorded, because
        # the worker may write to the same record from another process.
        begin = cache(partial(worker.begin, folder))
        if result["status"] in FINISHED:
            begin()
            return result, worker.close(result, losses)
        # Steps restored from checkpoints are reported again, except for rounds of Adam. So start
        # from the stored losses, and let a repeated step replace its earlier entry.
        seen = {(step.stage, step.index): step for step in losses}
        clock = Stopwatch(folder)

        def listen(event: Event) -> None:
            begin()
            clock.note()
            listener(event)
            if isinstance(event, Iteration):
                event = Step(event.stage + Iteration.SUFFIX, event.index, event.loss)
            if isinstance(event, Step):
                seen[event.stage, event.index] = event
                worker.log(event)

        result = {"status": "interrupted", "value": None}
        try:
            folder.write_result({"status": "running", "value": None})
            remove_output(folder.path / "error.log")
            with plain_warnings() as notes:
                finished = _compute(folder, listen, seen, threads, slot)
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
            upload_error = _close(worker, result, list(seen.values()))
        return result, upload_error


def give_up(folder: RunFolder, cause: str) -> None:
    """Mark an unfinished job that no process is running as failed, but keep it resumable."""
    result = {"status": "failed", "value": None, "cause": cause, "resumable": True}
    with locked(folder.path, wait=1):
        if folder.result()["status"] not in FINISHED:
            record_result(folder, result)


def _close(worker: Worker, result: Result, losses: list[Step]) -> str:
    """Send the result to MLflow. If that is interrupted, mark the run there as interrupted."""
    try:
        return worker.close(result, losses)
    except KeyboardInterrupt:
        worker.close({"status": "interrupted"}, [])
        raise


def _failure(folder: RunFolder, error: Exception) -> Result:
    """Return the result of a run that raised `error`.

    An unexpected error also leaves its traceback in error.log. The run is marked as resumable if
    the cause lies with the machine: its memory, its storage or a device.
    """
    cause = str(error)
    # Compare by name, since a worker that failed early may not have imported PyTorch.
    out_of_memory = type(error).__name__ in ("OutOfMemoryError", "MemoryError")
    if out_of_memory:
        cause = (
            f"the run ran out of memory ({' '.join(cause.split()[:30])}). Free some memory, and "
            "resume it"
        )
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
        "resumable": out_of_memory or isinstance(error, StorageError | DeviceError),
    }


@cache
def _library_threads() -> int:
    """Return PyTorch's default number of threads, limited to the usable cores.

    The cache keeps the value from before any run in this process changed it.
    """
    import torch

    return min(torch.get_num_threads(), usable_cores())


def _use_threads(folder: RunFolder, offered: int | None, small: bool) -> int:
    """Set, record and return the number of CPU threads for the run.

    The number affects rounding, so a resumed run keeps the one it began with. Otherwise it is taken
    from the config, or else from the launcher (`offered`). The default is one thread if the run's
    operations are `small`, and all available threads if not.
    """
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
    slot: int | None,
) -> Result:
    """Solve or fit the problem in `folder`, save its networks and plots, and return the result.

    `listener` adds to `losses` during the solve, and they are plotted at the end.
    """
    from meanfield_cli.cli.runs.plotter import plotter
    from meanfield_cli.core.devices import device_for_slot
    from meanfield_cli.io.checkpoints import FileCheckpoints, write_tensors
    from meanfield_cli.io.results import fit_result, solution_result
    from meanfield_cli.solver import solve

    problem, settings = folder.build()
    if folder.model_has_changed(problem):
        raise InputError(
            "the problem's Python file has changed since this run began: start a new run"
        )
    if slot is not None:
        settings = replace(settings, device=device_for_slot(settings.device, slot))
    count = _use_threads(folder, threads, settings.has_small_steps)
    settings = replace(settings, threads=count)
    checkpoints, solution = FileCheckpoints(folder.checkpoints), None
    with plotter(folder, problem, settings) if folder.config()["plots"] else nullcontext() as draw:
        if isinstance(problem, FitFunction):
            from meanfield_cli.solvers.dbdp.fitting.protocol import fit

            fitted = fit(problem, settings, listener=listener, checkpoints=checkpoints)
            write_tensors(folder.networks, fitted.approximant.state_dict())
            result = fit_result(fitted)
        else:
            start = starting_run(folder)
            steps = CheckpointsWithTimes(checkpoints, problem, settings)
            solution = solve(problem, settings, start=start, listener=listener, checkpoints=steps)
            write_tensors(folder.networks, solution.model.state())
            result = solution_result(solution)
        folder.keep_data(problem, settings)
        if draw:
            draw(list(losses.values()), solution, result)
    return result
