"""This module handles the config key `tracking`, which says whether MLflow records a run."""

import yaml

from meanfield_cli.cli.tracking.store import open_for_new_runs, require_store, store_location
from meanfield_cli.io.files import read_bytes, write_atomically
from meanfield_cli.io.run_folder import FINISHED, RunFolder, locked

MLFLOW, NONE = TRACKINGS = ("mlflow", "none")


def require_tracking(tracking: str) -> None:
    """Refuse a new run that could not be recorded, before anything is written."""
    if tracking == MLFLOW:
        require_store()


def open_tracking(tracking: str) -> None:
    """Open the store if new runs are tracked. This takes seconds, and may raise `TrackingError`."""
    if tracking == MLFLOW:
        open_for_new_runs(store_location())


def uses_mlflow(folder: RunFolder) -> bool:
    return bool(folder.config()["tracking"] == MLFLOW)


def awaits_upload(folder: RunFolder) -> bool:
    """Return whether the run should be in MLflow and has not been fully uploaded."""
    return not folder.record().get("uploaded") and uses_mlflow(folder)


def is_done(folder: RunFolder) -> bool:
    """Return whether the run has finished, and is in MLflow if it should be."""
    return folder.result()["status"] in FINISHED and not awaits_upload(folder)


def choose_tracking(folder: RunFolder, tracking: str) -> None:
    """Change `tracking` in the stored config of a run, where any process that runs it will look."""
    if folder.config()["tracking"] != tracking:
        path = folder.path / "config.yaml"
        with locked(folder.path):
            config = yaml.safe_load(read_bytes(path)) | {"tracking": tracking}
            write_atomically(path, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
