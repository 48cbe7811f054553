"""This module draws the law of one coordinate, as a density or as the shares of its values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.densities import Marginal, View, marginal, view_of
from meanfield_cli.io.display.figures.population import Population, table_of

# A regime with more values than this is drawn like a density, and not with a curve for each value.
MOST_SHARES = 10
# A wall that held all the mass would be drawn this thick, as a share of the panel's height.
THICKEST = 0.05
# The labels of the point masses at one place are this share of the panel's height apart.
ATOM_STEP = 0.08

# This gives the marginal for each time and each group of regimes or types.
Marginals = dict[tuple[float, tuple[float, ...]], Marginal]


def draw_law(population: Population, name: str, ax: Axes) -> pd.DataFrame:
    """Plot the law of the coordinate at the population's times, and return what was plotted.

    Several times give a heat map and a single time gives a curve. A regime gives its shares.
    """
    if population.is_discrete(name):
        return draw_shares(population, name, ax, stacked=True)
    if len(population.times) == 1:
        return draw_densities(population, population.times, name, ax)
    return _draw_over_time(population, name, ax)


def marginals_of(
    population: Population, times: Sequence[float], name: str, names: Sequence[str]
) -> tuple[Marginals, View]:
    """Return the marginals at those times for the groups of `names`, and a range that shows all."""
    laws = {t: population.law(t) for t in times}
    view = view_of(population, laws.values(), name)
    return {
        (t, group): marginal(population, rows, name, view)
        for t, law in laws.items()
        for group, rows in population.groups(law, names)
    }, view


def draw_densities(
    population: Population, times: Sequence[float], name: str, ax: Axes
) -> pd.DataFrame:
    """Plot the density of the coordinate as a curve for each time, with arrows for point masses.

    A single time is split by regimes and types, and the curves add up to the whole law. Several
    times are split only into the populations that never mix.
    """
    names = population.own_groups if len(times) == 1 else population.species
    found, view = marginals_of(population, times, name, names)
    draw_marginals(population, found, name, names, view, top_of(found), ax)
    return _table(found, name, names)


def top_of(found: Marginals) -> float:
    """Return the height at which to end the axis of those densities.

    A density can grow without bound towards a wall. The axis then shows it only as far as is needed
    for most of the mass.
    """
    tops = []
    for places, density, _ in found.values():
        inner = density[abs(places - places[[0, -1]].mean()) < 0.48 * np.ptp(places)]
        tops.append(min(density.max(), 1.3 * inner.max(initial=0) or np.inf))
    return 1.08 * max(tops) or 1.0


def draw_marginals(
    population: Population,
    found: Marginals,
    name: str,
    names: Sequence[str],
    view: View,
    top: float,
    ax: Axes,
) -> None:
    """Plot the marginals `found` of the coordinate `name`, for the groups of `names`."""
    times = {t for t, _ in found}
    labels = [
        (population.group_label(names, g), f"t = {t:.3g}" * (len(times) > 1)) for t, g in found
    ]
    styles = style.keyed_styles(ax, [each if names else each[::-1] for each in labels], not names)
    atoms: dict[float, list[tuple[float, Any]]] = {}
    for (places, density, masses), look in zip(found.values(), styles, strict=True):
        ax.plot(places, density, **look)
        if len(times) == 1:
            ax.fill_between(places, density, color=look["color"], alpha=0.12, linewidth=0)
        for place, mass in masses.items():
            atoms.setdefault(place, []).append((mass, look["color"]))
    # The labels of the point masses stand above the curves.
    top /= 1 - ATOM_STEP * min(max(map(len, atoms.values()), default=0), 5) * (len(times) > 1)
    margin = 0.03 * (view[1] - view[0]) * bool(atoms)
    ax.set(xlabel=population.label(name), ylabel="density")
    ax.set(xlim=(view[0] - margin, view[1] + margin), ylim=(0, top))
    for place, masses_there in atoms.items():
        masses_there.sort(key=lambda pair: -pair[0])
        _draw_atoms(ax, place, masses_there, is_right=2 * place > sum(view))


def _draw_atoms(
    ax: Axes, place: float, masses: Sequence[tuple[float, Any]], is_right: bool
) -> None:
    """Mark the point masses at one place by arrows, each labelled with its probability.

    `masses` holds pairs of a probability and a colour, with the largest first.
    """
    upright = ax.get_xaxis_transform()
    for rank, (mass, colour) in enumerate(masses):
        height = 0.96 - ATOM_STEP * rank
        ax.plot([place] * 2, [0, height], color=colour, lw=2.2, transform=upright)
        ax.plot([place], [height], "^", color=colour, markersize=8, transform=upright)
        ax.annotate(
            f"point mass {style.percentage(mass)}",
            (place, height),
            (-9 if is_right else 9, 0),
            xycoords=upright,
            textcoords="offset points",
            color=colour,
            fontsize="small",
            ha="right" if is_right else "left",
            va="center",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        )


def _draw_over_time(population: Population, name: str, ax: Axes) -> pd.DataFrame:
    """Plot the density of the coordinate over time as a heat map, in one hue for each population.

    A point mass is a line whose width is proportional to its probability.
    """
    names, times = population.species, np.array(population.times)
    found, view = marginals_of(population, population.times, name, names)
    groups = list(dict.fromkeys(group for _, group in found))
    # The scale ignores the very ends, where a density may grow without bound.
    inner = np.linspace(*view, 81)[1:-1]
    scale = style.colour_scale([np.interp(inner, *each[:2]) for each in found.values()])
    ax.set(xlabel="time", ylabel=population.label(name), xlim=times[[0, -1]], ylim=view)
    handles: list[Any] = []
    for group, shade in zip(groups, style.shades(len(groups)), strict=True):
        rows = np.array([found[t, group].density for t in times])
        style.heat_map(ax, [times, found[times[0], group].places], rows, scale, shade)
        if names:
            handles.append(Patch(color=shade(1.0), label=population.group_label(names, group)))
    peak = max(each.density.max() for each in found.values())
    style.colour_bar(scale, len(groups), peak, ax, "density")
    style.legend_above(ax, handles + _draw_atoms_over_time(found, ax))
    return _table(found, name, names)


def _draw_atoms_over_time(found: Marginals, ax: Axes) -> list[Line2D]:
    """Draw the point masses on a heat map, and return the legend's entry if there are any."""
    atoms = pd.DataFrame(
        [(t, *atom) for (t, _), each in found.items() for atom in each.atoms.items()],
        columns=["t", "place", "mass"],
    )
    if atoms.empty:
        return []
    masses = atoms.groupby(["place", "t"])["mass"].sum()
    look: dict[str, Any] = {"color": style.ATOM_COLOUR, "clip_on": False, "zorder": 3}
    for place, held in masses.groupby("place"):
        t, mass = held.index.get_level_values("t").to_numpy(), held.to_numpy()
        if len(t) == 1:
            ax.plot(t, [place], "o", markersize=2 + 4 * mass[0] ** 0.5, **look)
        else:
            reach = THICKEST / 2 * mass * np.ptp(ax.get_ylim())
            ax.fill_between(t, place - reach, place + reach, linewidth=1, **look)
    is_brief = not masses.index.get_level_values("place").has_duplicates
    label = f"point mass{' of' if is_brief else ', up to'} {style.percentage(masses.max())}"
    shape: dict[str, Any] = {"marker": "o", "linewidth": 0} if is_brief else {"linewidth": 4}
    return [Line2D([], [], color=style.ATOM_COLOUR, label=label, **shape)]


