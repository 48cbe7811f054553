"""A figure to draw on, and its file, with the data beside it."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield_cli.core.values import require
from meanfield_cli.io.files import write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = ("png", "pdf", "svg")
SCREEN_DPI, PRINT_DPI = 110, 300


class Shown(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png", SCREEN_DPI)


def _rendered(figure: Figure, form: str, dpi: int) -> bytes:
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


def save_figure(figure: Figure, path: Path, dpi: int = SCREEN_DPI) -> None:
    write_atomically(path, _rendered(figure, format_of(path), dpi))


def drawn(draw: Callable[[Axes], "DataFrame"], ax: Axes | None, path: Path | str | None) -> Figure:
    """On `ax`, or on a figure of its own. A `path` gets the figure, with its data beside it."""
    from meanfield_cli.io.display.tabular import csv_text

    file = None if path is None else Path(path).expanduser()
    if file:
        format_of(file)
    ax = ax or Shown(figsize=(5, 3.4), layout="constrained").add_subplot()
    data, figure = draw(ax), cast(Figure, ax.figure.figure)
    if file:
        save_figure(figure, file, PRINT_DPI)
        write_atomically(file.with_suffix(".csv"), csv_text(data))
    return figure
