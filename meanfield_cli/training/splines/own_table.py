"""The part of a `SplineSet` that ignores the law: a smoothing spline through gradient labels."""

import math
from functools import lru_cache
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.compiled import is_compiled, run
from meanfield_cli.networks.snapshot import weighted_sum
from meanfield_cli.networks.splines.basis import SplineBasis
from meanfield_cli.networks.splines.kernels import add_products, add_rows
from meanfield_cli.networks.splines.network import SplineSet
from meanfield_cli.training.splines.holdout import factorised
from meanfield_cli.tuning.splines import BOX_SHARE, LEVELLING

GRAM_ROWS = 2048


@lru_cache(maxsize=4)
def _roughness(d: int, cells: int, paired: bool, device: torch.device) -> list[Tensor]:
    """Quadratic forms: the squared first, second and third differences of the coefficients."""
    basis = SplineBasis(d, cells, paired)
    identity = torch.eye(cells + 3, device=device, dtype=torch.float64)
    line = [identity.diff(n, dim=0).T @ identity.diff(n, dim=0) for n in range(4)]
    free, forms = identity.new_zeros(len(basis.products), len(basis.products)), []
    for n in (1, 2, 3):
        form = line[n]
        if basis.paired:
            form = weighted_sum(
                [(math.comb(n, k), line[k].kron(line[n - k])) for k in range(n + 1)]
            )
        forms.append(torch.block_diag(*[form] * len(basis.groups), free))
    return forms


@lru_cache(maxsize=4)
def _coarsening(d: int, cells: int, paired: bool, coarse: int, device: torch.device) -> Tensor:
    """The functions of a coarser basis, written in the finer one."""
    basis = SplineBasis(d, cells, paired)
    points = torch.linspace(0, 1, 4 * cells, device=device, dtype=torch.float64)[:, None, None]
    fine, rough = (SplineBasis(1, count, False).means(points) for count in (cells, coarse))
    line = torch.linalg.solve(fine.T @ fine, fine.T @ rough).contiguous()
    kept = torch.eye(len(basis.products), device=device, dtype=torch.float64)
    return torch.block_diag(*[line.kron(line) if basis.paired else line] * len(basis.groups), kept)


class OwnFit:
    """The basis's slopes at the particles, in the frame's units. `folds` weigh the clouds."""

    def __init__(self, network: SplineSet, x: Tensor, folds: Tensor) -> None:
        self.basis, self.shape = network.basis, x.shape
        widths = network.frame.high - network.frame.low
        self.slopes = [
            (columns, entries / width)
            for (columns, entries), width in zip(
                self.basis.slopes(network.unit(x)), widths, strict=True
            )
        ]
        self.shares = folds.repeat_interleave(x.shape[1], 1) / x.shape[1]
        self.grams = self._grams()
        self.layout = (self.basis.d, self.basis.cells, self.basis.paired)
        first, second, self.third = _roughness(*self.layout, x.device)
        self.everywhere = first * (self.basis.cells / widths).square().mean() / self.basis.grid_size
        self.particle = (self.basis.cells / widths).square().mean() / self.shares.shape[1]
        self.levelling = self.particle * second / LEVELLING**4

    def _grams(self) -> Tensor:
        """[2, M, M], for the fitted clouds and the held-out ones."""
        M = self.basis.size
        grams = self.shares.new_zeros(2, M, M)
        for (columns, entries), (gram, shares) in product(
            self.slopes, zip(grams, self.shares, strict=True)
        ):
            if is_compiled(gram):
                run(add_products, columns, entries, shares, gram)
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

    def gradients(self, tables: Tensor) -> Tensor:
        """[batch, N, d, k]: the gradients of the functions in the columns of `tables`."""
        rows = [
            functional.embedding_bag(columns, tables, per_sample_weights=entries, mode="sum")
            for columns, entries in self.slopes
        ]
        return torch.stack(rows, 1).view(*self.shape, -1)

    def products(self, fields: Tensor) -> Tensor:
        """[batch, M, k]: each cloud's mean of the basis's gradients times `fields` [..., d, k]."""
        (batch, N, _), M = self.shape, self.basis.size
        starts = M * torch.arange(batch, device=fields.device).repeat_interleave(N)[:, None]
        sums = fields.new_zeros(batch * M, fields.shape[-1])
        for (columns, entries), rows in zip(
            self.slopes, fields.flatten(0, 1).unbind(1), strict=True
        ):
            if is_compiled(sums):
                run(add_rows, columns + starts, entries, rows, sums)
                continue
            for column, entry in zip((columns + starts).T, entries.T, strict=True):
                sums.index_add_(0, column, entry[:, None] * rows)
        return sums.view(batch, M, -1).div_(N)

    def penalty(self, power: float) -> Tensor:
        """The roughness outweighs 10^power particles in a cell."""
        return self.levelling + 10**power * self.particle * self.third

    def smoothest(self, count: int) -> Tensor:
        """[M, count]: the functions that are least rough for their slope at the particles.

        Their slopes are orthonormal, and the quadratics come first.
        """
        basis = self.basis
        side = (2.5 * count / len(basis.groups)) ** (1 / len(basis.groups[0]))
        coarse = _coarsening(
            *self.layout, min(max(round(side) - 2, 3), basis.cells), self.third.device
        )
        gram, rough = (coarse.T @ form @ coarse for form in (self.grams.sum(0), self.third))
        both = gram + 0.1 * rough * gram.trace() / rough.trace()
        both.diagonal().add_(1e-9 * both.diagonal().mean())
        identity = torch.eye(len(both), device=both.device, dtype=both.dtype)
        inverse = torch.linalg.solve_triangular(factorised(both), identity, upper=False)
        _, axes = torch.linalg.eigh(inverse @ gram @ inverse.T)
        count = min(count, len(both) - len(basis.groups))  # a constant has no slope
        functions = coarse @ inverse.T @ axes.flip(1)[:, :count]
        sizes = functions.T @ (self.grams.sum(0) + BOX_SHARE * self.everywhere) @ functions
        return torch.linalg.solve_triangular(
            factorised(sizes).T, functions, upper=True, left=False
        ).contiguous()
