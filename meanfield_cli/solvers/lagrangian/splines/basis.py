"""This module defines a basis of functions of one particle, made of cubic B-splines.

Each spline depends on one or two of the particle's coordinates. A table is a vector of coefficients
in the basis, and so stands for one function. A sparse matrix has one row for each particle, and is
stored as a pair of tensors [batch * N, nonzeros]: the columns of its nonzero entries, and their
values.

A cloud is the joint state of N particles, and a batch of clouds has the shape [batch, N, d].
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations, product

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.stencil import Order, Stencil
from meanfield_cli.core.transfers import indices
from meanfield_cli.solvers.lagrangian.splines.grids import NO_PLANES, Grids, Sparse

# Products of two coordinates are included only up to this dimension. Beyond it they would outnumber
# what a batch can determine.
MAX_COUPLED = 12


class SplineBasis:
    """This is a basis of `size` functions on the unit box [0, 1]^d, for particles u [batch, N, d].

    With `paired`, each pair of coordinates has a plane, which is a grid with `cells` cells along
    both axes. Otherwise the only planes are `planes`, and each coordinate that is not an axis of
    one has a line of `cells` cells. The `products` (u_i - 1/2) (u_j - 1/2) of the other pairs then
    come last, so that every quadratic is still in the span.

    `parts` holds the planes and then the lines, and `groups` the coordinates of all their grids.
    `nonzeros` is the number of splines whose support contains a given particle.
    """

    def __init__(self, d: int, cells: int, paired: bool, planes: Grids = NO_PLANES) -> None:
        self.d, self.cells, self.planes = d, cells, planes
        pairs = tuple(combinations(range(d), 2))
        planes = Grids(cells, pairs) if paired else planes
        covered = {axis for pair in planes.pairs for axis in pair}
        lines = Grids(cells, tuple((axis,) for axis in range(d) if axis not in covered))
        self.parts = [part for part in (planes, lines) if part.groups]
        self.groups = [*planes.groups, *lines.groups]
        self.products = [pair for pair in pairs if d <= MAX_COUPLED and pair not in planes.pairs]
        self.nonzeros = sum(4 ** len(group) for group in self.groups)
        self.first_orders = tuple(self._order(axis) for axis in range(d))
        self.part_sizes = [len(part.groups) * part.grid_size for part in self.parts]
        self.size = sum(self.part_sizes) + len(self.products)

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
        sums = [part.stencil(u).sums() for part in self.parts]
        if self.products:
            (first, second), centred = indices(self.products, u).T, u - 0.5
            sums.append((centred.mT @ centred)[:, first, second])
        return _joined(sums)

    def _spline_entries(self, stencils: Sequence[Stencil], order: Order) -> Sparse:
        """Return the sparse matrix of that derivative of the splines, given each part's stencil."""
        matrices, start = [], 0
        for part, stencil in zip(self.parts, stencils, strict=True):
            if matrix := part.entries(stencil, order):
                columns, entries = matrix
                entries = entries.mul_(stencil.cells ** sum(order)) if any(order) else entries
                matrices.append((columns + start if start else columns, entries))
            start += stencil.size
        columns, entries = map(_joined, zip(*matrices, strict=True))
        return columns, entries

    def slopes(self, u: Tensor) -> Iterator[Sparse]:
        """Yield, for each coordinate, the sparse matrix of the basis's derivatives along it."""
        stencils = [part.stencil(u) for part in self.parts]
        for axis in range(self.d):
            matrix = self._spline_entries(stencils, self._order(axis))
            pairs = enumerate(self.products, sum(self.part_sizes))
            if rows := [(n, sum(pair) - axis) for n, pair in pairs if axis in pair]:
                numbers, others = indices(rows, u).T
                matrix = _with_dense_columns(*matrix, numbers, u[..., others] - 0.5)
            yield matrix

    def entries(self, u: Tensor) -> Sparse:
        """Return the sparse matrix of the basis's values at the particles."""
        matrix = self._spline_entries([part.stencil(u) for part in self.parts], self._order())
        if not self.products:
            return matrix
        (first, second), centred = indices(self.products, u).T, u - 0.5
        numbers = indices(range(sum(self.part_sizes), self.size), u)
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

        `tables` is [batch, size]. The result is [batch, N, orders]. All the orders must have the
        same degree. Lengths are measured in units of 1 / `cells`.
        """
        own = [tables]
        if self.part_sizes != [self.size]:
            own = list(tables.split([*self.part_sizes, len(self.products)], 1))
        reads = []
        for part, table in zip(self.parts, own, strict=False):
            read, factor = part.read(u, table, orders), part.cells / self.cells
            reads.append(read if factor == 1 else read * factor ** sum(orders[0]))
        return reduce(torch.add, reads)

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


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Join matrices side by side, without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def _sparse_times(matrix: Sequence[Tensor], tables: Tensor) -> Tensor:
    """Return the product of a sparse matrix and the dense matrix `tables`."""
    return functional.embedding_bag(matrix[0], tables, per_sample_weights=matrix[1], mode="sum")


def _with_dense_columns(
    columns: Tensor, entries: Tensor, numbers: Tensor, values: Tensor
) -> Sparse:
    """Return a sparse matrix with the added columns `numbers` [n] and `values` [batch, N, n]."""
    return (
        torch.cat([columns, numbers.expand(len(columns), -1)], 1),
        torch.cat([entries, values.flatten(0, 1)], 1),
    )
