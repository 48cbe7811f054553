"""This module tests whether clouds lie within the range on which a solution was trained."""

import torch
from torch import Tensor

# These name the rows of `cloud_statistics` in a warning.
STATISTICS = ("mean", "standard deviation", "smallest particle", "largest particle")
# A statistic may leave its trained range by this share of that range's width without a warning.
RANGE_SLACK = 0.1


def cloud_statistics(clouds: Tensor) -> Tensor:
    """Return [batch, 4, d]: each cloud's mean, standard deviation, minimum and maximum."""
    statistics = [clouds.mean(1), clouds.std(1, correction=0), clouds.amin(1), clouds.amax(1)]
    return torch.stack(statistics, 1)


def outside_span(x: Tensor, span: Tensor, t: float) -> str | None:
    """Return a warning if any of the clouds x lies outside the trained range at t, or else None.

    `span` [2, 4, d] holds the least and the largest `cloud_statistics` of the training clouds.
    """
    statistics, (low, high) = cloud_statistics(x), span.clone()
    # A cloud's extremes need only lie within the range of all the training particles.
    low[3], high[2] = low[2], high[3]
    slack = RANGE_SLACK * (high - low) + 1e-6 * high.abs()
    outside = (statistics < low - slack) | (statistics > high + slack)
    if not outside.any():
        return None
    cloud, which, axis = outside.nonzero()[0].tolist()
    return (
        f"{int(outside.any((1, 2)).sum())} of {len(x)} clouds lie outside the trained range at "
        f"t = {t:g}: cloud {cloud + 1} has {STATISTICS[which]} "
        f"{statistics[cloud, which, axis]:.4g}, and training saw {low[which, axis]:.4g} to "
        f"{high[which, axis]:.4g}. Train on a wider law (problem.std0, or explore=mixture)"
    )
