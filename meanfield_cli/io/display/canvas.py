"""This module provides the figure that a chart is drawn on, and saves it with its data."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield_cli.core.values import require
from meanfield_cli.io.outputs import require_free, write_beside, write_output

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = ("png", "pdf", "svg")
SCREEN_DPI, PRINT_DPI = 110, 300


class NotebookFigure(Figure):
    """This is a figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def rendered(figure: Figure, form: str, dpi: int = SCREEN_DPI) -> bytes:
    """Return the content of the figure's file in that format."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=dpi)
    return content.getvalue()


def as_text(text: str) -> str:
    """Escape the dollar signs in a user's text, which Matplotlib would read as a formula."""
    return text.replace("$", r"\$")


def format_of(path: Path) -> str:
    """Return the image format that the path's suffix names, or raise InputError."""
    form = path.suffix.lower()[1:]
    require(form in FORMATS, f"{path} must end in .png, .pdf or .svg")
    return form


def drawn(draw: Callable[[Axes], "DataFrame"], ax: Axes | None, path: Path | str | None) -> Figure:
    """Call `draw` on the axes `ax`, or on those of a new figure, and return the figure.

    `draw` returns the data that it plotted. If a `path` is given, the figure is saved there, and
    the data is saved beside it as CSV. Only mfsolve's own unedited output is overwritten. If
    another file is at `path`, `StorageError` is raised before anything is drawn. If one has the
    CSV's name, the data is saved under a numbered name, with a warning.
    """
    from meanfield_cli.io.display.tabular import csv_text

    file = None if path is None else Path(path).expanduser()
    if file:
        format_of(file)
        require_free(file)
    ax = ax or NotebookFigure(figsize=(5, 3.4), layout="constrained").add_subplot()
    data, figure = draw(ax), cast(Figure, ax.figure.figure)
    if file:
        write_output(file, rendered(figure, format_of(file), PRINT_DPI))
        write_beside(file.with_suffix(".csv"), csv_text(data))
    return figure
