"""This module writes the standard figures of a solution to a run's folder, or into one figure."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure

from meanfield_cli.core.forks import in_background
from meanfield_cli.errors import optional
from meanfield_cli.events import Step
from meanfield_cli.io.display.canvas import (
    COLUMNS,
    PANEL,
    Chart,
    NotebookFigure,
    add_axes,
    new_figure,
    rendered,
    set_margins,
)
from meanfield_cli.io.display.figures.losses import draw_losses
from meanfield_cli.io.display.figures.population import PREVIEW_PARTICLES, Population
from meanfield_cli.io.display.figures.standard import standard_charts
from meanfield_cli.io.files import write_atomically
from meanfield_cli.solvers.outcome import Outcome

Answer = TypeVar("Answer")


def warm_up() -> None:
    """Draw a figure and discard it, so that the first real one need not load fonts and parsers."""
    figure, (ax,) = new_figure(1)
    ax.set_yscale("log")
    rendered(figure, "png")


def save_plots(folder: Path, losses: list[Step], solution: Outcome | None) -> None:
    """Write losses.png into the folder, and a PNG file for each chart of the solution, if any.

    A chart that cannot be drawn is left out with a warning.
    """

    def save(name: str, chart: Chart) -> None:
        with optional(f"{name}.png"):
            figure, axes = new_figure(chart.panels, constrained=False)
            chart.draw(axes)
            set_margins(figure, axes)
            write_atomically(folder / f"{name}.png", rendered(figure, "png"))

    charts = {"losses": Chart.of(partial(draw_losses, losses, solution))}
    with optional("every other plot"):
        charts |= _preview(solution) if solution else {}
    on_two_cores(save, charts)


def on_two_cores(work: Callable[[str, Chart], Answer], charts: dict[str, Chart]) -> list[Answer]:
    """Return `work(name, chart)` for all the charts, with about half of it in a forked process."""
    names = sorted(charts, key=lambda name: -charts[name].panels)

    def work_on(some: list[str]) -> dict[str, Answer]:
        return {name: work(name, charts[name]) for name in some}

    with in_background(partial(work_on, names[1::2])) as theirs:
        answers = work_on(names[::2]) | theirs()
    return [answers[name] for name in charts]


def overview(solution: Outcome) -> Figure:
    """Return one figure with all the charts of the solution. Small ones share a row."""
    rows: list[list[tuple[str, Chart]]] = [[]]
    for name, chart in _preview(solution).items():
        if rows[-1] and sum(each.panels for _, each in rows[-1]) + chart.panels > COLUMNS:
            rows.append([])
        rows[-1].append((name, chart))
    heights = [max((chart.shape[0] for _, chart in row), default=1) for row in rows]
    width = max(sum(chart.shape[1] for _, chart in row) for row in rows) or 1
    size = width * PANEL[0], sum(heights) * PANEL[1]
    figure = NotebookFigure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(len(rows), width, height_ratios=heights)
    for number, row in enumerate(rows):
        start = 0
        for name, chart in row:
            part = figure.add_subfigure(cells[number, start : (start := start + chart.shape[1])])
            axes = add_axes(part, chart.panels)
            with optional(f"the {name} plot"):
                chart.draw(axes)
            for panel in axes:
                panel.set_visible(panel.has_data())
    return figure


def _preview(solution: Outcome) -> dict[str, Chart]:
    """Return the standard charts, from a sample that is small enough not to keep anyone waiting."""
    return standard_charts(Population(solution, particles=PREVIEW_PARTICLES))
