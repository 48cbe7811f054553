"""Working without MLflow, and nesting runs under those of a pipeline."""

import contextlib
import io
import math
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import yaml

from meanfield_cli import StorageError, calibrate
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.tracking.store import open_store
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.problems.price_impact import PriceImpact

FIT = ["experiment=fit_time", "problem=fit_time1", "variant=deepset", "problem.rounds=1"]
FIT += ["problem.iterations=2", "problem.samples=20", "problem.batch=4"]
GRID = ["problem=price_impact", "N=inf", "scheme=grid", "scheme.nodes=33", "N_T=8", "plots=false"]
CALIBRATE = ["calibrate", *GRID, "--target", "x_mean@0=0.9", "--field", "x0"]
PARENT = "mlflow.parentRunId"


@contextlib.contextmanager
def without_mlflow():
    """Make every import of MLflow fail, as it does where MLflow is not installed."""
    names = {"mlflow", *(name for name in sys.modules if name.startswith("mlflow."))}
    open_store.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            patch.setitem(sys.modules, name, None)
        yield


def children(work, run_id):
    return [run for run in work.runs() if run.data.tags.get(PARENT) == run_id]


def test_the_choice_is_stored_and_leaves_the_fingerprint_alone(bare):
    tracked, untracked = (make_plan(words).jobs[0] for words in ([], ["tracking=none"]))
    assert (tracked.config["tracking"], untracked.config["tracking"]) == ("mlflow", "none")
    assert tracked.fingerprint == untracked.fingerprint
    Path("whole.yaml").write_text(bare.ok("tracking=none", "--cfg", "job").out)
    assert yaml.safe_load(bare.ok("-cn", "whole", "--cfg", "job").out) == untracked.config


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "add tracking=none"),
        (["-m", "seed=0,1"], "add tracking=none"),
        (CALIBRATE, "add tracking=none"),
        (["ui"], "run pip install mlflow\n"),
        (["tracking=wandb"], "mlflow, none"),
        (["-m", "tracking=mlflow,none"], "cannot be swept"),
        (["resume", "run", "seed=1"], "takes only tracking="),
        (["table", "toy", "--runs", "nowhere"], "not a folder"),
    ],
)
def test_a_refusal_names_the_way_out_and_writes_nothing(bare, words, message):
    with without_mlflow():
        outcome = bare.run(*words)
    assert outcome.code != 0 and message in outcome.err and not list(bare.path.iterdir())


@pytest.mark.slow
def test_a_command_of_its_own_never_imports_mlflow(bare):
    command = [sys.executable, "-X", "importtime", "-m", "meanfield_cli", *FIT, "tracking=none"]
    done = subprocess.run([*command, "hydra.run.dir=run"], capture_output=True, text=True)
    assert done.returncode == 0 and " torch\n" in done.stderr and " mlflow" not in done.stderr
    assert [path.name for path in bare.path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_tracked_run_is_finished_without_mlflow_and_uploaded_later(work):
    with mock.patch.object(FileCheckpoints, "save", side_effect=KeyboardInterrupt):
        assert work.run(*FIT, "hydra.run.dir=run").code == 130
    with without_mlflow():
        assert "add tracking=none" in work.run("resume", "run").err
        assert work.ok("resume", "run", "tracking=none").err == ""
        assert "tracking: none" in work.ok("rerun", "run", "--cfg", "job").out
    work.ok("resume", "run", "tracking=mlflow")
    (run,) = work.runs()
    assert run.info.status == "FINISHED"
    assert run.data.metrics["error"] == work.result("run")["error"]


@pytest.mark.slow
def test_an_untracked_sweep_is_tabulated_and_uploaded_later(work):
    def table(*words):
        return pd.read_csv(io.StringIO(work.ok("table", "fit_time", "--csv", *words).out))

    with without_mlflow():
        words = ["-m", *FIT, "seed=0,1", "tracking=none", "hydra.sweep.dir=outputs/s"]
        assert work.ok(*words).err == ""
        assert "0 of 2 jobs" in work.ok("resume", "outputs/s").out
        assert "add tracking=none" in work.run("table", "fit_time").err
        from_folders = table("tracking=none")
    assert from_folders["seeds"][0] == 2 and not work.runs()
    pd.testing.assert_frame_equal(table(), from_folders)
    assert work.ok("resume", "outputs/s", "tracking=mlflow").err == ""
    (parent,) = children(work, None)
    assert [run.info.status for run in children(work, parent.info.run_id)] == ["FINISHED"] * 2
    pd.testing.assert_frame_equal(table("--runs", "outputs/mlartifacts"), from_folders)


@pytest.mark.slow
def test_calibrations_need_no_mlflow(work):
    asked = (PriceImpact(N=math.inf), {"x_mean@0": 0.9}, ["x0"])
    options = {"scheme": make_plan(GRID).jobs[0].settings.scheme, "N_T": 8, "folder": "python"}
    with without_mlflow():
        with pytest.raises(StorageError, match="tracking=none"):
            calibrate(*asked, **options)
        found = calibrate(*asked, **options, tracking="none")
        work.ok(*CALIBRATE, "tracking=none", "hydra.run.dir=command")
    assert found.fields["x0"] == pytest.approx(0.9, rel=0.02) and not work.runs()
    work.ok("resume", "command", "tracking=mlflow")
    (parent,) = children(work, None)
    assert len(children(work, parent.info.run_id)) == len(pd.read_csv("command/trials.csv"))


@pytest.mark.slow
def test_a_run_and_a_sweep_are_nested_under_a_pipelines_run(work, monkeypatch):
    client = work.client()
    experiment = client.create_experiment("pipeline", (work.path / "theirs").as_uri())
    pipeline = client.create_run(experiment).info.run_id
    monkeypatch.setenv("MLFLOW_RUN_ID", pipeline)
    work.ok(*FIT)
    work.ok("-m", *FIT)
    sweep, single = sorted(children(work, pipeline), key=lambda run: "sweep" not in run.data.tags)
    assert len(children(work, sweep.info.run_id)) == 1 and single.info.status == "FINISHED"
    assert {run.info.experiment_id for run in work.runs()} == {experiment}
    untouched = client.get_run(pipeline)
    assert untouched.info.status == "RUNNING" and not untouched.data.params


@pytest.mark.parametrize("words", [[], ["-m"], CALIBRATE])
def test_a_pipelines_run_that_the_store_lacks_is_refused(work, monkeypatch, words):
    monkeypatch.setenv("MLFLOW_RUN_ID", "0123456789abcdef")
    for store in ("outputs/mlflow.db", "absent.db"):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")
        outcome = work.run(*words, "hydra.run.dir=run")
        assert outcome.code == 1 and "unset MLFLOW_RUN_ID" in outcome.err
    assert [path.name for path in work.path.iterdir()] == ["outputs"]
