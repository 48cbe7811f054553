"""This module submits the jobs of a sweep to Slurm, and polls the queue until all have ended.

A job is identified by its number in the sweep, and its Slurm task by a name such as "1234_5".
"""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from meanfield_cli.cli.display.sweep_summary import safe_result
from meanfield_cli.cli.runs.job import give_up
from meanfield_cli.cli.runs.slurm.commands import (
    ENDED,
    SlurmError,
    SlurmTask,
    clusters_of,
    largest_array,
    slurm,
    tasks_in,
)
from meanfield_cli.cli.runs.slurm.locks import clear_dead_lock, locks_by_marker
from meanfield_cli.cli.runs.slurm.submit import jobs_of, submit
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import console, shown, warn_once
from meanfield_cli.io.run_folder import FINISHED, FolderBusy, RunFolder

# The interval between polls grows from the first value to the second, to spare the controller.
MIN_POLL_SECONDS, MAX_POLL_SECONDS = 1.0, 30.0
# A task that ends in one of these states is not at fault, so its job is submitted again.
RETRIED_STATES = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL")
# A job is submitted again at most this many times.
MAX_RETRIES = 20
# If the accounting reports one of these states, a task that `squeue` omits has not ended.
LIVE_STATES = ("PENDING", "RUNNING", "SUSPENDED", "REQUEUED")
# These reasons for waiting in the queue pass by themselves, so they cause no warning.
TRANSIENT_REASONS = ("None", "Priority", "Resources", "BeginTime", "JobArrayTaskLimit", "Cleaning")


def latest_tasks(sweep: Path) -> dict[int, SlurmTask]:
    """Map the number of each job that Slurm lists to its task, preferring a live and recent one.

    The answer comes from the queue, so it includes the tasks of an earlier process that has died.
    """
    found = sorted(tasks_in(sweep / "launcher"), key=lambda task: (task.alive, int(task.array)))
    lists = {script: jobs_of(script) for script in {task.script for task in found}}
    return {lists[task.script][task.number]: task for task in found}


def run_on_slurm(
    sweep: Path,
    waiting: dict[int, RunFolder],
    queued: dict[int, SlurmTask],
    launcher: dict[str, Any],
) -> None:
    """Submit the `waiting` jobs that are not `queued` already, and wait until all have ended.

    A job whose task ends without a result is submitted again if the cluster was at fault, and is
    otherwise marked as failed. If Slurm refuses a submission, the error is raised only after the
    accepted jobs have ended.
    """
    names = {n: task.name for n, task in queued.items()}
    refusal = None
    try:
        _submit_all(sweep, [n for n in waiting if n not in queued], launcher, names)
    except SlurmError as error:
        refusal = error
    left = set(names) & set(waiting)
    retries = dict.fromkeys(waiting, 0)
    started = time.monotonic()
    ended: set[int] = set()
    while left:
        time.sleep(min(MIN_POLL_SECONDS + (time.monotonic() - started) / 60, MAX_POLL_SECONDS))
        try:
            tasks = {
                n: task for n, task in latest_tasks(sweep).items() if task.name == names.get(n)
            }
        except SlurmError as error:
            warn_once(f"Slurm's queue could not be read, so mfsolve will try again: {error}")
            continue
        for task in tasks.values():
            if task.state == "PENDING" and task.reason not in TRANSIENT_REASONS:
                warn_once(f"Slurm is keeping some jobs pending, for this reason: {task.reason}")
        # A task without a result must appear ended in two polls in a row, because a requeued task
        # passes through an ended state, and a shared disk may show the result late.
        before, ended = ended, {n for n in left if n not in tasks or not tasks[n].alive}
        for n in sorted(ended):
            if safe_result(waiting[n])["status"] in (*FINISHED, "failed"):
                left.remove(n)
            elif n in before:
                state = tasks[n].state if n in tasks else _recorded_state(sweep, names[n])
                if state in LIVE_STATES:
                    continue
                if state in ENDED:
                    clear_dead_lock(waiting[n])
                retries[n] += 1
                if state in RETRIED_STATES and retries[n] <= MAX_RETRIES:
                    with suppress(SlurmError):
                        _submit_all(sweep, [n], launcher, names)
                        continue
                log = shown(sweep / "launcher" / f"{names[n]}.log")
                try:
                    give_up(waiting[n], f"its Slurm task ended as {state} (see {log})")
                except FolderBusy as busy:
                    if state not in ENDED and not locks_by_marker(waiting[n]):
                        continue  # The task is not listed, but it still holds its lock.
                    warn_once(str(busy))
                except StorageError:
                    pass
                left.remove(n)
    if refusal:
        raise refusal


def _submit_all(
    sweep: Path, jobs: list[int], launcher: dict[str, Any], names: dict[int, str]
) -> None:
    """Submit `jobs` in arrays of the largest allowed size, and add their tasks to `names`.

    If Slurm refuses an array, `names` still holds the tasks that it accepted before.
    """
    most = largest_array() if jobs else 0
    for start in range(0, len(jobs), most or 1):
        part = jobs[start : start + (most or 1)]
        array = submit(sweep, part, launcher, as_array=most > 0)
        names |= {n: f"{array}_{index}" for index, n in enumerate(part)}
        console().print(f"submitted {len(part)} as Slurm job {array}")


def _recorded_state(sweep: Path, name: str) -> str:
    """Return the state of a task according to Slurm's accounting, or "unknown".

    This is needed because the controller forgets a task a few minutes after it ends.
    """
    options = ["-n", "-X", "-P", "-o", "State", *clusters_of(sweep / "launcher")]
    try:
        return next(iter(slurm("sacct", *options, "-j", name).split()), "unknown")
    except SlurmError:
        warn_once(
            "Slurm's accounting (sacct) cannot be read, so it is not known why some tasks ended"
        )
        return "unknown"
