"""This module samples an initial law that the user gives by its density.

The density is tabulated on cells that follow its mass. A particle is then drawn by inverting the
distribution function of one coordinate after another (Rosenblatt, 1952). That takes one uniform
number for each coordinate, so it also suits the quasi-random numbers of the grid solver.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Regime, is_continuous

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem

# For 0 to 3 continuous coordinates, the table has this many cells along each.
CELLS = (0, 8192, 512, 64)
# On a line without a wall, the first cells grow from about NEAREST to FARTHEST away from `x0`.
NEAREST, FARTHEST = 1e-3, 1e6
# The cells are fitted to the mass this often. Each time, the share KEPT of them stays as it was.
REFITS, KEPT = 3, 0.1
# A density whose outermost cells hold more than this share of the mass does not decay.
ESCAPED = 1e-4


class Table(NamedTuple):
    """The `masses` of the cells, with an axis for each coordinate, and the cells' `ends`.

    `ends` has a tensor [2, cells] for each coordinate. Both ends of a regime's cell are its value.
    """

    masses: Tensor
    ends: list[Tensor]

    def sample(self, uniform: Tensor) -> Tensor:
        """Turn uniform numbers [..., d] into points [..., d] with the tabulated law."""
        levels, columns = uniform.double().cpu(), []
        row = torch.zeros(levels.shape[:-1], dtype=torch.long, device="cpu")
        for i, (low, high) in enumerate(self.ends):
            # `row` numbers the cell of the earlier coordinates, in which this one is drawn.
            masses = self.masses.reshape(math.prod(self.masses.shape[: i + 1]), -1).sum(1)
            below, first = torch.nn.functional.pad(masses.cumsum(0), (1, 0)), row * len(low)
            level = below[first].lerp(below[first + len(low)], levels[..., i])
            row = (torch.searchsorted(below, level, right=True) - 1).clamp(
                first, first + len(low) - 1
            )
            inside = ((level - below[row]) / masses[row]).nan_to_num(0.5).clamp(0, 1)
            columns.append(low[row - first].lerp(high[row - first], inside))
        return torch.stack(columns, -1).to(uniform)


def tabulated(problem: ControlProblem) -> Table:
    """Tabulate the problem's `initial_density`, or raise an `InputError` if it is no density."""
    kinds, name = (
        list(problem.named_coordinates.values()),
        f"{type(problem).__name__}.initial_density",
    )
    count = sum(map(is_continuous, kinds))
    require(
        count < len(CELLS),
        f"{name} can have {len(CELLS) - 1} continuous coordinates, not {count}: "
        "define sample_initial in its place",
    )
    with torch.device("cpu"):
        centres = torch.tensor(problem.x0, dtype=torch.float64).expand(len(kinds)).tolist()
        ends = [_first_cells(kind, x, CELLS[count]) for kind, x in zip(kinds, centres, strict=True)]
        for _ in range(REFITS):
            masses = _masses(problem, ends, name)
            ends = [
                _refitted(each, _marginal(masses, i)) if is_continuous(kind) else each
                for i, (kind, each) in enumerate(zip(kinds, ends, strict=True))
            ]
        masses = _masses(problem, ends, name)
    for i, (kind, (low, high)) in enumerate(zip(kinds, ends, strict=True)):
        is_far = (low - centres[i]).abs().maximum((high - centres[i]).abs()) > FARTHEST / 2
        is_open = isinstance(kind, Line) and math.isinf(kind.high - kind.low)
        require(
            not is_open or float(_marginal(masses, i)[is_far].sum()) < ESCAPED,
            f"{name} has no finite integral: make it decay, or give the coordinate walls",
        )
    return Table(masses, ends)


def _marginal(masses: Tensor, i: int) -> Tensor:
    return masses.movedim(i, 0).reshape(masses.shape[i], -1).sum(1)


def _first_cells(kind: Coordinate, centre: float, count: int) -> Tensor:
    """Return the ends [2, cells] of cells that cover a coordinate. A price keeps its `centre`."""
    if not is_continuous(kind):
        values = kind.values if isinstance(kind, Regime) and not kind.common else [centre]
        return torch.tensor([values, values], dtype=torch.float64)
    assert isinstance(kind, Line | Circle)
    edges = torch.linspace(0, 1, count + 1, dtype=torch.float64)
    if math.isfinite(kind.high - kind.low):
        edges = kind.low + (kind.high - kind.low) * edges
    else:
        centre = min(max(centre, kind.low), kind.high)
        reach = (torch.tensor([kind.low, kind.high], dtype=torch.float64) - centre).clamp(
            -FARTHEST, FARTHEST
        )
        first, last = (reach / NEAREST).asinh()
        edges = centre + NEAREST * first.lerp(last, edges).sinh()
        edges = edges.clamp(kind.low, kind.high)
    return torch.stack([edges[:-1], edges[1:]])


def _refitted(ends: Tensor, masses: Tensor) -> Tensor:
    """Return as many cells again, whose density is the cube root of the law's.

    That is best for an error of second order. A cell also gets its neighbours' weight, since a
    density that ends abruptly may reach into it.
    """
    (low, high), count = ends, len(masses)
    weights = (masses * (high - low) ** 2) ** (1 / 3)
    weights = torch.nn.functional.max_pool1d(weights[None], 3, 1, 1)[0]
    table = Table((1 - KEPT) * weights / weights.sum() + KEPT / count, [ends])
    edges = table.sample(torch.linspace(0, 1, count + 1, dtype=torch.float64)[:, None])[:, 0]
    return torch.stack([edges[:-1], edges[1:]])


def _masses(problem: ControlProblem, ends: list[Tensor], name: str) -> Tensor:
    """Return the share of the mass in each cell, by the midpoint rule."""
    middles = torch.meshgrid([each.mean(0) for each in ends], indexing="ij")
    x = torch.stack(middles, -1).reshape(1, -1, len(ends))
    values = torch.as_tensor(problem.initial_density(x)).detach().double()
    require(
        values.numel() == x.shape[1],
        f"{name} must return one number for each particle, [batch, N], "
        f"not the shape {list(values.shape)}",
    )
    widths = torch.meshgrid(
        [(high - low).where(high > low, 1.0) for low, high in ends], indexing="ij"
    )
    masses = values.reshape(middles[0].shape) * torch.stack(widths).prod(0)
    if len(wrong := x[0, ~((values >= 0) & values.isfinite()).flatten()]):
        place = ", ".join(f"{each:.4g}" for each in wrong[wrong.norm(dim=1).argmin()])
        raise InputError(
            f"{name} is negative or not finite at x = [{place}]: clamp it at 0, or give the "
            "coordinate walls"
        )
    require(
        bool(masses.sum() > 0),
        f"{name} is 0 wherever it was tried: set x0 to a place where it is positive",
    )
    return masses / masses.sum()
