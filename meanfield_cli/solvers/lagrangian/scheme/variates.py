"""This module computes a control variate for the noise of a one-step expectation.

An antithetic pair cancels the linear term of Taylor's formula, so most of its noise is the
quadratic term less that term's mean.
"""

from __future__ import annotations

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Coefficient, covariance, is_matrix, scaled_noise
from meanfield_cli.numerics.cubature import CubatureRule
from meanfield_cli.solvers.backward.interval import MAX_COMMON_FACTORS
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, weighted_sum

# Without common noise, the Hessian's terms between particles are included for clouds smaller than
# this. The key is the argument `thorough`.
FEW_PARTICLES = {False: 16, True: 100}


@torch.enable_grad()
def quadratic_noise(
    similar: Snapshot,
    x: Tensor,
    rule: CubatureRule,
    sigma: Coefficient,
    common: Coefficient | None,
    thorough: bool,
) -> Tensor:
    """Return the rule's estimate of E[w' D2U(x) w] / 2 less its exact value, as [batch].

    w is the displacement by the rule's increments under the own volatility `sigma` and the `common`
    one. U is the sum of those networks in `similar` whose Hessians are cheap. The mean of the
    result is exactly zero whatever U is, but it removes the most noise if U is close to the
    function whose expectation is taken.

    Terms between particles are included only with common noise of few factors, or with few
    particles. Without common noise they average out over a large cloud. `thorough` includes them
    for larger clouds than a label that is only fitted needs.
    """
    terms = [(weight, U) for weight, U in similar.networks if U.cheap_hessian]
    x, pairs = x.detach(), len(rule.weights) // 2
    if not terms:
        return x.new_zeros(len(x))
    owns, commons = (part.split(len(x))[:pairs] for part in (rule.whole.own, rule.whole.common))
    owns, own_covariance = [scaled_noise(sigma, own) for own in owns], covariance(sigma, x)
    factors = commons[0].shape[-1]
    with_cross_terms = (
        x.shape[1] < FEW_PARTICLES[thorough]
        if common is None
        else factors <= max(MAX_COMMON_FACTORS, x.shape[2])
    )
    if not with_cross_terms:
        blocks = weighted_sum([(weight, U.own_curvature(x)) for weight, U in terms])
        mean = (blocks * own_covariance).sum((1, 2, 3))
        drawn = [(blocks * own[..., None] * own[..., None, :]).sum((1, 2, 3)) for own in owns]
    else:
        point = tracked(x)
        gradient = derivative(weighted_sum([(weight, U(point)) for weight, U in terms]), point)

        def quadratic(vector: Tensor) -> Tensor:
            """Return vector' D2U vector for each cloud."""
            vector = vector.detach()
            return (vector * derivative(gradient * vector, point, graph=False)).sum((1, 2))

        blocks = weighted_sum([(weight, U.hessian_diagonal(x)) for weight, U in terms])
        mean = (blocks * own_covariance).sum((1, 2, 3))
        if common is not None:
            count = factors if is_matrix(common) else x.shape[2]
            for unit in torch.eye(count, device=x.device, dtype=x.dtype):
                mean = mean + quadratic(scaled_noise(common, unit).expand_as(x))
            owns = [own + scaled_noise(common, w) for own, w in zip(owns, commons, strict=True)]
        drawn = [quadratic(own) for own in owns]
    total = weighted_sum(list(zip(rule.weights, drawn, strict=False)))
    return (total - rule.dt / 2 * mean).detach()
