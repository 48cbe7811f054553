"""Runs that are killed, raced, or lose their disk or their tracking server."""

import contextlib
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock

import psutil
import pytest
from support import (
    STOPPABLE,
    TINY,
    answers,
    finish,
    free_port,
    wait_for,
    wait_for_checkpoint,
)

from meanfield_cli import solve
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.runs import job
from meanfield_cli.io.checkpoints import FileCheckpoints

RUN = "hydra.run.dir=run"


@pytest.fixture(scope="module")
def unbroken():
    (planned,) = make_plan(STOPPABLE).jobs
    return solve(planned.problem, planned.settings).report.value


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_same_value(work, unbroken, number):
    process = work.fork(*STOPPABLE, RUN)
    wait_for_checkpoint("run", process)
    process.send_signal(number)
    outcome = finish(process)
    if number != signal.SIGKILL:
        assert outcome.code == 128 + number and "mfsolve resume run" in outcome.err
        assert (
            work.runs()[0].info.status == "KILLED" and work.result("run")["status"] == "interrupted"
        )
    assert "did not finish" in work.run("eval", "run", "x.csv").err
    work.ok("resume", "run")
    (tracked,) = work.runs()
    assert work.result("run")["value"] == tracked.data.metrics["value"] == unbroken
    assert tracked.info.status == "FINISHED"
    assert len(work.client().get_metric_history(tracked.info.run_id, "loss")) == 8


@pytest.mark.slow
def test_a_busy_folder_and_a_damaged_checkpoint(work, unbroken):
    process = work.fork(*STOPPABLE, RUN)
    wait_for_checkpoint("run", process)
    process.send_signal(signal.SIGSTOP)
    assert "in use by another" in work.run("resume", "run").err
    process.kill()
    process.wait()
    damaged = work.path / "run/checkpoints/solve-00007.safetensors"
    damaged.write_bytes(damaged.read_bytes()[:500])
    outcome = work.run("resume", "run")
    assert outcome.code == 1 and f"{damaged.name} is damaged" in outcome.err
    damaged.unlink()
    work.ok("resume", "run")
    assert work.result("run")["value"] == unbroken


@pytest.mark.slow
def test_four_commands_at_once_in_an_awkward_empty_folder(bare):
    folder = bare.path / "caf\u00e9 100%25 what?"
    folder.mkdir()
    places = [[]] * 2 + [["hydra.run.dir=m\u00eame 5%d?"]] * 2
    processes = [
        bare.fork(*TINY, f"seed={seed}", *place, cwd=folder) for seed, place in enumerate(places)
    ]
    assert [finish(process).code for process in processes] == [0] * 4
    values = {bare.result(path.parent)["value"] for path in folder.rglob("run.json")}
    runs = bare.runs(str(folder / "outputs/mlflow.db"))
    assert len(values) == 4 and {run.data.metrics["value"] for run in runs} == values
    assert len(list((folder / "outputs/mlartifacts").rglob("result.json"))) == 4
    assert list(bare.path.iterdir()) == [folder]


def test_a_users_own_files_are_not_overwritten(work):
    (work.path / "run").mkdir()
    (work.path / "run/config.yaml").write_text("mine")
    assert "run-2" in work.ok(*TINY, RUN).err
    assert (work.path / "run/config.yaml").read_text() == "mine"


@pytest.mark.slow
def test_a_stop_while_the_store_is_being_made_leaves_it_usable(bare):
    process = bare.fork(*TINY)
    wait_for(lambda: list(bare.path.glob("outputs/.mlflow-*/mlflow.db")), process)
    process.kill()
    process.wait()
    bare.ok(*TINY)
    assert [run.info.status for run in bare.runs()] == ["FINISHED"]


@pytest.mark.slow
def test_a_deleted_experiment_does_not_block_new_runs(work):
    work.ok(*TINY)
    work.client().delete_experiment(work.runs()[0].info.experiment_id)
    work.ok(*TINY)
    assert len(work.runs()) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_disk_that_fills_keeps_the_last_checkpoint(work, unbroken):
    process = work.fork(*STOPPABLE, RUN)
    wait_for_checkpoint("run", process)
    psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (2000, 2000))
    outcome = finish(process)
    assert outcome.code == 1 and "cannot write" in outcome.err and "mfsolve resume" in outcome.err
    work.ok("resume", "run")
    assert work.result("run")["value"] == unbroken


