"""The two operations of `grid.py` as compiled loops, for a CPU. Positions are [batch, N, axes]."""

import numpy as np
from numba import njit

from meanfield_cli.core.compiled import kernel

Array = np.ndarray


@njit(inline="always")
def _splines(position: float, cells: int, order: int) -> tuple[int, tuple[float, ...]]:
    """The cell, and that derivative of the four splines alive in it."""
    inside = min(position, cells) if position > 0 else 0.0
    cell = min(int(inside), cells - 1)
    f, beyond = inside - cell, position - inside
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
    return cell, (first, 4 * sixth * one - b + c / 2, one * sixth + (a + b - c) / 2, last)


@kernel()
def read(tables: Array, position: Array, cells: int, orders: Array, out: Array) -> None:
    for n in range(len(orders)):
        along, across = orders[n, 0], orders[n, -1]
        for cloud in range(len(position)):
            table = tables[cloud]
            for i in range(position.shape[1]):
                row, w = _splines(position[cloud, i, 0], cells, along)
                total = 0.0
                if position.shape[2] == 1:
                    for j in range(4):
                        total += w[j] * table[row + j]
                else:
                    column, v = _splines(position[cloud, i, 1], cells, across)
                    for j in range(4):
                        at = (row + j) * (cells + 3) + column
                        left = v[0] * table[at] + v[1] * table[at + 1]
                        total += w[j] * (left + v[2] * table[at + 2] + v[3] * table[at + 3])
                out[cloud, i, n] = total


@kernel()
def spread(factors: Array, position: Array, cells: int, orders: Array, out: Array) -> None:
    """Empty `factors` stand for ones."""
    for n in range(len(orders)):
        along, across = orders[n, 0], orders[n, -1]
        for cloud in range(len(position)):
            sums = out[cloud]
            for i in range(position.shape[1]):
                factor = factors[cloud, i, n] if len(factors) else 1.0
                row, w = _splines(position[cloud, i, 0], cells, along)
                if position.shape[2] == 1:
                    for j in range(4):
                        sums[row + j] += factor * w[j]
                else:
                    column, v = _splines(position[cloud, i, 1], cells, across)
                    for j in range(4):
                        at, weight = (row + j) * (cells + 3) + column, factor * w[j]
                        for k in range(4):
                            sums[at + k] += weight * v[k]


@kernel()
def add_products(columns: Array, entries: Array, shares: Array, out: Array) -> None:
    """out += A' diag(shares) A, for the sparse matrix A with those columns and entries."""
    for row in range(len(columns)):
        for j in range(columns.shape[1] if shares[row] else 0):
            line, weight = out[columns[row, j]], shares[row] * entries[row, j]
            for k in range(columns.shape[1]):
                line[columns[row, k]] += weight * entries[row, k]


@kernel()
def add_rows(columns: Array, entries: Array, rows: Array, out: Array) -> None:
    """out += A' rows."""
    for row in range(len(columns)):
        for j in range(columns.shape[1]):
            line, entry = out[columns[row, j]], entries[row, j]
            for k in range(rows.shape[1]):
                line[k] += entry * rows[row, k]
