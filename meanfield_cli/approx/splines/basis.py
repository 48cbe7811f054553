"""Functions of one particle: sums of splines in one or two of its coordinates."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.approx.splines.stencil import Order, Stencil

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
        self.size = len(self.groups) * self.grid_size + len(self.products)

    def stencil(self, u: Tensor) -> Stencil:
        """One stencil for all the grids, which follow each other along the batch."""
        if len(self.groups) > 1:
            u = torch.cat([u[..., group] for group in self.groups])
        return Stencil(self.cells * u, self.cells)

    def means(self, u: Tensor) -> Tensor:
        """[batch, size]: the mean of each function over each cloud."""
        parts = list(self.stencil(u).sums().split(len(u)))
        if self.products:
            first, second = zip(*self.products, strict=True)
            parts.append(((u - 0.5).mT @ (u - 0.5))[:, first, second])
        return (torch.cat(parts, 1) if len(parts) > 1 else parts[0]) / u.shape[1]

    def pooled(self, u: Tensor, tables: Tensor) -> Tensor:
        """`means(u) @ tables`. A cloud of few particles meets few splines, and reads only those."""
        alive = u.shape[1] * len(self.groups) * 4 ** len(self.groups[0])
        return (
            _FewPooled.apply(u, self, tables) if 4 * alive < self.size else self.means(u) @ tables
        )

    def slopes(self, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each coordinate, a sparse matrix of the functions' slopes at the particles.

        Each is a pair [batch * N, alive]: which functions are alive, and their slopes.
        """
        stencil, batch = self.stencil(u), len(u)
        width = len(self.groups[0])
        along = [stencil.weights(tuple(int(n == m) for m in range(width))) for n in range(width)]
        for axis in range(self.d):
            columns, entries = [], []
            for n, group in enumerate(self.groups):
                if axis in group:
                    own = slice(n * batch, (n + 1) * batch)
                    columns.append(stencil.columns[:, own].flatten(1).T + n * self.grid_size)
                    entries.append(self.cells * along[group.index(axis)][:, own].flatten(1).T)
            for n, pair in enumerate(self.products, len(self.groups) * self.grid_size):
                if axis in pair:
                    columns.append(torch.full_like(columns[0][:, :1], n))
                    entries.append(u[..., sum(pair) - axis].reshape(-1, 1) - 0.5)
            yield torch.cat(columns, 1), torch.cat(entries, 1)

    def entries(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the functions' values."""
        stencil, batch = self.stencil(u), len(u)
        alive = stencil.columns.split(batch, 1)
        weights = stencil.weights((0,) * len(self.groups[0])).split(batch, 1)
        columns = [part.flatten(1).T + n * self.grid_size for n, part in enumerate(alive)]
        entries = [part.flatten(1).T for part in weights]
        for n, (first, second) in enumerate(self.products, len(self.groups) * self.grid_size):
            columns.append(torch.full_like(columns[0][:, :1], n))
            entries.append(((u[..., first] - 0.5) * (u[..., second] - 0.5)).reshape(-1, 1))
        return torch.cat(columns, 1), torch.cat(entries, 1)

    def peaks(self, like: Tensor) -> Tensor:
        """[1, size, d]: where each spline of a single grid is largest."""
        line = (torch.arange(self.cells + 3, device=like.device).to(like) - 1) / self.cells
        return torch.cartesian_prod(*[line] * self.d).view(1, -1, self.d)

    def functions(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, k]: the k functions in the columns of `tables`."""
        columns, entries = self.entries(u)
        rows = functional.embedding_bag(columns, tables, per_sample_weights=entries, mode="sum")
        return rows.unflatten(0, u.shape[:2])

    def gradients(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, d, k]: their gradients."""
        rows = [
            functional.embedding_bag(columns, tables, per_sample_weights=entries, mode="sum")
            for columns, entries in self.slopes(u)
        ]
        return torch.stack(rows, 1).unflatten(0, u.shape[:2])

    def _read(self, u: Tensor, tables: Tensor, orders: tuple[Order, ...]) -> Tensor:
        grids = tables[:, : len(self.groups) * self.grid_size].split(self.grid_size, 1)
        return self.stencil(u).read(torch.cat(grids), orders)

    def values(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N]: each cloud's own function, `tables` [batch, size]."""
        total = self._read(u, tables, ((0,) * len(self.groups[0]),)).view(-1, *u.shape[:2]).sum(0)
        if not self.products:
            return total
        first, second = zip(*self.products, strict=True)
        products = (u[..., first] - 0.5) * (u[..., second] - 0.5)
        return total + (products @ tables[:, -len(self.products) :, None])[..., 0]

    def curvatures(self, u: Tensor, tables: Tensor) -> Tensor:
        """[batch, N, d, d]: the Hessians of those functions."""
        orders = ((2, 0), (1, 1), (1, 1), (0, 2)) if self.paired else ((2,),)
        reads = self.cells**2 * self._read(u, tables, orders)
        blocks = u.new_zeros(*u.shape, self.d)
        for group, read in zip(self.groups, reads.split(len(u)), strict=True):
            rows, columns = zip(*((i, j) for i in group for j in group), strict=True)
            blocks[..., rows, columns] += read
        if self.products:
            rows, columns = zip(*self.products, strict=True)
            mixed = tables[:, None, -len(self.products) :]
            blocks[..., rows + columns, columns + rows] += mixed.repeat(1, 1, 2)
        return blocks


class _FewPooled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, basis: SplineBasis, tables: Tensor) -> Tensor:
        ctx.save_for_backward(u, tables)
        ctx.basis = basis
        return basis.functions(u, tables).mean(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        u, tables = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a higher derivative
            (by_u,) = torch.autograd.grad(ctx.basis.means(u) @ tables, u, grad, create_graph=True)
            return by_u, None, None
        slopes = ctx.basis.gradients(u, tables)
        return (slopes * grad[:, None, None]).sum(-1) / u.shape[1], None, None
