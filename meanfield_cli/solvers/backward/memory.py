"""Whether a run fits in memory. `benchmarks/memory.py` sets the estimate beside real peaks."""

from itertools import pairwise
from typing import NamedTuple

from meanfield_cli.core.memory import LIBRARY_BYTES
from meanfield_cli.core.sizes import CPU_PAIR_BYTES, CPU_PARTICLES, MAX_DETAIL, Pieces
from meanfield_cli.model.base import Problem
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.sizes import (
    CLOUD_GROWTH,
    CLOUD_SIZE,
    FEWEST_CLOUDS,
    JUMP_CLOUDS,
    LABELS,
    LEAST_CLOUDS,
    MAX_BASIS,
    MAX_GAUSS_NEWTON_UNKNOWNS,
    PARTICLES,
    PLAYERS,
)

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
ON_A_CPU = Pieces(factor=1)


class Workload(NamedTuple):
    """What the memory of one round depends on.

    The clouds have N particles, and are evaluated in those `pieces`. `jumps` says that the terminal
    condition is discontinuous. A `detail` of None stands for the first round.
    """

    problem: Problem
    settings: Settings
    N: int
    pieces: Pieces
    jumps: bool
    detail: int | None


def fixed_memory(settings: Settings, N: int, d: int, pieces: Pieces) -> float:
    """Return the bytes of the libraries, and of evaluating one piece of a batch of clouds."""
    return LIBRARY_BYTES + pair_memory(N, pieces) + _piece(settings, N, d, pieces.factor)


def fitting_memory(problem: FitFunction, settings: Settings) -> float:
    """Return all the bytes that a fitting test needs."""
    N, d = problem.N, problem.d
    batch = 160 * problem.batch * N * d * _width(settings, d, 4)
    return LIBRARY_BYTES + 30 * _weights(settings, N, d) + batch


def whole_path_memory(workload: Workload) -> float:
    """Return the bytes for training one network on the graph of whole paths."""
    problem, settings, N, pieces, _, _ = workload
    batch = settings.scheme.batch or max(32, 4000 // (N * problem.d))
    graph = batch * settings.N_T * N * (160 * problem.d + pieces.pair_bytes * N)
    return 30 * _weights(settings, N, problem.d) + graph


def players_memory(workload: Workload) -> float:
    """Return the bytes for fitting each particle's own value, at the finest level of detail."""
    size = min(workload.N, PLAYERS[MAX_DETAIL])
    players = max(LABELS[MAX_DETAIL], LEAST_CLOUDS[MAX_DETAIL] * size)
    return GAME_BYTES + players * workload.problem.d * (4 * workload.settings.N_T + 400)


def stepwise_memory(workload: Workload) -> float:
    """Return the bytes for fitting a cloud's value at each time step, and for checking it."""
    problem, settings, N, _, jumps, detail = workload
    d, steps = problem.d, settings.N_T
    # The check fits splines whatever the network, and on whole clouds unless they can be thinned.
    fitted = min(N, CLOUD_SIZE[-1]) if problem.mean_field else N
    check = CHECKED_CLOUDS * fitted * d * (DESIGN_BYTES + 8 * steps)
    if settings.net.has_splines:
        detail = 1 if detail is None else detail
        clouds = getattr(settings.train, "clouds", None) or FEWEST_CLOUDS[detail]
        coordinates = max(clouds * fitted, PARTICLES[detail]) * d
        return SPLINE_BYTES + max(coordinates * (DESIGN_BYTES + 8 * steps), check)
    growth = (JUMP_CLOUDS if jumps else 1) * CLOUD_GROWTH ** (detail or 0)
    return max(_layers(settings, N, d, growth), check) + (2 * steps + 30) * _weights(settings, N, d)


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
