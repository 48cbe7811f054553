"""Functions of one particle: sums of splines in one or two of its coordinates."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.stencil import Order, Stencil

# Beyond this many coordinates their products would outnumber what a batch can determine.
MAX_COUPLED = 12


class SplineBasis:
    """A basis on the unit box [0, 1]^d, for particles u [batch, N, d].

    With `paired`, there is a grid for each pair of coordinates. Otherwise each coordinate has its
    own, and the products u_i u_j come last, so that every quadratic is still in the span.
    """

    def __init__(self, d: int, cells: int, paired: bool) -> None:
        self.d, self.cells, self.paired = d, cells, paired and d > 1
        self.groups = list(combinations(range(d), 2 if self.paired else 1))
        self.products = [] if self.paired or d > MAX_COUPLED else list(combinations(range(d), 2))
        self.grid_size = (cells + 3) ** len(self.groups[0])
        self.alive = len(self.groups) * 4 ** len(self.groups[0])
        self.first_orders = tuple(self._order(axis) for axis in range(d))
        self.size = len(self.groups) * self.grid_size + len(self.products)

    def stencil(self, u: Tensor) -> Stencil:
        return Stencil(self.cells * u, self.cells, len(self.groups[0]))

    def _order(self, *axes: int) -> Order:
        """Of the derivative along each of those axes in turn."""
        return tuple(axes.count(axis) for axis in range(self.d))

    def means(self, u: Tensor) -> Tensor:
        """[batch, size]: the mean of each function over each cloud."""
        return self._sums(u) / u.shape[1]

    def pooled(self, u: Tensor, tables: Tensor) -> Tensor:
        """`means(u) @ tables`. A cloud of few particles meets few splines, and reads only those."""
        if 2 * u.shape[1] * self.alive > self.size or u.requires_grad or not len(u):
            return self._sums(u) @ tables / u.shape[1]
        return _times([part.view(len(u), -1) for part in self.entries(u)], tables) / u.shape[1]

    def _sums(self, u: Tensor) -> Tensor:
        sums = self.stencil(u).sums()
        if not self.products:
            return sums
        (first, second), centred = zip(*self.products, strict=True), u - 0.5
        return torch.cat([sums, (centred.mT @ centred)[:, first, second]], 1)

    def slopes(self, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each coordinate, a sparse matrix of the functions' slopes at the particles.

        Each is a pair [batch * N, alive]: which functions are alive, and their slopes.
        """
        stencil = self.stencil(u)
        for axis in range(self.d):
            columns, entries = stencil.entries(self._order(axis))
            pairs = enumerate(self.products, stencil.size)
            others = {n: u[..., sum(pair) - axis] - 0.5 for n, pair in pairs if axis in pair}
            yield _extended(columns, entries.mul_(self.cells), others)

    def entries(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the functions' values."""
        stencil = self.stencil(u)
        pairs = enumerate(self.products, stencil.size)
        products = {n: (u[..., i] - 0.5) * (u[..., j] - 0.5) for n, (i, j) in pairs}
        return _extended(*stencil.entries(self._order()), products)

    def peaks(self, like: Tensor) -> Tensor:
        """[1, size, d]: where each spline of a single grid is largest."""
        line = (torch.arange(self.cells + 3, device=like.device).to(like) - 1) / self.cells
        return torch.cartesian_prod(*[line] * self.d).view(1, -1, self.d)

    def functions(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, k]: the k functions in the columns of `tables`."""
        return _times(self.entries(u), tables).unflatten(0, u.shape[:2])

    def gradients(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, d, k]: their gradients."""
        rows = [_times(matrix, tables) for matrix in self.slopes(u)]
        return (torch.stack(rows, 1) if self.d > 1 else rows[0][:, None]).unflatten(0, u.shape[:2])

    def _read(self, u: Tensor, tables: Tensor, *orders: Order) -> Tensor:
        grids = tables[:, : -len(self.products)] if self.products else tables
        return self.stencil(u).read(grids, orders)

    def values(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N]: each cloud's own function, `tables` [batch, size]."""
        total = self._read(u, tables, self._order()).squeeze(-1)
        if not self.products:
            return total
        centred = u - 0.5
        return total + (centred @ self._mixed(tables) * centred).sum(-1) / 2

    def slopes_of(self, u: Tensor, tables: Tensor, stretch: Tensor) -> Tensor:
        """[batch, N, d]: the gradients of those functions, times `stretch`."""
        slopes = self._read(u, tables, *self.first_orders)
        if self.products:
            slopes = slopes.baddbmm(u - 0.5, self._mixed(tables), alpha=1 / self.cells)
        return slopes * (self.cells * stretch)

    def curvatures(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, d, d]: the Hessians of those functions."""
        orders = (self._order(i, j) for i, j in product(range(self.d), repeat=2))
        blocks = self.cells**2 * self._read(u, tables, *orders).unflatten(-1, (self.d, self.d))
        return blocks + self._mixed(tables)[:, None] if self.products else blocks

    def _mixed(self, tables: Tensor) -> Tensor:
        """[batch, d, d]: the Hessian of the part that is made of products."""
        (rows, columns), half = (
            zip(*self.products, strict=True),
            tables.new_zeros(len(tables), self.d, self.d),
        )
        half[:, rows, columns] = tables[:, -len(self.products) :]
        return half + half.mT


def _times(matrix: Sequence[Tensor], tables: Tensor) -> Tensor:
    """A sparse matrix, as its columns and its entries, times a full one."""
    return functional.embedding_bag(matrix[0], tables, per_sample_weights=matrix[1], mode="sum")


def _extended(columns: Tensor, entries: Tensor, more: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
    """A sparse matrix, with `more` columns that are full."""
    if not more:
        return columns, entries
    numbers = [torch.full_like(columns[:, :1], n) for n in more]
    values = [part.reshape(-1, 1) for part in more.values()]
    return torch.cat([columns, *numbers], 1), torch.cat([entries, *values], 1)
