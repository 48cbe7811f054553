"""Test that work in a forked process gives the same results, and leaves no process behind."""

import os
import signal
import sys
import time
import warnings
from unittest import mock

import psutil
import pytest
from support import BRIEF, STOPPABLE, TINY, finish, wait_for, wait_for_checkpoint

from meanfield_cli.cli.tracking import worker
from meanfield_cli.core import forks
from meanfield_cli.core.devices import threads
from meanfield_cli.core.forks import forks_allowed, in_background
from meanfield_cli.events import Step

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks are for Linux only")


def test_work_is_forked_only_where_that_is_allowed_and_safe():
    def is_forked():
        with in_background(os.getpid) as result:
            return result() != os.getpid()

    assert not is_forked()
    with forks_allowed(True):
        assert is_forked()
        with threads(2):
            assert not is_forked()


def test_a_fork_hands_back_its_warnings_and_errors():
    def warning():
        warnings.warn("mind this", UserWarning, stacklevel=1)

    with forks_allowed(True):
        with in_background(warning) as result, pytest.warns(UserWarning, match="mind this"):
            result()
        with in_background(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
            result()


def test_work_is_done_again_if_its_fork_dies_and_dropped_if_nobody_waits():
    parent, before = os.getpid(), psutil.Process().children()
    with forks_allowed(True):
        with in_background(lambda: 7 if os.getpid() == parent else os._exit(1)) as result:
            assert result() == 7
        with in_background(lambda: wait_for(lambda: False)):
            pass
    assert psutil.Process().children() == before


@pytest.mark.slow
def test_two_cores_give_the_result_plots_and_record_of_one(work):
    words = ["N=4", "N_T=3", *BRIEF, "plots=true"]
    forked = work.start(*words, "hydra.run.dir=two")
    work.ok(*words, "hydra.run.dir=one")
    assert finish(forked).code == 0
    one, two = (work.result(name) for name in ("one", "two"))
    for key in ("value", "value_error", "policy_cost", "optimality_gap"):
        assert one[key] == two[key] is not None
    plots = [{path.name for path in work.path.glob(f"{name}/plots/*")} for name in ("one", "two")]
    assert plots[0] == plots[1] != set()
    first, second = work.runs()
    assert first.info.status == second.info.status == "FINISHED"
    assert first.data.metrics.keys() == second.data.metrics.keys()
    for key in first.data.metrics:
        histories = (work.client().get_metric_history(r.info.run_id, key) for r in (first, second))
        assert len({len(history) for history in histories}) == 1, key


@pytest.mark.slow
def test_a_run_is_recorded_although_its_tracking_worker_is_killed(work):
    process = work.fork(*STOPPABLE, "hydra.run.dir=run")
    wait_for_checkpoint("run", process, step=7)
    psutil.Process(process.pid).children()[0].kill()
    assert finish(process).code == 0
    (run,) = work.runs()
    assert run.info.status == "FINISHED"
    assert run.data.metrics["value"] == work.result("run")["value"]


def test_a_fork_that_gives_up_by_sigterm_goes_no_further():
    def work():
        if os.getpid() != parent:
            signal.raise_signal(signal.SIGTERM)
        return os.getpid()

    parent = os.getpid()
    with forks_allowed(True), in_background(work) as result:
        assert result() == parent


def test_a_fork_that_hangs_is_ended_and_its_work_done_here(monkeypatch):
    monkeypatch.setattr(forks, "PATIENCE", 0.5)
    monkeypatch.setattr(forks, "PATIENCE_FACTOR", 0)
    parent, before = os.getpid(), psutil.Process().children()
    with (
        forks_allowed(True),
        in_background(lambda: os.getpid() == parent or time.sleep(600)) as result,
    ):
        assert result() is True
    assert psutil.Process().children() == before


PARALLEL_MODEL = """
import numba
import numpy as np
from meanfield_cli.problems.hjb import HJB

@numba.njit(parallel=True)
def table(t):
    total = 0.0
    for i in numba.prange(1024):
        total += 1 / 1024 + 0 * t * np.sin(i)
    return total

class Tabled(HJB):
    def volatility(self, t, x):
        return table(float(t)) * super().volatility(t, x)
"""


@pytest.mark.slow
def test_a_models_own_parallel_numba_code_gives_the_plain_models_numbers(work):
    (work.path / "tabled.py").write_text(PARALLEL_MODEL)
    (work.path / "tabled.yaml").write_text("_target_: tabled.Tabled")
    words = [*TINY, "scheme=dbdp", "problem.x0=3", "problem.d=1"]
    process = work.start("-cd", ".", *words, "problem=tabled", "hydra.run.dir=tabled")
    work.ok(*words, "hydra.run.dir=plain")
    assert finish(process).code == 0
    for key in ("value", "value_error"):
        assert work.result("tabled")[key] == pytest.approx(work.result("plain")[key], rel=1e-6)


def test_a_tracking_worker_that_answers_at_once_is_sent_no_empty_batch():
    """An empty batch would end the worker, and the run would then have to import MLflow itself."""
    with mock.patch.object(worker, "Fork"):
        forked = worker._Forked()
    pipe = forked.fork.pipe
    pipe.poll.side_effect = [True, True, False]
    pipe.recv.side_effect = lambda: (forked.last_call, None)
    forked.log(step := Step("solve", 0, 1.0))
    pipe.send.assert_called_once_with((1, "log", step))
