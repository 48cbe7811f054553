"""This module defines cubic splines in one particle's coordinates, on unevenly spaced knots."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from meanfield_cli.core.transfers import constant
from meanfield_cli.model.coordinates import Circle, Coordinate, Regime, is_common, is_continuous


class SplineAxis:
    """These are the `size` cubic B-splines on the `knots` of one coordinate.

    Unless they are `periodic`, the outermost cubics continue for half a cell beyond the end knots,
    and from there the splines are linear.
    """

    def __init__(self, knots: Tensor, periodic: bool) -> None:
        self.knots, self.periodic, self.widths = knots, periodic, knots.diff()
        self.cells = len(self.widths)
        self.size = self.cells + 3 * (not periodic)

    @cached_property
    def pieces(self) -> Tensor:
        """The coefficients [cells, power, spline] of the four nonzero splines in each cell.

        They multiply 1, f, f^2 and f^3, where f runs from 0 to 1 across the cell.
        """
        widths = np.pad(self.widths.cpu().numpy(), 3, "wrap" if self.periodic else "edge")
        ends, shares = np.r_[0, widths.cumsum()], np.array([0.1, 0.4, 0.6, 0.9])
        points = ends[3:-4, None] + widths[3:-3, None] * shares
        values = BSpline.design_matrix(points.ravel(), ends, 3).data.reshape(self.cells, 4, 4)
        return self.knots.new_tensor(np.linalg.solve(np.vander(shares, increasing=True), values))

    def _located(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each point's cell, and its position f, from 0 to 1 inside the cell."""
        if self.periodic:
            x = self.knots[0] + (x - self.knots[0]) % (self.knots[-1] - self.knots[0])
        cell = torch.bucketize(x.contiguous(), self.knots[1:-1])
        return cell, (x - self.knots[cell]) / self.widths[cell]

    def entries(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and the values, each [points, 4], of the nonzero splines at x."""
        cell, place = self._located(x)
        f, (c0, c1, c2, c3) = place.clamp(-0.5, 1.5)[:, None], self.pieces[cell].unbind(1)
        beyond = place[:, None] - f
        values = c0.addcmul(c1, place[:, None]).addcmul_(c2, f * (f + 2 * beyond))
        columns = cell[:, None] + torch.arange(4, device=x.device)
        values = values.addcmul_(c3, f * f * (f + 3 * beyond))
        return columns % self.size if self.periodic else columns, values

    def spacing(self, x: Tensor) -> Tensor:
        """Return the local width of the cells at x, interpolated so that it is continuous."""
        cell, place = self._located(x)
        padded = torch.cat([self.widths[:1], self.widths, self.widths[-1:]])
        at_knots = (padded[1:] + padded[:-1]) / 2
        return at_knots[cell].lerp(at_knots[cell + 1], place.clamp(0, 1))

    def roughness(self, order: int, layers: bool) -> Tensor:
        """Return the matrix [size, size] of the integral of the squared derivative of that order.

        With `layers`, every cell counts as having length one, so that a boundary layer in narrow
        cells is not penalised. Otherwise a cell that is narrower than the median has its true
        length relative to the median.
        """
        powers = constant(range(4 - order), self.knots)
        factors = constant([math.perm(n, order) for n in range(order, 4)], self.knots)
        derived = factors[:, None] * self.pieces[:, order:]
        blocks = derived.mT @ (1 / (1 + powers + powers[:, None])) @ derived
        lengths = (self.widths / self.widths.median()).clamp_max(1)[:, None, None]
        blocks = blocks if layers else blocks * lengths ** (1 - 2 * order)
        alive = torch.arange(self.cells + 3, device=powers.device).unfold(0, 4, 1) % self.size
        index = (alive[..., None].expand_as(blocks), alive[:, None].expand_as(blocks))
        return blocks.new_zeros(self.size, self.size).index_put_(index, blocks, accumulate=True)


class Splines:
    """This is the spline basis in a particle's own coordinates, which has `size` functions.

    With one or two continuous coordinates it is a tensor product. With more, it is the union of the
    tensor products for each pair, and `groups` lists those pairs. Each of the `states` combinations
    of the particle's own regimes has a separate copy of the basis.

    `knots` has a row for each coordinate, padded with NaN. The rows of regimes are not used.
    """

    def __init__(self, kinds: Sequence[Coordinate], knots: Tensor) -> None:
        self.knots = knots
        self.axes = {
            i: SplineAxis(row[row.isfinite()], isinstance(kind, Circle))
            for i, (kind, row) in enumerate(zip(kinds, knots, strict=True))
            if not isinstance(kind, Regime)
        }
        self.regimes = {
            i: kind for i, kind in enumerate(kinds) if isinstance(kind, Regime) and not kind.common
        }
        self.own = [i for i, kind in enumerate(kinds) if is_continuous(kind)]
        self.common = [i for i, kind in enumerate(kinds) if is_common(kind)]
        self.groups = list(combinations(self.own, min(len(self.own), 2)))
        self.sizes = [math.prod(self.axes[i].size for i in group) for group in self.groups]
        self.states = math.prod(len(kind.values) for kind in self.regimes.values())
        self.size = self.states * sum(self.sizes)

    def entries(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and the values, each [points, k], of the nonzero splines at x.

        x has the shape [points, d].
        """
        state = torch.zeros_like(x[:, :1], dtype=torch.long)
        for i, kind in self.regimes.items():
            state = state * len(kind.values) + kind.index(x[:, i, None])
        along = {i: self.axes[i].entries(x[:, i]) for i in self.own}
        parts = []
        for n, group in enumerate(self.groups):
            columns, values = along[group[0]] if group else (0 * state, torch.ones_like(x[:, :1]))
            for i in group[1:]:
                columns = (self.axes[i].size * columns[..., None] + along[i][0][:, None]).flatten(1)
                values = (values[..., None] * along[i][1][:, None]).flatten(1)
            parts.append((columns + (sum(self.sizes) * state + sum(self.sizes[:n])), values))
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part[0] for part in parts], 1), torch.cat([part[1] for part in parts], 1)

    def roughness(self, layers: bool) -> Tensor:
        """Return the matrix [size, size] of the integral of the squared third derivatives.

        `SplineAxis.roughness` explains `layers`, which sets the lengths of the cells.
        """
        blocks = []
        for group in self.groups:
            forms = [[self.axes[i].roughness(order, layers) for order in range(4)] for i in group]
            if len(forms) == 2:
                terms = [math.comb(3, n) * forms[0][n].kron(forms[1][3 - n]) for n in range(4)]
                blocks.append(torch.stack(terms).sum(0))
            else:
                blocks.append(forms[0][3] if forms else self.knots.new_zeros(1, 1))
        joined: Tensor = torch.block_diag(*blocks * self.states)
        return joined
