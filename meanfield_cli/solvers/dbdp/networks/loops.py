"""The particles' part of a frozen DeepSet, as compiled loops for a CPU. See `frozen.py`."""

from typing import Any

import numpy as np
from numba import njit

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, kernel
from meanfield_cli.core.exponentials import sigmoid

# Particles whose units fit in the fastest cache.
BLOCK = 16


@njit(inline="always")
def located(position: float, cells: int) -> tuple[Any, float]:
    """The cell is unsigned, which spares every use of it the test for a negative index."""
    inside = position if position > 0 else 0.0
    cell = np.int32(inside if inside < cells - 1 else cells - 1.0)
    return np.uint32(cell), position - cell


@njit(inline="always")
def _locate(x: Array, scale: float, shift: float, cells: int, cell: Array, offset: Array) -> None:
    for i in range(len(x)):
        cell[i], offset[i] = located(scale * x[i] + shift, cells)


@kernel(fastmath=FAST)
def table_means(
    x: Array, cubics: Array, scale: float, shift: float, weights: Array, out: Array
) -> None:
    """Of `cubics` [k, cell, power]; or given `weights`, of their slopes times those."""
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
    """The first or second derivative of each cloud's mixture of the means."""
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
    x: Array, cubics: Array, scale: float, shift: float, bend: Array, out: Array
) -> None:
    """out += Dphi' bend Dphi, for the means phi."""
    (count, cells, _), N = cubics.shape, x.shape[1]
    cell, offset, slopes = np.empty(N, np.uint32), np.empty(N), np.empty((count, N))
    for cloud in range(len(x)):
        _locate(x[cloud], scale, shift, cells, cell, offset)
        for k in range(count):
            for i in range(N):
                j, f = cell[i], offset[i]
                slopes[k, i] = cubics[k, j, 1] + f * (2 * cubics[k, j, 2] + 3 * f * cubics[k, j, 3])
            for n in range(k + 1):
                weight = (1 if n == k else 2) * bend[cloud, k, n] * (scale / N) ** 2
                for i in range(N):
                    out[cloud, i] += weight * slopes[k, i] * slopes[n, i]


@kernel()
def add_powers(weights: Array, offset: Array, cell: Array, out: Array) -> None:
    """out[cloud, n, cell] += weight offset^n. Empty `weights` stand for ones."""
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
    """With z = x weight + bias: `sums` gets each cloud's sum of silu(z), and `out` each particle's
    rows @ (mix times that derivative of silu, the first or the second).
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
    """out = rows @ terms, four rows at a time."""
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
    """out += left' right, for one small matrix a particle."""
    batch, N, count, d = left.shape
    for cloud in range(batch):
        for i in range(N):
            for k in range(count):
                for row in range(d):
                    for column in range(d):
                        out[cloud, i, row, column] += (
                            left[cloud, i, k, row] * right[cloud, i, k, column]
                        )
