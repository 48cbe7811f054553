"""This module draws how a common noise or a common regime moves the population as a whole."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from meanfield_cli.analysis.snapshots import Snapshot
from meanfield_cli.core.arrays import Array
from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.population import Population, table_of
from meanfield_cli.model.coordinates import Regime

# A stationary solution is followed with this many particles, at this many times, over this share
# of the time that its law needs to settle.
PARTICLES, TIMES, STATIONARY_SHARE = 1000, 81, 0.5
# Without a common regime, this many clouds have their paths drawn.
PATHS = 5


class History(NamedTuple):
    """The `mean` of a coordinate in each cloud, its `drift` and the common `regime`.

    Each is an array [times, clouds]. `label` says what the mean is.
    """

    label: str
    times: Array
    mean: Array
    drift: Array
    regime: Array


def draw_aggregate(population: Population, name: str, axes: list[Axes]) -> pd.DataFrame:
    """Draw a cloud's mean of the coordinate over time, and its law of motion, on two axes.

    The law of motion is the drift of that mean against its level, with a fitted line for each value
    of the first common regime. That regime also shades the background of the path.
    """
    kinds = population.kinds.items()
    regimes = [each for each, kind in kinds if isinstance(kind, Regime) and kind.common][:1]
    found, (path, motion) = _history(population, name, regimes), axes
    values, handles = np.unique(found.regime), []
    for value, colour in zip(values, style.colours(len(values)), strict=True):
        label, is_in = (
            population.group_label(regimes, [value][: len(regimes)]),
            found.regime == value,
        )
        x, y = found.mean[is_in], found.drift[is_in]
        motion.plot(x, y, ".", color=colour, markersize=3, alpha=0.4, markeredgewidth=0)
        if np.ptp(x) > 0:
            ends = np.array([x.min(), x.max()])
            motion.plot(
                ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color=colour, label=label
            )
        if regimes:
            shade = {"color": colour, "alpha": 0.2, "linewidth": 0}
            upright = path.get_xaxis_transform()
            path.fill_between(found.times, is_in[:, 0], step="post", transform=upright, **shade)
            handles.append(Patch(label=label, **shade))
    if regimes:
        path.plot(found.times, found.mean[:, 0], color="black")
    else:
        path.set_prop_cycle(color=style.COLOURS)
        path.plot(found.times, found.mean[:, :PATHS], linewidth=1)
    path.set(xlabel="time", ylabel=found.label, xlim=found.times[[0, -1]])
    motion.set(xlabel=found.label, ylabel=f"drift of {found.label}")
    for ax, entries in ((path, handles), (motion, None)):
        style.hide_noise(ax)
        style.legend_above(ax, entries)
    # A drift that could hardly move the mean in all that time is noise, and is not magnified.
    least = 0.1 * np.ptp(found.mean) / np.ptp(found.times)
    if abs(found.drift).max() < least:
        motion.set_ylim(-least, least)
    motion.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    when, clouds = np.meshgrid(found.times, np.arange(found.mean.shape[1]), indexing="ij")
    return table_of(
        ("t", when.ravel()),
        ("cloud", clouds.ravel()),
        *((regime, found.regime.ravel()) for regime in regimes),
        (f"{name}_mean", found.mean.ravel()),
        ("drift", found.drift.ravel()),
    )


def _history(population: Population, name: str, regimes: list[str]) -> History:
    """Return the history of the coordinate's mean, and of the regime in `regimes`, if any."""
    sampler, columns = population.sampler, list(population.kinds)
    snapshots: list[Snapshot]
    if len(population.times) > 1:
        snapshots = list(population.snapshots.values())
    else:
        first, *_, last = population.outcome.model.times
        times = np.linspace(first, first + STATIONARY_SHARE * (last - first), TIMES)
        snapshots = sampler.snapshots(times.tolist(), PARTICLES)
    axis = columns.index(name)
    mean = np.array([now.x[..., axis].mean(1).tolist() for now in snapshots])
    drift = np.array([sampler.drift(now)[..., axis].mean(1).tolist() for now in snapshots])
    regime = np.zeros_like(mean)
    for each in regimes:
        regime = np.array([now.x[:, 0, columns.index(each)].tolist() for now in snapshots])
    # If the model reports this mean as an observable, such as capital, it goes by that name.
    observed = sampler.observables(snapshots[-1]).items()
    labels = [each for each, values in observed if np.allclose(values.tolist(), mean[-1], atol=0)]
    label = population.label(labels[0]) if labels else f"mean {population.label(name)}"
    return History(label, np.array([now.t for now in snapshots]), mean, drift, regime)
