"""One run from the command line, and what can be done with its folder."""

import io
import json
import os
import pty
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from support import BRIEF, TINY, finish, wait_for

from meanfield_cli import InputError, OtherCloudSize, OutsideTrainedRange, StorageError, load
from meanfield_cli.cli.main import main
from meanfield_cli.events import Stage
from meanfield_cli.io.display import terminal
from meanfield_cli.problems.systemic import Systemic

CLOUDS = np.random.default_rng(0).normal(0, 0.6, (3, 40))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    words = ["N=40", "N_T=20", "scheme=second_order", "train.clouds=100", "train.level_budget=3e5"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main([*words, "check.particles=5000", "hydra.run.dir=run"]) == 0
    return folder / "run"


@pytest.mark.slow
def test_the_folder_and_mlflow_hold_the_run(run, bare):
    result = json.loads((run / "result.json").read_text())
    exact = Systemic(N=40).references()[0].value
    assert (result["format_version"], result["status"], result["reference_kind"]) == (
        4,
        "ok",
        "exact",
    )
    assert (
        result["reference"] == exact
        and result["rel_error"] == abs(result["value"] / exact - 1) < 0.005
    )
    assert abs(result["gradient"]) < 1e-3 < result["seconds"]
    assert result["policy_cost"]["mean"] == pytest.approx(
        exact, abs=3 * result["policy_cost"]["ci95"] + 1e-3
    )
    assert yaml.safe_load((run / "config.yaml").read_text())["problem"]["eta"] == 1
    store = str(run.parent / "outputs/mlflow.db")
    (tracked,), client = bare.runs(store), bare.client(store)
    assert tracked.info.status == "FINISHED" and tracked.data.params["problem"] == "systemic"
    assert (tracked.data.metrics["value"], tracked.data.metrics["N"]) == (result["value"], 40)
    assert {"version.torch", "version.mfsolve", "mlflow.source.git.commit"} <= set(
        tracked.data.tags
    )
    assert sorted(m.step for m in client.get_metric_history(tracked.info.run_id, "loss")) == list(
        range(20)
    )
    plots = {item.path for item in client.list_artifacts(tracked.info.run_id, "plots")}
    names = ("losses", "derivative", "control", "law", "mean", "paths")
    assert plots == {f"plots/{name}.png" for name in names}


@pytest.mark.slow
def test_a_loaded_solution_matches_the_closed_form_at_any_time(run):
    solution, problem, t = load(run), Systemic(N=40), 0.4321
    K, gap = problem.riccati(t)[0], CLOUDS - CLOUDS.mean(1, keepdims=True)
    exact = problem.exact_value(t, torch.tensor(CLOUDS)[..., None])
    np.testing.assert_allclose(solution.value(t, CLOUDS), exact, rtol=0.01)
    np.testing.assert_allclose(solution.lions_derivative(t, CLOUDS), 2 * K * gap, atol=0.02)
    np.testing.assert_allclose(solution.gradient(t, CLOUDS), 2 * K * gap / 40, atol=0.02 / 40)
    np.testing.assert_allclose(solution.control(t, CLOUDS), -(problem.q + 2 * K) * gap, atol=0.02)
    np.testing.assert_allclose(solution.value(1, CLOUDS), CLOUDS.var(1))
    assert solution.value(0, np.zeros(40)) == pytest.approx(solution.report.value)


@pytest.mark.slow
def test_results_take_the_form_of_their_input(run):
    solution, x = load(run), torch.tensor(CLOUDS, dtype=torch.float32)
    for clouds in (x, x[0], x[..., None], x[0, :, None]):
        gradient = solution.gradient(0.5, clouds)
        assert (gradient.shape, gradient.dtype) == (clouds.shape, torch.float32)
    with torch.no_grad():
        assert isinstance(solution.control(0.5, CLOUDS.tolist()), np.ndarray)
    with pytest.warns(OutsideTrainedRange, match="mean"):
        solution.value(0.5, CLOUDS + 10)
    with pytest.warns(OtherCloudSize):
        doubled = solution.lions_derivative(0.5, np.tile(CLOUDS, 2))
    np.testing.assert_allclose(doubled[:, :40], solution.lions_derivative(0.5, CLOUDS))
    for t, clouds in (
        (1.5, CLOUDS),
        (0.5, CLOUDS * np.nan),
        (0.5, np.zeros((2, 40, 2))),
        (0.5, "x"),
    ):
        with pytest.raises(InputError):
            solution.value(t, clouds)


@pytest.mark.slow
def test_eval_prints_json_csv_or_a_table(run, bare):
    np.savetxt("clouds.csv", CLOUDS, delimiter=",")
    outcome = bare.ok("eval", run, "clouds.csv", "--t", "0.5", "--json")
    printed, solution = json.loads(outcome.out), load(run)
    assert outcome.err == "" and list(printed) == ["t", "value", "gradient", "control"]
    np.testing.assert_allclose(printed["control"], solution.control(0.5, CLOUDS))
    table = pd.read_csv(io.StringIO(bare.ok("eval", run, "clouds.csv", "--t", "0.5", "--csv").out))
    np.testing.assert_allclose(table["gradient"], np.ravel(printed["gradient"]))
    assert f"{printed['value'][2]:.6g}" in bare.ok("eval", run, "clouds.csv", "--t", "0.5").out
    np.savetxt("far.csv", 10 + CLOUDS[0, :7])
    outcome = bare.ok("eval", run, "far.csv", "--json")
    assert "empirical law" in outcome.err and "outside the trained range" in outcome.err
    assert len(json.loads(outcome.out)["gradient"][0]) == 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["networks.safetensors", "result.json", "config.yaml", "run.json"])