def _table(found: Marginals, name: str, names: Sequence[str]) -> pd.DataFrame:
    """Return the densities by time, group and place, and a row for each point mass."""
    parts = []
    for (t, group), (places, density, atoms) in found.items():
        keys = [("t", t), *zip(names, group, strict=True)]
        parts.append(table_of(*keys, (name, places), ("density", density)))
        if atoms:
            masses = ("density", 0.0), ("point_mass", list(atoms.values()))
            parts.append(table_of(*keys, (name, list(atoms)), *masses))
    return pd.concat(parts, ignore_index=True)


def shares_of(population: Population, name: str, times: Sequence[float]) -> pd.DataFrame:
    """Return the probability of each value of a regime or a type, as a table [times, values]."""
    rows = [
        {value: rows[population.mass].sum() for (value,), rows in population.groups(law, [name])}
        for law in map(population.law, times)
    ]
    return pd.DataFrame(rows, times, population.values(name)).fillna(0.0)


def draw_share_bars(population: Population, name: str, shares: pd.Series, ax: Axes) -> None:
    """Plot the shares of a regime's values at one time as bars."""
    if len(shares) > MOST_SHARES:
        ax.bar(shares.index, shares, 0.8 * np.diff(shares.index).min(), color=style.COLOURS[0])
    else:
        labels = [f"{value:.4g}" for value in shares.index]
        bars = ax.bar(range(len(shares)), shares, 0.6, color=style.COLOURS[0], tick_label=labels)
        ax.bar_label(bars, [style.percentage(share) for share in shares], fontsize="small")
    ax.set(xlabel=population.label(name), ylabel="share of the population")


def draw_shares(population: Population, name: str, ax: Axes, stacked: bool) -> pd.DataFrame:
    """Plot the share of each value of a regime or a type, and return it as the column `mass`.

    Over time the shares are curves, or bands that fill the panel if they are `stacked`.
    """
    shares = shares_of(population, name, population.times)
    times, values = shares.index.to_numpy(), shares.columns.to_numpy()
    if len(times) == 1:
        draw_share_bars(population, name, shares.iloc[0], ax)
    elif len(values) > MOST_SHARES:
        ax.set(xlabel="time", ylabel=population.label(name))
        ax.set(xlim=times[[0, -1]], ylim=values[[0, -1]])
        table = shares.to_numpy()
        scale = style.colour_scale(list(table))
        style.heat_map(ax, [times, values], table, scale, style.shades(1)[0])
        style.colour_bar(scale, 1, table.max(), ax, "share of the population")
    else:
        labels = [population.group_label([name], [value]) for value in values]
        palette = style.colours(len(values))
        if stacked:
            ax.stackplot(times, shares.to_numpy().T, labels=labels, colors=palette, alpha=0.8)
        for value, label, colour in () if stacked else zip(values, labels, palette, strict=True):
            ax.plot(times, shares[value], label=label, color=colour)
        ax.set(xlabel="time", ylabel="share of the population", xlim=times[[0, -1]])
        ax.set_ylim(0, 1 if stacked else None)
        style.legend_above(ax)
    when, which = np.meshgrid(times, values, indexing="ij")
    return table_of(("t", when.ravel()), (name, which.ravel()), ("mass", shares.to_numpy().ravel()))
