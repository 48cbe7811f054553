"""This module implements `mfsolve plot`, which draws figures of a run or of a sweep."""

import math
from functools import partial
from pathlib import Path

from meanfield_cli.io.display.terminal import console, plain_warnings, warn
from meanfield_cli.io.run_folder import RunFolder, sweep_folders


def plot(folder: Path, y: str | None, x: str | None, form: str, output: Path | None) -> int:
    """Write figures in the file format `form` to `output`, by default `folder`/figures.

    A sweep gives one chart of the result `y` against the swept key `x`. Without a `y`, one that
    compares networks also gives their errors and their losses. A run gives three charts: its
    control and its law along the coordinate `x`, and the mean of `y` (or else of `x`) over time.
    """
    place = output or folder / "figures"
    if (folder / "sweep.json").exists():
        from meanfield_cli.cli.display.sweep_chart import plot_sweep
        from meanfield_cli.cli.tracking.entries import valid_key

        files = [place / f"{valid_key(y or 'value')}.{form}"]
        with plain_warnings():
            plot_sweep(folder, y or "value", x, path=files[0])
            files += [] if y else _plot_networks(folder, x, place, form)
    else:
        RunFolder.existing(folder)
        from meanfield_cli.solution import load

        files = [place / f"{name}.{form}" for name in ("policy", "law", "mean")]
        with plain_warnings():
            solution = load(folder)
            solution.plot_mean(y or x, path=files[2])
            solution.plot_policy(along=x, path=files[0])
            solution.plot_law(x, path=files[1])
        for message in solution.report.warnings:
            warn(f"this run is suspect: {message}")
    for file in files:
        console().print(f"figure: {file}, with its data beside it as CSV")
    return 0


def _plot_networks(sweep: Path, x: str | None, place: Path, form: str) -> list[Path]:
    """Draw the errors and the losses of a sweep that compares networks, and return the files."""
    from meanfield_cli.cli.display.network_errors import (
        compares_networks,
        finished_runs,
        network_errors,
    )
    from meanfield_cli.cli.display.sweep_chart import draw_results, plot_sweep
    from meanfield_cli.cli.display.sweep_summary import ERRORS
    from meanfield_cli.io.display.canvas import drawn

    folders = finished_runs(sweep_folders(sweep))
    if not compares_networks(folders):
        return []
    errors = network_errors(sweep, folders)
    names = [y for y in ERRORS if any(math.isfinite(each[y]) for each in errors.values())]
    for y in names:
        drawn(partial(draw_results, folders, errors, y, x), None, place / f"{y}.{form}")
    plot_sweep(sweep, "losses", path=place / f"losses.{form}")
    return [place / f"{name}.{form}" for name in (*names, "losses")]