def test_a_damaged_file_is_named(run, tmp_path, name):
    copy = shutil.copytree(run, tmp_path / "copy")
    content = (copy / name).read_bytes()
    (copy / name).write_bytes(content[:40])
    with pytest.raises(StorageError, match=name):
        load(copy)
    if name.endswith("safetensors"):
        (copy / name).write_bytes(content[:-9] + bytes([content[-9] ^ 1]) + content[-8:])
        with pytest.raises(StorageError, match="checksum"):
            load(copy)


@pytest.mark.slow
def test_a_newer_format_is_refused(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    (copy / "result.json").write_text('{"format_version": 99, "status": "ok"}')
    with pytest.raises(StorageError, match="newer mfsolve"):
        load(copy)


@pytest.mark.parametrize(
    "words",
    [
        "problem=basket derivative=direct plots=true",
        "problem=mean_variance activation=relu activation.z=tanh",
        "problem=hjb net=pointnet dtype=float32",
        "problem=obstacle problem.std0=0 problem.x0=0.5 dtype=float32 plots=true",
        "problem=hjb net=feedforward derivative=direct",
        "problem=hjb scheme=deep_bsde scheme.iterations=3",
    ],
)
@pytest.mark.slow
def test_every_kind_of_model_loads_as_it_was_saved(work, words):
    work.ok("N=3", "N_T=2", *BRIEF, *words.split(), "hydra.run.dir=run")
    solution = load("run")
    start = np.full((3, solution.problem.d), solution.problem.x0)
    assert solution.value(0, start) == pytest.approx(work.result("run")["value"], rel=1e-5)


@pytest.mark.slow
def test_a_global_policy_gives_only_a_control(work):
    work.ok(
        "N=3",
        "N_T=2",
        *BRIEF,
        "scheme=global_policy",
        "scheme.iterations=2",
        "plots=true",
        "hydra.run.dir=run",
    )
    (work.path / "cloud.csv").write_text("0.1\n0.2\n-0.3")
    printed = json.loads(work.ok("eval", "run", "cloud.csv", "--json").out)
    assert printed["value"] is None and len(printed["control"][0]) == 3


@pytest.mark.slow
def test_the_initial_law_from_a_file_is_kept_with_the_run(work):
    (work.path / "my law.csv").write_text("Wealth\n0,5\n-1,5\n2,25\n", encoding="utf-16")
    work.ok(
        "N=30",
        "N_T=12",
        *BRIEF,
        "train.clouds=64",
        "problem.initial=my law.csv",
        "hydra.run.dir=run",
    )
    (work.path / "my law.csv").unlink()
    problem = Systemic(N=30, std0=np.std([0.5, -1.5, 2.25]))
    assert work.result("run")["reference"] == pytest.approx(problem.references()[0].value)
    assert load("run").report.value == pytest.approx(problem.recursion_value(12), rel=0.02)


@pytest.mark.slow
def test_a_pipe_gets_plain_lines_and_a_terminal_a_bar(work):
    piped = work.ok(*TINY, "hydra.run.dir=[red]x").out
    assert "\x1b" not in piped and "solve 3/3" in piped and "[red]x" in piped
    assert [line.split()[0] for line in piped.splitlines()[-7:]] == [
        "value",
        "error",
        "reference",
        "residual",
        "status",
        "time",
        "folder",
    ]
    reader, writer = pty.openpty()
    process = work.start(*TINY, stdout=writer, env=os.environ | {"TERM": "xterm"})
    os.close(writer)
    shown = b""
    while b"folder" not in shown:
        shown += os.read(reader, 4096)
    assert process.wait() == 0 and b"\x1b[" in shown and b"left" not in shown


@pytest.mark.slow
def test_a_wrong_number_does_not_leave_as_ok(work):
    outcome = work.run("N=20", "problem.c=50", "N_T=5", *BRIEF, "hydra.run.dir=run")
    assert outcome.code == 1 and "time step 4" in outcome.err and "semi_lagrangian" in outcome.err
    assert work.result("run")["status"] == "failed" and work.result("run")["value"] is None
    (tracked,) = work.runs()
    assert tracked.info.status == "FAILED" and "too coarse" in tracked.data.tags["cause"]
    assert (
        "warning"
        in work.ok("N=20", "N_T=3", *BRIEF, "check.tolerance=0.02", "hydra.run.dir=coarse").out
    )
    assert work.result("coarse")["status"] == "suspect"


def test_a_quiet_log_gets_a_line_and_no_guess_of_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0.05)
    with terminal.RunProgress() as progress:
        progress(Stage("check"))
        line = wait_for(lambda: capsys.readouterr().out)
    assert "after" in line and "left" not in line


