"""Normal draws that fill their space more evenly than independent ones do."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from meanfield_cli.core.rng import Rng

# Half of such a step from either end, a level is still exact in single precision.
BITS = 23


@lru_cache(maxsize=16)
def _digits(count: int, size: int, device: torch.device) -> Tensor:
    """[count, size]. Beyond the axes that Sobol's sequence has, they start again."""
    axes = min(size, SobolEngine.MAXDIM)
    points = (2**BITS * SobolEngine(axes).draw(count, dtype=torch.float64)).int()
    return points.repeat(1, -(-size // axes))[:, :size].to(device)


def sobol_normals(weights: Tensor, count: int, rng: Rng) -> Tensor:
    """[count * batch, size]: `count` draws for each row of `weights`, as copies of that batch.

    Each row has its own random digital shift, so that every draw is exactly normal and rows are
    independent. Entries of more weight get the earlier axes, which are more even.
    """
    (batch, size), digits = weights.shape, _digits(count, weights.shape[1], weights.device)
    ranks = weights.argsort(1, descending=True).argsort(1).flatten()
    shifted = digits.index_select(1, ranks) ^ rng.integers(2**BITS, batch * size).int()
    levels = shifted.float().sub_(2 ** (BITS - 1) - 0.5).mul_(2.0 ** (1 - BITS))
    return levels.erfinv_().to(weights.dtype).mul_(math.sqrt(2)).view(-1, size)
