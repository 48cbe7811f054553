"""This module defines the poolings, which combine the particles' features into those of a cloud.

The mean and the sum give the paper's DeepSet, and the maximum gives its PointNet. The soft maximum
is not in the paper.
"""

import torch
from torch import Tensor

from meanfield_cli.kinds import SOFTMAX_RATES
from meanfield_cli.solvers.backward.networks.base import Recipe
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder, LayeredEncoder

# Before its logarithm is taken, the mean of an exponential is raised to at least this fraction of
# that exponential's smallest value on the frame's box.
MEAN_FLOOR = 1e-3


class MeanEncoder(LayeredEncoder):
    """This encoder pools by the mean over the particles: s = factor mean_i phi(u_i)."""

    def pool(self, u: Tensor) -> Tensor:
        if self.knots:
            return self.factor * self.tabulated_mean(u, self._table)
        return self.factor * self.hidden(u).mean(1) @ self.last_layer()

    def _table(self) -> list[Tensor]:
        """Return two matrices whose product is phi at the knots, [knots, k]."""
        return [self.hidden(self.knot_positions()), self.last_layer()]


class SumEncoder(MeanEncoder):
    """This encoder pools by the sum over the particles.

    It computes the mean times the N that it was built for. A cloud of another size thus gets the
    features of N particles with the same empirical law.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, factor=recipe.N)


class MaxEncoder(LayeredEncoder):
    """This encoder pools by the maximum of each feature: s_k = max_i phi_k(u_i)."""

    def pool(self, u: Tensor) -> Tensor:
        maximisers = u.gather(1, self.maximisers(u)[..., None].expand(-1, -1, u.shape[2]))
        return (self.hidden(maximisers) * self.last_layer().T).sum(-1)

    @torch.no_grad()
    def maximisers(self, u: Tensor) -> Tensor:
        """Return the index of the particle that attains each feature's maximum, as [batch, k].

        The search builds no graph. `pool` evaluates phi again on these particles alone.
        """
        return self.phi(u).argmax(1)

    def pooling_weights(self, u: Tensor) -> Tensor:
        """Return [batch, N, k]: 1 where a particle attains a feature's maximum, and 0 elsewhere."""
        particles = torch.arange(u.shape[1], device=u.device)[:, None]
        return (self.maximisers(u)[:, None] == particles).to(u.dtype)


class SoftmaxEncoder(Encoder):
    """This encoder pools by soft minima and maxima, for d = 1.

    Its features are trained linear combinations of log(mean_i exp(r u_i)) / r, for fixed rates r of
    both signs. As r rises, that statistic runs from the cloud's minimum through its mean to its
    maximum. The means of the exponentials span many orders of magnitude, and a small psi could not
    learn their logarithm, so the encoder takes it exactly.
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
        """Return log(means) / rates and its derivative in the means, as [batch, M] each."""
        # Outside the box, the spline's continuation of a decaying exponential can be negative.
        least = self.basis(self.frame.low).minimum(self.basis(self.frame.high))
        means = means.maximum(MEAN_FLOOR * least)
        return means.log() / self.rates, 1 / (self.rates * means)

    def phi(self, u: Tensor) -> Tensor:
        return self.basis(u)

    def pool(self, u: Tensor) -> Tensor:
        if self.knots:
            return self.tabulated_mean(u, lambda: [self.basis(self.knot_positions())])
        return self.basis(u).mean(1)

    def features(self, pooled: Tensor) -> Tensor:
        return self.statistics(pooled)[0] @ self.mixing - self.origin