def test_slow_work_outside_a_solve_gets_one_line_on_stderr_and_quick_work_none(monkeypatch, capsys):
    with terminal.waiting("quick"):
        pass
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(terminal, "FIRST_SECONDS", 0.05)
    with terminal.waiting("outer"), terminal.waiting("inner"):
        line = wait_for(lambda: capsys.readouterr().err)
    assert line.startswith("outer  after") and capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_the_defaults_of_a_users_class_are_stored_and_outlive_an_edit(work):
    model = "from meanfield_cli.problems.hjb import HJB\nclass Mine(HJB):\n    lam, k = 0.25, 3\n"
    (work.path / "defaulted.py").write_text(model)
    (work.path / "defaulted.yaml").write_text("_target_: defaulted.Mine")
    work.ok("-cd", ".", *TINY, "problem=defaulted", "hydra.run.dir=run")
    stored = yaml.safe_load((work.path / "run/config.yaml").read_text())["problem"]
    assert (stored["lam"], stored["k"]) == (0.25, 3)
    assert work.runs()[0].data.params["problem.lam"] == "0.25"
    (work.path / "defaulted.py").write_text(model.replace("0.25", "9.0"))
    assert finish(work.fork("rerun", "run", "hydra.run.dir=again")).code == 0
    assert work.result("again")["value"] == work.result("run")["value"]
