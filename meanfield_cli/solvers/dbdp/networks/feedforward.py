"""This module defines the feedforward networks with which the paper compares its symmetric ones.

They take a cloud as one vector of N d numbers, so they ignore its symmetry and need a fixed N.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron


class Feedforward(Network):
    """This is a dense network of the value. If it is `timed`, time is one more input."""

    def __init__(
        self,
        frame: Frame,
        N: int,
        widths: Sequence[int],
        activation: str,
        rng: Rng,
        timed: bool = False,
    ) -> None:
        super().__init__(frame)
        size = N * len(frame.centre)
        self.layers = Perceptron(
            size + timed, widths, 1 if self.has_value else size, activation, rng
        )

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the value [batch] at the clouds x [batch, N, d], and any times t [batch]."""
        u = self.frame(x).flatten(1)
        inputs = u if t is None else torch.cat([u, t[:, None]], 1)
        return self.level + self.scale * self.layers(inputs)[:, 0]


class FeedforwardField(Feedforward):
    """This is a dense network of the gradient, with one output for each of its N d entries."""

    has_value = False

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the gradient at the clouds x, both [batch, N, d]. It ignores t."""
        lions = self.scale * self.layers(self.frame(x).flatten(1)).view_as(x)
        return lions * self.frame.slope(x) / x.shape[1]

    def gradient(self, x: Tensor) -> Tensor:
        return self(x)


def build_feedforward(recipe: Recipe) -> Network:
    """Build a dense network of the gradient if the recipe asks for a `field`, or of the value."""
    kind = FeedforwardField if recipe.field else Feedforward
    return kind(
        recipe.frame, recipe.N, recipe.net.hidden, recipe.activation, recipe.rng, recipe.timed
    )
