"""This module evaluates a `SplineSet` and its derivatives on a GPU, by replaying CUDA graphs.

An evaluation takes one or two hundred small kernels, and a solve makes thousands of them. The
network's weights are an input of each graph, so all the networks with the same sizes share it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.replay import Recordings

if TYPE_CHECKING:
    from meanfield_cli.solvers.lagrangian.splines.network import SplineSet


class Packed(NamedTuple):
    """This holds a network's `weights` as one vector, and the `layout` that they belong to."""

    weights: Tensor
    layout: Hashable

    @classmethod
    def of(cls, network: SplineSet) -> Packed:
        basis, buffers = network.basis, _device_buffers(network)
        layout = basis.cells, basis.paired, *((each.shape, each.dtype) for each in buffers)
        return cls(torch.cat([each.flatten() for each in buffers]), layout)


def _device_buffers(network: SplineSet) -> list[Tensor]:
    """Return the network's buffers, except those that only the host reads."""
    return [each for each in network.buffers() if each.is_cuda]


def _with_weights(network: SplineSet, weights: Tensor) -> SplineSet:
    """Return a copy of the network whose buffers are parts of the packed `weights`."""
    buffers = _device_buffers(network)
    parts = zip(buffers, weights.split([each.numel() for each in buffers]), strict=True)
    return copy.deepcopy(network, {id(old): new.view(old.shape).to(old) for old, new in parts})


def _value(network: SplineSet, x: Tensor) -> list[Tensor]:
    return [network.plain(x)]


def _value_and_gradient(network: SplineSet, x: Tensor) -> list[Tensor]:
    expansion = network.expansion(x)
    return [expansion.value, expansion.gradient()]


def _own_curvature(network: SplineSet, x: Tensor) -> list[Tensor]:
    return [network.expansion(x).own_curvature]


def _diagonal(network: SplineSet, x: Tensor) -> list[Tensor]:
    return [network.expansion(x).diagonal()]


def _times(network: SplineSet, x: Tensor, vector: Tensor) -> list[Tensor]:
    return [network.expansion(x).times(vector)]


class ReplayedExpansion:
    """This implements the protocol `Derivatives` for a network at the clouds x [batch, N, d].

    With `with_slope`, the value and the gradient come from one replay.
    """

    def __init__(
        self,
        recordings: Recordings,
        network: SplineSet,
        packed: Packed,
        x: Tensor,
        with_slope: bool,
    ) -> None:
        self.recordings, self.network, self.packed = recordings, network, packed
        self.x, self.with_slope = x.detach(), with_slope

    def _call(self, function: Callable[..., list[Tensor]], *others: Tensor) -> Sequence[Tensor]:
        """Return function(network, x, *others)."""
        network = self.network

        def of_weights(weights: Tensor, *inputs: Tensor) -> list[Tensor]:
            return function(_with_weights(network, weights), *inputs)

        key = function, self.packed.layout, network.frame.logarithmic
        return self.recordings.call(of_weights, key, self.packed.weights, self.x, *others)

    @cached_property
    def _first_order(self) -> Sequence[Tensor]:
        return self._call(_value_and_gradient)

    @property
    def value(self) -> Tensor:
        return (self._first_order if self.with_slope else self._call(_value))[0]

    def gradient(self, factors: Tensor | None = None) -> Tensor:
        gradient = self._first_order[1]
        return gradient.clone() if factors is None else gradient * factors[:, None, None]

    @property
    def own_curvature(self) -> Tensor:
        return self._call(_own_curvature)[0]

    def diagonal(self) -> Tensor:
        return self._call(_diagonal)[0]

    def times(self, vector: Tensor) -> Tensor:
        return self._call(_times, vector)[0]
