"""Commands on machines that have GPUs, and on clusters whose login node has none."""

import errno
import fcntl
import os
from pathlib import Path
from unittest import mock

import joblib
import pytest
import torch
from support import TINY

from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.runs import launch, single, sweep
from meanfield_cli.cli.runs.slurm import task, watch
from meanfield_cli.cli.runs.slurm.commands import SlurmTask
from meanfield_cli.core.forks import forks_allowed
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.run_folder import RunFolder, lock_file, locked

UNTRACKED = ["tracking=none", "hydra.run.dir=run"]
GRID = ["problem=kuramoto", "N=inf", "scheme=grid"]


@pytest.mark.parametrize(
    ("words", "forks", "visible"),
    [(["device=cpu"], True, ""), (GRID, True, ""), ([], True, "3"), (["device=cpu"], False, "3")],
)
def test_a_command_on_the_cpu_hides_the_gpus_from_pytorch(bare, monkeypatch, words, forks, visible):
    """A program that calls the command allows no forks, and keeps its environment."""
    seen = []
    monkeypatch.setattr(single, "check_job", lambda job: seen.append(os.environ[launch.VISIBLE]))
    monkeypatch.setattr(single, "finish_run", lambda *run: seen.append(os.environ[launch.VISIBLE]))
    with forks_allowed(forks):
        monkeypatch.setenv(launch.VISIBLE, "3")
        single.start_run(make_plan([*words, *UNTRACKED]))
        monkeypatch.setenv(launch.VISIBLE, "3")
        single.resume_run(RunFolder("run"), None)
    assert seen == [visible] * 3


@pytest.mark.parametrize(
    ("gpus", "words", "n_jobs"),
    [
        (2, [], 2),
        (2, ["device=cuda:1"], 1),
        (2, ["hydra.launcher.n_jobs=6"], 6),
        (2, ["device=cpu"], -1),
        (2, GRID, -1),
        (0, [], -1),
    ],
)
def test_a_joblib_sweep_runs_one_job_on_each_gpu(bare, monkeypatch, gpus, words, n_jobs):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(launch, "usable_cores", lambda: 16)
    monkeypatch.setattr(sweep, "check_job", lambda job: None)
    with mock.patch.object(joblib.Parallel, "__init__", side_effect=RuntimeError) as pool:
        bare.run("-m", *words, "hydra/launcher=joblib", *UNTRACKED)
        bare.run("resume", "run")
    assert [call.kwargs["n_jobs"] for call in pool.call_args_list] == [n_jobs] * 2


@pytest.fixture
def queue(bare, monkeypatch):
    """A mock of Slurm's queue, which has forgotten every task unless a test says otherwise."""
    tasks = mock.Mock(return_value={})
    monkeypatch.setattr(sweep, "largest_array", lambda: 10)
    monkeypatch.setattr(sweep, "latest_tasks", lambda path: {})
    monkeypatch.setattr(watch, "largest_array", lambda: 10)
    monkeypatch.setattr(watch, "latest_tasks", tasks)
    monkeypatch.setattr(watch, "submit", mock.Mock(return_value="7"))
    monkeypatch.setattr(watch, "slurm", mock.Mock(return_value=""))
    clock = mock.Mock(monotonic=lambda: 0)
    clock.sleep.side_effect = [None] * 5 + [MfsolveError("it is still waiting")]
    monkeypatch.setattr(watch, "time", clock)
    return tasks


def submit(bare, *words):
    return bare.run("-m", *words, "hydra/launcher=slurm", *UNTRACKED)


def test_a_slurm_sweep_needs_no_gpu_on_the_login_node(bare, queue):
    outcome = submit(bare, "device=cuda:99", "train=paper")
    assert "submitted 1" in outcome.out and "not available" not in outcome.err


def leave_a_marker(monkeypatch):
    """Take flock away, and leave the lock of a process that was killed on another machine."""

    def flock(file, operation, real=fcntl.flock):
        if operation != fcntl.LOCK_UN:  # The sweep took its own lock before this, and releases it.
            raise OSError(errno.ENOSYS, "no flock")
        real(file, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    lock_file(Path("run/0")).write_text("4242\nanother-node\n")


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("state", ["OUT_OF_MEMORY", None])
def test_a_killed_jobs_marker_does_not_hold_the_watcher(bare, queue, monkeypatch, state):
    queue.return_value = {0: SlurmTask("7", 0, state, "None", Path())} if state else {}
    watch.submit.side_effect = lambda *job, as_array: leave_a_marker(monkeypatch) or "7"
    outcome = submit(bare, *TINY)
    assert outcome.code == 1 and "still waiting" not in outcome.err
    # If Slurm no longer knows the task, the marker may be a live process's, and the user decides.
    assert (f"ended as {state}" if state else "delete ") in outcome.err
    assert lock_file(Path("run/0")).exists() == (state is None)


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_requeued_task_takes_over_the_marker_of_its_killed_predecessor(bare, queue, monkeypatch):
    def execute(folder, *options):
        with locked(folder.path, wait=0):
            folder.write_result({"status": "ok"})
        return folder.result(), ""

    submit(bare, *TINY)
    leave_a_marker(monkeypatch)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setattr(task, "jobs_of", lambda script: [0])
    monkeypatch.setattr(task, "execute", execute)
    assert task.run(Path("run/launcher/array-0.sh")) == 0 and bare.result("run/0")["status"] == "ok"
