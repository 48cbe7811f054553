"""Sweeps on a real Slurm."""

import os
import signal
from pathlib import Path

import cluster
import psutil
import pytest
from cluster import ask
from support import TINY, finish, wait_for

from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.runs.slurm.submit import sbatch_options

# It notes each time step that it trains, and waits at the middle one while a file is there.
MODEL = """
import os, time
from pathlib import Path
from meanfield_cli.problems.hjb import HJB

class Held(HJB):
    def generator(self, t, x, y, z):
        if "SLURM_JOB_ID" in os.environ and len(x) == 24 and x.requires_grad:
            with open(f"steps-{self.lam}", "a") as steps:
                print(round(30 * t), os.getpid(), file=steps)
            while round(30 * t) == 1 and Path(f"hold-{self.lam}").exists():
                time.sleep(0.05)
        return super().generator(t, x, y, z)
"""
SWEEP = ["-m", "-cd", ".", *TINY, "problem=held", "scheme=dbdp", "hydra/launcher=slurm"]
SWEEP += ["hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=1", "hydra.sweep.dir=s 5%j"]
NO_GPU = "hydra.launcher.gpus_per_node=0"


@pytest.fixture(scope="module")
def slurm():
    if reason := cluster.missing():
        (pytest.fail if os.environ.get("MFSOLVE_REQUIRE_SLURM") else pytest.skip)(reason)
    with cluster.running():
        yield


@pytest.fixture
def site(slurm, work):
    Path("held.py").write_text(MODEL)
    Path("held.yaml").write_text("_target_: held.Held")
    yield work
    ask("scancel", "--me")
    wait_for(lambda: not ask("squeue", "-h"))


def trained(lam):
    """Each process's time steps."""
    path, steps = Path(f"steps-{lam}"), {}
    for line in path.read_text().splitlines() if path.exists() else []:
        steps.setdefault(int(line.split()[1]), set()).add(int(line.split()[0]))
    return steps


def held(lam, process=None, attempt=1):
    """The process that has reached the hold."""
    wait_for(lambda: sum(1 in steps for steps in trained(lam).values()) >= attempt, process)
    return list(trained(lam))[-1]


def task_of(pid):
    names = psutil.Process(pid).environ()
    return f"{names['SLURM_ARRAY_JOB_ID']}_{names['SLURM_ARRAY_TASK_ID']}"


def statuses(site, count):
    return [site.result(f"s 5%j/{n}")["status"] for n in range(count)]


@pytest.mark.slow
def test_dead_tasks_fail_alone_in_more_jobs_than_an_array_holds_and_resume_finishes_them(site):
    for lam in (1, 2):
        Path(f"hold-{lam}").touch()
    process = site.fork(*SWEEP, NO_GPU, "problem.lam=1,2,3,4")
    first, second = held(1, process), held(2, process)
    ask("scancel", task_of(first))
    os.kill(second, signal.SIGKILL)
    outcome = finish(process)
    assert outcome.code == 1 and statuses(site, 4) == ["failed", "failed", "ok", "ok"]
    assert "ended as CANCELLED" in outcome.err and "ended as FAILED" in outcome.err
    assert outcome.out.count("submitted") == 2 and outcome.err.count("accounting") <= 1
    assert sorted(run.info.status for run in site.runs()) == ["FAILED"] * 3 + ["FINISHED"] * 2
    for lam in (1, 2):
        Path(f"hold-{lam}").unlink()
    site.ok("resume", "s 5%j")
    assert {run.info.status for run in site.runs()} == {"FINISHED"} and len(site.runs()) == 5
    steps = [list(trained(lam).values()) for lam in (1, 2, 3, 4)]
    assert steps == [[{2, 1}, {1, 0}]] * 2 + [[{2, 1, 0}]] * 2


@pytest.mark.slow
def test_a_job_goes_on_after_a_timeout_a_preemption_and_the_death_of_the_login_process(
    site, monkeypatch
):
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    monkeypatch.setenv("SQUEUE_PARTITION", "cpu")  # which would hide the job
    Path("hold-1").touch()
    process = site.fork(*SWEEP, "hydra.launcher.gres=gpu:1", "problem.lam=1")
    task = task_of(held(1, process))
    process.kill()
    process = site.fork("resume", "s 5%j")
    # The signal that Slurm sends shortly before the time limit.
    ask("scancel", "--signal=USR2", task)
    held(1, process, attempt=2)
    ask("sbatch", "-p", "urgent", "-c", "2", "--mem=1", "-o", "/dev/null", "--wrap", "true")
    held(1, process, attempt=3)
    Path("hold-1").unlink()
    outcome = finish(process)
    assert outcome.code == 0 and "submitted" not in outcome.out
    assert list(trained(1).values()) == [{2, 1}, {1}, {1, 0}]
    assert [run.info.status for run in site.runs()] == ["FINISHED"] * 2
    assert "a GPU was allotted" in outcome.err and site.result("s 5%j/0")["device"] == "cpu"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("partition", "message"),
    [("absent", "Invalid partition name"), ("cpu", "add hydra.launcher.gpus_per_node=0")],
)
def test_a_refusal_shows_its_reason(site, partition, message):
    outcome = site.run(*SWEEP, f"hydra.launcher.partition={partition}")
    assert outcome.code == 1 and message in outcome.err and statuses(site, 1) == ["pending"]
    assert [run.info.status for run in site.runs()] == ["FAILED"]


def test_options_that_slurm_would_refuse_together_are_not_both_given():
    def options(*words):
        launcher = make_plan(["hydra/launcher=slurm", *words], multirun=True).launcher
        return {option.partition("=")[0] for option in sbatch_options(launcher, Path())}

    assert {"--gpus-per-node", "--mem", "--requeue", "--signal"} <= options()
    assert "--gpus-per-node" not in options(NO_GPU) | options("hydra.launcher.gres=gpu:a100:1")
    assert "--mem" not in options("hydra.launcher.mem_per_cpu=2G")


@pytest.mark.slow
def test_a_sweep_from_within_an_allocation_does_not_inherit_it(site, monkeypatch):
    for name, value in {"SLURM_JOB_ID": "77", "SLURM_MEM_PER_CPU": "9", "SRUN_X": "1"}.items():
        monkeypatch.setenv(name, value)
    Path("hold-1").touch()
    process = site.fork(*SWEEP, "hydra.launcher.gpus_per_task=1", "problem.lam=1")
    inherited = psutil.Process(held(1, process)).environ()
    Path("hold-1").unlink()
    assert finish(process).code == 0 and not {"SLURM_MEM_PER_CPU", "SRUN_X"} & set(inherited)
