"""This module estimates how many bytes a run needs, without importing PyTorch.

The estimates are meant as upper bounds, and `benchmarks/memory.py` compares them with measured
peaks. A piece is a chunk of a batch of clouds that is evaluated at once. A graph is what autograd
keeps for differentiation. A DeepSet is the network psi(mean_i phi(x_i)). It is called layered if
phi and psi are ordinary neural networks, as opposed to splines.
"""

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

# A spline fit takes this much for its normal equations at the finest level of detail, and for the
# pieces in which they are summed.
SPLINE_BYTES = 300e6
# A game's fit takes this much for the same purposes.
GAME_BYTES = 600e6
# The graph of a label takes this much for each coordinate of a particle.
COORDINATE_BYTES = 2000
# The graph of a label takes this much for each particle and hidden unit of phi.
UNIT_BYTES = 250
# A training cloud's working copies and labels take this much for each coordinate of a particle.
COPY_BYTES = 140
# The design matrix of a spline fit takes this much for each coordinate of a particle.
DESIGN_BYTES = 800
# The check of a solution follows at least this many clouds.
CHECKED_CLOUDS = 24
# The survey of a problem follows at least this many clouds.
SURVEYED_CLOUDS = 8
# A label or a survey holds the N x N arrays of this many evaluations of the model at once.
PAIR_PASSES = 4
# These are the pieces on a CPU, for a model without N x N arrays.
ON_A_CPU = Pieces(factor=1)


class Workload(NamedTuple):
    """The quantities on which the memory of one round depends.

    The clouds have N particles, and are evaluated in those `pieces`. `jumps` says that the terminal
    condition is discontinuous. `detail` is the level of detail, or None for the first round.
    """

    problem: Problem
    settings: Settings
    N: int
    pieces: Pieces
    jumps: bool
    detail: int | None


def fixed_memory(settings: Settings, N: int, d: int, pieces: Pieces) -> float:
    """Return the bytes of the libraries, and of evaluating one piece of a batch of clouds."""
    return LIBRARY_BYTES + pair_memory(N, pieces) + _piece_bytes(settings, N, d, pieces.factor)


def fitting_memory(problem: FitFunction, settings: Settings) -> float:
    """Return all the bytes of a fitting test, which trains a network on a known function."""
    N, d = problem.N, problem.d
    batch = 160 * problem.batch * N * d * _evaluated_units(settings, d, 4)
    return LIBRARY_BYTES + 30 * _weight_bytes(settings, N, d) + batch


def whole_path_memory(workload: Workload) -> float:
    """Return the bytes for training one network on the graph of whole paths."""
    problem, settings, N, pieces, _, _ = workload
    batch = settings.scheme.batch or max(32, 4000 // (N * problem.d))
    graph = batch * settings.N_T * N * (160 * problem.d + pieces.pair_bytes * N)
    return 30 * _weight_bytes(settings, N, problem.d) + graph


def players_memory(workload: Workload) -> float:
    """Return the bytes for fitting each particle's own value, at the finest level of detail."""
    size = min(workload.N, PLAYERS[MAX_DETAIL])
    players = max(LABELS[MAX_DETAIL], LEAST_CLOUDS[MAX_DETAIL] * size)
    return GAME_BYTES + players * workload.problem.d * (4 * workload.settings.N_T + 400)


def stepwise_memory(workload: Workload) -> float:
    """Return the bytes for fitting a cloud's value at each time step, and for checking it."""
    problem, settings, N, _, jumps, detail = workload
    d, steps = problem.d, settings.N_T
    # The check fits splines whatever the network is. It uses all N particles, unless the problem
    # is mean-field and so allows smaller clouds.
    fitted = min(N, CLOUD_SIZE[-1]) if problem.mean_field else N
    check = CHECKED_CLOUDS * fitted * d * (DESIGN_BYTES + 8 * steps)
    if settings.net.has_splines:
        detail = 1 if detail is None else detail
        clouds = getattr(settings.train, "clouds", None) or FEWEST_CLOUDS[detail]
        coordinates = max(clouds * fitted, PARTICLES[detail]) * d
        return SPLINE_BYTES + max(coordinates * (DESIGN_BYTES + 8 * steps), check)
    growth = (JUMP_CLOUDS if jumps else 1) * CLOUD_GROWTH ** (detail or 0)
    return max(_layered_fit_bytes(settings, N, d, growth), check) + (
        2 * steps + 30
    ) * _weight_bytes(settings, N, d)


def pair_memory(N: int, pieces: Pieces) -> float:
    """Return the bytes of the N x N arrays that the model's own functions build."""
    cloud = pieces.pair_bytes * N * N
    return cloud and PAIR_PASSES * max(SURVEYED_CLOUDS * cloud / 2, pieces.factor * CPU_PAIR_BYTES)


def _weight_bytes(settings: Settings, N: int, d: int) -> int:
    """Return the approximate bytes of one layered network's weights, in float64."""
    net = settings.net
    if net.kind.own:
        return 0  # A network of the user's own is measured later, when it is checked.
    if net.kind.symmetric:
        layers, extra = [d, *net.phi_widths(d), net.features, *net.psi], 0
    else:
        layers = [N * d, *net.hidden, N * d]
        extra = (N * d) ** 2 if settings.derivative == "direct" else 0
    return 8 * (sum(a * b for a, b in pairwise(layers)) + extra)


def _evaluated_units(settings: Settings, d: int, divisor: int) -> int:
    """Return the number of hidden units of phi that each particle passes through, over `divisor`.

    The result is at least 1. It is 1 if the network has no phi, or if phi is interpolated from a
    table of its values.
    """
    direct = settings.net.kind.symmetric and not settings.tabulates(d)
    return max(sum(settings.net.phi_widths(d)) // divisor, 1) if direct else 1


def _piece_bytes(settings: Settings, N: int, d: int, factor: int) -> float:
    """Return the bytes of the graph of one piece, which holds at least one cloud."""
    units = 0 if settings.net.has_splines else _evaluated_units(settings, d, 1)
    particles = factor * CPU_PARTICLES
    return COORDINATE_BYTES * d * max(particles, N * d) + UNIT_BYTES * units * max(particles / 8, N)


def _layered_fit_bytes(settings: Settings, N: int, d: int, growth: float) -> float:
    """Return the bytes of a layered network's training clouds and Gauss-Newton equations.

    `growth` multiplies the number of clouds, unless the user has set that number.
    """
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
