"""This module defines the activations, and the multilayer perceptron of which networks are made."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from meanfield_cli.core.rng import Rng

# ReLU's second derivative is a Dirac mass. `kink_aware_relu` replaces it by a logistic density with
# this scale.
KINK_WIDTH = 0.25


class _Elementwise(torch.autograd.Function):
    """This function keeps its one input for its derivative, in a way that `torch.func` allows."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)


class _Step(_Elementwise):
    """This is ReLU's derivative, the step function, with a smooth bump as its own derivative."""

    @staticmethod
    def forward(u: Tensor) -> Tensor:
        return (u > 0).to(u.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        ramp = torch.sigmoid(ctx.saved_tensors[0] / KINK_WIDTH)
        return grad * ramp * (1 - ramp) / KINK_WIDTH


class _KinkAwareRelu(_Elementwise):
    """This is ReLU with exact values and slopes, and a smoothed second derivative.

    Autograd gives plain ReLU a second derivative of zero. A fit to gradient labels could then not
    tell that moving a kink changes the gradient.
    """

    @staticmethod
    def forward(u: Tensor) -> Tensor:
        return u.relu()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad * _Step.apply(ctx.saved_tensors[0])


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": functional.silu,
    "relu": functional.relu,
    "tanh": torch.tanh,
    "elu": functional.elu,
    "kink_aware_relu": _KinkAwareRelu.apply,
}


def _silu_slopes(z: Tensor, order: int) -> Tensor:
    gate = torch.sigmoid(z)
    rise = gate.addcmul(gate, gate, value=-1)
    return gate.addcmul(z, rise) if order == 1 else rise * (z + 2).addcmul_(z, gate, value=-2)


def _tanh_slopes(z: Tensor, order: int) -> Tensor:
    value = torch.tanh(z)
    return (1 - value.square()) * (1 if order == 1 else -2 * value)


def _elu_slopes(z: Tensor, order: int) -> Tensor:
    return torch.where(z > 0, float(order == 1), z.clamp_max(0).exp())


def _kink_slopes(z: Tensor, order: int) -> Tensor:
    ramp = torch.sigmoid(z / KINK_WIDTH)
    return (z > 0).to(z.dtype) if order == 1 else ramp * (1 - ramp) / KINK_WIDTH


# `SLOPES[name](z, order)` is that activation's derivative at z, of order 1 or 2.
SLOPES: dict[str, Callable[[Tensor, int], Tensor]] = {
    "silu": _silu_slopes,
    "tanh": _tanh_slopes,
    "elu": _elu_slopes,
    "kink_aware_relu": _kink_slopes,
}


class Shallow(NamedTuple):
    """This is a scalar perceptron with one hidden layer, whose derivatives have closed forms.

    For inputs s [batch, k] and the activation f, its value is

        f(z) . output + s . linear + bias,    where z = s weight + offset.
    """

    activation: str
    output: Tensor
    linear: Tensor
    bias: Tensor
    weight: Tensor
    offset: Tensor

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value [batch] at s, and the pre-activations z [batch, units]."""
        z = torch.addmm(self.offset, s, self.weight)
        return torch.addmv(self.bias, s, self.linear).addmv_(self.units(z), self.output), z

    def units(self, z: Tensor, order: int = 0) -> Tensor:
        """Return f(z), or its derivative of that `order`, as [batch, units]."""
        return SLOPES[self.activation](z, order) if order else ACTIVATIONS[self.activation](z)

    def slope(self, z: Tensor) -> Tensor:
        """Return the gradient in s, as [batch, k], given the pre-activations z."""
        return torch.addmm(self.linear, self.units(z, 1), (self.weight * self.output).T)

    def hessian(self, z: Tensor) -> Tensor:
        """Return the Hessian in s, as [batch, k, k], given the pre-activations z."""
        pairs = (self.weight[:, None] * (self.weight * self.output)).flatten(0, 1)
        return (self.units(z, 2) @ pairs.T).unflatten(1, (len(self.weight), -1))


def glorot(rng: Rng, inputs: int, outputs: int) -> nn.Parameter:
    """Draw weights [inputs, outputs] from the uniform law of Glorot and Bengio (2010)."""
    bound = math.sqrt(6 / (inputs + outputs))
    return nn.Parameter(rng.uniform(inputs, outputs, low=-bound, high=bound))


class Hidden(nn.Module):
    """These are affine layers, each followed by the activation. `sizes[0]` is the input's size."""

    def __init__(self, sizes: Sequence[int], activation: str, rng: Rng) -> None:
        super().__init__()
        self.activation = activation
        self.weights = nn.ParameterList(glorot(rng, *pair) for pair in pairwise(sizes))
        # Zero biases would put every ReLU kink at the origin.
        self.biases = nn.ParameterList(rng.uniform(n, low=-0.5, high=0.5) for n in sizes[1:])

    @property
    def is_single(self) -> bool:
        """This is true if there is one layer, and its activation's derivatives are in `SLOPES`."""
        return len(self.weights) == 1 and self.activation in SLOPES

    def forward(self, u: Tensor) -> Tensor:
        for weight, bias in zip(self.weights, self.biases, strict=True):
            # A compiler can fuse a plain product with what follows, but not a matrix product.
            is_plain = len(weight) == 1 and torch.compiler.is_compiling()
            inner = u * weight[0] + bias if is_plain else functional.linear(u, weight.T, bias)
            u = ACTIVATIONS[self.activation](inner)
        return u


class Perceptron(nn.Module):
    """This is a multilayer perceptron with a linear skip connection from its input to its output.

    It maps s [..., inputs] to hidden(s) @ output + s @ linear + bias, of the shape [..., outputs].
    """

    def __init__(
        self, inputs: int, widths: Sequence[int], outputs: int, activation: str, rng: Rng
    ) -> None:
        super().__init__()
        self.output = glorot(rng, widths[-1], outputs)
        self.linear = nn.Parameter(self.output.new_zeros(inputs, outputs))
        self.bias = nn.Parameter(self.output.new_zeros(outputs))
        self.hidden = Hidden([inputs, *widths], activation, rng)

    def forward(self, s: Tensor) -> Tensor:
        return self.hidden(s) @ self.output + s @ self.linear + self.bias

    @property
    def is_shallow(self) -> bool:
        """This is true if it has one output and a single hidden layer, as `shallow` requires."""
        return self.hidden.is_single and len(self.bias) == 1

    def shallow(self) -> Shallow:
        """Return the same function as a `Shallow`, whose tensors share memory with the weights."""
        output, linear, bias, weight, offset = (part.detach() for part in self.parameters())
        return Shallow(self.hidden.activation, output[:, 0], linear[:, 0], bias, weight, offset)

    def rowwise(self, s: Tensor, flat: Tensor) -> Tensor:
        """Evaluate the perceptron at s [rows, inputs], with separate weights for each row.

        `flat` [rows, weights] holds them in the order of `parameters`. One backward pass then gives
        every row's derivative in the weights, which is the Jacobian that Gauss-Newton needs.
        """
        shapes = [parameter.shape for parameter in self.parameters()]
        parts = flat.split([shape.numel() for shape in shapes], dim=1)
        output, linear, bias, *layers = (
            part.reshape(len(s), -1, shape[-1]) for part, shape in zip(parts, shapes, strict=True)
        )
        depth = len(layers) // 2
        h = s
        for weight, offset in zip(layers[:depth], layers[depth:], strict=True):
            h = ACTIVATIONS[self.hidden.activation]((h[..., None] * weight).sum(1) + offset[:, 0])
        return (h[..., None] * output).sum(1) + (s[..., None] * linear).sum(1) + bias[:, 0]
