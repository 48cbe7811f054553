"""This module implements `mfsolve plot`, which draws figures of a run or of a sweep."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path

from meanfield_cli.core.values import require
from meanfield_cli.errors import NotLearned
from meanfield_cli.io.display.terminal import console, plain_warnings, waiting, warn
from meanfield_cli.io.run_folder import RunFolder, sweep_folders

# `mfsolve plot` gives these charts of a run other names than they have in its folder plots/.
FILE_NAMES = {"control": "policy"}


def plot(folder: Path, y: str | None, x: str | None, form: str, output: Path | None) -> int:
    """Write figures in the file format `form` to `output`, by default `folder`/figures.

    A sweep gives one chart of the result `y` against the swept key `x`. Without a `y`, one that
    compares networks also gives their errors and their losses. A run gives its standard charts, in
    which `x` selects the coordinate and `y` the statistic whose mean is drawn. As a GIF it gives
    the animation of its law.
    """
    place = output or folder / "figures"
    if (folder / "sweep.json").exists():
        require(
            form != "gif", "only the law of a single run can be animated: name one job's folder"
        )
        from meanfield_cli.cli.display.sweep_chart import plot_sweep
        from meanfield_cli.cli.tracking.entries import valid_key

        files = [place / f"{valid_key(y or 'value')}.{form}"]
        with plain_warnings(), waiting("drawing"):
            plot_sweep(folder, y or "value", x, path=files[0])
            files += [] if y else _plot_networks(folder, x, place, form)
    else:
        RunFolder.existing(folder)
        with plain_warnings(), waiting("drawing"):
            files = _plot_run(folder, y, x, place, form)
    for file in files:
        console().print(f"figure: {file}" + ", with its data beside it as CSV" * (form != "gif"))
    return 0


def _plot_run(folder: Path, y: str | None, x: str | None, place: Path, form: str) -> list[Path]:
    """Draw the charts of a run, or the animation of its law, and return the files."""
    from meanfield_cli.core.devices import threads
    from meanfield_cli.io.display.canvas import Chart, drawn
    from meanfield_cli.io.display.figures.population import Population
    from meanfield_cli.io.display.figures.standard import mean_chart, standard_charts
    from meanfield_cli.io.display.plots import on_two_cores
    from meanfield_cli.solution import load

    def save(name: str, chart: Chart) -> Path | None:
        # A method that learns only the control has no gradient to draw.
        with suppress(NotLearned):
            drawn(chart, None, file := place / f"{FILE_NAMES.get(name, name)}.{form}")
            return file
        return None

    solution = load(folder)
    for message in solution.report.warnings:
        warn(f"this run is suspect: {message}")
    if form == "gif":
        return [solution.animate(place / "law.gif", x, y)]
    with threads(solution.settings.threads or 1):
        population = Population(solution)
        require(bool(population.controls) or not (x or y), "--x and --y need a control problem")
        charts = standard_charts(population, x)
        if population.controls and (y or "mean" not in charts):
            charts["mean"] = mean_chart(population, [y or population.coordinate(x)])
        return [file for file in on_two_cores(save, charts) if file]


def _plot_networks(sweep: Path, x: str | None, place: Path, form: str) -> list[Path]:
    """Draw the errors and the losses of a sweep that compares networks, and return the files."""
    from meanfield_cli.cli.display.network_errors import (
        compares_networks,
        finished_runs,
        network_errors,
    )
    from meanfield_cli.cli.display.sweep_chart import draw_results, plot_sweep
    from meanfield_cli.cli.display.sweep_summary import ERRORS
    from meanfield_cli.io.display.canvas import Chart, drawn

    folders = finished_runs(sweep_folders(sweep))
    if not compares_networks(folders):
        return []
    errors = network_errors(sweep, folders)
    names = [y for y in ERRORS if any(math.isfinite(each[y]) for each in errors.values())]
    for y in names:
        drawn(Chart.of(partial(draw_results, folders, errors, y, x)), None, place / f"{y}.{form}")
    plot_sweep(sweep, "losses", path=place / f"losses.{form}")
    return [place / f"{name}.{form}" for name in (*names, "losses")]
