"""A semilinear PDE: v_t + b.Dv + sigma^2 Laplacian(v) / 2 + rate v (1 - v) = 0."""

from dataclasses import dataclass

import torch

from meanfield_cli import SemilinearPDE


@dataclass(kw_only=True)
class Fisher(SemilinearPDE):
    sigma: float = 0.5
    pull: float = 1.0
    rate: float = 1.0

    def drift(self, t, x):
        # x has the shape [batch, N, d]. Each particle is pulled towards the mean of its cloud.
        return self.pull * (x.mean(1, keepdim=True) - x)

    def volatility(self, t, x):
        return self.sigma

    def generator(self, t, x, y, z):
        # y is v, of shape [batch], and z is its gradient in x, of shape [batch, N, d].
        # The result has one number for each cloud.
        return self.rate * y * (1 - y)

    def terminal(self, x):
        return torch.exp(-x.square().sum(2)).mean(1) / 2
