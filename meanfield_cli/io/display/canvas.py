"""This module provides the figure that a chart is drawn on, and saves it with its data."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from meanfield_cli.core.values import require
from meanfield_cli.io.outputs import require_free, write_beside, write_output

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = ("png", "pdf", "svg")
SCREEN_DPI, PRINT_DPI = 110, 300
# These are the width and the height in inches of a figure with one panel, and of each of several.
SINGLE, PANEL = (5.0, 3.4), (3.7, 3.0)
# A row has at most this many panels.
COLUMNS = 4
# A quick layout leaves these margins at the left, bottom, right and top of a panel, in inches, and
# this much more for a colour bar.
MARGINS, COLOUR_BAR = (0.85, 0.52, 0.18, 0.18), 0.7


class NotebookFigure(Figure):
    """This is a figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


class Chart(NamedTuple):
    """A chart is a number of `panels`, and a function `draw` that fills their axes.

    `draw` returns the data that it plotted.
    """

    panels: int
    draw: Callable[[list[Axes]], "DataFrame"]

    @classmethod
    def of(cls, draw: Callable[[Axes], "DataFrame"]) -> "Chart":
        """Return the chart whose only panel that function draws."""
        return cls(1, lambda axes: draw(axes[0]))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns in which the panels are arranged."""
        return _shape(self.panels)


def _shape(panels: int) -> tuple[int, int]:
    rows = math.ceil(panels / COLUMNS)
    return rows, math.ceil(panels / rows)


def add_axes(figure: FigureBase, panels: int) -> list[Axes]:
    """Add axes for that many panels to the figure, and return them."""
    cells = figure.add_gridspec(*_shape(panels))
    axes = [figure.add_subplot(cells[n]) for n in range(panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def new_figure(panels: int, constrained: bool = True) -> tuple[Figure, list[Axes]]:
    """Return an empty figure of the right size for that many panels, and its axes.

    Unless its layout is `constrained`, call `set_margins` after drawing on it.
    """
    (rows, columns), (width, height) = _shape(panels), SINGLE if panels == 1 else PANEL
    size = columns * width, rows * height
    figure = NotebookFigure(figsize=size, layout="constrained" if constrained else None)
    return figure, add_axes(figure, panels)


def set_margins(figure: Figure, axes: list[Axes]) -> None:
    """Give all the panels the same margins, which leave room for legends, titles and colour bars.

    Matplotlib's constrained layout measures every label, which takes twice as long as drawing.
    """
    (rows, columns), (width, height) = _shape(len(axes)), figure.get_size_inches()
    left, bottom, right, top = MARGINS
    above = [each for ax in axes for each in (ax.get_legend(), ax.title) if each]
    heights = (each.get_window_extent().y1 - each.axes.bbox.y1 for each in above if each.axes)
    top += max(0, *heights) / figure.dpi
    inner = left + right + COLOUR_BAR * any(ax.child_axes for ax in axes[:-1])
    right += COLOUR_BAR * any(ax.child_axes for ax in axes)
    panel_width = (width - left - right - (columns - 1) * inner) / columns
    figure.subplots_adjust(
        left / width,
        bottom / height,
        1 - right / width,
        1 - top / height,
        wspace=inner / panel_width,
        hspace=(top + bottom) / (height / rows - top - bottom),
    )


def rendered(figure: Figure, form: str, dpi: int = SCREEN_DPI) -> bytes:
    """Return the content of the figure's file in that format."""
    content = io.BytesIO()
    # Many journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=form, dpi=dpi)
    return content.getvalue()


def as_text(text: str) -> str:
    """Escape a user's text, so that Matplotlib shows it as it is.

    Dollar signs would start a formula, and a legend would drop a label that begins with `_`.
    """
    return " " * text.startswith("_") + text.replace("$", r"\$")


def format_of(path: Path) -> str:
    """Return the image format that the path's suffix names, or raise InputError."""
    form = path.suffix.lower()[1:]
    require(form in FORMATS, f"{path} must end in .png, .pdf or .svg")
    return form


def drawn(chart: Chart, ax: Axes | Sequence[Axes] | None, path: Path | str | None) -> Figure:
    """Draw the chart on the axes `ax`, or on those of a new figure, and return the figure.

    If a `path` is given, the figure is saved there, and the plotted data is saved beside it as CSV.
    Only mfsolve's own unedited output is overwritten. If another file is at `path`, `StorageError`
    is raised before anything is drawn. If one has the CSV's name, the data is saved under a
    numbered name, with a warning.
    """
    from meanfield_cli.io.display.tabular import csv_text

    file = None if path is None else Path(path).expanduser()
    if file:
        format_of(file)
        require_free(file)
    if ax is None:
        axes = new_figure(chart.panels)[1]
    else:
        axes = list(getattr(ax, "flat", ax if isinstance(ax, Sequence) else [ax]))
    require(
        len(axes) == chart.panels and all(isinstance(each, Axes) for each in axes),
        f"ax must give Matplotlib axes for each panel of this figure, which has {chart.panels}",
    )
    data, figure = chart.draw(axes), cast(Figure, axes[0].figure.figure)
    if file:
        write_output(file, rendered(figure, format_of(file), PRINT_DPI))
        write_beside(file.with_suffix(".csv"), csv_text(data))
    return figure
