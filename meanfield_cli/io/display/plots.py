"""This module writes the standard figures of a solution to a run's folder, or into one figure."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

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
)
from meanfield_cli.io.display.figures.losses import draw_losses
from meanfield_cli.io.display.figures.population import PREVIEW_PARTICLES, Population
from meanfield_cli.io.display.figures.standard import standard_charts
from meanfield_cli.io.files import write_atomically
from meanfield_cli.solvers.outcome import Outcome


def save_plots(folder: Path, losses: list[Step], solution: Outcome | None) -> None:
    """Write losses.png into the folder, and a PNG file for each chart of the solution, if any.

    A forked process draws every second chart where that is possible. One that cannot be drawn is
    left out with a warning.
    """

    def save(charts: Sequence[tuple[str, Chart]]) -> None:
        for name, chart in charts:
            with optional(f"{name}.png"):
                figure, axes = new_figure(chart.panels)
                chart.draw(axes)
                write_atomically(folder / f"{name}.png", rendered(figure, "png"))

    convergence = [("losses", Chart.of(partial(draw_losses, losses, solution)))]
    with ExitStack() as stack:
        pending = [stack.enter_context(in_background(partial(save, convergence)))]
        charts: list[tuple[str, Chart]] = []
        with optional("every other plot"):
            charts = list(_preview(solution).items()) if solution else []
        pending.append(stack.enter_context(in_background(partial(save, charts[::2]))))
        save(charts[1::2])
        for finish in pending:
            finish()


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
