"""This module measures the memory that a problem's functions take for each pair of particles.

A model with pairwise interactions builds N x N arrays, which dominate the memory at large N.
"""

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.tally import Tally
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.probes import probes
from meanfield_cli.model.resizing import with_size

# Allocations are counted at these numbers of particles, which must be equally spaced.
PROBED_SIZES = (16, 32, 48)
# A model that cannot be resized is counted at its own N. This many bytes for each coordinate of a
# particle are then put down to the particles, and the rest to pairs.
PARTICLE_BYTES = 4000
# A model that cannot be resized is not counted if it has more particles than this.
LARGEST_COUNTED = 4000


def bytes_per_pair(problem: Problem, rng: Rng) -> float:
    """Return the coefficient of N^2 in the bytes that the problem's functions allocate.

    It comes from a second difference in N, and is zero unless the functions build N x N arrays. It
    is also zero if they fail, so this is safe to call on a problem that has not been checked.
    """
    try:
        low, middle, high = (
            _allocated_bytes(with_size(problem, size), rng) for size in PROBED_SIZES
        )
        return max(low - 2 * middle + high, 0) / (2 * (PROBED_SIZES[1] - PROBED_SIZES[0]) ** 2)
    except Exception:
        if problem.N > LARGEST_COUNTED:
            return 0.0
    try:
        return (
            max(_allocated_bytes(problem, rng) / problem.N - PARTICLE_BYTES * problem.d, 0)
            / problem.N
        )
    except Exception:
        return 0.0  # The checker of the model will name the fault.


def _allocated_bytes(problem: Problem, rng: Rng) -> int:
    """Return the bytes allocated by calling each of the problem's functions once, on one cloud."""
    x, tally = problem.sample_initial(rng, 1), Tally()
    for probe in list(probes(problem, problem.t0, x, rng)):
        with tally:
            probe.function(**probe.inputs)
    return tally.bytes
