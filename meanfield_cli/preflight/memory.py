"""Whether a run fits in memory. `benchmarks/memory.py` sets the estimate beside real peaks."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import psutil

from meanfield_cli.approx.sizes import (
    CLOUD_GROWTH,
    CLOUD_SIZE,
    FEWEST_CLOUDS,
    JUMP_CLOUDS,
    LABELS,
    LEAST_CLOUDS,
    MAX_BASIS,
    MAX_DETAIL,
    MAX_GAUSS_NEWTON_UNKNOWNS,
    PARTICLES,
    PLAYERS,
)
from meanfield_cli.core.sizes import CPU_PAIR_BYTES, CPU_PARTICLES, Pieces
from meanfield_cli.core.values import require
from meanfield_cli.model.base import Problem
from meanfield_cli.preflight.choices import solved_size, with_network, with_scheme
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings

LIBRARY_BYTES = 750e6
# The normal equations of splines at their finest, and the pieces in which they are summed.
SPLINE_BYTES, GAME_BYTES = 300e6, 600e6
# The graph of a label, for one coordinate of a particle and for one unit of phi.
COORDINATE_BYTES, UNIT_BYTES = 2000, 250
# A training cloud's working copies and labels, and its rows in a spline fit, for one coordinate.
COPY_BYTES, DESIGN_BYTES = 140, 800
# The check follows at least so many clouds, and a survey so many.
CHECKED_CLOUDS, SURVEYED_CLOUDS = 24, 8
# Passes through a model's N x N arrays that a label or a survey holds at once.
PAIR_PASSES = 4
OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
ON_A_CPU = Pieces(factor=1)


def memory_needed(
    problem: Problem | FitFunction,
    settings: Settings,
    N: int = 0,
    pieces: Pieces = ON_A_CPU,
    jumps: bool = False,
    detail: int | None = None,
) -> float:
    """An upper estimate, in bytes, for clouds of N particles if that is known.

    It is for a round at that `detail`, or for the first.
    """
    if settings.scheme.kind.on_grid:
        return LIBRARY_BYTES  # it counts its own, once it knows its meshes
    N, d = N or solved_size(problem, settings), problem.d
    weights, steps = _weights(settings, N, d), settings.N_T
    if isinstance(problem, FitFunction):
        return LIBRARY_BYTES + 30 * weights + 160 * problem.batch * N * d * _width(settings, d, 4)
    settings = with_network(with_scheme(problem, settings), d, extremal=False)
    fixed = LIBRARY_BYTES + pair_memory(N, pieces) + _piece(settings, N, d, pieces.factor)
    if not settings.scheme.kind.backward:
        batch = settings.scheme.batch or max(32, 4000 // (N * d))
        return fixed + 30 * weights + batch * steps * N * (160 * d + pieces.pair_bytes * N)
    if settings.is_game or settings.scheme.kind.confined:
        players = max(LABELS[MAX_DETAIL], LEAST_CLOUDS[MAX_DETAIL] * min(N, PLAYERS[MAX_DETAIL]))
        return fixed + GAME_BYTES + players * d * (4 * steps + 400)
    # The check fits splines whatever the network, and on whole clouds unless they can be thinned.
    fitted = min(N, CLOUD_SIZE[-1]) if problem.mean_field else N
    check = CHECKED_CLOUDS * fitted * d * (DESIGN_BYTES + 8 * steps)
    if settings.net.has_splines:
        detail = 1 if detail is None else detail
        clouds = getattr(settings.train, "clouds", None) or FEWEST_CLOUDS[detail]
        coordinates = max(clouds * fitted, PARTICLES[detail]) * d
        return fixed + SPLINE_BYTES + max(coordinates * (DESIGN_BYTES + 8 * steps), check)
    growth = (JUMP_CLOUDS if jumps else 1) * CLOUD_GROWTH ** (detail or 0)
    return fixed + max(_layers(settings, N, d, growth), check) + (2 * steps + 30) * weights


def pair_memory(N: int, pieces: Pieces) -> float:
    """What the model's own N x N arrays take."""
    cloud = pieces.pair_bytes * N * N
    return cloud and PAIR_PASSES * max(SURVEYED_CLOUDS * cloud / 2, pieces.factor * CPU_PAIR_BYTES)


def _weights(settings: Settings, N: int, d: int) -> int:
    net = settings.net
    if net.kind.symmetric:
        layers, extra = [d, *net.phi_widths(d), net.features, *net.psi], 0
    else:
        layers = [N * d, *net.hidden, N * d]
        extra = (N * d) ** 2 if settings.derivative == "direct" else 0
    return 8 * (sum(a * b for a, b in pairwise(layers)) + extra)


def _width(settings: Settings, d: int, divisor: int) -> int:
    direct = settings.net.kind.symmetric and not settings.tabulates(d)
    return max(sum(settings.net.phi_widths(d)) // divisor, 1) if direct else 1


def _piece(settings: Settings, N: int, d: int, factor: int) -> float:
    """The graph of one piece of clouds, which holds at least one cloud."""
    units = 0 if settings.net.has_splines else _width(settings, d, 1)
    particles = factor * CPU_PARTICLES
    return COORDINATE_BYTES * d * max(particles, N * d) + UNIT_BYTES * units * max(particles / 8, N)


def _layers(settings: Settings, N: int, d: int, growth: float) -> float:
    """The training clouds of a layered network, and the normal equations of Gauss-Newton."""
    net, train = settings.net, settings.train
    clouds = float(train.cloud_count(N * d, net.pooling_kind.extremal))
    if not train.kind.regression:
        return clouds * N * d * COPY_BYTES
    if not getattr(train, "clouds", None):
        clouds *= growth
    basis, features = min(net.phi_widths(d)[-1] + 8, MAX_BASIS), net.features
    unknowns = min((basis + sum(net.psi)) * features, MAX_GAUSS_NEWTON_UNKNOWNS)
    equations = 32 * (clouds * (basis**2 + features * unknowns) + unknowns**2)
    return clouds * N * d * (8 * settings.N_T + COPY_BYTES) + equations * net.kind.separable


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
