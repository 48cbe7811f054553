"""This module draws the control, or the drift that it causes, against one coordinate."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import erf
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from meanfield_cli.core.arrays import Array
from meanfield_cli.io.display.figures.densities import quantiles, view_of
from meanfield_cli.io.display.figures.impulses import impulse_names, shade_impulses, wide_view
from meanfield_cli.io.display.figures.population import MOST_GROUPS, Population, table_of, thinned
from meanfield_cli.io.display.figures.style import hide_noise, keyed_styles

# By default the policy is drawn at these shares of the horizon.
SHARES = (0.1, 0.5, 0.9)
# A sample is cut into bins, whose edges lie halfway between even ones and these quantiles.
LEVELS = np.array([(1 + erf(z / 2**0.5)) / 2 for z in np.linspace(-3, 3, 41)])
# The means of the bins are smoothed over one of these numbers of neighbours.
NEIGHBOURS = (16, 10, 6, 4)
# The smoothing passes from one of those numbers to the next over this many bins.
FADING = 4
# The particles of a cloud scatter together, so a bin counts as at most this many independent ones.
INDEPENDENT = 25
# This name stands for the value function, which is drawn where particles choose only impulses.
VALUE = "cost to go"


class Curve(NamedTuple):
    """The control `y` at the places `x`, at the time t for one `group` of regimes and types."""

    t: float
    group: tuple[float, ...]
    x: Array
    y: Array


def draw_policy(
    population: Population, times: Sequence[float], name: str, along: str, ax: Axes
) -> pd.DataFrame:
    """Plot the column `name` of the law against the coordinate `along`, and return the curves.

    There is a curve for each time, and for each value of the regimes and types. It is the mean of
    the column under the law, conditional on those and on `along`. Absorbed particles are left out.
    If `along` is the only moving coordinate, the impulses at the middle one of the times are
    shaded.
    """
    shown, curves = _shown_values(population, along), list[Curve]()
    is_drift = name not in (*population.controls, VALUE)
    for t in times:
        law = population.law(t, drift=is_drift)
        if name == VALUE:
            x = torch.from_numpy(law[list(population.kinds)].to_numpy(copy=True))[None]
            law[VALUE] = population.outcome.model.player_values(t, x)[0].numpy()
        curves += _curves(population, t, law, name, along, shown)
    styles = _styles(population, curves, list(shown), ax)
    for curve, style in zip(curves, styles, strict=True):
        marker = "o" if population.is_discrete(along) and len(curve.x) <= 30 else ""
        ax.plot(curve.x, curve.y, marker=marker, **style)
    if population.is_discrete(along) and len(values := population.values(along)) <= MOST_GROUPS:
        ax.set_xticks(values)
    ax.set(xlabel=population.label(along), ylabel=_label(population, name))
    hide_noise(ax)
    if is_drift:
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    elif population.moving == [along] and impulse_names(population):
        shade_impulses(population, times[len(times) // 2], along, ax)
    return _table(curves, list(shown), along, name)


def draw_policy_over_time(population: Population, name: str, along: str, ax: Axes) -> pd.DataFrame:
    """Plot the control `name` against time, with a curve for each value of the regime `along`.

    The values of other regimes and types get line styles of their own.
    """
    shown, values = _shown_values(population, along), thinned(population.values(along), MOST_GROUPS)
    curves = [
        curve
        for t in population.times
        for curve in _curves(population, t, population.law(t), name, along, shown)
    ]
    points: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for t, group, places, controls in curves:
        for place, control in zip(places, controls, strict=True):
            if np.isclose(values, place).any():
                key = (
                    population.group_label([along], [place]),
                    population.group_label([*shown], group),
                )
                points.setdefault(key, []).append((t, control))
    for line, style in zip(points.values(), keyed_styles(ax, [*points], False), strict=True):
        ax.plot(*np.transpose(line), **style)
    ax.set(
        xlabel="time",
        ylabel=population.label(name),
    )
    ax.margins(x=0)
    hide_noise(ax)
    return _table(curves, list(shown), along, name)


def _label(population: Population, name: str) -> str:
    """Return the label of a control's column, or of a drift's."""
    if name in (*population.controls, VALUE):
        return population.label(name)
    return "drift of " + population.label(name.removeprefix("drift of "))


def _shown_values(population: Population, along: str) -> dict[str, list[float]]:
    """Return the values that get a curve, for each regime or type that is not averaged out."""
    others = [name for name in population.fixed if name != along and population.is_discrete(name)]
    if names := population.few(others):
        return {name: population.values(name) for name in names}
    return {name: thinned(population.values(name), MOST_GROUPS - 1) for name in others[:1]}


def _curves(
    population: Population,
    t: float,
    law: pd.DataFrame,
    name: str,
    along: str,
    shown: dict[str, list[float]],
) -> Iterator[Curve]:
    """Yield the curves at the time t from the table of the law, for the groups that are `shown`."""
    law, wanted = population.unabsorbed(law), set(product(*shown.values()))
    view = wide_view if impulse_names(population) else view_of
    for group, rows in population.groups(law, list(shown)):
        if group not in wanted or rows.empty:
            continue
        # Regimes share one range, since particles pass between them. Populations have their own.
        seen = rows if population.species or not population.on_mesh else law
        if not population.is_discrete(along):
            rows = rows[rows[along].between(*view(population, [seen], along))]
        x, y, mass = (rows[column].to_numpy() for column in (along, name, population.mass))
        if population.on_mesh or len(np.unique(x)) <= len(LEVELS):
            places, bins = np.unique(x, return_inverse=True)
            yield Curve(t, group, places, _bin_means(bins, y, mass))
        else:
            yield Curve(t, group, *_conditional_mean(x, y, mass))


def _bin_means(bins: Array, values: Array, mass: Array) -> Array:
    """Return the mean of the values in each bin. Rows count alike in a bin that has no mass."""
    weights = mass.clip(0) + 1e-200
    return np.bincount(bins, weights * values) / np.bincount(bins, weights)


def _conditional_mean(x: Array, y: Array, mass: Array) -> tuple[Array, Array]:
    """Return places and the mean of y given x there, from a sample.

    The means in narrow bins trace a function of x alone, but are jagged if y scatters about it. A
    local linear regression then smooths them (Cleveland, 1979). At each place it is as wide as it
    can be while it stays within the error of that bin's mean.
    """
    edges = (quantiles(x, mass, LEVELS) + np.linspace(x.min(), x.max(), len(LEVELS))) / 2
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    places, means, counts = _bin_means(bins, x, mass), _bin_means(bins, y, mass), np.bincount(bins)
    scatter = 1.5 * np.median(abs(y - np.interp(x, places, means)))
    slack = 4 * scatter * np.sqrt(1 / counts + 1 / INDEPENDENT)
    widths = [each for each in NEIGHBOURS if each < len(places)]
    fits = np.array([*(_local_lines(places, means, counts, each) for each in widths), means])
    needed = (abs(fits - means) <= slack).argmax(0)
    # An abrupt change of the width would leave a kink, so a narrow fit fades out on either side.
    numbers = np.arange(len(places))
    chosen = (needed - abs(numbers[:, None] - numbers) / FADING).max(1)
    return places, np.array([np.interp(chosen[n], range(len(fits)), fits[:, n]) for n in numbers])


def _local_lines(places: Array, means: Array, counts: Array, neighbours: int) -> Array:
    """Return at each place the level of a line through that many neighbours, by tricube weights."""
    distances = abs(places[:, None] - places)
    shares = (distances / np.sort(distances)[:, neighbours, None] / 1.001).clip(0, 1)
    pairs = zip(places, np.sqrt(counts * (1 - shares**3) ** 3), strict=True)
    return np.array([np.polyfit(places - place, means, 1, w=w)[1] for place, w in pairs])


def _styles(
    population: Population, curves: Sequence[Curve], names: list[str], ax: Axes
) -> list[dict[str, Any]]:
    """Return the colour and the line style of each curve, and add a legend that explains them.

    Colours tell the groups apart, and line styles the times. With a single time, the last of
    several regimes takes the line styles, and with a single group the times take the colours.
    """
    is_timed = len({curve.t for curve in curves}) > 1

    def labels(curve: Curve) -> tuple[str, str]:
        when, split = f"t = {curve.t:.3g}", len(names) - (len(names) > 1 and not is_timed)
        if not names:
            return "" if population.is_stationary else when, ""
        first = population.group_label(names[:split], curve.group[:split])
        last = population.group_label(names[split:], curve.group[split:])
        return first, when if is_timed else last

    keys = [labels(curve) for curve in curves]
    return keyed_styles(ax, keys, ordered=not names or len({key[0] for key in keys}) > 4)


def _table(curves: Sequence[Curve], names: list[str], along: str, name: str) -> pd.DataFrame:
    """Return the points of the curves, with their times and the values of their groups."""
    parts = [
        table_of(("t", t), *zip(names, group, strict=True), (along, x), (name, y))
        for t, group, x, y in curves
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
