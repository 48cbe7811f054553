"""This module implements `mfsolve table`, for a user's sweep or for one of the paper's tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.display.network_errors import compares_networks, network_errors
from meanfield_cli.cli.display.sweep_summary import for_print, summarise
from meanfield_cli.cli.reproduce.gather import runs_of
from meanfield_cli.cli.reproduce.tables import compare
from meanfield_cli.core.values import one_of, require
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.display.tabular import WRITERS, print_table
from meanfield_cli.io.display.terminal import console, plain_warnings, waiting
from meanfield_cli.io.outputs import write_output
from meanfield_cli.io.run_folder import sweep_folders

SUFFIXES = {".md": "markdown", ".csv": "csv", ".tex": "latex"}


def _beside_the_paper(name: str, tracking: str, roots: Sequence[Path]) -> Any:
    """Return a DataFrame that compares the runs of the experiment `name` with the paper's table."""
    runs = runs_of(name, tracking, roots)
    if not runs:
        raise MfsolveError(
            f"no runs of {name} were found. If they are in run folders, add tracking=none --runs "
            f"FOLDER. To make them, run: mfsolve -m experiment={name}"
        )
    return compare(name, make_plan([f"experiment={name}"], multirun=True).jobs, runs)


def show_table(
    name: str | None, form: str | None, output: Path | None, tracking: str, roots: Sequence[Path]
) -> int:
    """Print the table `name`, or write it to `output`. Without a name, list the paper's tables.

    `name` is one of the paper's experiments or the folder of a sweep. `form` is "markdown", "csv"
    or "latex", and by default follows the suffix of `output`. `tracking` and `roots` say where to
    look for the runs of an experiment.
    """
    tables = builtin_choices("experiment")
    if name is None:
        for table, description in tables.items():
            console().print(f"{table:<19}{description}")
        return 0
    is_sweep = name not in tables and Path(name, "sweep.json").exists()
    require(
        is_sweep or name in tables or not Path(name).is_dir(),
        f"{name} is not a sweep: it has no sweep.json",
    )
    if not is_sweep:
        one_of("table", name, list(tables))
    if output is not None:
        form = form or SUFFIXES.get(output.suffix.lower())
        require(
            form is not None, f"cannot tell the format of {output}: end it in .md, .csv or .tex"
        )
    if is_sweep:
        folders = sweep_folders(Path(name))
        with plain_warnings(), waiting("comparing the runs"):
            errors = network_errors(Path(name), folders) if compares_networks(folders) else None
        frame = for_print(summarise(folders, errors), form == "csv", compared=errors is not None)
    else:
        with waiting("gathering the runs"):
            frame = _beside_the_paper(name, tracking, roots)
    if form is None:
        print_table(frame)
        if not is_sweep:
            console().print(
                "The 'paper' columns come from the paper's table. rms is sqrt(bias^2 + std^2)."
            )
    elif output is None:
        print(WRITERS[form](frame), end="")
    else:
        write_output(output, WRITERS[form](frame).encode())
    return 0
