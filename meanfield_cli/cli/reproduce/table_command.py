"""mfsolve table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.display.sweep_summary import for_print, summarise
from meanfield_cli.cli.reproduce.gather import runs_of
from meanfield_cli.cli.reproduce.tables import compare
from meanfield_cli.core.values import one_of, require
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.display.tabular import WRITERS, print_table
from meanfield_cli.io.display.terminal import console
from meanfield_cli.io.outputs import write_output
from meanfield_cli.io.run_folder import sweep_folders

SUFFIXES = {".md": "markdown", ".csv": "csv", ".tex": "latex"}


def _beside_the_paper(name: str, tracking: str, roots: Sequence[Path]) -> Any:
    runs = runs_of(name, tracking, roots)
    if not runs:
        raise MfsolveError(
            f"there are no runs of {name} here. To read run folders, add tracking=none "
            f"--runs FOLDER. Or make them with: mfsolve -m experiment={name}"
        )
    return compare(name, make_plan([f"experiment={name}"], multirun=True).jobs, runs)


def show_table(
    name: str | None, form: str | None, output: Path | None, tracking: str, roots: Sequence[Path]
) -> int:
    tables = builtin_choices("experiment")
    if name is None:
        for table, description in tables.items():
            console().print(f"{table:<19}{description}")
        return 0
    is_sweep = name not in tables and Path(name, "sweep.json").exists()
    require(is_sweep or name in tables or not Path(name).is_dir(), f"{name} is not a sweep")
    if not is_sweep:
        one_of("table", name, list(tables))
    if output is not None:
        form = form or SUFFIXES.get(output.suffix.lower())
        require(
            form is not None, f"cannot tell the format of {output}: end it in .md, .csv or .tex"
        )
    if is_sweep:
        frame = for_print(summarise(sweep_folders(Path(name))), apart=form == "csv")
    else:
        frame = _beside_the_paper(name, tracking, roots)
    if form is None:
        print_table(frame)
        if not is_sweep:
            console().print("Columns named paper are quoted from it; rms is sqrt(bias^2 + std^2).")
    elif output is None:
        print(WRITERS[form](frame), end="")
    else:
        write_output(output, WRITERS[form](frame).encode())
    return 0
