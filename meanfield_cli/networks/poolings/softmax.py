"""Soft extremes, for a solution that one particle decides."""

import torch
from torch import Tensor

from meanfield_cli.networks.base import Recipe
from meanfield_cli.networks.poolings.base import Encoder
from meanfield_cli.tuning.layers import SOFTMAX_RATES

FAR_BELOW = 1e-3


class SoftmaxEncoder(Encoder):
    """log(mean exp(r u)) / r for rates r of both signs: from the minimum through to the maximum.

    A function of a cloud's extremes needs means that span many orders of magnitude, which no
    small psi can undo. Taking their logarithm first does it exactly.
    """

    rates: Tensor

    def __init__(self, recipe: Recipe) -> None:
        frame, knots = recipe.frame, recipe.knots
        super().__init__(recipe, 2 * len(SOFTMAX_RATES), knots)
        rates = recipe.rng.tensor(SOFTMAX_RATES)
        if knots:
            # A spline stays positive only while the exponential grows gently from knot to knot.
            rates = rates * ((knots - 1) / (frame.high - frame.low) / rates[-1]).clamp_max(1)
        self.register_buffer("rates", torch.cat([-rates, rates]))

    def basis(self, u: Tensor) -> Tensor:
        return (self.rates * u).exp()

    def statistics(self, means: Tensor) -> tuple[Tensor, Tensor]:
        # Beyond its box the table's continuation of a falling exponential can dip below zero.
        least = self.basis(self.frame.low).minimum(self.basis(self.frame.high))
        means = means.maximum(FAR_BELOW * least)
        return means.log() / self.rates, 1 / (self.rates * means)

    def phi(self, u: Tensor) -> Tensor:
        return self.basis(u)

    def pool(self, u: Tensor) -> Tensor:
        if self.knots:
            return self.tabulated_mean(u, lambda: [self.basis(self.knot_positions())])
        return self.basis(u).mean(1)

    def features(self, pooled: Tensor) -> Tensor:
        return self.statistics(pooled)[0] @ self.mixing - self.origin
