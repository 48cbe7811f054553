"""Means of fixed piecewise cubics over clouds, as compiled loops for a CPU.

`cubics` is [cell, power, function], and a position is in cells. The two operations are each
other's derivatives, so both can be differentiated to any order in everything but the cubics.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, kernel, run_kernel
from meanfield_cli.solvers.dbdp.networks.loops import located


@kernel(fastmath=FAST)
def _sums(weights: Array, position: Array, cubics: Array, out: Array) -> None:
    """Empty `weights` stand for ones. A large cloud is first reduced to its moments."""
    cells, _, count = cubics.shape
    moments = np.empty((cells, 4), position.dtype)
    for cloud in range(len(position)):
        sums, large = out[cloud], position.shape[1] > cells
        if large:
            moments[:] = 0
        for i in range(position.shape[1]):
            cell, f = located(position[cloud, i], cells)
            a = weights[cloud, i] if len(weights) else 1.0
            b, c, d = a * f, a * f * f, a * f * f * f
            if large:
                moments[cell, 0] += a
                moments[cell, 1] += b
                moments[cell, 2] += c
                moments[cell, 3] += d
                continue
            for k in range(count):
                low = a * cubics[cell, 0, k] + b * cubics[cell, 1, k]
                sums[k] += low + c * cubics[cell, 2, k] + d * cubics[cell, 3, k]
        for cell in range(cells if large else 0):
            for power in range(4):
                for k in range(count):
                    sums[k] += moments[cell, power] * cubics[cell, power, k]


@kernel(fastmath=FAST)
def _reads(mix: Array, position: Array, cubics: Array, out: Array) -> None:
    """Each cloud's mixture of the functions, at its particles."""
    cells, _, count = cubics.shape
    mixed, known = np.empty((cells, 4), position.dtype), np.full(cells, -1)
    for cloud in range(len(position)):
        for i in range(position.shape[1]):
            cell, f = located(position[cloud, i], cells)
            if known[cell] != cloud:
                known[cell] = cloud
                for power in range(4):
                    total = 0.0
                    for k in range(count):
                        total += mix[cloud, k] * cubics[cell, power, k]
                    mixed[cell, power] = total
            high = mixed[cell, 2] + f * mixed[cell, 3]
            out[cloud, i] = mixed[cell, 0] + f * (mixed[cell, 1] + f * high)


def _slopes(cubics: Tensor) -> Tensor:
    return cubics.roll(-1, 1) * cubics.new_tensor([[1], [2], [3], [0]])


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor | None, position: Tensor, cubics: Tensor) -> Tensor:
        ctx.save_for_backward(weights, position, cubics)
        out = position.new_zeros(len(position), cubics.shape[2])
        run_kernel(_sums, position[:0] if weights is None else weights, position, cubics, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weights, position, cubics = ctx.saved_tensors
        by_weights = by_position = None
        if ctx.needs_input_grad[0]:
            by_weights = _Reads.apply(grad, position, cubics)
        if ctx.needs_input_grad[1]:
            slope = _Reads.apply(grad, position, _slopes(cubics))
            by_position = slope if weights is None else weights * slope
        return by_weights, by_position, None


class _Reads(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mix: Tensor, position: Tensor, cubics: Tensor) -> Tensor:
        ctx.save_for_backward(mix, position, cubics)
        out = position.new_empty(position.shape)
        run_kernel(_reads, mix, position, cubics, out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        mix, position, cubics = ctx.saved_tensors
        by_mix = by_position = None
        if ctx.needs_input_grad[0]:
            by_mix = _Sums.apply(grad, position, cubics)
        if ctx.needs_input_grad[1]:
            by_position = grad * _Reads.apply(mix, position, _slopes(cubics))
        return by_mix, by_position, None


def pooled_cubics(position: Tensor, cubics: Tensor) -> Tensor:
    """[cloud, function]: the means over each cloud's positions [cloud, N]."""
    sums: Tensor = _Sums.apply(None, position, cubics)
    return sums / position.shape[1]
