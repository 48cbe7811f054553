"""The MLflow run of one job: a copy of its run folder that can be made again at any time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meanfield_cli.cli.tracking import entries
from meanfield_cli.cli.tracking.store import (
    TrackingError,
    open_store,
    store_location,
    without_password,
)
from meanfield_cli.events import Step
from meanfield_cli.io.run_folder import RunFolder

MLFLOW_STATUS = {"ok": "FINISHED", "suspect": "FINISHED", "failed": "FAILED"}
FLUSH_SECONDS = 15


def loss_key(stage: str) -> str:
    key = "loss" if stage in ("solve", "fit") else f"loss_{stage.replace(' ', '_')}"
    return entries.valid_key(key)


class Tracker:
    """After the first failure it stays silent, and `failure` says what went wrong."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.failure = folder, ""
        self.logged: dict[str, set[int]] = {}
        self.flushed, self.unsent = time.monotonic(), list[Step]()
        record = folder.record()
        with self._guarded():
            self.store = open_store(store_location(record.get("store")))
            tags = record["tags"] | {"folder": str(folder.path.resolve())}
            self.run_id = self.store.open_run(record.get("run_id"), record["name"], tags)
            folder.update_record(
                store=without_password(self.store.location), run_id=self.run_id, uploaded=False
            )
            with self.store.explained():
                self._describe()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except TrackingError as error:
            self.failure = str(error)

    def _describe(self) -> None:
        from mlflow.entities import Param

        # MLflow refuses to change a parameter, which an earlier release may have cut differently.
        present = self.store.client.get_run(self.run_id).data.params
        params = [
            Param(key, text)
            for key, text in entries.parameters(self.folder).items()
            if key not in present
        ]
        config = self.folder.config()
        # Parameters are strings to MLflow; only metrics can be sorted, filtered and plotted.
        sizes = {key: config[key] for key in ("N", "N_T")}
        metrics = [self._metric(key, n) for key, n in sizes.items() if n and n < math.inf]
        self.store.client.log_batch(self.run_id, metrics=self._new(metrics), params=params)

    @staticmethod
    def _metric(key: str, value: float, step: int = 0) -> Any:
        from mlflow.entities import Metric

        return Metric(key, float(value), int(1000 * time.time()), step)

    def _new(self, metrics: list[Any]) -> list[Any]:
        """Those that an earlier attempt at this run has not logged already."""
        present = self.store.client.get_run(self.run_id).data.metrics
        for key in {metric.key for metric in metrics} - set(self.logged):
            history = (
                self.store.client.get_metric_history(self.run_id, key) if key in present else []
            )
            self.logged[key] = {metric.step for metric in history}
        fresh = [metric for metric in metrics if metric.step not in self.logged[metric.key]]
        for metric in fresh:
            self.logged[metric.key].add(metric.step)
        return fresh

    def _log(self, losses: list[Step], finals: dict[str, float]) -> None:
        metrics = [
            self._metric(loss_key(s.stage), s.loss, s.index)
            for s in losses
            if math.isfinite(s.loss)
        ]
        metrics += [self._metric(key, value) for key, value in finals.items()]
        self.store.client.log_batch(self.run_id, metrics=self._new(metrics))

    def keep_up(self, step: Step) -> None:
        self.unsent.append(step)
        if not self.failure and time.monotonic() - self.flushed > FLUSH_SECONDS:
            with self._guarded(), self.store.explained():
                self._log(self.unsent, {})
            self.flushed, self.unsent = time.monotonic(), []

    def close(self, result: dict[str, Any], losses: list[Step]) -> None:
        if self.failure:
            return
        status, client = MLFLOW_STATUS.get(result["status"], "KILLED"), self.store.client
        with self._guarded(), self.store.explained():
            self._log(losses, entries.metrics(result))
            notes = [result["cause"]] if "cause" in result else result.get("warnings", [])
            if result.get("device"):
                client.set_tag(self.run_id, "device", result["device"])
            client.set_tag(self.run_id, "status", result["status"])
            client.set_tag(self.run_id, "cause", entries.shortened("; ".join(notes)))
            for path in [] if status == "KILLED" else entries.artifacts(self.folder):
                subfolder = "/".join(path.parent.parts) or None
                client.log_artifact(self.run_id, str(self.folder.path / path), subfolder)
            client.set_terminated(self.run_id, status)
            if status == "FINISHED":
                self.folder.update_record(uploaded=True)
