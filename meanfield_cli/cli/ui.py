"""This module implements `mfsolve ui`, which serves MLflow's web interface on localhost only."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time

from meanfield_cli.cli.process import stop_workers
from meanfield_cli.cli.tracking.store import (
    open_store,
    require_mlflow,
    require_reachable,
    sqlite_file,
    store_location,
    without_password,
)
from meanfield_cli.core.values import whole
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.io.display.terminal import console

HOST = "127.0.0.1"
# This query opens the pages for runs instead of those for language models, and selects the shared
# view below, which sets the columns to show.
QUERY = "workflowType=machine_learning&viewStateShareKey=mfsolve"
VIEW_TAG = "mlflow.sharedViewState.mfsolve"
VIEW = {"selectedColumns": ["metrics.`value`", "metrics.`value_error`", "tags.`status`"]}


def _require_free(port: int) -> None:
    """Raise `InputError` if the server could not listen on that port."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise InputError(
                f"port {port} cannot be used ({error.strerror}): give another with --port"
            ) from error


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def serve(port: int) -> int:
    """Run an MLflow server for the store until Ctrl-C, and return the exit status.

    If MLFLOW_TRACKING_URI already names a server, only print its address.
    """
    location = store_location()
    if location.startswith(("http://", "https://")):
        require_reachable(location)
        console().print(
            "MLFLOW_TRACKING_URI names a server, so open its own interface at "
            f"{without_password(location)}"
        )
        return 0
    require_mlflow(advice="")
    file = sqlite_file(location)
    if file is not None and not file.exists():
        raise InputError(f"there is no store at {file}: run mfsolve in this folder first")
    _require_free(whole("--port", port, most=65535))
    store = open_store(location)
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": store.uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with store.explained():
        experiment = store.experiment_id()
        store.client.set_experiment_tag(experiment, VIEW_TAG, json.dumps(VIEW))
    address = f"http://{HOST}:{port}/#/experiments/{experiment}/runs?{QUERY}"
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _listens(port):
                time.sleep(0.2)
            if server.poll() is None:
                console().print(f"MLflow is at {address}  (Ctrl-C stops it)")
            server.wait()
        except KeyboardInterrupt:
            stop_workers()
            return 0
        log.seek(0)
        last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
    raise MfsolveError(f"the MLflow server stopped with status {server.returncode}: {last}")