@pytest.mark.slow
def test_a_read_only_folder(work):
    # Root may write anywhere, unless it gives up that right.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if prefix and (not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode):
        pytest.skip("root cannot give up its right to write here")
    (work.path / "locked").mkdir(mode=0o555)
    outcome = finish(work.start(*TINY, "hydra.run.dir=locked/run", prefix=prefix))
    assert (
        outcome.code == 1 and "cannot write" in outcome.err and "Permission denied" in outcome.err
    )
    assert not work.runs()


@pytest.mark.parametrize("listening", [False, True])
def test_a_server_that_is_down_or_mute_at_the_start(bare, monkeypatch, listening):
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listening:
            mute.listen()
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{mute.getsockname()[1]}"
        )
        outcome = bare.run(*TINY)
    assert outcome.code == 1 and "does not answer" in outcome.err and "secret" not in outcome.err
    assert not list(bare.path.iterdir())


@pytest.mark.parametrize("code", [401, 503])
def test_a_server_that_answers_and_refuses(bare, monkeypatch, code):
    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(code)

        do_POST = do_GET

        def log_message(self, *words):
            pass

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        outcome = bare.run(*TINY)
        server.shutdown()
    assert outcome.code == 1 and str(code) in outcome.err and not list(bare.path.iterdir())


def test_a_folder_is_no_store(bare, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "./mlruns")
    assert "sqlite:///FILE.db" in bare.run(*TINY).err and not list(bare.path.iterdir())


@pytest.mark.slow
def test_a_key_that_mlflow_cannot_name(work):
    (work.path / "rated.py").write_text(
        "from meanfield_cli.problems.hjb import HJB\nclass Rated(HJB):\n    spreads = None\n"
    )
    (work.path / "rated.yaml").write_text("_target_: rated.Rated\nspreads: {AA+: 1, AA-: 2}")
    work.ok("-cd", ".", *TINY, "problem=rated", "scheme=dbdp")
    (run,) = work.runs()
    assert run.info.status == "FINISHED" and run.data.params["problem.spreads.AA_2B"] == "1"


@pytest.mark.slow
def test_a_server_that_dies_in_mid_run_gets_the_run_later(work, monkeypatch, unbroken):
    port = free_port()
    uri = f"http://127.0.0.1:{port}"

    def serve():
        words = ["server", "--host", "127.0.0.1", "--port", port, "--workers", 1]
        words += ["--backend-store-uri", "sqlite:///outputs/mlflow.db"]
        server = work.fork(*words, module="mlflow", MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
        wait_for(lambda: answers(port), server)
        return server

    server = serve()
    process = work.fork(*STOPPABLE, RUN, MLFLOW_TRACKING_URI=uri)
    wait_for_checkpoint("run", process)
    os.killpg(server.pid, signal.SIGKILL)
    outcome = finish(process)
    assert outcome.code == 0 and "upload it later: mfsolve resume run" in outcome.err
    assert work.result("run")["value"] == unbroken
    assert "does not answer" in work.run("resume", "run").err
    serve()
    work.ok("resume", "run")
    (tracked,) = work.runs(uri)
    assert tracked.info.status == "FINISHED" and tracked.data.metrics["value"] == unbroken
    assert "result.json" in [
        item.path for item in work.client(uri).list_artifacts(tracked.info.run_id)
    ]


@pytest.mark.slow
def test_seconds_count_every_part_of_a_resumed_run(work, monkeypatch):
    def stop(self, *step):
        clock.return_value = 1000.0
        raise KeyboardInterrupt

    clock = mock.Mock(return_value=0.0)
    monkeypatch.setattr(job, "time", mock.Mock(monotonic=clock))
    with mock.patch.object(FileCheckpoints, "save", stop):
        assert work.run(*TINY, RUN).code == 130
    work.ok("resume", "run")
    assert work.result("run")["seconds"] == work.runs()[0].data.metrics["seconds"] > 1000


def test_a_store_that_a_newer_mlflow_has_migrated_says_what_to_upgrade(work):
    with contextlib.closing(sqlite3.connect("outputs/mlflow.db")) as store, store:
        store.execute("UPDATE alembic_version SET version_num = 'ffffffffffff'")
    outcome = finish(work.fork(*TINY, RUN))
    assert "a newer MLflow has migrated it" in outcome.err and "db upgrade" not in outcome.err
