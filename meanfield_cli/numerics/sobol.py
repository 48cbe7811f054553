"""This module draws normal vectors from a randomised Sobol sequence (quasi-Monte Carlo)."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from meanfield_cli.core.rng import Rng

# Each coordinate has this many binary digits. The midpoints of the 2^BITS intervals are then exact
# in single precision, so none is rounded to an end, where the normal quantile is infinite.
BITS = 23


@lru_cache(maxsize=16)
def _digits(count: int, size: int, device: torch.device) -> Tensor:
    """Return the first `count` Sobol points as integers [count, size] of `BITS` binary digits.

    If `size` exceeds the largest dimension that PyTorch provides, the coordinates repeat.
    """
    axes = min(size, SobolEngine.MAXDIM)
    points = (2**BITS * SobolEngine(axes).draw(count, dtype=torch.float64)).int()
    return points.repeat(1, -(-size // axes))[:, :size].to(device)


def sobol_normals(weights: Tensor, count: int, rng: Rng) -> Tensor:
    """Return `count` standard normal vectors for each row of `weights` [batch, size].

    The result is [count * batch, size], laid out as `count` copies of the batch. Each row gets its
    own random digital shift, so every single draw is normal and different rows are independent. The
    weights rank the entries by importance: larger ones get Sobol's earlier coordinates, which are
    more uniform.
    """
    (batch, size), digits = weights.shape, _digits(count, weights.shape[1], weights.device)
    ranks = weights.argsort(1, descending=True).argsort(1).flatten()
    shifted = digits.index_select(1, ranks) ^ rng.integers(2**BITS, batch * size).int()
    levels = shifted.float().sub_(2 ** (BITS - 1) - 0.5).mul_(2.0 ** (1 - BITS))
    return levels.erfinv_().to(weights.dtype).mul_(math.sqrt(2)).view(-1, size)
