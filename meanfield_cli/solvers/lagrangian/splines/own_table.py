"""This module prepares the fit of a spline network's own table, as a smoothing spline.

The own table is the vector of M spline coefficients of the part of the value that depends on one
particle alone, and not on the distribution. This module gives its Gram matrices and roughness
penalties, and chooses the smooth functions whose means describe a cloud.

A cloud is a joint state of the N particles. A table is any vector of spline coefficients, and the
box is the region that the splines cover. `network.py` gives the formula of the whole network.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.networks.snapshot import weighted_sum
from meanfield_cli.solvers.lagrangian.splines.basis import SplineBasis
from meanfield_cli.solvers.lagrangian.splines.design import Design
from meanfield_cli.solvers.lagrangian.splines.grids import Grids
from meanfield_cli.solvers.lagrangian.splines.holdout import factorised
from meanfield_cli.solvers.lagrangian.splines.network import SplineNetwork

# Where there are no particles, the fitted slopes level off within about this many cells.
LEVELLING_CELLS = 10.0
# When the smooth functions are normalised, the whole box has this weight beside the particles. A
# ridge penalty on their coefficients then also restrains the tails.
BOX_SHARE = 0.1


@lru_cache(maxsize=8)
def _roughness(parts: tuple[Grids, ...], products: int, device: torch.device) -> list[Tensor]:
    """Return three quadratic forms [M, M] of a table on the grids `parts`.

    They are its mean squared slope over the unit box, and its squared second and third differences.
    A product of two coordinates, of which there are `products`, counts only in the second, about as
    a square on a line does. Without that, it could cancel any multiple of an oblique plane's
    square.
    """
    blocks: list[list[Tensor]] = []
    for part in parts:
        identity = torch.eye(part.cells + 3, device=device, dtype=torch.float64)
        line = [identity.diff(n, dim=0).T @ identity.diff(n, dim=0) for n in range(4)]
        forms = line[1:]
        if part.width == 2:
            forms = [
                weighted_sum([(math.comb(n, k), line[k].kron(line[n - k])) for k in range(n + 1)])
                for n in (1, 2, 3)
            ]
        blocks += [[forms[0] * part.cells**2 / part.grid_size, *forms[1:]]] * len(part.groups)
    curved = torch.eye(products, device=device, dtype=torch.float64) / parts[-1].cells ** 3
    blocks.append([0 * curved, curved, 0 * curved])
    return [torch.block_diag(*forms) for forms in zip(*blocks, strict=True)]


@lru_cache(maxsize=8)
def _coarsening(
    parts: tuple[Grids, ...], products: int, each: float, device: torch.device
) -> Tensor:
    """Return the functions of a basis with about `each` splines to a grid, in the finer basis."""
    blocks = []
    for part in parts:
        coarse = min(max(round(each ** (1 / part.width)) - 2, 3), part.cells)
        points = torch.linspace(0, 1, 4 * part.cells, device=device, dtype=torch.float64)
        fine, rough = (
            SplineBasis(1, count, False).means(points[:, None, None])
            for count in (part.cells, coarse)
        )
        line = torch.linalg.solve(fine.T @ fine, fine.T @ rough).contiguous()
        blocks += [line.kron(line) if part.width == 2 else line] * len(part.groups)
    return torch.block_diag(*blocks, torch.eye(products, device=device, dtype=torch.float64))


class OwnFit:
    """This holds the design matrices, Gram matrices and penalties for the own table at clouds x.

    The design holds the basis's slopes at the particles, in the frame's units, or with `of_values`
    the basis's values. `folds` [2, batch] weighs the fitted clouds and the held-out ones, and
    `grams` [2, M, M] has a Gram matrix for each. `particle_weight` is the scale of one particle's
    contribution to them. `box_gram` approximates the Gram matrix of slopes for particles that fill
    the box evenly.
    """

    def __init__(
        self, network: SplineNetwork, x: Tensor, folds: Tensor, of_values: bool = False
    ) -> None:
        self.basis = basis = network.basis
        widths, u = network.frame.high - network.frame.low, network.unit(x)
        if of_values:
            matrices = [basis.entries(u)]
        else:
            pairs = zip(basis.slopes(u), widths, strict=True)
            matrices = [(columns, entries / width) for (columns, entries), width in pairs]
        self.design = Design(matrices, (len(x), x.shape[1]), basis.size)
        self.grams = self.design.grams(folds)
        self.layout = (
            tuple(part._replace(oblique=()) for part in basis.parts),
            len(basis.products),
        )
        first, second, self.third = _roughness(*self.layout, x.device)
        steepness = (basis.cells / widths).square().mean()
        self.box_gram = first * steepness / basis.cells**2
        self.particle_weight = (1.0 if of_values else steepness) / x[..., 0].numel()
        self.levelling = self.particle_weight * second / LEVELLING_CELLS**4

    def keep(self, axes: Sequence[int], folds: Tensor) -> None:
        """Restrict the design and the Gram matrices to the slopes along these axes."""
        if len(axes) < len(self.design.matrices):
            self.design = self.design._replace(matrices=[self.design.matrices[n] for n in axes])
            self.grams = self.design.grams(folds)

    def penalty(self, power: float) -> Tensor:
        """Return the penalty matrix [M, M], in which roughness weighs as 10^power particles a cell.

        Roughness is measured by third differences. A small fixed penalty on second differences
        makes the slopes level off where there are no particles.
        """
        return self.levelling + 10**power * self.particle_weight * self.third

    def smoothest(self, count: int) -> Tensor:
        """Return [M, count]: the tables that are least rough for their slopes at the particles.

        They solve a generalised eigenproblem on a coarser basis, which may give fewer than `count`.
        The quadratics come first. The slopes are orthonormal over the particles together with a
        small share of the box. With `of_values`, the functions' values at the particles take the
        place of their slopes, and the constant is among the functions.
        """
        basis = self.basis
        # The coarser basis has about 2.5 times as many splines as there are functions to choose.
        coarse = _coarsening(*self.layout, 2.5 * count / len(basis.groups), self.third.device)
        gram, rough = (coarse.T @ form @ coarse for form in (self.grams.sum(0), self.third))
        # Any positive multiple of `rough` gives the same eigenvectors, so the factor only serves
        # the conditioning. The largest eigenvalues of `gram` against `both` are the least rough.
        both = gram + 0.1 * rough * gram.trace() / rough.trace()
        both.diagonal().add_(1e-9 * both.diagonal().mean())
        identity = torch.eye(len(both), device=both.device, dtype=both.dtype)
        inverse = torch.linalg.solve_triangular(factorised(both), identity, upper=False)
        _, axes = torch.linalg.eigh(inverse @ gram @ inverse.T)
        count = min(count, len(both) - len(basis.groups))  # A constant has no slope.
        functions = coarse @ inverse.T @ axes.flip(1)[:, :count]
        sizes = functions.T @ (self.grams.sum(0) + BOX_SHARE * self.box_gram) @ functions
        return torch.linalg.solve_triangular(
            factorised(sizes).T, functions, upper=True, left=False
        ).contiguous()
