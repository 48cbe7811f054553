"""This module finds how much memory this process may use, and refuses runs that need more."""

import re
from contextlib import suppress
from pathlib import Path

import psutil

from meanfield_cli.core.values import require

# Python and the imported libraries take about this much memory before a solve begins.
LIBRARY_BYTES = 750e6

OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_available() -> float:
    """Return the memory limit of this process in bytes, regardless of how much is in use.

    It is the least of the machine's memory and the limits of the process's cgroups (version 1 or 2)
    and their ancestors. Containers and Slurm set their limits through cgroups.
    """
    files, limits = [CGROUP_ROOT / "memory.max"], [float(psutil.virtual_memory().total)]
    with suppress(OSError):
        for kind, place in re.findall(r"(?m)^\d+:(|memory):/(.*)$", OWN_CGROUPS.read_text()):
            name = "memory.limit_in_bytes" if kind else "memory.max"
            files += [
                CGROUP_ROOT / kind / folder / name for folder in (place, *Path(place).parents)
            ]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(float(file.read_text()))
    return min(limits)


def check_memory(needed: float, available: float, for_pairs: float = 0.0) -> None:
    """Raise `InputError` with advice if the `needed` bytes exceed the `available` ones.

    `for_pairs` is the part of `needed` that goes to the model's own N x N arrays.
    """
    advice = "lower N, N_T, the number of clouds or the size of the network"
    if for_pairs > needed / 2:
        advice = "the problem's functions make N x N arrays. Write them with pair_mean, or lower N"
    require(
        needed <= available,
        f"this run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB are "
        f"available: {advice}",
    )
