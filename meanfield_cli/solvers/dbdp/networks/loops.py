"""This module holds the loops over particles of `frozen.py` and `table.py`, compiled for a CPU.

Each kernel leaves its result in its last argument, `out`. In the kernels for tables, x [batch, N]
holds scalar particles, and `cubics` [k, cell, power] holds piecewise cubics phi_k of the position
`scale` x + `shift`. Their means over a cloud are s_k = mean_i phi_k(x_i). For a cloud that is large
compared with the number of cells, the sum over k is done once a cell instead of once a particle.
"""

from typing import Any

import numpy as np
from numba import njit

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, kernel
from meanfield_cli.core.exponentials import sigmoid

# `ridge_reads` takes this many particles at a time, so that their hidden units stay in the fastest
# cache.
BLOCK = 16


@njit(inline="always")
def located(position: float, cells: int) -> tuple[Any, float]:
    """Return the cell that holds a position, and the position's offset from that cell's start.

    The first and last cells are unbounded, so their offsets may leave [0, 1]. The cell is unsigned,
    which saves Numba a test for a negative index wherever it is used.
    """
    inside = position if position > 0 else 0.0
    cell = np.int32(inside if inside < cells - 1 else cells - 1.0)
    return np.uint32(cell), position - cell


@njit(inline="always")
def _locate(x: Array, scale: float, shift: float, cells: int, cell: Array, offset: Array) -> None:
    """Fill `cell` and `offset` for the particles x [N] of one cloud."""
    for i in range(len(x)):
        cell[i], offset[i] = located(scale * x[i] + shift, cells)


@kernel(fastmath=FAST)
def table_means(
    x: Array, cubics: Array, scale: float, shift: float, weights: Array, out: Array
) -> None:
    """Compute the means s in `out` [batch, k], which must start at zero.

    If `weights` [batch, N] is not empty, compute mean_i weights_i phi_k'(x_i) instead. That is the
    derivative of s in the direction `weights`.
    """
    (count, cells, _), N = cubics.shape, x.shape[1]
    cell, offset = np.empty(N, np.uint32), np.empty(N)
    moments, flat = np.empty(4 * cells), cubics.reshape(count, -1)
    by_cell, weighted, large = moments.reshape(cells, 4), len(weights) > 0, cells < 4 * N
    for cloud in range(len(x)):
        _locate(x[cloud], scale, shift, cells, cell, offset)
        if large:
            moments[:] = 0
        for i in range(N):
            j, f = cell[i], offset[i]
            a, b, c, d = 1.0, f, f * f, f * f * f
            if weighted:
                w = scale * weights[cloud, i]
                a, b, c, d = 0.0, w, 2 * w * f, 3 * w * c
            if large:
                by_cell[j, 0] += a
                by_cell[j, 1] += b
                by_cell[j, 2] += c
                by_cell[j, 3] += d
            else:
                for k in range(count):
                    low = a * cubics[k, j, 0] + b * cubics[k, j, 1]
                    out[cloud, k] += (low + c * cubics[k, j, 2] + d * cubics[k, j, 3]) * (1 / N)
        for k in range(count if large else 0):
            total = 0.0
            for n in range(len(moments)):
                total += moments[n] * flat[k, n]
            out[cloud, k] = total / N


@kernel(fastmath=FAST)
def table_reads(
    x: Array, cubics: Array, scale: float, shift: float, mix: Array, order: int, out: Array
) -> None:
    """Write the derivative of mix . s in each particle, of order 1 or 2, to `out` [batch, N]."""
    (count, cells, _), N = cubics.shape, x.shape[1]
    cell, offset = np.empty(N, np.uint32), np.empty(N)
    mixed, flat = np.empty(4 * cells), cubics.reshape(count, -1)
    by_cell, unit, large = mixed.reshape(cells, 4), scale**order / N, cells < 4 * N
    for cloud in range(len(x)):
        _locate(x[cloud], scale, shift, cells, cell, offset)
        if large:
            mixed[:] = 0
            for k in range(count):
                share = mix[cloud, k]
                for n in range(len(mixed)):
                    mixed[n] += share * flat[k, n]
        for i in range(N):
            j, f = cell[i], offset[i]
            if large:
                b, c, d = by_cell[j, 1], by_cell[j, 2], by_cell[j, 3]
            else:
                b = c = d = 0.0
                for k in range(count):
                    b += mix[cloud, k] * cubics[k, j, 1]
                    c += mix[cloud, k] * cubics[k, j, 2]
                    d += mix[cloud, k] * cubics[k, j, 3]
            out[cloud, i] = unit * (
                b + f * (2 * c + 3 * f * d) if order == 1 else 2 * c + 6 * f * d
            )


