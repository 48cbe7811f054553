"""mfsolve table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.display.sweep_summary import for_print, summarise
from meanfield_cli.cli.reproduce.tables import Run, compare
from meanfield_cli.cli.tracking.store import open_store, sqlite_file, store_location
from meanfield_cli.core.values import one_of, require
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.display.tabular import WRITERS, print_table
from meanfield_cli.io.display.terminal import console
from meanfield_cli.io.outputs import write_output
from meanfield_cli.io.run_folder import sweep_folders

SUFFIXES = {".md": "markdown", ".csv": "csv", ".tex": "latex"}


def _all_pages(search: Callable[..., Any]) -> list[Any]:
    page = search()
    found = list(page)
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


def _runs_of(name: str) -> list[Run]:
    """`name` is one of ours, so it is safe inside a filter."""
    location = store_location()
    if (file := sqlite_file(location)) is not None and not file.exists():
        return []
    store = open_store(location)
    with store.explained():
        experiments = [e.experiment_id for e in _all_pages(store.client.search_experiments)]
        wanted = f"params.experiment = '{name}'"
        found = _all_pages(partial(store.client.search_runs, experiments, wanted))
    return [
        Run(
            run.data.tags.get("status", "running"),
            run.data.params,
            run.data.metrics,
            run.data.tags["fingerprint"],
            run.info.start_time,
        )
        for run in found
        if "fingerprint" in run.data.tags
    ]


def _beside_the_paper(name: str) -> Any:
    runs = _runs_of(name)
    if not runs:
        raise MfsolveError(
            f"there are no runs of {name} here. Make them with: mfsolve -m experiment={name}"
        )
    return compare(name, make_plan([f"experiment={name}"], multirun=True).jobs, runs)


def show_table(name: str | None, form: str | None, output: Path | None) -> int:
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
        frame = _beside_the_paper(name)
    if form is None:
        print_table(frame)
        if not is_sweep:
            console().print("Columns named paper are quoted from it; rms is sqrt(bias^2 + std^2).")
    elif output is None:
        print(WRITERS[form](frame), end="")
    else:
        write_output(output, WRITERS[form](frame).encode())
    return 0
