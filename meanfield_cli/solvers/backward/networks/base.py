"""This module defines `Network`, which every architecture subclasses, and its labels.

A network maps clouds [batch, N, d] to the value v, or directly to its gradient z. Labels are the
Monte Carlo estimates of those quantities to which it is fitted.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import Net
from meanfield_cli.solvers.backward.networks.frame import Frame


@dataclass(frozen=True)
class Recipe:
    """The arguments from which an architecture builds one network for clouds of N particles.

    - `field`: the network outputs the gradient z directly, and not the value.
    - `timed`: time is an input too.
    - `knots`: the size of the table from which the function of one particle is interpolated, or 0
      if that function is evaluated directly.
    - `regression`: the network will be fitted by regression (train=fast), and not by gradient
      descent.
    """

    net: Net
    frame: Frame
    N: int
    activation: str
    rng: Rng
    field: bool
    timed: bool
    knots: int
    regression: bool


class Field(Protocol):
    """A gradient field z on clouds x [batch, N, d], with its derivative in each particle."""

    def gradient(self, x: Tensor) -> Tensor:
        """Return z(x), as [batch, N, d]."""

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the blocks dz_i/dx_i, as [batch, N, d, d]."""


class Variation(NamedTuple):
    """The first variation of a value in the law, which is one function of a point for each cloud.

    At points [batch, n, d], `values` returns that function as [batch, n], and `slopes` returns its
    gradient as [batch, n, d].
    """

    values: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Tensor]


class Network(nn.Module):
    """The base class of networks that take clouds [batch, N, d] and return their values [batch].

    The value is `level` + `scale` * (an output of order one), and the particles are standardised by
    the `frame`. Derivatives come from autograd, unless a subclass has a faster way.
    """

    level: Tensor
    scale: Tensor
    # This is false for a network that outputs only the gradient z.
    has_value = True
    # If true, the Hessian's diagonal blocks are cheap enough to use in a control variate.
    cheap_hessian = False
    # If false, only `own_curvature` is cheap, and a control variate must not need the exact blocks.
    exact_curvature = True
    # If true, the gradient stays bounded outside the range of the training clouds.
    tame = False

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame
        self.register_buffer("level", frame.centre.new_zeros(()))
        self.register_buffer("scale", frame.centre.new_ones(()))

    @property
    def cost(self) -> int:
        """The memory that evaluating one particle takes, relative to a tabulated network."""
        return 1

    @property
    def slowness(self) -> int:
        """The factor by which the check's budgets of particles shrink for a very slow network."""
        return 1

    @property
    def has_curvature(self) -> bool:
        """False for a ReLU network, whose second derivative is zero almost everywhere."""
        return not any("relu" in str(getattr(part, "activation", "")) for part in self.modules())

    @property
    def unknowns(self) -> int:
        """The number of weights that a fit solves for."""
        return sum(weight.numel() for weight in self.parameters())

    @property
    def parameter_count(self) -> int:
        """The number of weights on which the output depends."""
        return self.unknowns

    def raised(self, amount: Tensor) -> Self:
        """Return a copy whose value is higher by `amount`. It shares this network's weights."""
        shared = {id(tensor): tensor for tensor in chain(self.parameters(), self.buffers())}
        other = copy.deepcopy(self, shared)
        other.level = self.level + amount
        return other

    def restore(self, state: dict[str, Tensor]) -> None:
        """Load the weights and the buffers from a stored `state_dict`."""
        self.load_state_dict(state)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        """Return z = D_x v, as [batch, N, d], with a graph that can be differentiated again."""
        x = tracked(x)
        return derivative(self(x), x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the diagonal blocks dz_i/dx_i of the Hessian, as [batch, N, d, d]."""
        x = tracked(x)
        return probed_diagonal(self.gradient(x), x, probes=x.shape[1])

    def variation(self, x: Tensor) -> Variation | None:
        """Return the first variation at the laws of the clouds x, or None if it is not cheap."""
        return None

    def own_curvature(self, x: Tensor) -> Tensor:
        """Return an approximation of `hessian_diagonal` that is good enough for a control variate.

        A subclass may save time by leaving out a particle's effect on itself through the law, which
        is smaller by a factor N.
        """
        return self.hessian_diagonal(x)


class Labels(NamedTuple):
    """The targets of a regression at some clouds: `value` [batch] and `gradient` [batch, N, d]."""

    value: Tensor
    gradient: Tensor

    def require_finite(self, also: Tensor | None = None) -> bool:
        """Raise `FloatingPointError` unless all the labels are finite.

        The result is the boolean tensor `also` as a Python bool, or True without one. Reading both
        at once saves a second wait for the device.
        """
        finite = self.value.isfinite().all() & self.gradient.isfinite().all()
        finite, flag = torch.stack([finite, finite if also is None else also]).tolist()
        if not finite:
            raise FloatingPointError("the labels are not finite")
        return bool(flag)

    def near(self, x: Tensor) -> Tensor:
        """Return the value labels, with a graph whose gradient in x is the gradient label."""
        return self.value + (self.gradient * (x - x.detach())).sum((1, 2))


def finite_loss(loss: float) -> float:
    """Return the loss, raised to 0 if negative, or raise `FloatingPointError` if not finite."""
    if not math.isfinite(loss):
        raise FloatingPointError("the loss is not finite")
    return max(loss, 0.0)
