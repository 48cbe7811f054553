"""The poolings: a mean, a sum, PointNet's maximum, and soft extremes."""

import torch
from torch import Tensor

from meanfield_cli.kinds import SOFTMAX_RATES
from meanfield_cli.solvers.backward.networks.base import Recipe
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder, LayeredEncoder

# A mean is at least this share of the least that the box allows.
FAR_BELOW = 1e-3


class MeanEncoder(LayeredEncoder):
    def pool(self, u: Tensor) -> Tensor:
        if self.knots:
            return self.factor * self.tabulated_mean(u, self._table)
        return self.factor * self.hidden(u).mean(1) @ self.last_layer()

    def _table(self) -> list[Tensor]:
        return [self.hidden(self.knot_positions()), self.last_layer()]


class SumEncoder(MeanEncoder):
    """A sum is N times a mean, which also gives clouds of another size a meaning."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, factor=recipe.N)


class MaxEncoder(LayeredEncoder):
    def pool(self, u: Tensor) -> Tensor:
        winners = u.gather(1, self.winners(u)[..., None].expand(-1, -1, u.shape[2]))
        return (self.hidden(winners) * self.last_layer().T).sum(-1)

    @torch.no_grad()
    def winners(self, u: Tensor) -> Tensor:
        """The particle that attains each feature's maximum: only these need a graph."""
        return self.phi(u).argmax(1)

    def shares(self, u: Tensor) -> Tensor:
        particles = torch.arange(u.shape[1], device=u.device)[:, None]
        return (self.winners(u)[:, None] == particles).to(u.dtype)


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
