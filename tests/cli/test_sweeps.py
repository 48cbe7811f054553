"""Test sweeps from the command line: their summaries, failed jobs and resumption."""

import json
import os
import signal

import pandas as pd
import psutil
import pytest
from support import BRIEF, STOPPABLE, TINY, finish, wait_for, wait_for_checkpoint

from meanfield_cli import solve
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.io.display.tabular import csv_text, latex_text, markdown_text, print_table

SWEEP = "hydra.sweep.dir=sweep"
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


def family(work):
    (parent,) = [run for run in work.runs() if "sweep" in run.data.tags]
    children = [
        run for run in work.runs() if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    ]
    assert len(children) == len(work.runs()) - 1
    return parent, {run.info.run_name: run for run in children}


@pytest.mark.slow
def test_a_sweep_has_a_parent_children_and_a_summary(work):
    outcome = work.ok(*TINY, "N=3,5", "-m", "seed=0,1", SWEEP)
    parent, children = family(work)
    assert set(children) == {f"N={N} seed={seed}" for N in (3, 5) for seed in (0, 1)}
    assert parent.info.status == "FINISHED" and "[4/4]" in outcome.out
    assert [item.path for item in work.client().list_artifacts(parent.info.run_id)] == [
        "summary.csv"
    ]
    row = pd.read_csv("sweep/summary.csv").iloc[1]
    first, second = (work.result(f"sweep/{n}") for n in (2, 3))
    mean = (first["value"] + second["value"]) / 2
    assert (row["N"], row["seeds"], row["mean"]) == (5, 2, pytest.approx(mean))
    assert row["std"] == pytest.approx(abs(first["value"] - second["value"]) / 2**0.5)
    assert row["rel_error"] == pytest.approx(abs(mean / first["reference"] - 1))
    assert f"{mean:.6g}" in outcome.out


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [[], JOBLIB], ids=["basic", "joblib"])
def test_failed_jobs_are_all_listed_and_the_others_go_on(work, launcher):
    words = [
        "-m",
        "N=4",
        "N_T=3",
        *BRIEF,
        "problem.c=50,1,60",
        "hydra.sweep.dir=s \u00e9 5%j?",
        *launcher,
    ]
    outcome = finish(work.start(*words)) if launcher else work.run(*words)
    parent, children = family(work)
    assert outcome.code == 1 and outcome.err.count("too coarse") == 2
    assert [children[f"problem.c={c}"].info.status for c in (50, 1, 60)] == [
        "FAILED",
        "FINISHED",
        "FAILED",
    ]
    assert (
        "too coarse" in children["problem.c=60"].data.tags["cause"]
        and parent.info.status == "FAILED"
    )
    assert json.loads((work.path / "s \u00e9 5%j?/1/run.json").read_text())["threads"] == 1
    assert (work.path / "s \u00e9 5%j?/launcher").is_dir()


@pytest.mark.slow
def test_a_job_that_raises_or_takes_its_worker_down(work):
    (work.path / "fragile.py").write_text(
        "import os\nfrom meanfield_cli.problems.hjb import HJB\n"
        "class Fragile(HJB):\n    def generator(self, t, x, y, z):\n"
        "        if t == 0 and len(x) == 24 and self.lam < 3:\n"
        "            return os._exit(9) if self.lam == 1 else {}['oops']\n        return 0 * y\n"
    )
    (work.path / "fragile.yaml").write_text("_target_: fragile.Fragile")
    words = ["-m", "-cd", ".", *TINY, "problem=fragile", "problem.lam=1,2,3", "scheme=dbdp"]
    outcome = work.run(*words, "hydra.sweep.dir=s \u00e9 5%j?", "hydra/launcher=submitit_local")
    assert (
        outcome.code == 1
        and "ended without a result" in outcome.err
        and "KeyError: 'oops'" in outcome.err
    )
    statuses = {name: run.info.status for name, run in family(work)[1].items()}
    assert statuses == {
        "problem.lam=1": "FAILED",
        "problem.lam=2": "FAILED",
        "problem.lam=3": "FINISHED",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "number"),
    [([], signal.SIGINT), (JOBLIB, signal.SIGTERM), (JOBLIB, signal.SIGKILL)],
)
def test_a_stopped_sweep_resumes_without_repeating_jobs(work, launcher, number):
    process = work.fork("-m", *STOPPABLE, "seed=0,1,2", SWEEP, *launcher)
    wait_for_checkpoint("sweep/2", process)
    workers = psutil.Process(process.pid).children(recursive=True)
    os.kill(process.pid, number)
    process.wait()
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
    )
    if number != signal.SIGKILL:
        parent, children = family(work)
        assert "mfsolve resume sweep" in finish(process).err
        assert parent.info.status == children["seed=2"].info.status == "KILLED"
    done = {
        n: work.result(f"sweep/{n}") for n in (0, 1) if work.result(f"sweep/{n}")["status"] == "ok"
    }
    again = finish(work.start("resume", "sweep")) if launcher else work.run("resume", "sweep")
    assert again.code == 0
    parent, children = family(work)
    assert {run.info.status for run in (parent, *children.values())} == {"FINISHED"}
    assert done and all(work.result(f"sweep/{n}") == result for n, result in done.items())
    (job,) = make_plan([*STOPPABLE, "seed=2"]).jobs
    assert work.result("sweep/2")["value"] == solve(job.problem, job.settings).report.value


@pytest.mark.slow
def test_submitits_local_jobs_see_the_gpus_that_the_command_sees(work, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7")
    outcome = finish(work.fork("-m", *TINY, SWEEP, "hydra/launcher=submitit_local"))
    assert outcome.code == 0 and "this machine has a GPU" in outcome.err


@pytest.mark.slow
def test_the_papers_budget_is_estimated_first(work):
    words = [
        "N=3",
        "N_T=2",
        "problem=hjb",
        "train=paper",
        "train.iterations=5",
        "train.first_iterations=5",
    ]
    assert work.ok(
        "-m", *words, "plots=false", "check.particles=500", "check.steps=2"
    ).out.startswith("estimated time")


def test_users_text_stays_text(capsys):
    table = pd.DataFrame({"name": ["=cmd|x", "[red]50% a_b"], "value": [-1.5, 2.0]})
    assert "'=cmd|x,-1.5" in csv_text(table)
    assert r"=cmd\|x" in markdown_text(table)
    assert r"{[}red{]}50\% a\_b" in latex_text(table)
    print_table(table)
    assert "[red]50%" in capsys.readouterr().out
