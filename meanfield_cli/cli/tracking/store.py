"""This module opens the MLflow store, and turns its failures into messages for the user.

The store is the database or server that holds MLflow's runs. Its location is a URI or the path of
an SQLite file: MLFLOW_TRACKING_URI if that is set, and otherwise outputs/mlflow.db. Importing
MLflow takes seconds, so it is imported only when a store is opened.
"""

import itertools
import logging
import os
import re
import shlex
import sqlite3
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from filelock import FileLock

from meanfield_cli.cli.tracking.entries import MAX_NAME, shortened
from meanfield_cli.cli.tracking.moved import ARTIFACTS, follow_move
from meanfield_cli.errors import MfsolveError, StorageError
from meanfield_cli.io.display.terminal import warn
from meanfield_cli.io.files import plain_alias, writing

DEFAULT_FILE = Path("outputs/mlflow.db")
# A tracking server counts as down if it does not answer within this time.
PROBE_SECONDS = 4
WITHOUT_MLFLOW = "add tracking=none to work without it"
PARENT_TAG = "mlflow.parentRunId"
# An outer pipeline may set this variable to its own MLflow run. Our runs become its children.
PIPELINE_RUN = "MLFLOW_RUN_ID"
# This tag makes MLflow's interface open on runs and metrics, not on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
# These defaults switch off MLflow's telemetry and its output, and make it give up quickly.
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
}


class TrackingError(StorageError):
    """The MLflow store failed. The run folder is not affected."""


def quiet_mlflow() -> None:
    """Apply `ENVIRONMENT` and silence MLflow's dependencies. Call this before importing MLflow."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    for name in ("alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)


def require_mlflow(advice: str = f", or {WITHOUT_MLFLOW}") -> None:
    """Raise `TrackingError` if MLflow is not installed. `advice` ends the message."""
    with suppress(ImportError):
        if find_spec("mlflow"):
            return
    raise TrackingError(f"MLflow is not installed: run pip install mlflow{advice}")


def without_password(location: str) -> str:
    """Return the location without the user name and password that a URI may hold."""
    return re.sub(r"(?<=://)[^/@\s]*@", "", location)


def store_location(recorded: str | None = None) -> str:
    """Return the location of the store to use.

    MLFLOW_TRACKING_URI comes first. Next is the store that a resumed run has `recorded`, unless
    that is a file which no longer exists, and last is the default file.
    """
    if configured := os.environ.get("MLFLOW_TRACKING_URI"):
        return configured
    if recorded and (is_uri(recorded) or Path(recorded).exists()):
        return recorded
    return str(DEFAULT_FILE.resolve())


def is_uri(location: str) -> bool:
    return re.match(r"[a-z][\w+.-]+:|databricks$", location) is not None


def sqlite_file(location: str) -> Path | None:
    """Return the store's SQLite file, or None for any URI but a plain sqlite:/// one."""
    if location.startswith("sqlite:///") and "?" not in location:
        return Path(location.removeprefix("sqlite:///")).resolve()
    return None if is_uri(location) else Path(location)


def is_new(location: str) -> bool:
    """Return whether `location` is the default store, does not exist yet, and can be created."""
    folder = DEFAULT_FILE.parent if os.path.lexists(DEFAULT_FILE.parent) else Path()
    absent = location == str(DEFAULT_FILE.resolve()) and not os.path.lexists(DEFAULT_FILE)
    return absent and folder.is_dir() and os.access(folder, os.W_OK)


def _may_be_sqlite(location: str, file: Path) -> bool:
    """Return False for a bare path with no suffix and no file, which must be meant as a folder."""
    return is_uri(location) or bool(file.suffix) or file.is_file()


def sqlite_uri(path: Path) -> str:
    # The timeout lets parallel jobs wait for each other's writes instead of failing.
    return f"sqlite:///{plain_alias(path.parent) / path.name}?timeout=60"


