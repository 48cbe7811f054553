"""Observables, warm sweeps, tables, figures and calibration from the command line."""

import io
import json
import math
import shutil
import signal

import pandas as pd
import pytest
from riccati import Traders, exact_moments, exact_value
from support import BRIEF, finish, wait_for

from meanfield_cli import StorageError, calibrate, load

GRID = ["problem=price_impact", "N=inf", "scheme=grid", "plots=false"]
MODEL = """
from meanfield_cli.problems.price_impact import PriceImpact


class Mine(PriceImpact):
    def observables(self, t, x, a):
        return {"=$R&D$_": x[..., 0], "std": 2 + 0 * x[..., 0]}
"""


@pytest.mark.slow
def test_a_warm_sweep_reports_tabulates_and_draws_observables_and_the_price_of_anarchy(work):
    (work.path / "mine.py").write_text(MODEL)
    (work.path / "mine.yaml").write_text("_target_: mine.Mine\n")
    words = [
        "-m",
        "-cd",
        ".",
        *GRID[1:],
        "problem=mine",
        "problem.impact=1,1.2",
        "goal=optimum,nash",
    ]
    assert "=$R&D$_" in work.ok(*words, "start=neighbour", "hydra.sweep.dir=s").out
    starts = [json.loads((work.path / f"s/{n}/run.json").read_text())["start"] for n in range(4)]
    assert starts == [None, None, str(work.path / "s/0"), str(work.path / "s/1")]

    problem, ratio = Traders(N=math.inf, impact=1.2), work.result("s/3")["nash_over_optimum"]
    right = exact_value(problem, "nash") / exact_value(problem, "optimum")
    assert abs(ratio["mean"] - right) < ratio["ci95"] < 1e-3 and ratio["status"] == "ok"
    assert ratio["mean"] in [run.data.metrics.get("nash_over_optimum") for run in work.runs()]
    summary = pd.read_csv("s/summary.csv")
    assert summary["observables_std"][0] == pytest.approx(2) and summary["'=$R&D$__error"][0] < 1e-3

    latex = work.ok("table", "s", "--latex").out
    assert r"=\$R\&D\$\_" in latex and rf"{ratio['mean']:.5f} $\pm$ {ratio['ci95']:.5f}" in latex
    assert "impact & goal" in latex and "problem." not in latex
    rounded = pd.read_csv(io.StringIO(work.ok("table", "s", "--csv").out))
    assert rounded["nash_over_optimum"][3] == round(ratio["mean"], 5)

    work.ok("plot", "s", "--y", "x_mean@0.5", "--format", "svg", "-o", "out")
    (data,) = work.path.glob("out/*.csv")
    found = pd.read_csv(data).set_index(["problem.impact", "goal"])["x_mean@0.5"][1.2, "nash"]
    assert found == pytest.approx(exact_moments(problem, "nash", [0.5])["x_mean"][0.5], 1e-3)
    assert all(word in data.with_suffix(".svg").read_text() for word in ("planner", "game"))
    work.ok("plot", "s", "--y", "=$R&D$_")
    assert "Did you mean 'value'" in work.run("plot", "s", "--y", "vlaue").err


@pytest.mark.slow
def test_a_deepsets_run_starts_from_another_and_is_tabulated_drawn_and_repeated_without_it(work):
    words = ["problem=price_impact", "N=6", "N_T=3", *BRIEF]
    work.ok(*words, "hydra.run.dir=a")
    refused = work.run("problem=kuramoto", "start=a", "hydra.run.dir=b")
    assert refused.code == 2 and "start does not fit" in refused.err
    for start, cause in (("nowhere", "not a run folder"), ("neighbour", "add -m")):
        assert cause in work.run(*words, f"start={start}", "hydra.run.dir=b").err
    assert not (work.path / "b").exists()

    work.ok(*words, "problem.sigma=0.55", "start=a", "hydra.run.dir=b")
    shutil.rmtree(work.path / "a")
    work.ok("rerun", "b", "hydra.run.dir=c")
    work.ok("rerun", "b", "start=null", "hydra.run.dir=cold")
    assert work.result("c")["value"] == work.result("b")["value"] != work.result("cold")["value"]

    out = work.ok("eval", "b", "--moments", "--times", "0.2", "1", "--csv").out
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out), index_col="t"), load("b").moments([0.2, 1])
    )
    law = pd.read_csv(io.StringIO(work.ok("eval", "b", "--law", "--t", "0.5").out))
    assert list(law) == ["t", "x", "mass", "control"] and law["mass"].sum() == pytest.approx(1)
    assert work.run("eval", "b").code == 2


