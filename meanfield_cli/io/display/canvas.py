"""A figure to draw on, and its file, with the data beside it."""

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


class Shown(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def rendered(figure: Figure, form: str, dpi: int = SCREEN_DPI) -> bytes:
    """Return the content of the figure's file in that format."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=dpi)
    return content.getvalue()


def as_text(text: str) -> str:
    """Matplotlib would read a user's dollar signs as a formula."""
    return text.replace("$", r"\$")


def format_of(path: Path) -> str:
    form = path.suffix.lower()[1:]
    require(form in FORMATS, f"{path} must end in .png, .pdf or .svg")
    return form


def drawn(draw: Callable[[Axes], "DataFrame"], ax: Axes | None, path: Path | str | None) -> Figure:
    """On `ax`, or on a figure of its own. A `path` gets the figure, with its data beside it."""
    from meanfield_cli.io.display.tabular import csv_text

    file = None if path is None else Path(path).expanduser()
    if file:
        format_of(file)
        require_free(file)
    ax = ax or Shown(figsize=(5, 3.4), layout="constrained").add_subplot()
    data, figure = draw(ax), cast(Figure, ax.figure.figure)
    if file:
        write_output(file, rendered(figure, format_of(file), PRINT_DPI))
        write_beside(file.with_suffix(".csv"), csv_text(data))
    return figure
