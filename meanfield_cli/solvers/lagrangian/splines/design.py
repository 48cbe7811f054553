"""A spline basis at a batch's particles, as sparse matrices."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.kernels import add_products, add_rows
from meanfield_cli.core.compiled import is_compiled, run_kernel

GRAM_ROWS = 2048


class Design(NamedTuple):
    """One matrix of values, or one of slopes for each coordinate: see `SplineBasis.slopes`.

    `shape` is [batch, N], and `size` the number of functions.
    """

    matrices: list[tuple[Tensor, Tensor]]
    shape: tuple[int, int]
    size: int

    def part(self, clouds: slice) -> "Design":
        batch, N = self.shape
        start, stop, _ = clouds.indices(batch)
        rows = slice(start * N, stop * N)
        return Design([(a[rows], b[rows]) for a, b in self.matrices], (stop - start, N), self.size)

    def grams(self, folds: Tensor) -> Tensor:
        """[2, M, M], for the fitted clouds and the held-out ones."""
        M, N = self.size, self.shape[1]
        grams = folds.new_zeros(2, M, M)
        for (columns, entries), (gram, shares) in product(
            self.matrices, zip(grams, folds.repeat_interleave(N, 1) / N, strict=True)
        ):
            if is_compiled(gram):
                run_kernel(add_products, columns, entries, shares, gram)
                continue
            parts = (
                part.split(GRAM_ROWS) for part in (columns, entries * shares[:, None], entries)
            )
            for column, left, right in zip(*parts, strict=True):
                index, products = (
                    M * column[..., None] + column[:, None],
                    left[..., None] * right[:, None],
                )
                gram.view(-1).scatter_add_(0, index.flatten(), products.flatten())
        return grams

    def read(self, tables: Tensor) -> Tensor:
        """[batch, N, matrices, k]: the functions in the columns of `tables`."""
        rows = [
            functional.embedding_bag(columns, tables, per_sample_weights=entries, mode="sum")
            for columns, entries in self.matrices
        ]
        return torch.stack(rows, 1).view(*self.shape, len(rows), -1)

    def products(self, fields: Tensor) -> Tensor:
        """[batch, M, k]: each cloud's mean of the matrices' rows times `fields`, shaped as read."""
        (batch, N), M = self.shape, self.size
        sums = fields.new_zeros(batch, M, fields.shape[-1])
        for (columns, entries), rows in zip(
            self.matrices, fields.flatten(0, 1).unbind(1), strict=True
        ):
            if is_compiled(sums):
                run_kernel(add_rows, columns, entries, rows, sums)
                continue
            starts = M * torch.arange(batch, device=fields.device).repeat_interleave(N)[:, None]
            for column, entry in zip((columns + starts).T, entries.T, strict=True):
                sums.flatten(0, 1).index_add_(0, column, entry[:, None] * rows)
        return sums.div_(N)
