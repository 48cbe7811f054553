"""The operations of `stencil.py` and `design.py` as compiled loops, for a CPU.

Positions are [batch, N, axes], and `terms` are those of `Stencil`. Indices are unsigned, which
spares each use the test for a negative one.
"""

from typing import Any

import numpy as np
from numba import njit

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, kernel


@njit(inline="always", fastmath=FAST)
def _splines(position: float, cells: int, order: int) -> tuple[Any, tuple[float, ...]]:
    """The cell, and that derivative of the four splines alive in it."""
    inside = (position if position < cells else float(cells)) if position > 0 else 0.0
    cell = min(np.int32(inside), np.int32(cells - 1))
    f, beyond = float(inside - cell), position - inside
    if order == 0:
        one, a, b, c = 1.0, f + beyond, f * (f + 2 * beyond), f * f * (f + 3 * beyond)
    elif order == 1:
        one, a, b, c = 0.0, 1.0, 2 * f, 3 * f * f
    elif beyond != 0 or order > 3:
        one, a, b, c = 0.0, 0.0, 0.0, 0.0
    else:
        one, a, b, c = 0.0, 0.0, 2.0 if order == 2 else 0.0, 6 * f if order == 2 else 6.0
    sixth = 1 / 6
    first, last = (one - c) * sixth + (b - a) / 2, c * sixth
    middle = 4 * sixth * one - b + c / 2, one * sixth + (a + b - c) / 2
    return np.uint32(cell), (first, middle[0], middle[1], last)


@kernel(fastmath=FAST)
def read(tables: Array, position: Array, cells: int, terms: Array, out: Array) -> None:
    side = np.uint32(cells + 3)
    for term in range(len(terms)):
        n, start, first, along, second, across = terms[term]
        for cloud in range(len(position)):
            table = tables[cloud, start:]
            for i in range(position.shape[1] if first == second else 0):
                row, w = _splines(position[cloud, i, first], cells, along)
                out[cloud, i, n] += _four(table, row, w)
            for i in range(0 if first == second else position.shape[1]):
                row, w = _splines(position[cloud, i, first], cells, along)
                column, v = _splines(position[cloud, i, second], cells, across)
                at = row * side + column
                low = w[0] * _four(table, at, v) + w[1] * _four(table, at + side, v)
                at += side + side
                high = w[2] * _four(table, at, v) + w[3] * _four(table, at + side, v)
                out[cloud, i, n] += low + high


@njit(inline="always", fastmath=FAST)
def _four(table: Array, at: Any, w: tuple[float, ...]) -> Any:
    low = w[0] * table[at] + w[1] * table[at + np.uint32(1)]
    return low + w[2] * table[at + np.uint32(2)] + w[3] * table[at + np.uint32(3)]


@kernel(fastmath=FAST)
def spread(factors: Array, position: Array, cells: int, terms: Array, out: Array) -> None:
    """Empty `factors` stand for ones."""
    side = np.uint32(cells + 3)
    for term in range(len(terms)):
        n, start, first, along, second, across = terms[term]
        for cloud in range(len(position)):
            sums = out[cloud, start:]
            for i in range(position.shape[1] if first == second else 0):
                row, w = _splines(position[cloud, i, first], cells, along)
                _add_four(sums, row, factors[cloud, i, n] if len(factors) else 1.0, w)
            for i in range(0 if first == second else position.shape[1]):
                factor = factors[cloud, i, n] if len(factors) else 1.0
                row, w = _splines(position[cloud, i, first], cells, along)
                column, v = _splines(position[cloud, i, second], cells, across)
                for j in range(4):
                    _add_four(sums, (row + np.uint32(j)) * side + column, factor * w[j], v)


@njit(inline="always", fastmath=FAST)
def _add_four(sums: Array, at: Any, factor: float, w: tuple[float, ...]) -> None:
    sums[at] += factor * w[0]
    sums[at + np.uint32(1)] += factor * w[1]
    sums[at + np.uint32(2)] += factor * w[2]
    sums[at + np.uint32(3)] += factor * w[3]


@kernel(fastmath=FAST)
def list_entries(points: Array, cells: int, terms: Array, columns: Array, out: Array) -> None:
    """One row of a sparse matrix for each of the `points` [count, axes]."""
    for term in range(len(terms)):
        _, start, first, along, second, across = terms[term]
        for i in range(len(points)):
            row, w = _splines(points[i, first], cells, along)
            if first == second:
                for j in range(4):
                    columns[i, 4 * term + j], out[i, 4 * term + j] = start + row + j, w[j]
                continue
            column, v = _splines(points[i, second], cells, across)
            for j in range(4):
                for k in range(4):
                    at = 16 * term + 4 * j + k
                    columns[i, at] = start + (row + j) * (cells + 3) + column + k
                    out[i, at] = w[j] * v[k]


@kernel(fastmath=FAST)
def add_products(columns: Array, entries: Array, shares: Array, out: Array) -> None:
    """out += A' diag(shares) A, for the sparse matrix A with those columns and entries."""
    for row in range(len(columns)):
        for j in range(columns.shape[1] if shares[row] else 0):
            line, weight = np.uint64(columns[row, j]), shares[row] * entries[row, j]
            for k in range(columns.shape[1]):
                out[line, np.uint64(columns[row, k])] += weight * entries[row, k]


@kernel(fastmath=FAST)
def add_rows(columns: Array, entries: Array, rows: Array, out: Array) -> None:
    """out[cloud] += A' rows, over that cloud's particles."""
    N = len(columns) // max(len(out), 1)
    for cloud in range(len(out)):
        for row in range(cloud * N, (cloud + 1) * N):
            at = np.uint64(row)
            for j in range(columns.shape[1]):
                line, entry = np.uint64(columns[at, j]), entries[at, j]
                for k in range(rows.shape[1]):
                    out[cloud, line, k] += entry * rows[at, k]
