"""This module resamples paths in proportion to their discount factors, as a particle filter does.

Where the growth rate H_y varies from cloud to cloud, a few paths come to carry all the weight.
Copying those and dropping the others preserves every mean, with far less noise. Paths are resampled
only within groups, called islands. The islands stay independent, so the differences between them
still measure the sampling error.
"""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng


def resampled(x: Tensor, discount: Tensor, island: int, rng: Rng) -> Tensor:
    """Return the clouds x after systematic resampling with the weights `discount` [batch].

    Each run of `island` consecutive clouds is resampled by itself. Clouds after the last whole
    island stay as they are.
    """
    count = len(x) // island
    if island == 1 or not count:
        return x
    edges = discount[: count * island].nan_to_num(1.0).view(count, island).cumsum(1)
    steps = torch.arange(island, device=x.device)
    draws = (steps + rng.uniform(count, 1)) / island * edges[:, -1:]
    chosen = torch.searchsorted(edges, draws).clamp_max(island - 1)
    chosen = chosen + island * torch.arange(count, device=x.device)[:, None]
    return torch.cat([x[chosen.flatten()], x[count * island :]])
