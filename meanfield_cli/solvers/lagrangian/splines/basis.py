"""This module defines a basis of functions of one particle, made of cubic B-splines.

Each spline depends on one or two of the particle's coordinates. A table is a vector of coefficients
in the basis, and so stands for one function. A sparse matrix has one row for each particle, and is
stored as a pair of tensors [batch * N, nonzeros]: the columns of its nonzero entries, and their
values.

A cloud is the joint state of N particles, and a batch of clouds has the shape [batch, N, d].
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.stencil import Order, Stencil
from meanfield_cli.core.transfers import indices

# Products of two coordinates are included only up to this dimension. Beyond it they would outnumber
# what a batch can determine.
MAX_COUPLED = 12


class SplineBasis:
    """This is a basis of `size` functions on the unit box [0, 1]^d, for particles u [batch, N, d].

    With `paired`, each pair of coordinates has a tensor-product grid. Otherwise each coordinate has
    a grid of its own, and the products (u_i - 1/2) (u_j - 1/2) come last, so that every quadratic
    is still in the span. `groups` lists the coordinates of each grid, and a grid has `cells` cells
    along each axis. `nonzeros` is the number of splines whose support contains a given particle.
    """

    def __init__(self, d: int, cells: int, paired: bool) -> None:
        self.d, self.cells, self.paired = d, cells, paired and d > 1
        self.groups = list(combinations(range(d), 2 if self.paired else 1))
        self.products = [] if self.paired or d > MAX_COUPLED else list(combinations(range(d), 2))
        self.grid_size = (cells + 3) ** len(self.groups[0])
        self.nonzeros = len(self.groups) * 4 ** len(self.groups[0])
        self.first_orders = tuple(self._order(axis) for axis in range(d))
        self.size = len(self.groups) * self.grid_size + len(self.products)

    def stencil(self, u: Tensor) -> Stencil:
        """Return the stencil that finds and evaluates the splines that are nonzero at u."""
        return Stencil(self.cells * u, self.cells, len(self.groups[0]))

    def _order(self, *axes: int) -> Order:
        """Return the multi-index of the derivative along each of those axes in turn."""
        return tuple(axes.count(axis) for axis in range(self.d))

    def means(self, u: Tensor) -> Tensor:
        """Return [batch, size]: the mean of each basis function over each cloud."""
        return self._sums(u) / u.shape[1]

    def pooled(self, u: Tensor, tables: Tensor) -> Tensor:
        """Return `means(u) @ tables` for tables [size, k], as [batch, k].

        A cloud of few particles meets few splines, and then only those rows of the tables are read.
        """
        if 2 * u.shape[1] * self.nonzeros > self.size or u.requires_grad or not len(u):
            return self._sums(u) @ tables / u.shape[1]
        return (
            _sparse_times([part.view(len(u), -1) for part in self.entries(u)], tables) / u.shape[1]
        )

    def _sums(self, u: Tensor) -> Tensor:
        """Return [batch, size]: the sum of each basis function over each cloud."""
        sums = self.stencil(u).sums()
        if not self.products:
            return sums
        (first, second), centred = indices(self.products, u).T, u - 0.5
        return torch.cat([sums, (centred.mT @ centred)[:, first, second]], 1)

    def slopes(self, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield, for each coordinate, the sparse matrix of the basis's derivatives along it."""
        stencil = self.stencil(u)
        for axis in range(self.d):
            columns, entries = stencil.entries(self._order(axis))
            matrix = columns, entries.mul_(self.cells)
            if self.products:
                pairs = enumerate(self.products, stencil.size)
                rows = [(n, sum(pair) - axis) for n, pair in pairs if axis in pair]
                numbers, others = indices(rows, u).T
                matrix = _with_dense_columns(*matrix, numbers, u[..., others] - 0.5)
            yield matrix

    def entries(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sparse matrix of the basis's values at the particles."""
        stencil = self.stencil(u)
        matrix = stencil.entries(self._order())
        if not self.products:
            return matrix
        (first, second), centred = indices(self.products, u).T, u - 0.5
        numbers = indices(range(stencil.size, self.size), u)
        return _with_dense_columns(*matrix, numbers, centred[..., first] * centred[..., second])

    def peaks(self, like: Tensor) -> Tensor:
        """Return [1, size, d]: the point where each spline of a single grid is largest."""
        line = (torch.arange(self.cells + 3, device=like.device).to(like) - 1) / self.cells
        return torch.cartesian_prod(*[line] * self.d).view(1, -1, self.d)

    def functions(self, u: Tensor, tables: Tensor) -> Tensor:
        """Return [batch, N, k]: the values of the k functions in `tables` [size, k]."""
        return _sparse_times(self.entries(u), tables).unflatten(0, u.shape[:2])

    def gradients(self, u: Tensor, tables: Tensor) -> Tensor:
        """Return [batch, N, d, k]: the gradients of the k functions in `tables` [size, k]."""
        rows = [_sparse_times(matrix, tables) for matrix in self.slopes(u)]
        return (torch.stack(rows, 1) if self.d > 1 else rows[0][:, None]).unflatten(0, u.shape[:2])

    def _read(self, u: Tensor, tables: Tensor, *orders: Order) -> Tensor:
        """Return derivatives of those orders of each cloud's function, without its products.

        `tables` is [batch, size]. The result is [batch, N, orders], with lengths measured in cells.
        """
        grids = tables[:, : -len(self.products)] if self.products else tables
        return self.stencil(u).read(grids, orders)

    def values(self, u: Tensor, tables: Tensor) -> Tensor:
        """Return [batch, N]: the values of each cloud's function in `tables` [batch, size]."""
        total = self._read(u, tables, self._order()).squeeze(-1)
        if not self.products:
            return total
        centred = u - 0.5
        return total + (centred @ self._product_hessian(tables) * centred).sum(-1) / 2

    def slopes_of(self, u: Tensor, tables: Tensor, stretch: Tensor) -> Tensor:
        """Return [batch, N, d]: the gradients of the functions of `values`, times `stretch`."""
        slopes = self._read(u, tables, *self.first_orders)
        if self.products:
            slopes = slopes.baddbmm(u - 0.5, self._product_hessian(tables), alpha=1 / self.cells)
        return slopes * (self.cells * stretch)

    def curvatures(self, u: Tensor, tables: Tensor) -> Tensor:
        """Return [batch, N, d, d]: the Hessians of the functions of `values`."""
        orders = (self._order(i, j) for i, j in product(range(self.d), repeat=2))
        blocks = self.cells**2 * self._read(u, tables, *orders).unflatten(-1, (self.d, self.d))
        return blocks + self._product_hessian(tables)[:, None] if self.products else blocks

    def _product_hessian(self, tables: Tensor) -> Tensor:
        """Return [batch, d, d]: the constant Hessian of the products in `tables` [batch, size]."""
        rows, columns = indices(self.products, tables).T
        half = tables.new_zeros(len(tables), self.d, self.d)
        half[:, rows, columns] = tables[:, -len(self.products) :]
        return half + half.mT


def _sparse_times(matrix: Sequence[Tensor], tables: Tensor) -> Tensor:
    """Return the product of a sparse matrix and the dense matrix `tables`."""
    return functional.embedding_bag(matrix[0], tables, per_sample_weights=matrix[1], mode="sum")


def _with_dense_columns(
    columns: Tensor, entries: Tensor, numbers: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a sparse matrix with the added columns `numbers` [n] and `values` [batch, N, n]."""
    return (
        torch.cat([columns, numbers.expand(len(columns), -1)], 1),
        torch.cat([entries, values.flatten(0, 1)], 1),
    )