@pytest.mark.slow
@pytest.mark.parametrize("words", ["problem=huggett", "problem=epidemic"])
def test_figures_for_print_of_a_stationary_law_and_of_regimes(work, words):
    work.ok(words, "hydra.run.dir=run")
    work.ok("plot", "run", "--format", "pdf")
    own, printed = ({p.stem for p in work.path.glob(f"run/*/*.{form}")} for form in ("png", "pdf"))
    assert printed == own - {"losses", "control"} | {"policy", "law", "mean"}
    policy, solution = pd.read_csv("run/figures/policy.csv"), load("run")
    last = policy[policy["t"] == policy["t"].max()]
    both = last.round(9).merge(solution.law(last["t"].max()).round(9), on=list(last)[1:-1])
    assert len(both) == len(last) and list(both["control_x"]) == pytest.approx(
        list(both["control_y"])
    )


@pytest.mark.slow
def test_a_calibration_is_logged_and_resumes_after_a_stop(work):
    target = exact_moments(Traders(N=math.inf, holding=4), "optimum", [0.5])["x_mean"][0.5]
    words = [*GRID, "--target", f"x_mean@0.5={target}", "--field", "holding=0:9", "hydra.run.dir=c"]
    process = work.fork("calibrate", *words)
    wait_for((work.path / "c/1/run.json").exists, process)
    process.send_signal(signal.SIGTERM)
    assert "mfsolve resume c" in finish(process).err
    written = (work.path / "c/0/networks.safetensors").stat().st_mtime_ns

    assert "status       ok" in work.ok("resume", "c").out
    record = json.loads((work.path / "c/calibration.json").read_text())
    assert record["fields"]["holding"] == pytest.approx(4, 0.005)
    assert load(f"c/{record['best']}").problem.holding == record["fields"]["holding"]
    assert (work.path / "c/0/networks.safetensors").stat().st_mtime_ns == written
    runs = work.runs()
    trials = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == record["run_id"]]
    assert len(trials) == len(pd.read_csv("c/trials.csv")) == len(runs) - 1
    assert {run.info.status for run in runs} == {"FINISHED"}


@pytest.mark.slow
def test_a_target_out_of_reach_ends_in_failure_and_keeps_its_trials(work):
    words = [*GRID, "--target", "value=0.1", "--field", "sigma=0.4:1", "hydra.run.dir=c"]
    outcome = work.run("calibrate", *words)
    assert outcome.code == 1 and "value = 0.1 is out of reach" in outcome.err
    assert pd.read_csv("c/trials.csv")["sigma"].min() == pytest.approx(0.4)
    assert "NAME=NUMBER" in work.run("calibrate", "--target", "value", "--field", "sigma").err


@pytest.mark.slow
def test_a_calibration_from_python_goes_on_in_its_folder(work):
    problem, right = Traders(N=math.inf), exact_value(Traders(N=math.inf, sigma=0.55), "optimum")
    first, again = (
        calibrate(problem, {"value": right}, ["sigma"], scheme="grid", folder="c") for _ in range(2)
    )
    assert first.fields == again.fields == pytest.approx({"sigma": 0.55}, 0.005)
    assert len(work.runs()) == len(first.trials) + 1
    with pytest.raises(StorageError, match="another calibration"):
        calibrate(problem, {"value": 1}, ["sigma"], scheme="grid", folder="c")
