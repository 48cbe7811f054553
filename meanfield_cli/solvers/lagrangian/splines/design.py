"""This module holds the sparse design matrices of a spline basis at the particles of a batch.

A batch consists of clouds, each of which is a joint state of N particles. `basis.py` defines the
basis.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.bsplines.kernels import add_products, add_rows
from meanfield_cli.core.compiled import is_compiled, run_kernel

# Without the compiled kernel, a Gram matrix is summed over this many rows at a time, which limits
# the memory.
GRAM_ROWS = 2048


class Design(NamedTuple):
    """This holds one sparse matrix of a basis's values, or one of its slopes for each coordinate.

    A matrix has one row for each particle. It is a pair of tensors [batch * N, nonzeros]: the
    columns of its nonzero entries, and their values. `shape` is (batch, N), and `size` is the
    number M of basis functions.
    """

    matrices: list[tuple[Tensor, Tensor]]
    shape: tuple[int, int]
    size: int

    def part(self, clouds: slice) -> "Design":
        """Return the design for a contiguous range of the clouds."""
        batch, N = self.shape
        start, stop, _ = clouds.indices(batch)
        rows = slice(start * N, stop * N)
        return Design([(a[rows], b[rows]) for a, b in self.matrices], (stop - start, N), self.size)

    def grams(self, folds: Tensor) -> Tensor:
        """Return [2, M, M]: the Gram matrix for each of the two weightings `folds` [2, batch].

        Each is a weighted sum over clouds of the particles' mean outer product of rows, summed over
        the matrices. The two usually select the fitted clouds and the held-out ones.
        """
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
                index = M * column[..., None] + column[:, None]
                products = left[..., None] * right[:, None]
                gram.view(-1).scatter_add_(0, index.flatten(), products.flatten())
        return grams

    def read(self, tables: Tensor) -> Tensor:
        """Return [batch, N, matrices, k]: each matrix times the coefficients `tables` [M, k]."""
        rows = [
            functional.embedding_bag(columns, tables, per_sample_weights=entries, mode="sum")
            for columns, entries in self.matrices
        ]
        return torch.stack(rows, 1).view(*self.shape, len(rows), -1)

    def products(self, fields: Tensor) -> Tensor:
        """Return [batch, M, k]: each cloud's mean of the transposed matrices times `fields`.

        `fields` is [batch, N, matrices, k], like the result of `read`, and the matrices are summed
        over.
        """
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
