"""This module is the program that a Slurm task runs on its compute node.

It executes one job of a sweep, and asks to be requeued if it is preempted or nears its time limit.
"""

import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

from meanfield_cli.cli.process import STOP_SIGNALS, Stopped, stoppable, tune_interpreter
from meanfield_cli.cli.runs.job import execute, give_up
from meanfield_cli.cli.runs.slurm.commands import SlurmError, slurm
from meanfield_cli.cli.runs.slurm.locks import clear_dead_lock
from meanfield_cli.cli.runs.slurm.submit import jobs_of
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import RunProgress
from meanfield_cli.io.files import read_json
from meanfield_cli.io.run_folder import FINISHED, FolderBusy, RunFolder, sweep_folders


def run(script: Path) -> int:
    """Execute the job that the batch `script` assigns to this task, and return the exit status."""
    sweep, index = script.parents[1], int(os.environ.get("SLURM_ARRAY_TASK_ID", 0))
    folder = sweep_folders(sweep)[jobs_of(script)[index]]
    try:
        with stoppable((*STOP_SIGNALS, signal.SIGUSR2)), RunProgress() as progress:
            tune_interpreter()
            if int(os.environ.get("SLURM_RESTART_COUNT", 0)):
                clear_dead_lock(folder)
            result, _ = execute(folder, progress, int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))
    except FolderBusy:
        return 0
    except Stopped as stop:
        launcher = read_json(sweep / "sweep.json", ("launcher",))["launcher"]
        with suppress(SlurmError, StorageError):
            _requeue(folder, stop.args[0] == signal.SIGUSR2, launcher["max_num_timeout"])
        return stop.exit_code
    return 0 if result["status"] in FINISHED else 1


def _requeue(folder: RunFolder, warned: bool, max_timeouts: int) -> None:
    """Ask Slurm to requeue this task after a signal, unless the task was cancelled.

    Slurm sends SIGTERM both to cancel and to preempt, and only the job's state tells which.
    `warned` means that the signal was USR2, which announces the time limit. A job that reaches the
    limit more than `max_timeouts` times is marked as failed instead.
    """
    job = os.environ["SLURM_JOB_ID"]
    # An array's last task has the array's own number, which would name all of its tasks.
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    state = slurm("scontrol", "show", "job", job)
    preempted = re.search(r"PreemptTime=\d", state) is not None
    if "JobState=RUNNING" not in state:
        return
    if warned and not preempted:
        timeouts = folder.record().get("timeouts", 0) + 1
        folder.update_record(timeouts=timeouts if timeouts <= max_timeouts else 0)
        if timeouts > max_timeouts:
            cause = (
                "it ran out of time more often than hydra.launcher.max_num_timeout allows "
                f"({max_timeouts})"
            )
            return give_up(folder, cause)
    slurm("scontrol", "requeue", job)


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1])))
