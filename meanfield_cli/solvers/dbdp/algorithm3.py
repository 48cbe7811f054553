"""Algorithm 3 of the paper: the exploration of the Wasserstein space by random laws (section 4.3).

Algorithm 1 learns the solution only near the law of the forward process. To learn it on a family of
laws, each training cloud is drawn from a random law of its own. Algorithm 3 is Algorithm 1 with X_k
drawn afresh from a random Gaussian mixture at every time step. The loss is unchanged, so this
module holds only the laws. `backward.samplers` draws from them.
"""

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import Explore


def gaussian_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    """Draw clouds [batch, N, d], each from a Gaussian law with random parameters.

    In each coordinate, the mean is uniform within `mean_max` of `centre`, and the standard
    deviation is uniform on [`std_min`, `std_max`]. `explore=gaussian` starts the forward process
    from these clouds.
    """
    mean = rng.uniform(batch, 1, d, low=-explore.mean_max, high=explore.mean_max)
    std = rng.uniform(batch, 1, d, low=explore.std_min, high=explore.std_max)
    return explore.centre + mean + std * rng.normal(batch, N, d)


def mixture_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    """Draw clouds [batch, N, d], each from a random Gaussian mixture, as in Algorithm 3.

    A cloud's particles are independent, with the law

        sum_l w_l Normal(m_l, s_l^2) / sum_l w_l,    l = 1, ..., L.

    L is uniform on 1, ..., `components`, and each weight w_l is uniform on [0, 1]. In each
    coordinate, m_l is uniform within `mean_max` of `centre`, and the variance s_l^2 is uniform on
    [`std_min`^2, `std_max`^2].
    """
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
