"""What the schemes ask of a network."""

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
    """All that builds one network: of the value, or with `field` of z itself.

    `timed`: time is an input too. `knots` is 0 for no table. `regression` suits train=fast.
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
    """A gradient field on clouds [batch, N, d]."""

    def gradient(self, x: Tensor) -> Tensor: ...

    def hessian_diagonal(self, x: Tensor) -> Tensor: ...


class Variation(NamedTuple):
    """A function of one particle for each cloud: values [batch, N] and slopes [batch, N, d]."""

    values: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Tensor]


class Network(nn.Module):
    """A network of clouds. Outputs are `level + scale * (a quantity of order one)`."""

    level: Tensor
    scale: Tensor
    has_value = True
    cheap_hessian = False
    # Its slopes stay bounded outside the range of its training.
    tame = False

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame
        self.register_buffer("level", frame.centre.new_zeros(()))
        self.register_buffer("scale", frame.centre.new_ones(()))

    @property
    def cost(self) -> int:
        """Memory for one particle, relative to a tabulated network."""
        return 1

    @property
    def has_curvature(self) -> bool:
        """False for a ReLU network, whose second derivative is of no use."""
        return not any("relu" in getattr(part, "activation", "") for part in self.modules())

    @property
    def unknowns(self) -> int:
        """How many numbers a fit solves for."""
        return sum(weight.numel() for weight in self.parameters())

    def raised(self, amount: Tensor) -> Self:
        """A copy with a constant added. It shares the weights."""
        shared = {id(tensor): tensor for tensor in chain(self.parameters(), self.buffers())}
        other = copy.deepcopy(self, shared)
        other.level = self.level + amount
        return other

    def restore(self, state: dict[str, Tensor]) -> None:
        self.load_state_dict(state)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        """z = D_x v, [batch, N, d], differentiable again."""
        x = tracked(x)
        return derivative(self(x), x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """The blocks dz_i/dx_i, [batch, N, d, d]."""
        x = tracked(x)
        return probed_diagonal(self.gradient(x), x, probes=x.shape[1])

    def variation(self, x: Tensor) -> Variation | None:
        """The first variation at the laws of the clouds x, where that is cheap."""
        return None

    def own_curvature(self, x: Tensor) -> Tensor:
        """Those blocks, but for terms smaller by a factor N where leaving them out saves time."""
        return self.hessian_diagonal(x)


class Labels(NamedTuple):
    value: Tensor
    gradient: Tensor

    def require_finite(self, also: Tensor | None = None) -> bool:
        """Returns the flag `also`, which is read from the device at the same time."""
        finite = self.value.isfinite().all() & self.gradient.isfinite().all()
        finite, flag = torch.stack([finite, finite if also is None else also]).tolist()
        if not finite:
            raise FloatingPointError("the labels are not finite")
        return bool(flag)

    def near(self, x: Tensor) -> Tensor:
        """The value, with a graph through which its gradient in x is the gradient label."""
        return self.value + (self.gradient * (x - x.detach())).sum((1, 2))


def finite_loss(loss: float) -> float:
    if not math.isfinite(loss):
        raise FloatingPointError("the loss is not finite")
    return max(loss, 0.0)
