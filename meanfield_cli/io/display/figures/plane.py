"""This module draws the law in two coordinates, with arrows for the drift."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import require
from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.densities import TAIL, density_of, view_of, wall_masses
from meanfield_cli.io.display.figures.population import Population, drift_of, table_of

# The default times are at these shares of the distance that the law's mean and spread travel.
SHARES = (0.1, 0.4, 0.7, 1.0)
# There are up to this many arrows along each axis, where the density is over this share of its top.
ARROWS, FAINTEST = 11, 0.02


class Layer(NamedTuple):
    """The `density` [x, y] of one population at one time, at the product of the `places`.

    `flux` [2, x, y] is the density times the mean drift.
    """

    group: tuple[float, ...]
    places: list[Array]
    density: Array
    flux: Array


class Frame(NamedTuple):
    """The law at one time. `walls` maps an axis, 0 or 1, and a place on it to the mass there."""

    layers: list[Layer]
    walls: dict[tuple[int, float], float]


def plane_coordinates(population: Population, first: str | None, second: str | None) -> list[str]:
    """Return the two coordinates of a plane. Any that is None is the first that is left."""
    able = population.moving + [n for n in population.types if not population.is_discrete(n)]
    for name in (name for name in (first, second) if name is not None):
        require(
            population.coordinate(name) in able,
            f"{name} is not a continuous coordinate of each particle, so it has no density in a "
            "plane: use plot_law",
        )
    require(len(able) > 1, "a plane needs two continuous coordinates: use plot_law")
    require(first != second or first is None, f"a plane needs two coordinates, not {first} twice")
    rest = (name for name in able if name not in (first, second))
    return [first or next(rest), second or next(rest)]


def telling_times(population: Population, names: Sequence[str]) -> list[float]:
    """Return a few times between which the law of those coordinates moves about equally far."""
    if len(population.times) <= len(SHARES):
        return population.times
    table = population.moments[[f"{name}_{part}" for name in names for part in ("mean", "std")]]
    steps = np.nan_to_num(np.linalg.norm(np.diff(table, axis=0), axis=1), posinf=0)
    elapsed = np.array(population.times) - population.times[0]
    # Time counts as well, so that a law which hardly moves is shown at even times.
    travelled = np.r_[0, steps.cumsum() / (steps.sum() or 1)] + elapsed / elapsed[-1] / 2
    shares = np.interp(SHARES, travelled / travelled[-1], elapsed / elapsed[-1])
    # The gradient of a PDE's networks is known only before the last time.
    return population.times_at(shares if population.controls else shares.clip(0, 0.9))


class Plane:
    """This is the law of the two coordinates `names` at those times, on one scale for them all."""

    def __init__(self, population: Population, names: list[str], times: Sequence[float]) -> None:
        self.population, self.names, self.times = population, names, times

    @cached_property
    def _laws(self) -> list[pd.DataFrame]:
        return [self.population.law(t, drift=True) for t in self.times]

    @cached_property
    def views(self) -> list[tuple[float, float]]:
        """The range of each coordinate."""
        return [view_of(self.population, self._laws, name) for name in self.names]

    @cached_property
    def frames(self) -> dict[float, Frame]:
        return dict(zip(self.times, map(self._frame, self._laws), strict=True))

    def _frame(self, law: pd.DataFrame) -> Frame:
        population, frame = self.population, Frame([], {})
        for group, rows in population.groups(law, population.species):
            whole = mass = rows[population.mass].to_numpy()
            for axis, name in enumerate(self.names):
                for wall, on in wall_masses(population, name, rows[name].to_numpy(), whole):
                    if (held := whole[on].sum()) > TAIL:
                        frame.walls[axis, wall] = frame.walls.get((axis, wall), 0.0) + held
                    mass = np.where(on, 0.0, mass)
            drifts = [np.asarray(rows.get(drift_of(name), 0.0)) for name in self.names]
            (places, density), *flux = (
                density_of(population, rows[self.names], mass, self.views, weights)
                for weights in [np.ones(1), *drifts]
            )
            frame.layers.append(Layer(group, places, density, np.array([f for _, f in flux])))
        return frame

    @cached_property
    def _layers(self) -> list[Layer]:
        return [layer for frame in self.frames.values() for layer in frame.layers]

    @cached_property
    def _even_densities(self) -> list[Array]:
        """Each layer's density at evenly spaced points, where a fine mesh does not weigh more."""
        grid = [np.linspace(*view, 41)[1:-1] for view in self.views]
        return [style.resampled(layer.density, layer.places, grid) for layer in self._layers]

    @cached_property
    def scale(self) -> Normalize:
        """The colour scale of all the times."""
        return style.colour_scale(self._even_densities, 0.9 if len(self.times) > 10 else 1.0)

    def _arrows(self, frame: Frame) -> tuple[list[Array], Array]:
        """Return a coarse grid and the mean drift [2, x, y] on it, as a share of the view.

        The drift is NaN where there is hardly any mass.
        """
        grid = [np.linspace(*view, 2 * ARROWS + 1)[1::2] for view in self.views]
        density, *flux = np.sum(
            [
                [style.resampled(part, layer.places, grid) for part in (layer.density, *layer.flux)]
                for layer in frame.layers
            ],
            axis=0,
        )
        is_seen = density > FAINTEST * max(density.max(), 0.05 * (self.scale.vmax or 0))
        sizes = np.ptp(self.views, axis=1)[:, None, None]
        return grid, np.array(flux) / np.where(is_seen, density, np.nan) / sizes

    @cached_property
    def _speed(self) -> float:
        """The speed that the longest arrows stand for, which is the same at all times."""
        speeds = np.array([np.hypot(*self._arrows(frame)[1]) for frame in self.frames.values()])
        return float(np.quantile(speeds[speeds > 0], 0.9)) if (speeds > 0).any() else 0.0

    def draw_frame(self, t: float, ax: Axes) -> None:
        """Draw the law at the time t, which is one of the `times`."""
        population, frame, handles = self.population, self.frames[t], []
        ax.set(xlim=self.views[0], ylim=self.views[1])
        ax.set(xlabel=population.label(self.names[0]), ylabel=population.label(self.names[1]))
        ax.spines[:].set_visible(True)
        for layer, shade in zip(frame.layers, style.shades(len(frame.layers)), strict=True):
            style.heat_map(ax, layer.places, layer.density, self.scale, shade)
            if label := population.group_label(population.species, layer.group):
                handles.append(Patch(color=shade(1.0), label=label))
        if self._speed:
            self._draw_arrows(frame, ax)
        walls = [self._draw_wall(*key, mass, ax) for key, mass in frame.walls.items()]
        style.legend_above(ax, [*handles, *walls])
        if not population.is_stationary:
            # The titles of all the times clear the tallest of their legends.
            entries = len(handles) + max(len(each.walls) for each in self.frames.values())
            ax.set_title(f"t = {t:.3g}", fontsize="medium", pad=6 + 13 * math.ceil(entries / 2))

    def _draw_arrows(self, frame: Frame, ax: Axes) -> None:
        """Draw the drift as arrows, none of which is longer than the gap between two of them."""
        grid, drift = self._arrows(frame)
        lengths = drift / np.maximum(np.hypot(*drift), self._speed) * 0.8 / ARROWS
        is_seen = np.hypot(*lengths) > 0.05 / ARROWS
        places = [part[is_seen] for part in np.meshgrid(*grid, indexing="ij")]
        steps = [
            part[is_seen] * np.ptp(view) for part, view in zip(lengths, self.views, strict=True)
        ]
        ax.quiver(
            *places,
            *steps,
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
            width=0.005,
            color="0.15",
            edgecolor="white",
            linewidth=0.25,
        )

    def _draw_wall(self, axis: int, place: float, mass: float, ax: Axes) -> Line2D:
        """Draw a wall that holds mass as a line, which is the thicker the more it holds."""
        label = f"{style.percentage(mass)} at {self.population.label(self.names[axis])} = {place:g}"
        draw = ax.axhline if axis else ax.axvline
        colour = style.COLOURS[4] if axis else style.ATOM_COLOUR
        line = draw(place, color=colour, lw=1.5 + 5 * mass, label=label, clip_on=False, zorder=3)
        line.set_solid_capstyle("butt")
        return line

    def add_colour_bar(self, ax: Axes) -> None:
        peak = max(layer.density.max() for layer in self._layers)
        style.colour_bar(self.scale, len(self._layers) // len(self.times), peak, ax, "density")

    def draw(self, axes: list[Axes]) -> pd.DataFrame:
        """Draw a panel for each time, and return the densities and the masses on the walls."""
        for t, ax in zip(self.times, axes, strict=True):
            self.draw_frame(t, ax)
        self.add_colour_bar(axes[-1])
        parts = []
        for t, frame in self.frames.items():
            for group, places, density, _ in frame.layers:
                x, y = (part.ravel() for part in np.meshgrid(*places, indexing="ij"))
                keys = zip([*self.population.species, *self.names], [*group, x, y], strict=True)
                parts.append(table_of(("t", t), *keys, ("density", density.ravel())))
            for (axis, place), mass in frame.walls.items():
                parts.append(table_of(("t", t), (self.names[axis], place), ("point_mass", [mass])))
        return pd.concat(parts, ignore_index=True)
