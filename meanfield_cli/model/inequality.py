"""This module defines measures of inequality, for a model's `observables`.

Both are read from the Lorenz curve, which gives the share of the total that the poorest share of
the population holds. It is exact for a cloud of equal particles, and for the weighted nodes of a
grid.
"""

import torch
from torch import Tensor

from meanfield_cli.core.values import real, require
from meanfield_cli.model.laws import current_law


def _ranked(values: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Return the particles' weights and shares of the total, [batch, N], the poorest first."""
    require(
        isinstance(values, Tensor) and values.ndim >= 2 and values.shape[2:] in ((), (1,)),
        f"{name} needs one number for each particle, [batch, N]",
    )
    ordered, order = values.flatten(1).sort(1)
    law = current_law.get()
    weights = law.weights.gather(1, order) if law else torch.ones_like(ordered) / ordered.shape[1]
    held = weights * ordered
    return weights, held / held.sum(1, keepdim=True)


def gini(values: Tensor) -> Tensor:
    """Return the Gini coefficient of each cloud: E|X - Y| / (2 E[X]), for two of its particles.

    Args:
        values: A number for each particle, such as its wealth, of shape `[batch, N]`. Their mean
            must be positive.

    Returns:
        A tensor of shape `[batch]`.
    """
    with torch._C.DisableTorchFunction():
        weights, shares = _ranked(values, "gini")
        return 1 - (weights * (2 * shares.cumsum(1) - shares)).sum(1)


def top_share(values: Tensor, fraction: float) -> Tensor:
    """Return the share of each cloud's total that its richest `fraction` holds.

    Args:
        values: A number for each particle, of shape `[batch, N]`. Their mean must be positive.
        fraction: The share of the population, above 0 and at most 1. A particle that straddles it
            counts in part.

    Returns:
        A tensor of shape `[batch]`.
    """
    fraction = real("top_share's fraction", fraction, above=0, most=1)
    with torch._C.DisableTorchFunction():
        weights, shares = (each.flip(1) for each in _ranked(values, "top_share"))
        counted = (fraction - weights.cumsum(1) + weights).clamp_min(0).minimum(weights)
        return (shares * counted / weights.clamp_min(torch.finfo(weights.dtype).tiny)).sum(1)
