"""This module implements `mfsolve respond`, which gives a stationary run's impulse response."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from meanfield_cli.cli.tracking.choice import open_tracking, require_tracking
from meanfield_cli.cli.tracking.entries import valid_key
from meanfield_cli.io.display.terminal import console, plain_warnings, warn
from meanfield_cli.io.run_folder import RunFolder
from meanfield_cli.model.shocks import Shock

if TYPE_CHECKING:
    from pandas import DataFrame

# The terminal shows about this many of the solver's own times.
SHOWN_TIMES = 12


def respond(
    run_dir: Path,
    shock: Shock,
    times: Sequence[float] | None,
    is_linear: bool,
    names: Sequence[str] | None,
    file: Path | None,
    tracking: str | None,
) -> int:
    """Print the response, save its figure to `file` with its table beside it, and log both.

    By default the file is in the run's folder responses/, and `tracking` is the run's own.
    """
    folder = RunFolder.existing(run_dir)
    tracking = tracking or folder.config()["tracking"]
    require_tracking(tracking)
    from meanfield_cli.io.display.canvas import drawn, format_of
    from meanfield_cli.io.display.figures.population import Population
    from meanfield_cli.io.display.figures.responses import moving_columns, response_chart
    from meanfield_cli.io.display.tabular import print_table
    from meanfield_cli.solution import load

    name = f"{shock.field} {shock.size:g} decay {shock.decay:g}" + " nonlinear" * (not is_linear)
    file = file or run_dir / "responses" / f"{valid_key(name).replace(' ', '_')}.png"
    format_of(file)
    open_tracking(tracking)
    with plain_warnings():
        solution = load(run_dir)
        table = solution.impulse_response(
            shock.field, shock.size, shock.decay, times=times, linear=is_linear
        )
        drawn(response_chart(Population(solution), table, names), None, file)
    for message in solution.report.warnings:
        warn(f"this run is suspect: {message}")
    names = names or moving_columns(table)
    shown = table[[column for each in names for column in (each, f"{each}_ci95")]]
    print_table(shown.iloc[:: 1 if times else len(table) // SHOWN_TIMES].reset_index())
    console().print(f"figure: {file}, with the whole table beside it as CSV")
    parameters = {
        "field": shock.field,
        "size": shock.size,
        "decay": shock.decay,
        "linear": is_linear,
    }
    _log(folder, tracking, f"response to {name}", parameters, table[list(names)], file)
    return 0


def _log(
    folder: RunFolder,
    tracking: str,
    name: str,
    parameters: dict[str, object],
    table: "DataFrame",
    file: Path,
) -> None:
    """Record the response in MLflow, as a child of the run, with each column's peak as a metric."""
    from meanfield_cli.cli.tracking.parent import ParentRun
    from meanfield_cli.cli.tracking.store import PARENT_TAG, TrackingError

    record = folder.record()
    tags = {"folder": str(folder.path.resolve())} | (
        {PARENT_TAG: record["run_id"]} if record.get("run_id") else {}
    )
    peaks = {valid_key(f"peak_{each}"): max(table[each], key=abs) for each in table}
    try:
        run = ParentRun(tracking, {"name": name, "store": record.get("store")}, tags)
        run.describe({f"shock.{key}": value for key, value in parameters.items()}, peaks)
        is_logged = run.attach(file, file.with_suffix(".csv"))
        run.end("FINISHED")
    except TrackingError:
        is_logged = False
    if not is_logged:
        warn("the upload to MLflow failed, but the files are saved. Repeat the command to log them")
