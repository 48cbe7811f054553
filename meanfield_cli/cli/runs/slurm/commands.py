"""Slurm's own commands."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.files import read_json

ANSWER_SECONDS = 120
# These say how to reach the cluster and whom to charge, and nothing of an allocation.
SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_ACCOUNT")
ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
)


class SlurmError(MfsolveError):
    """A command of Slurm's failed."""


class SlurmTask(NamedTuple):
    """One element of an array. `script` is the file that it was submitted as."""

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
    """Without what would filter the queue, or pass the sizes of an allocation on to new jobs."""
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
    try:
        done = subprocess.run(
            words, capture_output=True, text=True, timeout=ANSWER_SECONDS, env=_environment()
        )
    except FileNotFoundError as error:
        raise SlurmError(
            f"{words[0]} is not on the PATH: run this on a Slurm cluster, or use "
            "hydra/launcher=joblib"
        ) from error
    except subprocess.TimeoutExpired as error:
        raise SlurmError(f"{words[0]} gave no answer in {ANSWER_SECONDS} s") from error
    if done.returncode:
        raise SlurmError(" ".join((done.stderr or done.stdout or f"{words[0]} failed").split()))
    return done.stdout


def clusters_of(folder: Path) -> list[str]:
    """The option for the clusters that took the scripts in `folder`, if `sbatch` named any."""
    names = {read_json(path).get("cluster") for path in folder.glob("array-*.json")} - {None, ""}
    return [f"--clusters={','.join(sorted(map(str, names)))}"] if names else []


def tasks_in(folder: Path) -> list[SlurmTask]:
    """The tasks that the controller knows of, whose scripts are in `folder`."""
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
    ranges = re.findall(r"(\d+)(?:-(\d+))?", text.partition("%")[0]) or [("0", "")]
    return [n for low, high in ranges for n in range(int(low), int(high or low) + 1)]


def largest_array() -> int:
    """0 where arrays are switched off."""
    found = re.search(r"MaxArraySize\s*=\s*(\d+)", config := slurm("scontrol", "show", "config"))
    limits = [
        int(found[1]) if found else 1001,
        *map(int, re.findall(r"max_array_tasks=(\d+)", config)),
    ]
    return min(limits)