def require_reachable(uri: str) -> None:
    """Raise `TrackingError` if `uri` is an HTTP server that does not answer.

    MLflow's own client would take minutes to give up on it.
    """
    if not uri.startswith(("http://", "https://")):
        return
    address = without_password(uri)
    try:
        urllib.request.urlopen(f"{address.rstrip('/')}/health", timeout=PROBE_SECONDS).close()
    except urllib.error.HTTPError:
        pass  # The server answered. MLflow's client will find out whether it grants access.
    except (OSError, ValueError) as error:
        reason = getattr(error, "reason", error)
        # Certificates are also left to MLflow's client, which has its own settings for them.
        if "SSL" not in str(reason):
            raise TrackingError(
                f"the tracking server {address} does not answer ({reason}): start it, unset "
                "MLFLOW_TRACKING_URI, or add tracking=none"
            ) from error


def require_store() -> None:
    """Make the checks of the store that do not need the slow import of MLflow."""
    require_mlflow()
    location = store_location()
    require_reachable(location)
    if os.environ.get(PIPELINE_RUN) and (file := sqlite_file(location)) and not file.exists():
        raise _no_pipeline_run(location)


def _no_pipeline_run(location: str) -> TrackingError:
    return TrackingError(
        f"{PIPELINE_RUN}={os.environ[PIPELINE_RUN]} is not a run in {without_password(location)}: "
        f"set MLFLOW_TRACKING_URI to the store that holds it, or unset {PIPELINE_RUN}"
    )


def _create_database(path: Path) -> None:
    """Create an empty MLflow database at `path`.

    It is built in a temporary folder and then moved into place, so that neither a race nor Ctrl-C
    can leave an incomplete one.
    """
    from mlflow import MlflowClient

    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock")):
            if path.exists():
                return
            with tempfile.TemporaryDirectory(
                prefix=".mlflow-", dir=path.parent, ignore_cleanup_errors=True
            ) as scratch:
                draft = Path(scratch, path.name)
                MlflowClient(sqlite_uri(draft)).search_experiments(max_results=1)
                # MLflow keeps the draft open, and Windows cannot rename an open file.
                with closing(sqlite3.connect(draft)) as source:
                    source.execute("VACUUM INTO ?", [str(draft.with_name("whole"))])
                draft.with_name("whole").replace(path)


