"""Whether a run fits in memory."""

from itertools import pairwise
from pathlib import Path

import psutil

from meanfield_cli.core.values import require
from meanfield_cli.equations.base import Problem
from meanfield_cli.errors import DeviceError
from meanfield_cli.preflight.choices import solved_size
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.tuning.games import LABELS, LEAST_CLOUDS, PLAYERS

LIBRARY_BYTES = 500e6
# The normal equations of a game at its finest, and the pieces in which they are summed.
GAME_BYTES = 600e6
CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_needed(problem: Problem | FitFunction, settings: Settings, N: int = 0) -> float:
    """A rough upper estimate, in bytes, for clouds of N particles if that is known."""
    net, d = settings.net, problem.d
    size, steps = (N or solved_size(problem, settings)) * d, settings.N_T
    if not net.kind.symmetric:
        layers, width = [size, *net.hidden, size], 1
        extra = size * size if settings.derivative == "direct" else 0
    else:
        layers, extra = [d, *net.phi_widths(d), net.features, *net.psi], 0
        width = 1 if settings.tabulates(d) else sum(net.phi_widths(d)) // 4
    weights = 8 * (sum(a * b for a, b in pairwise(layers)) + extra)
    if isinstance(problem, FitFunction):
        return LIBRARY_BYTES + 30 * weights + 8 * problem.batch * size * 20 * width
    if not settings.scheme.kind.backward:
        particles = size * (settings.scheme.batch or max(32, 4000 // size))
        return LIBRARY_BYTES + 30 * weights + 8 * particles * steps * 20
    clouds = settings.train.cloud_count(size)
    if settings.is_game:
        players = max(LABELS[-1], LEAST_CLOUDS[-1] * min(size // d, PLAYERS[-1]))
        return LIBRARY_BYTES + GAME_BYTES + players * d * (2 * steps + 400)
    stored = 4 * (steps + 1) if settings.train.kind.regression else 0
    graph = 8 * 250 * max(size * width, 50_000) * d
    return LIBRARY_BYTES + clouds * size * (stored + 8 * 14) + graph + (2 * steps + 30) * weights


def memory_available() -> float:
    total = float(psutil.virtual_memory().total)
    try:
        return min(total, float(CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def check_memory(needed: float, available: float) -> None:
    require(
        needed <= available,
        f"this run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB are "
        "here: lower N, N_T, the number of clouds or the size of the network",
    )


def check_gpu_memory(needed: float, free: float, total: float) -> None:
    check_memory(needed, total)
    if needed > free:
        raise DeviceError(
            f"this run needs about {needed / 1e9:.1f} GB of memory, and other processes leave "
            f"{free / 1e9:.1f} GB of the GPU free: wait for them, or use another device"
        )
