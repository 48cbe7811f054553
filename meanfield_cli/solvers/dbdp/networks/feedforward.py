"""This module defines the feedforward network with which the paper compares its symmetric ones.

It takes a cloud as one vector of N d numbers, so it ignores the symmetry and needs a fixed N. Like
a user's own network, it is a plain module that `module.py` wraps.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.dbdp.networks.module import wrapped
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron


class Feedforward(Perceptron):
    """This dense network has one output for the value, or N d outputs for the gradient."""

    def __init__(self, recipe: Recipe) -> None:
        size, net = recipe.N * len(recipe.frame.centre), recipe.net
        outputs = size if recipe.field else 1
        super().__init__(size + recipe.timed, net.hidden, outputs, recipe.activation, recipe.rng)
        self.timed = recipe.timed

    def forward(self, u: Tensor) -> Tensor:
        """Map the clouds u [batch, N, d] to [batch, outputs].

        If the network is `timed`, the last coordinate of every particle is the time, which becomes
        a single input.
        """
        if self.timed:
            return super().forward(torch.cat([u[..., :-1].flatten(1), u[:, 0, -1:]], 1))
        return super().forward(u.flatten(1))

    def field(self, u: Tensor) -> Tensor:
        """Return the N d outputs in the shape of the clouds u [batch, N, d]."""
        return self(u).view_as(u)


def build_feedforward(recipe: Recipe) -> Network:
    """Build a dense network of the gradient if the recipe asks for a `field`, or of the value."""
    return wrapped(recipe, Feedforward(recipe))
