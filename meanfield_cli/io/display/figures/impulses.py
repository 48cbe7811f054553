"""This module shades where each impulse is taken, and marks where it leads."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from meanfield_cli.core.arrays import Array
from meanfield_cli.io.display.canvas import as_text
from meanfield_cli.io.display.figures.densities import view_of
from meanfield_cli.io.display.figures.population import Population, table_of
from meanfield_cli.io.display.figures.style import colours, legend_above

SHADE = 0.22
# The view extends by this share of its width, to show the regions that no particle stays in.
MARGIN = 0.15


class Region(NamedTuple):
    """An interval from `low` to `high` in which an `impulse` is taken, and where it `leads`.

    `leads` is the mean destination of the particles that take it, or NaN if they stay in place.
    """

    impulse: str
    group: tuple[float, ...]
    low: float
    high: float
    leads: float


def _law(population: Population, t: float) -> tuple[pd.DataFrame, dict[str, Array]]:
    return population.law(t), population.outcome.model.choice_columns(t)


def impulse_names(population: Population) -> list[str]:
    """Return the names of the model's impulses."""
    columns = population.outcome.model.choice_columns(population.times[0])
    return [name.removesuffix("_rate") for name in columns if name.endswith("_rate")]


def are_the_only_choice(population: Population) -> bool:
    """Return whether the model has impulses, and a control that is zero everywhere."""
    laws = (population.law(t) for t in population.times_at([0, 0.5]))
    return bool(impulse_names(population)) and not any(
        law[population.controls].to_numpy().any() for law in laws
    )


def _regions(population: Population, t: float, along: str) -> Iterator[Region]:
    """Yield the regions at the time t, for each value of the regimes and types."""
    law, columns = _law(population, t)
    for group, rows in population.groups(law, population.own_groups):
        (places, nodes), mass = np.unique(rows[along], return_inverse=True), rows[population.mass]
        for name in impulse_names(population):
            rate = columns[f"{name}_rate"][rows.index]
            to = columns.get(f"{name}_to_{along}", law[along].to_numpy())[rows.index]
            is_taken = np.bincount(nodes, rate > 0) > np.bincount(nodes) / 2
            for first, end in np.flatnonzero(np.diff(np.r_[0, is_taken, 0])).reshape(-1, 2):
                own = (first <= nodes) & (nodes < end) & (rate > 0)
                leads = np.average(to[own], weights=(rate * mass)[own] + 1e-300)
                stays = np.allclose(to[own], places[nodes[own]])
                yield Region(
                    name, group, places[first], places[end - 1], np.nan if stays else leads
                )


def wide_view(population: Population, laws: list[pd.DataFrame], name: str) -> tuple[float, float]:
    """Return the range of those laws with a margin, within the mesh."""
    low, high = view_of(population, laws, name)
    margin, nodes = MARGIN * (high - low), laws[0][name]
    return max(low - margin, nodes.min()), min(high + margin, nodes.max())


def shade_impulses(population: Population, t: float, along: str, ax: Axes) -> None:
    """Shade the regions at the time t on a plot against the coordinate `along`.

    Each value of the regimes that takes an impulse has a horizontal band of the plot. An arrow runs
    from the edge of a region to where the impulse leads.
    """
    low, high = wide_view(population, [population.law(t)], along)
    regions = [
        each for each in _regions(population, t, along) if each.high > low and each.low < high
    ]
    names, groups = impulse_names(population), list(dict.fromkeys(each.group for each in regions))
    shades, banded = dict(zip(names, _colours(names), strict=True)), ax.get_xaxis_transform()
    for name, group, start, end, leads in regions:
        start, end, colour = max(start, low), min(end, high), shades[name]
        bottom, top = (groups.index(group) + np.arange(2)) / len(groups)
        ax.axvspan(start, end, bottom, top, color=colour, alpha=SHADE, linewidth=0)
        height = top - 0.06
        label = population.group_label(population.own_groups, group)
        text = ", ".join(
            filter(None, [as_text(name), label, f"t = {t:.3g}" * (len(population.times) > 1)])
        )
        inward = "left" if start - low <= high - end else "right"
        place = start + 0.01 * (high - low) if inward == "left" else end - 0.01 * (high - low)
        ax.text(place, bottom + 0.02, text, transform=banded, ha=inward, size="small", color=colour)
        if low <= leads <= high:
            ax.plot(leads, height, "o", color=colour, markersize=4, transform=banded)
            if not start <= leads <= end:
                tail, arrow = (
                    (float(np.clip(leads, start, end)), height),
                    {"arrowstyle": "->", "color": colour},
                )
                ax.annotate("", (leads, height), tail, banded, arrowprops=arrow)
    ax.set_xlim(low, high)


def _colours(names: list[str]) -> list[Any]:
    """Return a colour for each impulse. The first of the palette is left to the policy's curve."""
    return colours(len(names) + 1)[1:]


def draw_regions(population: Population, group: tuple[float, ...], ax: Axes) -> pd.DataFrame:
    """Shade where one `group` of regimes takes each impulse, and return the shaded nodes.

    The axes are the two moving coordinates at the middle time, or else time and the one coordinate.
    Dots mark the destinations.
    """
    moving, names, parts = population.moving, impulse_names(population), []
    times = population.times_at([0.5]) if len(moving) > 1 else population.times
    for t in times:
        law, columns = _law(population, t)
        rows = dict(population.groups(law, population.own_groups))[group].index
        own: dict[str, object] = {n: law[n] for n in moving}
        own |= {f"{n} {e}": columns.get(f"{e}_to_{n}", np.nan) for n in moving for e in names}
        own |= {f"taken {name}": columns[f"{name}_rate"] > 0 for name in names}
        parts.append(pd.DataFrame(own).loc[rows].assign(**{"at time": t}))
    table, shown = pd.concat(parts, ignore_index=True), ["at time", *moving][-2:]
    handles, found = [], []
    for name, colour in zip(names, _colours(names), strict=True):
        if (taken := table[table[f"taken {name}"]]).empty:
            continue
        share = table.pivot_table(f"taken {name}", shown[1], shown[0])
        ax.contourf(share.columns, share.index, share, [0.5, 2], colors=[colour], alpha=2 * SHADE)
        ends = [taken.get(f"{n} {name}", taken[n]) for n in shown]
        if not np.allclose(ends, taken[shown].T):
            ax.plot(*ends, ".", color=colour, markersize=2)
        handles.append(Patch(color=colour, alpha=2 * SHADE, label=as_text(name)))
        places = [(n, taken[n]) for n in moving]
        found.append(table_of(("t", taken["at time"]), *places, ("impulse", name)))
    laws = [population.law(t) for t in times]
    ax.set(ylabel=population.label(shown[1]), ylim=wide_view(population, laws, shown[1]))
    if len(moving) > 1:
        ax.set(xlabel=population.label(shown[0]), xlim=wide_view(population, laws, shown[0]))
    else:
        ax.set(xlabel="time", xlim=(times[0], times[-1]))
    ax.set_title(population.group_label(population.own_groups, group), loc="right", size="small")
    legend_above(ax, handles)
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame()
