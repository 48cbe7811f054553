"""This module computes a control variate for the noise of a one-step expectation.

An antithetic pair cancels the linear term of Taylor's formula, so most of its noise is the
quadratic term less that term's mean.
"""

from __future__ import annotations

import torch
from torch import Tensor

from meanfield_cli.model.base import Coefficient, scaled_noise
from meanfield_cli.numerics.cubature import CubatureRule
from meanfield_cli.solvers.backward.interval import MAX_COMMON_FACTORS
from meanfield_cli.solvers.backward.networks.hessian_form import HessianForm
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
    factors = commons[0].shape[-1]
    with_cross_terms = (
        x.shape[1] < FEW_PARTICLES[thorough]
        if common is None
        else factors <= max(MAX_COMMON_FACTORS, x.shape[2])
    )
    common = common if with_cross_terms else None
    form = HessianForm(terms, x, with_cross_terms)
    drawn = [
        form.at(scaled_noise(sigma, own), None if common is None else scaled_noise(common, shared))
        for own, shared in zip(owns, commons, strict=True)
    ]
    mean = form.mean(sigma, common, factors)
    total = weighted_sum(list(zip(rule.weights, drawn, strict=False)))
    return (total - rule.dt / 2 * mean).detach()
