"""The particles' part of a frozen DeepSet, as compiled loops for a CPU. See `frozen.py`."""

import math

import numpy as np
from numba import njit

Array = np.ndarray
FAST = {"contract", "reassoc"}
# Of exp(z / 64), whose power is exp(z). Unlike a call to exp, a polynomial is vectorised.
TAYLOR = tuple(1 / math.factorial(n) for n in range(14, -1, -1))
SATURATED = 40.0


@njit(cache=True, inline="always")
def located(position: float, cells: int) -> tuple[int, float]:
    cell = int(min(position, cells - 1)) if position > 0 else 0
    return cell, position - cell


@njit(cache=True, fastmath=FAST)
def table_means(
    x: Array, cubics: Array, scale: float, shift: float, weights: Array, order: int, out: Array
) -> None:
    """Of the cubics, or for order 1 of their slopes times `weights`."""
    (cells, _, count), N = cubics.shape, x.shape[1]
    moments, seen = np.zeros((cells, 4)), np.empty(cells + 1, np.int64)
    last = np.full(cells, -1)
    for cloud in range(len(x)):
        used = 0
        for i in range(N):
            cell, f = located(scale * x[cloud, i] + shift, cells)
            seen[used] = cell
            used += last[cell] != cloud
            last[cell] = cloud
            if order:
                w = scale * weights[cloud, i]
                a, b, c, d = 0.0, w, 2 * w * f, 3 * w * f * f
            else:
                a, b, c, d = 1.0, f, f * f, f * f * f
            moments[cell, 0] += a
            moments[cell, 1] += b
            moments[cell, 2] += c
            moments[cell, 3] += d
        for k in range(count):
            total = 0.0
            for n in range(used):
                for power in range(4):
                    total += moments[seen[n], power] * cubics[seen[n], power, k]
            out[cloud, k] = total / N
        for n in range(used):
            for power in range(4):
                moments[seen[n], power] = 0


@njit(cache=True, fastmath=FAST)
def table_reads(
    x: Array,
    cubics: Array,
    scale: float,
    shift: float,
    mix: Array,
    bend: Array,
    order: int,
    out: Array,
) -> None:
    """That derivative of each cloud's mixture of the means. A `bend` adds Dphi' bend Dphi."""
    (cells, _, count), N = cubics.shape, x.shape[1]
    polynomial, last = np.zeros((cells, 5)), np.full(cells, -1)
    slopes, unit = np.empty((3, count)), scale / N
    for cloud in range(len(x)):
        for i in range(N):
            cell, f = located(scale * x[cloud, i] + shift, cells)
            if last[cell] != cloud:
                last[cell] = cloud
                a = b = c = d = e = 0.0
                for k in range(count):
                    for power in range(3):
                        slopes[power, k] = (power + 1) * unit * cubics[cell, power + 1, k]
                    a += mix[cloud, k] * slopes[0, k]
                    b += mix[cloud, k] * slopes[1, k]
                    c += mix[cloud, k] * slopes[2, k]
                if order == 2:
                    a, b, c = scale * b, 2 * scale * c, 0.0
                for k in range(count if len(bend) else 0):
                    p = q = r = 0.0
                    for j in range(count):
                        p += bend[cloud, k, j] * slopes[0, j]
                        q += bend[cloud, k, j] * slopes[1, j]
                        r += bend[cloud, k, j] * slopes[2, j]
                    a += p * slopes[0, k]
                    b += 2 * p * slopes[1, k]
                    c += 2 * p * slopes[2, k] + q * slopes[1, k]
                    d += 2 * q * slopes[2, k]
                    e += r * slopes[2, k]
                polynomial[cell, 0], polynomial[cell, 1], polynomial[cell, 2] = a, b, c
                polynomial[cell, 3], polynomial[cell, 4] = d, e
            high = polynomial[cell, 2] + f * (polynomial[cell, 3] + f * polynomial[cell, 4])
            out[cloud, i] = polynomial[cell, 0] + f * (polynomial[cell, 1] + f * high)


@njit(cache=True, fastmath=FAST, error_model="numpy")
def ridge_reads(
    x: Array, weight: Array, bias: Array, order: int, mix: Array, rows: Array, sums: Array, out: Array
) -> None:
    """With z = x weight + bias: `sums` gets each cloud's sum of silu(z), and `out` each particle's
    rows @ (mix times that derivative of silu, the first or the second).
    """
    units = len(bias)
    z, terms = np.empty(units), np.empty(units)
    for cloud in range(len(x)):
        own, total = mix[cloud], sums[cloud]
        for i in range(x.shape[1]):
            for u in range(units):
                z[u] = bias[u]
            for axis in range(x.shape[2]):
                coordinate = x[cloud, i, axis]
                for u in range(units):
                    z[u] += coordinate * weight[axis, u]
            for u in range(units):
                small, power = min(max(z[u], -SATURATED), SATURATED) * (-1 / 64), 0.0
                for coefficient in TAYLOR:
                    power = power * small + coefficient
                for _ in range(6):
                    power *= power
                gate = 1 / (1 + power)
                rise = gate * (1 - gate)
                total[u] += z[u] * gate
                first, second = gate + z[u] * rise, rise * (2 + z[u] * (1 - 2 * gate))
                terms[u] = own[u] * (first if order == 1 else second)
            for row in range(len(rows)):
                product = 0.0
                for u in range(units):
                    product += rows[row, u] * terms[u]
                out[cloud, i, row] = product


@njit(cache=True, fastmath=FAST)
def add_inner_products(left: Array, right: Array, out: Array) -> None:
    """out += left' right, for one small matrix a particle."""
    batch, N, count, d = left.shape
    for cloud in range(batch):
        for i in range(N):
            for k in range(count):
                for row in range(d):
                    for column in range(d):
                        out[cloud, i, row, column] += left[cloud, i, k, row] * right[cloud, i, k, column]
