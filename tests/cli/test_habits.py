"""Test that the usual conventions of Hydra, MLflow, shells and notebooks work."""

import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import yaml
from nbclient import NotebookClient
from support import ROOT, TINY

from meanfield_cli import InputError, load
from meanfield_cli.cli.config.plan import make_plan


def write(folder, name, text):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)


def test_environment_variables_take_their_keys_type(bare, monkeypatch):
    for name, value in {"A": "3", "B": "1e-3", "C": "false", "D": "[5,6]", "E": "007"}.items():
        monkeypatch.setenv(name, value)
    pairs = zip(("seed", "accuracy", "plots", "net.psi", "name"), "ABCDE", strict=True)
    words = [f"{key}=${{oc.env:{name}}}" for key, name in (*pairs, ("problem.c", "A"))]
    config = yaml.safe_load(bare.ok(*words, "--cfg", "job").out)
    assert [config[key] for key in ("seed", "accuracy", "plots", "name")] == [3, 1e-3, False, "007"]
    assert (config["net"]["psi"], config["problem"]["c"]) == ([5, 6], 3)


@pytest.mark.slow
def test_names_tags_and_folders_of_a_sweep(work):
    folders = ["hydra.sweep.dir=${hydra:runtime.cwd}/s", "hydra.sweep.subdir=seed ${seed}"]
    work.ok("-m", *TINY, "seed=3,4", "name=trial, 'one'", "tags.who=me & you", *folders)
    assert {(run.info.run_name, run.data.tags["who"]) for run in work.runs()} == {
        (f"trial, 'one'{more}", "me & you") for more in ("", " seed=3", " seed=4")
    }
    assert load("s/seed 4").settings.seed == 4 and "0 of 2 jobs" in work.ok("resume", "s").out
    assert (
        make_plan(["name=a", "tags.b=c"]).jobs[0].fingerprint == make_plan([]).jobs[0].fingerprint
    )


def test_override_dirname_is_hydras():
    plan = make_plan(
        ["seed=3", "problem=toy", "N=4", "hydra.run.dir=o/${hydra.job.override_dirname}"]
    )
    assert plan.folder == Path("o/N=4,problem=toy,seed=3")
    words = ["N=4,5", "seed=1", "hydra.job.config.override_dirname.exclude_keys=[seed]"]
    plan = make_plan([*words, "hydra.sweep.subdir=${hydra:job.override_dirname}"], multirun=True)
    assert plan.places == ["N=4", "N=5"]
    with pytest.raises(InputError, match="same folder"):
        make_plan(["N=4,5", "hydra.sweep.subdir=${seed}"], multirun=True)


def test_a_preset_needs_no_package_line_and_its_idle_hydra_keys_are_named(bare):
    write(bare.path, "experiment/small.yaml", "N: 10\nhydra: {job: {chdir: true}}")
    outcome = bare.ok("-cd", ".", "experiment=small", "--cfg", "job")
    assert yaml.safe_load(outcome.out)["N"] == 10
    assert "small.yaml: hydra.job.chdir has no effect" in outcome.err


def test_a_whole_config_of_ones_own(bare):
    write(bare.path, "problem/mine.yaml", "_target_: meanfield_cli.problems.hjb.HJB")
    write(bare.path, "main.yaml", "defaults: [config, {override problem: mine}]\nproblem: {lam: 2}")
    printed = bare.ok("-cp", ".", "-cn", "main", "N=7", "--cfg", "job").out
    config = yaml.safe_load(printed)
    assert (config["N"], config["problem"]["lam"]) == (7, 2)
    write(bare.path, "elsewhere/config.yaml", printed)
    assert yaml.safe_load(bare.ok("--config-path", "elsewhere", "--cfg", "job").out) == config
    assert "there is no" in bare.run("-cn", "absent").err


@pytest.mark.parametrize(
    ("line", "completed"),
    [
        ("mfsolve scheme=se", "second_order semi_lagrangian"),
        ("mfsolve problem=hjb problem.l", "problem.lam="),
    ],
)
def test_bash_completes(line, completed):
    script = f'''eval "$(mfsolve -sc install=bash)"; COMP_WORDS=(mfsolve); COMP_WORDBREAKS=" ="
    COMP_LINE="{line}"; COMP_POINT={len(line)}; _mfsolve; echo "${{COMPREPLY[@]}}"'''
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True
    )
    assert done.stdout.decode().strip() == completed


@pytest.mark.slow
def test_the_notebook_runs_in_a_real_kernel(bare, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(bare.path / "jupyter"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples/first_model.ipynb", as_version=4)
    client = NotebookClient(notebook, timeout=600)
    messages, process = [], client.process_message
    client.process_message = lambda message, *rest: (
        messages.append(message) or process(message, *rest)
    )
    client.execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("status  ok" in data.get("text/plain", "") for data in shown)
    assert any("image/png" in data for data in shown) and "<progress" in str(messages)
    report = load("two_wells").report
    assert abs(report.value / 0.401218 - 1) < 0.003  # the limit, from a grid
