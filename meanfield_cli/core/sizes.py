"""How large one piece of an evaluation is. Needs no PyTorch, so that memory can be estimated."""

from typing import NamedTuple

DIRECT_COST = 8

MAX_DETAIL = 3

# What a cloud costs beside its particles, in particles.
CLOUD_OVERHEAD = 40
# With their graph, these particles take about a CPU's last cache.
CPU_PARTICLES = 50_000
# What one pass through a model's N x N arrays may take. A label holds several passes.
CPU_PAIR_BYTES = 50e6
# An accelerator is kept busy only by much larger pieces.
ACCELERATOR_FACTOR = 32


class Pieces(NamedTuple):
    """`factor` serves on an accelerator. `pair_bytes` is what the model takes for each pair."""

    factor: int = ACCELERATOR_FACTOR
    pair_bytes: float = 0.0


def affordable_clouds(particles: int, N: int, cost: int = 1) -> int:
    """How many clouds take about the time of that many tabulated particles."""
    return particles // (N * min(cost, 4) + CLOUD_OVERHEAD)
