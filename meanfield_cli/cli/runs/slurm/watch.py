"""Submitting a sweep's jobs once, and waiting until each has ended."""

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

# Polls slow down with the time waited, to spare the controller.
FIRST_POLL, LAST_POLL = 1.0, 30.0
# Ends that are no fault of the job's, after which it is submitted again so many times.
UNDESERVED, RETRIES = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL"), 20
ALIVE = ("PENDING", "RUNNING", "SUSPENDED", "REQUEUED")
# Reasons for waiting that will pass by themselves.
PASSING = ("None", "Priority", "Resources", "BeginTime", "JobArrayTaskLimit", "Cleaning")


def latest_tasks(sweep: Path) -> dict[int, SlurmTask]:
    """By job. The queue itself is asked, so nothing is lost if this process has died before."""
    found = sorted(tasks_in(sweep / "launcher"), key=lambda task: (task.alive, int(task.array)))
    lists = {script: jobs_of(script) for script in {task.script for task in found}}
    return {lists[task.script][task.number]: task for task in found}


def run_on_slurm(
    sweep: Path,
    waiting: dict[int, RunFolder],
    queued: dict[int, SlurmTask],
    launcher: dict[str, Any],
) -> None:
    """Jobs that are `queued` already are only waited for."""
    names, refusal = {n: task.name for n, task in queued.items()}, None
    try:
        _submit_all(sweep, [n for n in waiting if n not in queued], launcher, names)
    except SlurmError as error:
        refusal = error
    left, retries, started = set(names) & set(waiting), dict.fromkeys(waiting, 0), time.monotonic()
    ended: set[int] = set()
    while left:
        time.sleep(min(FIRST_POLL + (time.monotonic() - started) / 60, LAST_POLL))
        try:
            tasks = {
                n: task for n, task in latest_tasks(sweep).items() if task.name == names.get(n)
            }
        except SlurmError as error:
            warn_once(f"the queue cannot be read, and will be tried again: {error}")
            continue
        for task in tasks.values():
            if task.state == "PENDING" and task.reason not in PASSING:
                warn_once(f"Slurm holds jobs back: {task.reason}")
        # Two polls in a row, since a requeue passes through an end, and shared disks lag.
        before, ended = ended, {n for n in left if n not in tasks or not tasks[n].alive}
        for n in sorted(ended):
            if safe_result(waiting[n])["status"] in (*FINISHED, "failed"):
                left.remove(n)
            elif n in before:
                state = tasks[n].state if n in tasks else _recorded_state(sweep, names[n])
                if state in ALIVE:
                    continue
                if state in ENDED:
                    clear_dead_lock(waiting[n])
                retries[n] += 1
                if state in UNDESERVED and retries[n] <= RETRIES:
                    with suppress(SlurmError):
                        _submit_all(sweep, [n], launcher, names)
                        continue
                log = shown(sweep / "launcher" / f"{names[n]}.log")
                try:
                    give_up(waiting[n], f"its Slurm task ended as {state} (see {log})")
                except FolderBusy as busy:
                    if state not in ENDED and not locks_by_marker(waiting[n]):
                        continue  # the queue hides a task that still holds its folder
                    warn_once(str(busy))
                except StorageError:
                    pass
                left.remove(n)
    if refusal:
        raise refusal


def _submit_all(
    sweep: Path, jobs: list[int], launcher: dict[str, Any], names: dict[int, str]
) -> None:
    """`names` gains each job's task, as far as Slurm takes them."""
    most = largest_array() if jobs else 0
    for start in range(0, len(jobs), most or 1):
        part = jobs[start : start + (most or 1)]
        array = submit(sweep, part, launcher, as_array=most > 0)
        names |= {n: f"{array}_{index}" for index, n in enumerate(part)}
        console().print(f"submitted {len(part)} as Slurm job {array}")


def _recorded_state(sweep: Path, name: str) -> str:
    """The controller forgets a task minutes after its end."""
    options = ["-n", "-X", "-P", "-o", "State", *clusters_of(sweep / "launcher")]
    try:
        return next(iter(slurm("sacct", *options, "-j", name).split()), "unknown")
    except SlurmError:
        warn_once("this cluster keeps no accounting, so why some tasks ended is not known")
        return "unknown"
