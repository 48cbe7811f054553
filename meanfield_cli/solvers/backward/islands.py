"""Resampling of paths by their discount factor, as in a particle filter.

Where H_y varies from cloud to cloud, a few paths come to carry all the weight. Copying those and
dropping the others keeps every mean, with far less noise. Paths are resampled within islands,
which stay independent and so still show that noise.
"""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng


def resampled(x: Tensor, discount: Tensor, island: int, rng: Rng) -> Tensor:
    """Systematic resampling. Clouds after the last whole island stay as they are."""
    count = len(x) // island
    if island == 1 or not count:
        return x
    edges = discount[: count * island].nan_to_num(1.0).view(count, island).cumsum(1)
    steps = torch.arange(island, device=x.device)
    draws = (steps + rng.uniform(count, 1)) / island * edges[:, -1:]
    chosen = torch.searchsorted(edges, draws).clamp_max(island - 1)
    chosen = chosen + island * torch.arange(count, device=x.device)[:, None]
    return torch.cat([x[chosen.flatten()], x[count * island :]])
