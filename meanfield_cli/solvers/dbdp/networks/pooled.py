"""This module averages fixed piecewise cubics over clouds, by compiled loops for a CPU.

`cubics` [cell, power, function] holds the coefficients of functions g_k. `position` [cloud, N]
gives the particles p_i in units of cells, as in `table.Located`. There are two operations:

    sums_k  = sum_i weights_i g_k(p_i),
    reads_i = sum_k mix_k g_k(p_i).

Each is the adjoint of the other, so autograd can differentiate both to any order. The cubics are
constants, and get no gradient.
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
    """Add sum_i weights_i g_k(p_i) to `out` [cloud, function]. Empty `weights` stand for ones.

    A cloud with more particles than cells is first reduced to its sums of 1, f, f^2 and f^3 in each
    cell, where f is the offset within the cell.
    """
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
    """Write sum_k mix_k g_k(p_i) to `out` [cloud, N], for the weights `mix` [cloud, function].

    A cell's cubics are combined when a cloud first needs them, and reused for its other particles.
    """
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
    """Return the coefficients of the cubics' derivatives, in the same shape."""
    return cubics.roll(-1, 1) * cubics.new_tensor([[1], [2], [3], [0]])


class _Sums(torch.autograd.Function):
    """This makes `_sums` differentiable in the weights and the positions."""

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
    """This makes `_reads` differentiable in the mix and the positions."""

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
    """Return each function's mean over the positions [cloud, N], as [cloud, function]."""
    sums: Tensor = _Sums.apply(None, position, cubics)
    return sums / position.shape[1]
