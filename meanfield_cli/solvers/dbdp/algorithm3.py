"""Random laws, one for each cloud: the paper's section 4.3."""

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import Explore


def gaussian_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    mean = rng.uniform(batch, 1, d, low=-explore.mean_max, high=explore.mean_max)
    std = rng.uniform(batch, 1, d, low=explore.std_min, high=explore.std_max)
    return explore.centre + mean + std * rng.normal(batch, N, d)


def mixture_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    """Algorithm 3: a uniform number of components, with uniform weights, means and variances."""
    most = explore.components
    counts = 1 + rng.integers(most, batch, 1)
    used = counts.new_ones(batch, most).cumsum(1) <= counts
    cumulative = (rng.uniform(batch, most) * used).cumsum(1)
    draws = rng.uniform(batch, N, 1) * cumulative[:, -1, None, None]
    component = (draws > cumulative[:, None]).sum(-1, keepdim=True).expand(-1, -1, d)
    mean = rng.uniform(batch, most, d, low=-explore.mean_max, high=explore.mean_max)
    variance = rng.uniform(batch, most, d, low=explore.std_min**2, high=explore.std_max**2)
    noise = variance.sqrt().gather(1, component) * rng.normal(batch, N, d)
    return explore.centre + mean.gather(1, component) + noise
