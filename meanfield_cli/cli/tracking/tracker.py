"""This module copies one run folder to a run in MLflow.

The copy can be made again at any time, since whatever MLflow already holds is skipped.
"""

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

# This maps the status of a result to MLflow's. Any other status becomes KILLED.
MLFLOW_STATUS = {"ok": "FINISHED", "suspect": "FINISHED", "failed": "FAILED"}
# During a solve, losses are sent in batches at most this often.
FLUSH_SECONDS = 15


def loss_key(stage: str) -> str:
    """Return the name of the MLflow metric for the losses of a stage of the solve."""
    key = "loss" if stage in ("solve", "fit") else f"loss_{stage.replace(' ', '_')}"
    return entries.valid_key(key)


class Tracker:
    """A tracker opens or reopens the MLflow run of a run folder, and logs to it.

    A failure of the store must not stop the solve. After the first one the tracker does nothing
    more, and `failure` holds the message.
    """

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
        """Catch a `TrackingError`, and keep its message in `failure`."""
        try:
            yield
        except TrackingError as error:
            self.failure = str(error)

    def _describe(self) -> None:
        """Log the run's config as parameters, and N and N_T as metrics too."""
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
        """Return the metrics whose key and step are not yet in MLflow, and mark them as logged."""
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
        """Log the finite losses, and the final metrics `finals` at step 0."""
        metrics = [
            self._metric(loss_key(s.stage), s.loss, s.index)
            for s in losses
            if math.isfinite(s.loss)
        ]
        metrics += [self._metric(key, value) for key, value in finals.items()]
        self.store.client.log_batch(self.run_id, metrics=self._new(metrics))

    def keep_up(self, step: Step) -> None:
        """Queue the loss of one step, and send the queue if `FLUSH_SECONDS` have passed."""
        self.unsent.append(step)
        if not self.failure and time.monotonic() - self.flushed > FLUSH_SECONDS:
            with self._guarded(), self.store.explained():
                self._log(self.unsent, {})
            self.flushed, self.unsent = time.monotonic(), []

    def close(self, result: dict[str, Any], losses: list[Step]) -> None:
        """Upload the losses, the result and the artifacts, and end the MLflow run.

        An interrupted run uploads no artifacts. A finished run is marked in its folder as uploaded.
        """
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
