"""Slurm's own commands."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from meanfield_cli.errors import MfsolveError

ANSWER_SECONDS = 120
ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
)


class SlurmError(MfsolveError):
    """A command of Slurm's failed."""


class Task(NamedTuple):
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


def slurm(*words: str) -> str:
    try:
        done = subprocess.run(words, capture_output=True, text=True, timeout=ANSWER_SECONDS)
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


def tasks_in(folder: Path) -> list[Task]:
    """The tasks that the controller knows of, whose scripts are in `folder`."""
    listing = slurm("squeue", "--me", "-h", "-r", "-t", "all", "-o", "%F|%K|%T|%r|%o")
    rows = (line.split("|", 4) for line in listing.splitlines() if line.count("|") >= 4)
    # Tasks that were cancelled before they began may stay listed as one range.
    return [
        Task(array, index, state, reason, Path(script))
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
