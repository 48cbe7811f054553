"""This module holds the colours, legends, axis limits and heat maps that the figures share."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize, PowerNorm, to_rgba
from matplotlib.lines import Line2D

from meanfield_cli.core.arrays import Array

# These are the colours of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
LINE_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))
# A point mass has this colour where it stands beside a heat map.
ATOM_COLOUR = "#b2182b"
# A heat map has this many pixels along each axis, before Matplotlib interpolates them.
PIXELS = 240
# A curve is constant if it varies by less than this share of its level, or of 1 if that is larger.
ROUNDING = 1e-10
# An inch of a legend holds about this many characters, and the line of an entry takes this many.
CHARACTERS, HANDLE = 14, 6


def colours(count: int, ordered: bool = False) -> list[Any]:
    """Return that many different colours. `ordered` ones, as for times, go from light to dark."""
    if count == 1 or (count <= len(COLOURS) and not ordered):
        return list(COLOURS[:count])
    return list(colormaps["viridis"](np.linspace(0.75, 0.0, count)))


def legend_above(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put a legend above the axes, where it hides nothing. By default it lists all curves."""
    entries = list(ax.get_legend_handles_labels()[0] if handles is None else handles)
    if not entries:
        return
    longest = max(len(str(entry.get_label())) for entry in entries)
    inches = ax.get_window_extent().width / ax.figure.dpi
    rows = -(-len(entries) // max(int(CHARACTERS * 1.15 * inches / (longest + HANDLE)), 1))
    ax.legend(
        handles=entries,
        ncols=-(-len(entries) // rows),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        handlelength=1.8,
        columnspacing=1.2,
    )


def keyed_styles(ax: Axes, keys: Sequence[tuple[str, str]], ordered: bool) -> list[dict[str, Any]]:
    """Return a colour and a line style for each pair of labels, and add a legend of both kinds.

    The first label of a pair sets the colour, which is `ordered` as in `colours`, and the second
    sets the line style. An empty label gets no entry.
    """
    by_colour, by_line = (list(dict.fromkeys(key[n] for key in keys)) for n in (0, 1))
    colour = dict(zip(by_colour, colours(len(by_colour), ordered), strict=True))
    line = dict(zip(by_line, cycle(LINE_STYLES)))
    handles = [Line2D([], [], color=each, label=label) for label, each in colour.items()]
    handles += [Line2D([], [], color="0.3", ls=each, label=label) for label, each in line.items()]
    labels = [*colour, *line]
    legend_above(ax, [each for each, label in zip(handles, labels, strict=True) if label])
    return [{"color": colour[first], "linestyle": line[second]} for first, second in keys]


def hide_noise(ax: Axes, error: float = 0.0) -> None:
    """Widen the vertical axis if all that it shows is constant up to rounding or to that `error`.

    Matplotlib would otherwise magnify the noise until it filled the panel.
    """
    low, high = ax.dataLim.intervaly
    level, error = (low + high) / 2, error if np.isfinite(error) else 0.0
    rounding = ROUNDING * max(abs(level), 1)
    if 0 <= high - low <= max(rounding, 4 * error):
        reach = max(0.1 * abs(level), 20 * error)
        ax.set_ylim(level + np.array([-1, 1]) * (reach if reach > 100 * rounding else 1))
    ax.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 5))


def shades(count: int) -> list[Colormap]:
    """Return a colour map for each of that many populations, which can be laid over each other."""
    if count == 1:
        steps = ["white", "#c7e9b4", "#7fcdbb", "#41b6c4", "#1d91c0", "#225ea8", "#0c2c84"]
        return [LinearSegmentedColormap.from_list("density", steps)]
    ends = ([to_rgba(colour, 0.0), to_rgba(colour, 0.9)] for colour in colours(count))
    return [LinearSegmentedColormap.from_list("density", each) for each in ends]


def colour_scale(densities: Sequence[Array], share: float = 0.9) -> Normalize:
    """Return one scale for those densities, on which a narrow peak does not hide the rest.

    The scale reaches the peaks of that `share` of them. If they differ widely, or most of the mass
    lies far below them, it follows the square root of the density.
    """
    peaks = [each.max(initial=0.0) for each in densities]
    top = float(np.quantile(peaks, share)) or max(peaks) or 1.0
    typical = min(np.sum(each**2) / each.sum() for each in [*densities, np.r_[top]] if each.any())
    return Normalize(0, top) if typical > top / 5 else PowerNorm(0.5, 0, top)


def resampled(values: Array, places: Sequence[Array], wanted: Sequence[Array]) -> Array:
    """Interpolate `values` [x, y] linearly, from the grid of `places` to that of `wanted`."""
    for old, new in zip(places, wanted, strict=True):
        values = np.array([np.interp(new, old, column) for column in values.T])
    return values


def heat_map(
    ax: Axes, places: Sequence[Array], values: Array, scale: Normalize, shade: Colormap
) -> None:
    """Fill the present limits of the axes with `values` [x, y], given at the two `places`."""
    limits = (*ax.get_xlim(), *ax.get_ylim())
    pixels = [np.linspace(*ends, 2 * PIXELS + 1)[1::2] for ends in (limits[:2], limits[2:])]
    ax.imshow(
        resampled(values, places, pixels).T,
        shade,
        scale,
        extent=limits,
        origin="lower",
        aspect="auto",
        interpolation="bilinear",
    )


def colour_bar(scale: Normalize, count: int, peak: float, ax: Axes, label: str) -> None:
    """Add the colour bar of `count` populations beside the axes. For several it is grey.

    It ends in a point if the values go well beyond the scale, up to `peak`.
    """
    extend = "max" if peak > 1.1 * (scale.vmax or 0) else "neither"
    shade = ScalarMappable(scale, shades(1)[0] if count == 1 else "Greys")
    bar = ax.figure.colorbar(shade, ax.inset_axes((1.04, 0, 0.04, 1)), extend=extend, label=label)
    bar.outline.set_linewidth(0.4)


def percentage(mass: float) -> str:
    """Return a probability as a percentage, with one decimal if it is below 10%."""
    return f"{mass:.1%}" if mass < 0.0995 else f"{mass:.0%}"
