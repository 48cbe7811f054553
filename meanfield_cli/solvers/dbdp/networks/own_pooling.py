"""This module defines the DeepSet whose pooling is a function of the user's own.

The closed forms of `deepset.py` rely on knowing the pooling, so this DeepSet is a plain module.
"""

import torch
from torch import Tensor, nn

from meanfield_cli.errors import InputError
from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.dbdp.networks.module import wrapped
from meanfield_cli.solvers.dbdp.networks.perceptron import Hidden, Perceptron, glorot


class PooledSet(nn.Module):
    """This is psi(pool(phi(u_i))), where `net.pooling` maps [batch, N, k] to [batch, k].

    Its `field` is the DeepDerSet psi(pool(phi(u_j)), u_i).
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        net, d, rng = recipe.net, len(recipe.frame.centre), recipe.rng
        assert callable(net.pooling)
        self.pooling, widths = net.pooling, net.phi_widths(d)
        self.hidden = Hidden([d + recipe.timed, *widths], recipe.activation, rng)
        self.mixing = glorot(rng, widths[-1], net.features)
        inputs, outputs = (net.features + d, d) if recipe.field else (net.features, 1)
        self.psi = Perceptron(inputs, net.psi, outputs, recipe.activation, rng)

    def pooled(self, u: Tensor) -> Tensor:
        """Return the features [batch, k] of the clouds u [batch, N, d]."""
        features = self.hidden(u) @ self.mixing
        pooled: Tensor = self.pooling(features)
        if getattr(pooled, "shape", None) != features.shape[::2]:
            raise InputError(
                f"net.pooling must map [batch, N, k] to [batch, k], but for {list(features.shape)} "
                f"it gives {list(pooled.shape) if torch.is_tensor(pooled) else repr(pooled)}"
            )
        return pooled

    def forward(self, u: Tensor) -> Tensor:
        return self.psi(self.pooled(u))

    def field(self, u: Tensor) -> Tensor:
        return self.psi(torch.cat([self.pooled(u)[:, None].expand(-1, u.shape[1], -1), u], 2))


def build_pooled_set(recipe: Recipe) -> Network:
    """Build a DeepSet with the user's pooling, or a DeepDerSet if the recipe asks for a `field`."""
    return wrapped(recipe, PooledSet(recipe))
