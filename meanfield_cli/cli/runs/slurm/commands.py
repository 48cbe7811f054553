"""This module calls Slurm's command-line programs and parses their output."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.files import read_json

# A Slurm command counts as failed if it takes longer than this.
COMMAND_TIMEOUT_SECONDS = 120
# These variables say how to reach the cluster and whom to charge. They do not describe an
# allocation, so they are always passed on.
SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_ACCOUNT")
# A task in one of these states is no longer queued or running.
ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
)


class SlurmError(MfsolveError):
    """A Slurm command failed."""


class SlurmTask(NamedTuple):
    """A task is element `number` of the Slurm job array `array`.

    `state` and `reason` are as `squeue` reports them, and `script` is the submitted batch script.
    """

    array: str
    number: int
    state: str
    reason: str
    script: Path

    @property
    def name(self) -> str:
        return f"{self.array}_{self.number}"

    @property
    def alive(self) -> bool:
        return self.state not in ENDED


def _environment() -> dict[str, str]:
    """Return the environment in which to run Slurm's commands.

    SQUEUE_* variables are dropped, since they would filter the queue. Inside an allocation, so are
    the variables that describe it, since new jobs would inherit its resources.
    """
    inside = "SLURM_JOB_ID" in os.environ
    dropped = (
        "SQUEUE_",
        *(("SLURM_", "SLURMD_", "SRUN_", "CUDA_VISIBLE_DEVICES") if inside else ()),
    )
    return {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(dropped) or k.startswith(SITE_VARIABLES)
    }


def slurm(*words: str) -> str:
    """Run a Slurm command and return its output, or raise `SlurmError`."""
    try:
        done = subprocess.run(
            words,
            capture_output=True,
            text=True,
            timeout=COMMAND_TIMEOUT_SECONDS,
            env=_environment(),
        )
    except FileNotFoundError as error:
        raise SlurmError(
            f"{words[0]} is not on the PATH: run this on a Slurm cluster, or use "
            "hydra/launcher=joblib"
        ) from error
    except subprocess.TimeoutExpired as error:
        raise SlurmError(f"{words[0]} gave no answer in {COMMAND_TIMEOUT_SECONDS} s") from error
    if done.returncode:
        raise SlurmError(" ".join((done.stderr or done.stdout or f"{words[0]} failed").split()))
    return done.stdout


def clusters_of(folder: Path) -> list[str]:
    """Return the --clusters option for the jobs submitted from `folder`.

    The list is empty unless `sbatch` reported that it had sent them to a named cluster.
    """
    names = {read_json(path).get("cluster") for path in folder.glob("array-*.json")} - {None, ""}
    return [f"--clusters={','.join(sorted(map(str, names)))}"] if names else []


def tasks_in(folder: Path) -> list[SlurmTask]:
    """Return the user's tasks that Slurm still lists and whose batch scripts are in `folder`."""
    options = ["--me", "--all", "-h", "-r", "-t", "all", *clusters_of(folder)]
    listing = slurm("squeue", *options, "-o", "%F|%K|%T|%r|%o")
    rows = (line.split("|", 4) for line in listing.splitlines() if line.count("|") >= 4)
    # Tasks that were cancelled before they began may stay listed as one range.
    return [
        SlurmTask(array, index, state, reason, Path(script))
        for array, indices, state, reason, script in rows
        if Path(script).parent == folder
        for index in _indices(indices)
    ]


def _indices(text: str) -> list[int]:
    """Expand array indices such as "0-3,7%2" into a list. A job that is no array gives [0]."""
    ranges = re.findall(r"(\d+)(?:-(\d+))?", text.partition("%")[0]) or [("0", "")]
    return [n for low, high in ranges for n in range(int(low), int(high or low) + 1)]


def largest_array() -> int:
    """Return the most tasks that one job array may have, or 0 if arrays are disabled."""
    config = slurm("scontrol", "show", "config")
    found = re.search(r"MaxArraySize\s*=\s*(\d+)", config)
    limits = [
        int(found[1]) if found else 1001,
        *map(int, re.findall(r"max_array_tasks=(\d+)", config)),
    ]
    return min(limits)
