"""This module holds the constants that set how many clouds are evaluated at once.

It does not import PyTorch, so that the memory of a run can be estimated before PyTorch is loaded.
The unit of cost is one particle in a network that reads its features from a table.
"""

from typing import NamedTuple

# This is the relative memory of a particle whose features are computed by the network's layers.
DIRECT_COST = 8

# This is the highest level of detail of a fit. Levels start at 0, and each doubles the work.
MAX_DETAIL = 3

# Each cloud has a fixed cost on top of its particles, equal to that of this many particles.
CLOUD_OVERHEAD = 40
# A chunk on a CPU holds this many particles. With their autograd graph, they roughly fill the
# last-level cache.
CPU_PARTICLES = 50_000
# The N x N arrays of one evaluation of the model may take this many bytes in a chunk on a CPU.
# Computing a regression target keeps several evaluations in memory at once.
CPU_PAIR_BYTES = 50e6
# By default, chunks on an accelerator are this many times larger, so that they keep it busy.
ACCELERATOR_FACTOR = 32


class Pieces(NamedTuple):
    """This holds the two numbers that size the chunks of one solve (see `chunks.py`).

    A chunk on an accelerator is `factor` times as large as on a CPU. `pair_bytes` is the memory
    that the model's own N x N arrays take for each pair of particles, and is zero if it builds
    none.
    """

    factor: int = ACCELERATOR_FACTOR
    pair_bytes: float = 0.0


def affordable_clouds(particles: int, N: int, cost: int = 1) -> int:
    """Return how many clouds of N particles can be evaluated within a budget of `particles`.

    `cost` is the relative memory of one particle. It stands for the relative time too, up to 4.
    """
    return particles // (N * min(cost, 4) + CLOUD_OVERHEAD)
