"""`mfsolve gpu` and `benchmarks/gpu.py`: their verdicts, their rows and their processes."""

import csv
import importlib
import math
import os
import time
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from unittest import mock

import gpu as benchmark
import pytest

from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.gpu.jobs import JOBS, LARGE
from meanfield_cli.cli.gpu.measure import Measurement, measure
from meanfield_cli.cli.gpu.workers import CallFailed, Workers
from meanfield_cli.solvers.registry import check_compatible, with_scheme

GOOD = Measurement(seconds=2, value=1, value_error=0.01, mismatch=0, status="ok")


def answered_by(answer):
    """Replace the processes by a function that is called at once with the job and the device."""

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(answer(*arguments))
        except CallFailed as error:
            future.set_exception(error)
        return future

    return mock.patch.object(Workers, "submit", submit)


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"value": 1.019}, "they agree"),
        ({"value": 1.021}, "differ by more than their errors"),
        ({"value": math.nan}, "differ by more than their errors"),
        ({"value_error": math.inf}, "no error bound"),
        ({"mismatch": 1e-6}, "when it is loaded on the CPU"),
    ],
)
def test_the_command_judges_a_job(bare, changes, verdict):
    with answered_by(mock.Mock(side_effect=[GOOD, replace(GOOD, **changes)])):
        outcome = bare.run("gpu", "galerkin", "--device", "cpu")
    assert verdict in outcome.out and outcome.code == (verdict != "they agree")


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--device", "cuda:99"], "not available"), (["--device=gpu"], "Choices"), (["gam"], "game")],
)
def test_the_command_refuses_a_wrong_device_or_job(bare, words, message):
    outcome = bare.run("gpu", *words)
    assert outcome.code == 2 and message in outcome.err


def test_the_full_jobs_are_valid_and_one_is_the_main_job():
    for job in JOBS.values():
        check_compatible(job.problem, with_scheme(job.problem, job.settings))
    (main,) = make_plan(["problem=systemic", "net=deepset", "N=1000"]).jobs
    assert (JOBS["dbdp"].problem, JOBS["dbdp"].settings) == (main.problem, main.settings)


def read_rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines(keepends=True)))


def test_the_benchmark_writes_each_row_at_once_and_goes_on_after_a_failure(bare, monkeypatch):
    written = []
    monkeypatch.setattr(benchmark, "show", lambda row: written.append(len(read_rows("rows.csv"))))
    failure = CallFailed("Traceback\nRuntimeError: no kernel")
    with answered_by(mock.Mock(side_effect=[GOOD, failure, GOOD, replace(GOOD, seconds=0.5)])):
        assert benchmark.main(["game", "--tiny", "--device", "cpu", "--output", "rows.csv"]) == 1
    first, second = read_rows("rows.csv")
    assert written == [1, 2] and first["fault"] == "on the GPU, RuntimeError: no kernel"
    assert (second["dtype"], second["fault"], float(second["speed_up"])) == ("float32", "", 4)


def test_a_worker_is_replaced_after_an_error_a_crash_or_a_hang():
    with Workers(1) as workers:
        first = workers.submit(os.getpid).result()
        assert workers.submit(os.getpid).result() == first
        with pytest.raises(CallFailed, match="ValueError"):
            workers.submit(math.sqrt, -1).result()
        assert workers.submit(os.getpid).result() != first
        with pytest.raises(CallFailed, match="its process ended"):
            workers.submit(os._exit, 3).result()
        workers.limit = 0
        with pytest.raises(CallFailed, match="it was stopped"):
            workers.submit(time.sleep, 1000).result()
        workers.deadline = time.monotonic()
        with pytest.raises(CallFailed, match="no time was left"):
            workers.submit(os.getpid).result()


@pytest.mark.slow
def test_the_papers_cell_is_estimated_and_not_solved():
    found = measure(LARGE["paper_cell"].tiny(), "cpu")
    assert found.status == "estimated" and found.seconds > 0 and math.isnan(found.value)


@pytest.mark.slow
def test_a_job_is_measured_where_hydra_and_mlflow_cannot_be_imported(tmp_path, monkeypatch):
    for name in ("hydra", "omegaconf", "mlflow"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.syspath_prepend(tmp_path)
    with Workers(1) as workers:
        found = workers.submit(measure, JOBS["stopping"].tiny(), "cpu").result()
        with pytest.raises(CallFailed, match="ImportError"):
            workers.submit(importlib.import_module, "hydra").result()
    assert found.value_error < 0.1 * found.value and found.mismatch < 1e-8
