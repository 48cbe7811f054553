"""The MLflow run of one job: a copy of its run folder that can be made again at any time."""

import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meanfield_cli.cli.tracking.store import (
    TrackingError,
    open_store,
    store_location,
    without_password,
)
from meanfield_cli.events import Step
from meanfield_cli.io.blueprint import flattened
from meanfield_cli.io.run_folder import RunFolder

MLFLOW_STATUS = {"ok": "FINISHED", "suspect": "FINISHED", "failed": "FAILED"}
FLUSH_SECONDS = 15
MAX_TEXT = 5000


def valid_key(key: str) -> str:
    """MLflow takes few signs in a name, so the others go by their code: AA+ is AA_2B."""
    return re.sub(r"[^\w. -]|^\.|(?<=\.)\.", lambda sign: f"_{ord(sign[0]):02X}", key)[:250]


def loss_key(stage: str) -> str:
    return "loss" if stage in ("solve", "fit") else f"loss_{stage.replace(' ', '_')}"


def result_metrics(result: dict[str, Any]) -> dict[str, float]:
    """Non-finite numbers are left out, since MLflow would store infinity as 1.8e308."""
    flat = flattened(result)
    for known in result.get("references", []):
        flat |= {
            f"reference_{known['kind']}": known["value"],
            f"rel_error_{known['kind']}": known["rel_error"],
        }
    return {
        key.removesuffix(".mean").replace(".", "_"): float(value)
        for key, value in flat.items()
        if isinstance(value, int | float) and math.isfinite(value) and key != "format_version"
    }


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
                self._describe(record)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except TrackingError as error:
            self.failure = str(error)

    def _describe(self, record: dict[str, Any]) -> None:
        from mlflow.entities import Param

        config = self.folder.config()
        labels = ("name", "tags")
        values = flattened({k: v for k, v in config.items() if k not in labels}) | record.get(
            "choices", {}
        )
        params = [Param(valid_key(key), str(value)[:MAX_TEXT]) for key, value in values.items()]
        # Parameters are strings to MLflow; only metrics can be sorted, filtered and plotted.
        sizes = {key: config[key] for key in ("N", "N_T")}
        metrics = [self._metric(key, n) for key, n in sizes.items() if n and n < math.inf]
        self.store.client.log_batch(self.run_id, metrics=self._new(metrics), params=params)

    @staticmethod
    def _metric(key: str, value: float, step: int = 0) -> Any:
        from mlflow.entities import Metric

        return Metric(valid_key(key), float(value), int(1000 * time.time()), step)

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
            self._log(losses, result_metrics(result))
            notes = [result["cause"]] if "cause" in result else result.get("warnings", [])
            if result.get("device"):
                client.set_tag(self.run_id, "device", result["device"])
            client.set_tag(self.run_id, "status", result["status"])
            client.set_tag(self.run_id, "cause", "; ".join(notes)[:MAX_TEXT])
            for path in [] if status == "KILLED" else self.folder.artifacts():
                subfolder = path.parent.relative_to(self.folder.path).as_posix().strip(".") or None
                client.log_artifact(self.run_id, str(path), subfolder)
            client.set_terminated(self.run_id, status)
            if status == "FINISHED":
                self.folder.update_record(uploaded=True)