@kernel(fastmath=FAST)
def add_table_forms(
    x: Array, cubics: Array, scale: float, shift: float, curvature: Array, out: Array
) -> None:
    """Add the quadratic form Ds' curvature Ds of each particle to `out` [batch, N].

    Ds [k] is the derivative of s in that particle, and `curvature` [batch, k, k] is symmetric.
    """
    (count, cells, _), N = cubics.shape, x.shape[1]
    cell, offset, slopes = np.empty(N, np.uint32), np.empty(N), np.empty((count, N))
    for cloud in range(len(x)):
        _locate(x[cloud], scale, shift, cells, cell, offset)
        for k in range(count):
            for i in range(N):
                j, f = cell[i], offset[i]
                slopes[k, i] = cubics[k, j, 1] + f * (2 * cubics[k, j, 2] + 3 * f * cubics[k, j, 3])
            for n in range(k + 1):
                weight = (1 if n == k else 2) * curvature[cloud, k, n] * (scale / N) ** 2
                for i in range(N):
                    out[cloud, i] += weight * slopes[k, i] * slopes[n, i]


@kernel()
def add_powers(weights: Array, offset: Array, cell: Array, out: Array) -> None:
    """Add each particle's weight times offset^n to out[cloud, n, cell], for every power n.

    `weights`, `offset` and `cell` are [batch, N]. Empty `weights` stand for ones.
    """
    for cloud in range(len(offset)):
        for i in range(offset.shape[1]):
            term, j = weights[cloud, i] if len(weights) else 1.0, np.uint32(cell[cloud, i])
            for n in range(out.shape[1]):
                out[cloud, n, j] += term
                term *= offset[cloud, i]


@kernel(fastmath=FAST, error_model="numpy")
def ridge_reads(
    x: Array,
    weight: Array,
    bias: Array,
    order: int,
    mix: Array,
    rows: Array,
    sums: Array,
    out: Array,
) -> None:
    """Evaluate one SiLU layer and a derivative of it at the particles x [batch, N, d].

    Let z = x_i weight + bias be a particle's pre-activations. Each cloud's sum of silu(z) is added
    to `sums` [batch, units]. `out` [batch, N, rows] receives rows @ (mix silu^(order)(z)), where
    `mix` is [batch, units], and the derivative has the `order` 1 or 2.
    """
    (batch, N, d), units = x.shape, len(bias)
    z, terms = np.empty(BLOCK * units), np.empty(units)
    gates = np.empty_like(z)
    for cloud in range(batch):
        own, total = mix[cloud], sums[cloud]
        for start in range(0, N, BLOCK):
            count = min(BLOCK, N - start)
            for i in range(count):
                line = z[i * units : (i + 1) * units]
                for u in range(units):
                    line[u] = bias[u]
                for axis in range(d):
                    coordinate = x[cloud, start + i, axis]
                    for u in range(units):
                        line[u] += coordinate * weight[axis, u]
            for n in range(count * units):
                gates[n] = sigmoid(z[n])
            for i in range(count):
                line, open_ = z[i * units : (i + 1) * units], gates[i * units : (i + 1) * units]
                for u in range(units):
                    gate = open_[u]
                    rise = gate * (1 - gate)
                    total[u] += line[u] * gate
                    first, second = gate + line[u] * rise, rise * (2 + line[u] * (1 - 2 * gate))
                    terms[u] = own[u] * (first if order == 1 else second)
                _products(rows, terms, out[cloud, start + i])


@njit(inline="always", fastmath=FAST)
def _products(rows: Array, terms: Array, out: Array) -> None:
    """Write rows @ terms to `out`. Four rows are taken at a time, to share the reads of `terms`."""
    last = len(rows) - 1
    for n in range(0, len(rows), 4):
        i, j, k = min(n + 1, last), min(n + 2, last), min(n + 3, last)
        a = b = c = d = 0.0
        for u in range(len(terms)):
            a += rows[n, u] * terms[u]
            b += rows[i, u] * terms[u]
            c += rows[j, u] * terms[u]
            d += rows[k, u] * terms[u]
        out[n], out[i], out[j], out[k] = a, b, c, d


@kernel(fastmath=FAST)
def add_inner_products(left: Array, right: Array, out: Array) -> None:
    """Add left' right to `out` [batch, N, d, d], for two arrays of matrices [batch, N, k, d]."""
    batch, N, count, d = left.shape
    for cloud in range(batch):
        for i in range(N):
            for k in range(count):
                for row in range(d):
                    for column in range(d):
                        out[cloud, i, row, column] += (
                            left[cloud, i, k, row] * right[cloud, i, k, column]
                        )
