"""This module defines the grids of which a `SplineBasis` is made: lines, or planes.

A plane spans two of a particle's coordinates, or if it is oblique, two linear combinations of them.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from meanfield_cli.core.bsplines.stencil import Groups, Order, Stencil
from meanfield_cli.core.transfers import constant

# A sparse matrix is the columns of its nonzero entries, and their values.
Sparse = tuple[Tensor, Tensor]
# The rows of a matrix are kept as tuples, so that it can be compared and stored.
Rows = tuple[tuple[float, ...], ...]


class Grids(NamedTuple):
    """One tensor-product grid for each of the `groups` of axes, with `cells` cells on each axis.

    If `oblique` is the matrix [d + 1, 2] with the rows of A and then b, there is a single plane, in
    the coordinates u A + b. Derivatives are always along the axes of u, in units of cells.
    """

    cells: int = 0
    groups: Groups = ()
    oblique: Rows = ()

    @property
    def width(self) -> int:
        """The number of axes of each grid, 1 or 2."""
        return len(self.groups[0])

    @property
    def grid_size(self) -> int:
        """The number of splines on each grid."""
        return int((self.cells + 3) ** self.width)

    @property
    def pairs(self) -> Groups:
        """The groups of the particle's own coordinates that have a grid."""
        return () if self.oblique else self.groups

    def stencil(self, u: Tensor) -> Stencil:
        """Return the stencil that finds and evaluates the splines that are nonzero at u."""
        if self.oblique:
            matrix = constant(self.oblique, u)
            u = u @ matrix[:-1] + matrix[-1]
        return Stencil(self.cells * u, self.cells, self.groups)

    def _chain_rule(self, orders: tuple[Order, ...]) -> tuple[tuple[Order, ...], np.ndarray]:
        """Return the oblique plane's own derivatives of the degree of `orders`, and their weights.

        The weights [own derivatives, orders] are the coefficients of a product of A's rows.
        """
        degree, rows = sum(orders[0]), np.array(self.oblique[:-1])
        weights = [reduce(np.convolve, rows.repeat(order, 0), np.ones(1)) for order in orders]
        return tuple((degree - n, n) for n in range(degree + 1)), np.transpose(weights)

    def read(self, u: Tensor, tables: Tensor, orders: tuple[Order, ...]) -> Tensor:
        """Return what `Stencil.read` does at u, for `orders` that all have the same degree."""
        if not self.oblique:
            return self.stencil(u).read(tables, orders)
        own, weights = self._chain_rule(orders)
        return self.stencil(u).read(tables, own) @ constant(weights, u)

    def entries(self, stencil: Stencil, order: Order) -> Sparse | None:
        """Return what `Stencil.entries` does, or None if that derivative is zero on every grid."""
        if not self.oblique:
            return stencil.entries(order) if len(stencil.terms(order)) else None
        own, weights = self._chain_rule((order,))
        columns, entries = zip(*map(stencil.entries, own), strict=True)
        terms = (
            part * weight for part, weight in zip(entries, weights[:, 0].tolist(), strict=True)
        )
        return columns[0], reduce(Tensor.add, terms)


NO_PLANES = Grids()
