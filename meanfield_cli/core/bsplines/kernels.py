"""This module holds the operations on B-splines as compiled loops, for a CPU.

They serve `stencil.py` and `solvers/lagrangian/splines/design.py`. `position` [batch, N, axes] is
measured in cells, and each axis has `cells` cells. `terms` comes from `Stencil.terms`. Each of its
rows names one derivative on one grid, and a grid is one-dimensional if its two axes are equal.
Every loop writes its result into `out`.

Indices are unsigned, so that numba need not test each of them for a negative value.
"""

from typing import Any

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, inlined, kernel


@inlined
def _splines(position: float, cells: int, order: int) -> tuple[Any, tuple[float, ...]]:
    """Return the cell of a position, and a derivative of the four splines that are nonzero in it.

    `order` is the order of the derivative. Outside the grid, the splines of the nearest cell
    continue along their tangents.
    """
    inside = (position if position < cells else float(cells)) if position > 0 else 0.0
    cell = min(np.int32(inside), np.int32(cells - 1))
    f, beyond = float(inside - cell), position - inside
    # `one`, a, b and c are the wanted derivative of 1, f, f^2 and f^3.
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


@kernel("f2 f3 i i2 f3", fastmath=FAST)
def read(tables: Array, position: Array, cells: int, terms: Array, out: Array) -> None:
    """Add the derivatives of each cloud's spline function at its particles to `out`.

    `tables` [batch, size] holds the coefficients of the B-splines, and `out` is [batch, N, orders].
    """
    side = np.uint32(cells + 3)
    for term in range(len(terms)):
        n, start, first, along, second, across = terms[term]
        for cloud in range(len(position)):
            table = tables[cloud, start:]
            # Only one of these loops runs: the first for one axis, and the second for two.
            for i in range(position.shape[1] if first == second else 0):
                row, w = _splines(position[cloud, i, first], cells, along)
                out[cloud, i, n] += _dot_four(table, row, w)
            for i in range(0 if first == second else position.shape[1]):
                row, w = _splines(position[cloud, i, first], cells, along)
                column, v = _splines(position[cloud, i, second], cells, across)
                at = row * side + column
                low = w[0] * _dot_four(table, at, v) + w[1] * _dot_four(table, at + side, v)
                at += side + side
                high = w[2] * _dot_four(table, at, v) + w[3] * _dot_four(table, at + side, v)
                out[cloud, i, n] += low + high


@inlined
def _dot_four(table: Array, at: Any, w: tuple[float, ...]) -> Any:
    """Return the inner product of the weights w with four entries of the table, starting `at`."""
    low = w[0] * table[at] + w[1] * table[at + np.uint32(1)]
    return low + w[2] * table[at + np.uint32(2)] + w[3] * table[at + np.uint32(3)]


@kernel("f3 f3 i i2 f2", fastmath=FAST)
def spread(factors: Array, position: Array, cells: int, terms: Array, out: Array) -> None:
    """Add each B-spline's weighted sum over the particles to `out` [batch, size].

    This is the adjoint of `read`. `factors` [batch, N, orders] weights each derivative at each
    particle. If it is empty, all the weights are one.
    """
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


@inlined
def _add_four(sums: Array, at: Any, factor: float, w: tuple[float, ...]) -> None:
    """Add `factor` times the weights w to four entries of `sums`, starting `at`."""
    sums[at] += factor * w[0]
    sums[at + np.uint32(1)] += factor * w[1]
    sums[at + np.uint32(2)] += factor * w[2]
    sums[at + np.uint32(3)] += factor * w[3]


@kernel("f2 i i2 i2 f2", fastmath=FAST)
def list_entries(points: Array, cells: int, terms: Array, columns: Array, out: Array) -> None:
    """Write the sparse design matrix of the splines, with a row for each of the `points`.

    `points` is [count, axes]. `columns` receives the indices of the splines that are nonzero at
    each point, and `out` their values. Both have 4 entries for each term in one dimension, and 16
    in two.
    """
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


@kernel("i2 f2 f1 f2", fastmath=FAST)
def add_products(columns: Array, entries: Array, shares: Array, out: Array) -> None:
    """Add the weighted Gram matrix A' diag(shares) A to `out` [size, size].

    The sparse matrix A is given by its `columns` and `entries`, as `list_entries` writes them.
    """
    for row in range(len(columns)):
        for j in range(columns.shape[1] if shares[row] else 0):
            line, weight = np.uint64(columns[row, j]), shares[row] * entries[row, j]
            for k in range(columns.shape[1]):
                out[line, np.uint64(columns[row, k])] += weight * entries[row, k]


@kernel("i2 f2 f2 f3", fastmath=FAST)
def add_rows(columns: Array, entries: Array, rows: Array, out: Array) -> None:
    """Add A' R to `out` [batch, size, k], summing over each cloud's particles separately.

    The sparse matrix A is given by its `columns` and `entries`, and R is `rows` [batch * N, k].
    Both have a row for each particle, one cloud after another.
    """
    N = len(columns) // max(len(out), 1)
    for cloud in range(len(out)):
        for row in range(cloud * N, (cloud + 1) * N):
            at = np.uint64(row)
            for j in range(columns.shape[1]):
                line, entry = np.uint64(columns[at, j]), entries[at, j]
                for k in range(rows.shape[1]):
                    out[cloud, line, k] += entry * rows[at, k]
