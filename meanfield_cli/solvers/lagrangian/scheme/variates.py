"""Taylor's quadratic term, less its mean: most of the noise of an antithetic pair."""

from __future__ import annotations

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Coefficient, covariance, is_matrix, scaled_noise
from meanfield_cli.numerics.cubature import CubatureRule
from meanfield_cli.solvers.backward.interval import MAX_COMMON_FACTORS
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, weighted_sum

# How many particles are few, for a label that is fitted and for one that is `thorough`.
FEW = {False: 16, True: 100}


@torch.enable_grad()
def quadratic_noise(
    similar: Snapshot,
    x: Tensor,
    rule: CubatureRule,
    sigma: Coefficient,
    common: Coefficient | None,
    thorough: bool,
) -> Tensor:
    """Its mean is exactly zero, whatever the `similar` function is. Terms between particles count
    only with common noise or a few particles: otherwise they average out by themselves.
    """
    terms = [(weight, U) for weight, U in similar.networks if U.cheap_hessian]
    x, pairs = x.detach(), len(rule.weights) // 2
    if not terms:
        return x.new_zeros(len(x))
    owns, commons = (part.split(len(x))[:pairs] for part in (rule.whole.own, rule.whole.common))
    owns, spread = [scaled_noise(sigma, own) for own in owns], covariance(sigma, x)
    factors = commons[0].shape[-1]
    few = (
        x.shape[1] < FEW[thorough]
        if common is None
        else factors <= max(MAX_COMMON_FACTORS, x.shape[2])
    )
    if not few:
        blocks = weighted_sum([(weight, U.own_curvature(x)) for weight, U in terms])
        mean = (blocks * spread).sum((1, 2, 3))
        drawn = [(blocks * own[..., None] * own[..., None, :]).sum((1, 2, 3)) for own in owns]
    else:
        point = tracked(x)
        gradient = derivative(weighted_sum([(weight, U(point)) for weight, U in terms]), point)

        def quadratic(vector: Tensor) -> Tensor:
            vector = vector.detach()
            return (vector * derivative(gradient * vector, point, graph=False)).sum((1, 2))

        blocks = weighted_sum([(weight, U.hessian_diagonal(x)) for weight, U in terms])
        mean = (blocks * spread).sum((1, 2, 3))
        if common is not None:
            count = factors if is_matrix(common) else x.shape[2]
            for unit in torch.eye(count, device=x.device, dtype=x.dtype):
                mean = mean + quadratic(scaled_noise(common, unit).expand_as(x))
            owns = [own + scaled_noise(common, w) for own, w in zip(owns, commons, strict=True)]
        drawn = [quadratic(own) for own in owns]
    total = weighted_sum(list(zip(rule.weights, drawn, strict=False)))
    return (total - rule.dt / 2 * mean).detach()
