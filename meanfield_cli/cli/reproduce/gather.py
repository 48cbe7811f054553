"""This module finds the runs of one of the paper's experiments, in MLflow and in run folders."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from meanfield_cli.cli.reproduce.tables import Run
from meanfield_cli.cli.tracking import entries
from meanfield_cli.cli.tracking.choice import MLFLOW, uses_mlflow
from meanfield_cli.cli.tracking.store import open_store, sqlite_file, store_location
from meanfield_cli.errors import StorageError
from meanfield_cli.io.run_folder import RunFolder


def runs_of(name: str, tracking: str, roots: Sequence[Path]) -> list[Run]:
    """Return the runs of the experiment `name`, from MLflow and from the folders under `roots`.

    With tracking=mlflow, a tracked run is read only from MLflow, so that deleting it there removes
    it from the table. With tracking=none, every run is read from its folder.
    """
    runs = _in_mlflow(name) if tracking == MLFLOW else []
    for folder in _run_folders(roots):
        with suppress(StorageError):  # A damaged run counts as missing.
            belongs = folder.record().get("choices", {}).get("experiment") == name
            if belongs and not (tracking == MLFLOW and uses_mlflow(folder)):
                runs += _in_folder(folder)
    return runs


def _run_folders(roots: Sequence[Path]) -> Iterator[RunFolder]:
    """Yield every run folder at any depth under the `roots`."""
    for root in roots:
        for path, subfolders, files in os.walk(root):
            if "run.json" in files:
                subfolders.clear()  # The copy in its start/ is not a run of its own.
                yield RunFolder(path)


def _in_folder(folder: RunFolder) -> list[Run]:
    """Return a list with the folder's run, or an empty list if the run has no fingerprint."""
    result, tags = folder.result(), folder.record()["tags"]
    if "fingerprint" not in tags:
        return []
    written = int(1000 * (folder.path / "result.json").stat().st_mtime)
    parameters, metrics = entries.parameters(folder), entries.metrics(result)
    return [Run(result["status"], parameters, metrics, tags["fingerprint"], written)]


def _all_pages(search: Callable[..., Any]) -> list[Any]:
    """Call one of MLflow's paginated searches, and return the results of all its pages."""
    page = search()
    found = list(page)
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


def _in_mlflow(name: str) -> list[Run]:
    """Return the runs in the store that were made with experiment=`name`."""
    location = store_location()
    if (file := sqlite_file(location)) is not None and not file.exists():
        return []
    store = open_store(location)
    with store.explained():
        experiments = [e.experiment_id for e in _all_pages(store.client.search_experiments)]
        # The name is that of a built-in preset, so it is safe inside a filter.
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
