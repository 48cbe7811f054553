"""This module manages the MLflow run of a sweep, a calibration or an impulse response."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from meanfield_cli.cli.tracking.choice import MLFLOW
from meanfield_cli.cli.tracking.store import (
    PARENT_TAG,
    Store,
    TrackingError,
    open_store,
    store_location,
    without_password,
)
from meanfield_cli.io.run_folder import RunFolder


class ParentRun:
    """This class opens the MLflow run that `record` names, or else creates a new one.

    `record` is the content of sweep.json or calibration.json. `place` holds the keys `store` and
    `run_id`, which the caller saves in that record. With tracking=none, every method does nothing.
    """

    def __init__(self, tracking: str, record: dict[str, Any], tags: dict[str, str]) -> None:
        self.store: Store | None = None
        self.place = {key: record.get(key) for key in ("store", "run_id")}
        if tracking == MLFLOW:
            self.store = open_store(store_location(record.get("store")))
            self.place = {
                "store": without_password(self.store.location),
                "run_id": self.store.open_run(record.get("run_id"), record["name"], tags),
            }

    def adopt(self, folder: RunFolder) -> None:
        """Make the run in `folder` a child of this one."""
        if self.store:
            tags = folder.record()["tags"] | {PARENT_TAG: self.place["run_id"]}
            folder.update_record(store=self.place["store"], tags=tags)

    def describe(self, parameters: dict[str, object], metrics: dict[str, float]) -> None:
        """Log those parameters and metrics, or raise `TrackingError`."""
        if self.store:
            with self.store.explained():
                for key, value in parameters.items():
                    self.store.client.log_param(self.place["run_id"], key, value)
                for key, number in metrics.items():
                    self.store.client.log_metric(self.place["run_id"], key, number)

    def attach(self, *files: Path) -> bool:
        """Upload the files, and return False if the store failed."""
        if self.store:
            try:
                with self.store.explained():
                    for file in files:
                        self.store.client.log_artifact(self.place["run_id"], str(file))
            except TrackingError:
                return False
        return True

    def end(self, status: str) -> None:
        """End the run with an MLflow status such as "FINISHED", ignoring a failure of the store."""
        if self.store:
            with suppress(TrackingError), self.store.explained():
                self.store.client.set_terminated(self.place["run_id"], status)