def _revision(file: Path | None) -> Any:
    """Return the version of the database's schema, or None if it cannot be read."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(file or "", timeout=60)) as connection:
        return connection.execute("SELECT version_num FROM alembic_version").fetchall()
    return None


def _wrong_schema(message: str, location: str) -> str | None:
    """Return advice if MLflow's error `message` is about the schema's version, or else None.

    MLflow's own message advises upgrading the store even if it is MLflow that is out of date.
    """
    found = re.search(
        r"found version (\w+), but expected|locate revision identified by '(\w+)", message
    )
    if found is None:
        return None
    ours = f"MLflow {metadata.version('mlflow')}"
    if any(file.name.startswith(found[1] or found[2]) for file in metadata.files("mlflow") or ()):
        uri = location if is_uri(location) else f"sqlite:///{location}"
        return (
            f"it is older than {ours}. Keep a copy, and run: mlflow db upgrade {shlex.quote(uri)}"
        )
    return (
        f"a newer MLflow has migrated it, and this is {ours}. Run pip install --upgrade mlflow, "
        "or set MLFLOW_TRACKING_URI to another store"
    )


class Store:
    """A store is an open connection to MLflow. A missing SQLite database is created.

    `client` is the `MlflowClient`. Call it within `explained`, so that failures become
    `TrackingError`.
    """

    def __init__(self, location: str) -> None:
        self.location, self.file = location, sqlite_file(location)
        require_mlflow()
        require_reachable(location)
        if self.file is not None and (
            self.file.is_dir() or not _may_be_sqlite(location, self.file)
        ):
            raise TrackingError(
                f"{location} names a folder, and MLflow no longer keeps runs in folders: "
                "set MLFLOW_TRACKING_URI to sqlite:///FILE.db or to a server, or unset it"
            )
        quiet_mlflow()
        try:
            from mlflow import MlflowClient
        except ImportError as error:
            raise TrackingError(
                f"MLflow cannot be imported ({error}): install it again, or {WITHOUT_MLFLOW}"
            ) from error
        with self.explained():
            if self.file is not None and not self.file.exists():
                _create_database(self.file)
            elif self.file is not None:
                follow_move(self.file)
            self.uri = location if self.file is None else sqlite_uri(self.file)
            before = _revision(self.file)
            self.client: Any = MlflowClient(self.uri)
            if before != _revision(self.file):
                warn(
                    f"MLflow {metadata.version('mlflow')} has migrated {self.file}, which an "
                    "older MLflow can no longer open: upgrade it wherever this store is used"
                )
            if self.file is None:
                # A server that is reachable may still refuse access.
                self.client.search_experiments(max_results=1)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn any error from MLflow into a one-line `TrackingError` that shows no password."""
        try:
            yield
        except MfsolveError:
            raise
        except Exception as error:
            reason = without_password((str(error).splitlines() or [type(error).__name__])[0])[:300]
            reason = _wrong_schema(str(error), without_password(self.location)) or reason
            raise TrackingError(
                f"the MLflow store {without_password(self.location)} failed: {reason}"
            ) from error

    def experiment_id(self) -> str:
        """Return the id of the MLflow experiment for new runs, creating it if necessary.

        Its name is MLFLOW_EXPERIMENT_NAME, or "mfsolve". A deleted experiment keeps its name, so
        NAME-2, NAME-3, ... are tried next.
        """
        from mlflow.exceptions import MlflowException

        base = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "mfsolve"
        artifacts = None if self.file is None else (self.file.parent / ARTIFACTS).as_uri()
        for number in itertools.count(1):
            name = base if number == 1 else f"{base}-{number}"
            if self.client.get_experiment_by_name(name) is None:
                try:
                    return str(self.client.create_experiment(name, artifacts, EXPERIMENT_TAGS))
                except MlflowException:
                    # Another process may have created it in the meantime, which is no error.
                    if self.client.get_experiment_by_name(name) is None:
                        raise
            experiment = self.client.get_experiment_by_name(name)
            if experiment.lifecycle_stage == "active":
                return str(experiment.experiment_id)
        raise AssertionError

    def _active_run(self, run_id: str | None) -> Any:
        """Return the description of that run, or None if it is absent or was deleted."""
        from mlflow.exceptions import MlflowException

        with self.explained():
            try:
                run = self.client.get_run(run_id).info if run_id else None
            except MlflowException as error:
                if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                    raise
                return None
        return run if run and run.lifecycle_stage == "active" else None

    def pipeline_run(self) -> str | None:
        """Return the run that MLFLOW_RUN_ID names, and refuse one that this store lacks."""
        run_id = os.environ.get(PIPELINE_RUN) or None
        if run_id and not self._active_run(run_id):
            raise _no_pipeline_run(self.location)
        return run_id

    def open_run(self, run_id: str | None, name: str, tags: dict[str, str]) -> str:
        """Reopen the run `run_id` if this store still has it, or else create one. Return its id."""
        with self.explained():
            if run_id and self._active_run(run_id):
                self.client.update_run(run_id, status="RUNNING")
                return run_id
            tags, name = {k: shortened(v) for k, v in tags.items()}, shortened(name, MAX_NAME)
            # MLflow shows a run under its parent only if both are in one experiment.
            if parent := self._active_run(tags.get(PARENT_TAG) or self.pipeline_run()):
                tags[PARENT_TAG] = parent.run_id
            experiment = parent.experiment_id if parent else self.experiment_id()
            return str(self.client.create_run(experiment, tags=tags, run_name=name).info.run_id)


@cache
def open_store(location: str) -> Store:
    """Return the store at `location`, which each process opens only once."""
    return Store(location)


def open_for_new_runs(location: str) -> None:
    """Open the store ahead of the work, so that any fault in it is reported first."""
    open_store(location).pipeline_run()
