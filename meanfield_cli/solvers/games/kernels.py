"""This module evaluates a `PlayerSet` on small clouds, in one compiled loop for a CPU.

`network.py` gives the formula, and defines its gates, its components and the spline `own`.
"""

import math

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.compiled import FAST, kernel


@kernel(fastmath=FAST, error_model="numpy")
def read_players(
    columns: Array,
    entries: Array,
    tables: Array,
    origin: Array,
    limits: Array,
    pairs: Array,
    slope_columns: Array,
    slope_entries: Array,
    out: Array,
) -> None:
    """Write the players' values, or their gradients in their own states, into `out`.

    `columns` and `entries` [batch * N, k] are the indices and the values of the nonzero splines at
    each player. `slope_columns` and `slope_entries` [d, batch * N, k] are the same for the splines'
    derivatives. If those are empty, `out` [batch, N, 1] gets the values, without the network's
    level. Otherwise `out` [batch, N, d] gets the gradients in the unit box.

    Each column of `tables` holds the spline coefficients of one function. First comes `own`, then
    the function that each gate multiplies, and last the r functions whose means over the cloud,
    less `origin` [r], are the components. These saturate beyond `limits` [2, r], and `pairs`
    [2, products] lists those that are multiplied.
    """
    (batch, N, _), r, size = out.shape, len(origin), tables.shape[1]
    last, first_product = size - r, 1 + r
    # A player's value is their row of `read` times `mix`, which holds 1 and then the gates. The
    # last r entries of `mix` are the player's effect on their value through the law, and enter only
    # a gradient. `rates` holds the derivative of each component in one player's term.
    mix, rates, read = np.ones(size), np.empty(r), np.empty((N, size))
    for cloud in range(batch):
        for i in range(N):
            row = cloud * N + i
            for j in range(size):
                read[i, j] = 0.0
            for k in range(columns.shape[1]):
                column, entry = np.uint64(columns[row, k]), entries[row, k]
                for j in range(size):
                    read[i, j] += entry * tables[column, j]
        for a in range(r):
            total = 0.0
            for i in range(N):
                total += read[i, np.uint64(last + a)]
            z, low, high = total / N - origin[a], limits[0, a], limits[1, a]
            rates[a] = 1 / N
            if not low <= z <= high:
                inside, room = low if z < low else high, (high - low) / 4
                beyond = math.tanh((z - inside) / room)
                z, rates[a] = inside + room * beyond, (1 - beyond * beyond) / N
            mix[1 + a] = z
        for n in range(pairs.shape[1]):
            mix[first_product + n] = mix[1 + pairs[0, n]] * mix[1 + pairs[1, n]]
        for i in range(N):
            if not len(slope_columns):
                total = 0.0
                for j in range(last):
                    total += mix[j] * read[i, j]
                out[cloud, i, 0] = total
                continue
            for a in range(r):
                mix[np.uint64(last + a)] = rates[a] * read[i, 1 + a]
            for n in range(pairs.shape[1]):
                a, b, product = pairs[0, n], pairs[1, n], read[i, first_product + n]
                mix[last + a] += rates[a] * mix[1 + b] * product
                mix[last + b] += rates[b] * mix[1 + a] * product
            for axis in range(len(slope_columns)):
                total, row = 0.0, cloud * N + i
                for k in range(slope_columns.shape[2]):
                    column, entry = np.uint64(slope_columns[axis, row, k]), 0.0
                    for j in range(size):
                        entry += mix[j] * tables[column, j]
                    total += slope_entries[axis, row, k] * entry
                out[cloud, i, axis] = total
