"""This module defines a network that sees a cloud only through its first moments."""

import torch
from torch import Tensor, nn


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


class MomentNetwork(nn.Module):
    """This is a perceptron of the means of x, x^2, ..., x^order, for each coordinate of x.

    It suits a value that depends on the law through its mean and variance, as in a linear-quadratic
    problem. It cannot see the correlation between two coordinates.
    """

    def __init__(self, d: int, outputs: int, order: int = 2, width: int = 32) -> None:
        super().__init__()
        self.order = order
        self.head = _perceptron(d * order, width, outputs)
        self.field_head = _perceptron(d * order + d, width, d)

    def moments(self, x: Tensor) -> Tensor:
        """Map the clouds [batch, N, d] to their moments [batch, order * d]."""
        return torch.cat([x.pow(power).mean(1) for power in range(1, self.order + 1)], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.moments(x))

    def field(self, x: Tensor) -> Tensor:
        """Return [batch, N, d]: a function of each particle and of its cloud's moments."""
        moments = self.moments(x)[:, None].expand(-1, x.shape[1], -1)
        return self.field_head(torch.cat([moments, x], 2))
