"""This module draws means, prices and observables over time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import one_of
from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.law import draw_shares
from meanfield_cli.io.display.figures.population import Population, table_of


def statistics_of(population: Population) -> list[str]:
    """Return the names of the prices and the observables, which are columns of the moments."""
    parts = ("mean", "std", "mean_ci95", "std_ci95")
    own = {f"{name}_{part}" for name in [*population.kinds, *population.controls] for part in parts}
    return [name for name in population.moments if name not in own and not name.endswith("_ci95")]


def known_statistic(population: Population, moments: pd.DataFrame, name: str | None) -> str:
    """Return `name` if its mean can be drawn, or by default the first coordinate that moves."""
    columns = [column for column in moments if not column.endswith("_ci95")]
    known = [*population.kinds, *population.controls, *columns]
    return one_of("statistic", name or population.coordinate(None), known)


def draw_mean(population: Population, moments: pd.DataFrame, name: str, ax: Axes) -> pd.DataFrame:
    """Plot the mean of `name` over time with a band, and return `t`, `mean`, `low` and `high`.

    For a coordinate or a control, the band is one standard deviation of its law on each side, and
    each population has its own curve. For any other column of `moments`, the band is that column's
    error. A regime gives the shares of its values instead. A single time gives a dot.
    """
    if name not in moments and name in population.kinds and population.is_discrete(name):
        return draw_shares(population, name, ax, stacked=False)
    names, curves = _curves(population, moments, name)
    times, parts, is_column = moments.index.to_numpy(), [], name in moments
    label = column_label(population, name) if is_column else population.label(name)
    for group, (mean, width) in curves.items():
        colour = style.COLOURS[len(ax.lines) % len(style.COLOURS)]
        own = population.group_label(names, group) or "mean of " * (not is_column) + label
        band = np.array([mean - width, mean + width])
        shown = band if is_column else band.clip(*population.bounds(name))
        if len(times) > 1:
            ax.plot(times, mean, color=colour, label=own)
            ax.fill_between(times, *shown, color=colour, alpha=0.18, linewidth=0)
        else:
            place = [len(ax.lines)]
            ax.plot(place, mean, "o", color=colour, label=own)
            ax.vlines(place, *shown, color=colour, alpha=0.3, linewidth=6)
            ax.annotate(f"{mean[0]:.4g}", (place[0], mean[0]), (8, -3), textcoords="offset points")
        values = zip([*names, "mean", "low", "high"], [*group, mean, *band], strict=True)
        parts.append(table_of(("t", times), *values))
    if len(times) > 1:
        ax.set_xlabel("time")
        ax.margins(x=0)
    else:
        when = "stationary" if population.is_stationary else f"t = {times[0]:.3g}"
        ax.set(xlabel=when, xticks=[], xlim=(-1, len(ax.lines)))
    is_spread = not is_column and any(width.any() for _, width in curves.values())
    ax.set_ylabel(label + " (mean \u00b1 s.d.)" * is_spread)
    error = moments.get(f"{name}_ci95" if is_column else f"{name}_mean_ci95", 0.0)
    style.hide_noise(ax, float(np.median(error)))
    if names:
        style.legend_above(ax)
    return pd.concat(parts, ignore_index=True)


def _curves(
    population: Population, moments: pd.DataFrame, name: str
) -> tuple[list[str], dict[tuple[float, ...], Array]]:
    """Return the types that split the curves, and each group's curve and half-width [2, times]."""
    if name in moments:
        return [], {(): moments.reindex(columns=[name, f"{name}_ci95"], fill_value=0).to_numpy().T}
    if population.species:
        return population.species, _by_population(population, name)
    return [], {(): moments[[f"{name}_mean", f"{name}_std"]].to_numpy().T}


def column_label(population: Population, column: str) -> str:
    """Return the label of a column of the moments, which says in words what a moment is."""
    name, _, part = column.rpartition("_")
    if name in [*population.kinds, *population.controls] and part in ("mean", "std"):
        return ("mean " if part == "mean" else "standard deviation of ") + population.label(name)
    return population.label(column)


def _by_population(population: Population, name: str) -> dict[tuple[float, ...], Array]:
    """Return for each population the mean and the standard deviation of a column, as [2, times]."""
    found: dict[tuple[float, ...], list[tuple[float, float]]] = {}
    for law in map(population.law, population.times):
        for group, rows in population.groups(law, population.species):
            values, weights = rows[name], rows[population.mass] + 1e-300
            mean = np.average(values, weights=weights)
            spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
            found.setdefault(group, []).append((mean, spread))
    return {group: np.array(rows).T for group, rows in found.items()}
