"""How much memory a problem's own functions take for each pair of particles."""

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.tally import Tally
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.probes import probes
from meanfield_cli.model.resizing import with_size

SIZES = (16, 32, 48)
# A model that cannot be resized is counted at its own N, where this is what particles take.
PARTICLE_BYTES = 4000
LARGEST_COUNTED = 4000


def bytes_per_pair(problem: Problem, rng: Rng) -> float:
    """Zero unless they make N x N arrays. Safe to call on a problem that has not been checked."""
    try:
        low, middle, high = (_counted(with_size(problem, size), rng) for size in SIZES)
        return max(low - 2 * middle + high, 0) / (2 * (SIZES[1] - SIZES[0]) ** 2)
    except Exception:
        if problem.N > LARGEST_COUNTED:
            return 0.0
    try:
        return max(_counted(problem, rng) / problem.N - PARTICLE_BYTES * problem.d, 0) / problem.N
    except Exception:
        return 0.0  # validation will name the fault


def _counted(problem: Problem, rng: Rng) -> int:
    """For one cloud, through every function once."""
    x, tally = problem.sample_initial(rng, 1), Tally()
    for probe in list(probes(problem, problem.t0, x, rng)):
        with tally:
            probe.function(**probe.inputs)
    return tally.bytes
