"""How much memory this process may use."""

import re
from contextlib import suppress
from pathlib import Path

import psutil

from meanfield_cli.core.values import require

LIBRARY_BYTES = 750e6

OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_available() -> float:
    """The least of the machine's memory, and the limits of this process's cgroups and their
    parents.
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
    cure = "lower N, N_T, the number of clouds or the size of the network"
    if for_pairs > needed / 2:
        cure = "the problem's functions make N x N arrays. Write them with pair_mean, or lower N"
    require(
        needed <= available,
        f"this run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB are "
        f"here: {cure}",
    )
