"""This module evaluates the B-splines of `stencil.py` by array operations, for an accelerator.

All the axes and all the grids are treated at once, so the number of operations does not grow with
the dimension. Positions are measured in cells.
"""

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder
from torch import Tensor

from meanfield_cli.core.transfers import constant, indices

# At the offset f within a cell, the j-th nonzero spline is a cubic in f. Column j holds its
# coefficients of 1, f, f^2 and f^3.
_CUBICS = np.array([(1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1)]).T / 6
# These are the coefficients of the derivatives of order 0 to 4, padded to a degree of at least one.
_DERIVATIVES = [np.pad(polyder(_CUBICS, n), ((0, n > 2), (0, 0))) for n in range(5)]


class ArraySplines:
    """This locates the particles `position` [batch, N, axes] on grids of `width` axes.

    `cell` is the index of the nearest cell, `offset` is the position within it from 0 to 1, and
    `beyond` is the signed distance outside the grid. They have the shape [batch, N, axes, 1].
    """

    def __init__(self, position: Tensor, cells: int, width: int) -> None:
        position = position.detach()[..., None]
        inside = position.nan_to_num(0.0).clamp_(0, cells)
        self.cells, self.width, self.cell = cells, width, inside.long().clamp_max_(cells - 1)
        self.offset, self.beyond = inside - self.cell, position - inside
        self.cached: dict[int, Tensor] = {}

    def _weights(self, order: int) -> Tensor:
        """Return that derivative of the four splines of each cell, as [batch, N, axes, 4].

        Beyond the grid, a spline continues along its tangent.
        """
        if order not in self.cached:
            *lower, weights = constant(_DERIVATIVES[min(order, 4)], self.offset)
            for term in reversed(lower):
                weights = term.addcmul(weights, self.offset)
            if order == 0:
                weights.addcmul_(self.beyond, self._weights(1))
            elif order > 1:
                weights.mul_(self.beyond == 0)
            self.cached[order] = weights
        return self.cached[order]

    def _along(self, axes: np.ndarray, orders: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the cells [batch, N, terms, 1] and the weights [batch, N, terms, 4] on some axes.

        Each term has an entry in `axes`, and one in `orders` for its derivative.
        """
        needed, places = np.unique(orders, return_inverse=True)
        parts = [self._weights(order) for order in needed.tolist() or [0]]
        weights = parts[0] if len(parts) == 1 else torch.cat(parts, 2)
        return _chosen(self.cell, axes), _chosen(weights, places * self.cell.shape[2] + axes)

    def nonzero_splines(self, terms: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the indices and the values of the splines that are nonzero at each particle.

        `terms` has a row for each derivative on each grid, as from `Stencil.terms`. Both results
        are [batch, N, terms, 4 ** width].
        """
        (cell, weights), steps = self._along(terms[:, 2], terms[:, 3]), np.arange(4)
        if self.width == 2:
            other_cell, across = self._along(terms[:, 4], terms[:, 5])
            cell = other_cell.add(cell, alpha=self.cells + 3)
            weights = (weights[..., None] * across[..., None, :]).flatten(-2)
            steps = ((self.cells + 3) * steps[:, None] + steps).ravel()
        return cell + indices(terms[:, 1, None] + steps, cell), weights


def _chosen(array: Tensor, numbers: np.ndarray) -> Tensor:
    """Return array[:, :, numbers], without a copy if that is the whole array."""
    is_whole = numbers.tolist() == list(range(array.shape[2]))
    return array if is_whole else array.index_select(2, indices(numbers, array))
