"""This module turns the table of a law into densities and point masses.

On a grid, a density is the mass of a node divided by the width of its cell. For a sample it is a
histogram that a Gaussian kernel has smoothed. Mass that sits on a wall, or at a single point, has
no density, and is returned apart.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from meanfield_cli.core.arrays import Array
from meanfield_cli.io.display.figures.population import Population, is_on
from meanfield_cli.model.coordinates import Circle

# This share of the mass on each side is left out of view. A smaller point mass is not shown.
TAIL = 1e-3
# The view ends at most this share of the central 98% of the law beyond that part.
LONGEST_TAIL = 0.35
# A sample's histogram has this many cells along each axis.
CELLS = 120
# Away from the walls, a value is a point mass if this share of a sample has it.
REPEATED = 0.05

View = tuple[float, float]


class Marginal(NamedTuple):
    """The law of one coordinate: its `density` at the `places`, and its point masses by place."""

    places: Array
    density: Array
    atoms: dict[float, float]


def quantiles(values: Array, masses: Array, levels: Sequence[float] | Array) -> Array:
    """Return the quantiles at those levels of the law that has those masses at the `values`."""
    return np.quantile(values, levels, weights=masses + 1e-300, method="inverted_cdf")


def view_of(population: Population, laws: Iterable[pd.DataFrame], name: str) -> View:
    """Return the range of the coordinate that shows all those laws, without their far tails.

    The range reaches to a wall that is near it, and is the whole of a circle.
    """
    kind, levels = population.kinds[name], [TAIL, 0.01, 0.99, 1 - TAIL]
    if isinstance(kind, Circle):
        return kind.low, kind.high
    ends = np.array(
        [quantiles(law[name].to_numpy(), law[population.mass].to_numpy(), levels) for law in laws]
    )
    (low, inner_low), (inner_high, high) = ends[:, :2].min(0), ends[:, 2:].max(0)
    if reach := LONGEST_TAIL * (inner_high - inner_low):
        low, high = max(low, inner_low - reach), min(high, inner_high + reach)
    if low == high:
        low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1)
    for wall in population.walls(name, "reflect", "absorb", "constrain"):
        if low - 0.2 * (high - low) < wall < high + 0.2 * (high - low):
            low, high = min(low, wall), max(high, wall)
    return float(low), float(high)


def marginal(population: Population, law: pd.DataFrame, name: str, view: View) -> Marginal:
    """Return the marginal of the coordinate within the view, for all or some rows of a law."""
    x, mass = law[name].to_numpy(), law[population.mass].to_numpy()
    atoms = {}
    for place, rows in _point_masses(population, name, x, mass):
        atoms[place], mass = float(mass[rows].sum()), np.where(rows, 0.0, mass)
    (places,), density = density_of(population, law[[name]], mass, [view])
    return Marginal(places, density, {place: m for place, m in atoms.items() if m > TAIL})


def _point_masses(
    population: Population, name: str, x: Array, mass: Array
) -> list[tuple[float, Array]]:
    """Return the place of each point mass of a coordinate, and a mask of the rows that make it."""
    found = wall_masses(population, name, x, mass)
    values, inverse = np.unique(x, return_inverse=True)
    sums, walls = np.bincount(inverse, mass), np.any([0 * x > 0, *(rows for _, rows in found)], 0)
    if not population.on_mesh:
        repeated = values[(sums > REPEATED * mass.sum()) & (np.bincount(inverse) > 10)]
        return found + [(float(v), x == v) for v in repeated if not walls[x == v].any()]
    # A grid shares a point among the three nodes around it, and leaves the others empty.
    near = abs(inverse - sums.argmax()) <= 2
    if not walls[near].any() and mass[near].sum() > (1 - 1e-9) * mass.sum() > 0:
        found.append((float(np.average(x[near], weights=mass[near])), near))
    return found


def wall_masses(
    population: Population, name: str, x: Array, mass: Array
) -> list[tuple[float, Array]]:
    """Return each wall of the coordinate that holds mass, and a mask of the rows that lie on it."""
    found = [(wall, is_on(x, wall)) for wall in population.walls(name, "absorb")]
    for wall in population.walls(name, "constrain"):
        rows, distances = is_on(x, wall), abs(x - wall)
        if population.on_mesh and not rows.all():
            # A density alone would give the wall's half cell about half the mass of the next cell.
            rows &= mass[rows].sum() > mass[distances == distances[~rows].min()].sum()
        found.append((wall, rows))
    return [(wall, rows) for wall, rows in found if rows.any()]


def density_of(
    population: Population,
    points: pd.DataFrame,
    mass: Array,
    views: Sequence[View],
    weights: Array | float = 1.0,
) -> tuple[list[Array], Array]:
    """Return places along each column of `points`, and the density of `mass` on their product.

    `mass` is first multiplied by `weights`, which gives a flux if those are a drift.
    """
    columns = [points[name].to_numpy() for name in points]
    kinds = [population.kinds[name] for name in points]
    if population.on_mesh:
        places = [np.unique(x) for x in columns]
        edges = [np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] for x in places]
    else:
        edges = [np.linspace(*view, CELLS + 1) for view in views]
        places = [(each[1:] + each[:-1]) / 2 for each in edges]
    density = np.histogramdd(columns, edges, weights=mass * weights)[0]
    for n, (name, kind) in enumerate(zip(points, kinds, strict=True)):
        density, widths = np.moveaxis(density, n, -1), np.diff(edges[n])
        period = kind.high - kind.low if isinstance(kind, Circle) else 0.0
        if population.on_mesh:
            widths = period / len(widths) if period else np.where(widths > 0, widths, np.inf)
            density = _continued_to_walls(density / widths, places[n], population, name)
            first, last = np.searchsorted(places[n], views[n])
            seen = slice(max(first - 1, 0), last + 1)
            density, places[n] = density[..., seen], places[n][seen]
        else:
            width = max(_bandwidth(columns[n][mass > 0], len(columns)), widths[0] / 2)
            density = density @ _smoother(places[n], width, period) / widths
        density = np.moveaxis(density, -1, n)
    return places, density


def _continued_to_walls(density: Array, nodes: Array, population: Population, name: str) -> Array:
    """Give a constraining wall whose point mass was taken out the density of the next node."""
    for wall in population.walls(name, "constrain"):
        for end, inner in ((0, 1), (-1, -2)) if len(nodes) > 1 else ():
            if nodes[end] == wall and not density[..., end].any():
                density[..., end] = density[..., inner]
    return density


def _bandwidth(x: Array, dimensions: int) -> float:
    """Return the width of the kernel for the sample x, by Silverman's rule of thumb.

    Repeated points count once, since a sample may have been drawn from a smaller one.
    """
    if len(x) < 2:
        return 0.0
    spread = min(x.std(), np.ptp(np.quantile(x, [0.25, 0.75])) / 1.34 or np.inf)
    return float(0.9 * spread * len(np.unique(x)) ** (-1 / (4 + dimensions)))


def _smoother(places: Array, width: float, period: float) -> Array:
    """Return the matrix that spreads each cell's mass by a Gaussian kernel, and loses none of it.

    The mass that would pass an end is reflected there, or goes round a circle of that `period`.
    """
    low, high = 1.5 * places[[0, -1]] - 0.5 * places[[1, -2]]
    images = (places - period, places + period) if period else (2 * low - places, 2 * high - places)
    kernel = sum(np.exp(-0.5 * ((x[:, None] - places) / width) ** 2) for x in (places, *images))
    return np.asarray(kernel / np.sum(kernel, axis=1, keepdims=True))
