"""Test that runs still work after their code is edited, or they are copied, moved or saved."""

import importlib
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from support import BRIEF, GLANCE, TINY, finish, wait_for_checkpoint

from meanfield_cli import FastTraining, InputError, SemilinearPDE, StorageError, load, solve
from meanfield_cli.cli.tracking.store import open_store
from meanfield_cli.problems.hjb import HJB

MODEL = """
from pathlib import Path

import numpy as np
from meanfield_cli import ControlProblem
from prices import PRICE

NOISE = float(np.loadtxt(Path(__file__).with_name("noise.txt")))


class LQ(ControlProblem):
    x0 = 1.0
    target = 0.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return NOISE

    def running_cost(self, t, x, a):
        return PRICE * a.square().sum(2)

    def terminal_cost(self, x):
        import shapes.bowl

        return shapes.bowl.bowl(x - self.target)
"""
WORDS = ["problem=lq", "N=10", "N_T=3", *BRIEF]
QUICK = {"N_T": 2, "train": FastTraining(clouds=24, pilots=0, level_budget=0), "check": GLANCE}
QUICK["max_work"] = 0.01


def project(path, price):
    (path / "shapes").mkdir(parents=True)
    for name, text in {
        "model.py": MODEL,
        "prices.py": f"PRICE = {price}",
        "noise.txt": "0.5",
        "shapes/bowl.py": "from .half import HALF\ndef bowl(x): return HALF * x.square().sum(2)",
        "shapes/half.py": "HALF = 0.5",
        "unused.py": "",
        "lq.yaml": "_target_: model.LQ\nN: 7\nN_T: 9",
    }.items():
        (path / name).write_text(text)


def control(run):
    return load(run).control(0, np.ones(10))[0]


@pytest.mark.slow
def test_two_projects_with_the_same_names_keep_their_own_code_when_edited_or_gone(work):
    for name, price in (("a", 0.5), ("b", 4.5)):
        project(work.path / name, price)
        work.ok("-cd", name, *WORDS, f"hydra.run.dir=run_{name}")
    right = pytest.approx([-0.5, -0.1], rel=0.05)
    assert [control("run_a"), control("run_b")] == right
    (work.path / "a/prices.py").write_text("PRICE = 4.5")
    shutil.rmtree("b")
    assert [control("run_a"), control("run_b")] == right
    assert not list(work.path.glob("run_a/model/unused.py")) and "model" not in sys.modules
    (work.path / "run_a/model/prices.py").write_text("PRICE = 4.5")
    with pytest.raises(StorageError, match=r"prices\.py has changed"):
        load("run_a")


@pytest.mark.slow
def test_a_folder_copied_alone_is_resumed_evaluated_and_repeated(
    work, tmp_path_factory, monkeypatch
):
    project(work.path / "mine", 0.5)
    process = work.fork("-cd", "mine", *WORDS, "N_T=8", "hydra.run.dir=run")
    wait_for_checkpoint("run", process)
    process.send_signal(signal.SIGTERM)
    finish(process)
    theirs = tmp_path_factory.mktemp("theirs")
    shutil.move("run", theirs)
    shutil.move("outputs", theirs)
    shutil.rmtree("mine")
    monkeypatch.chdir(theirs)
    work.ok("resume", "run")
    work.ok("rerun", "run", "hydra.run.dir=again")
    assert load("again").report.value == load("run").report.value
    work.ok("-cp", "run", "-cn", "config", "problem.target=1", "N_T=3", "hydra.run.dir=moved")
    assert control("moved") == pytest.approx(0, abs=0.02)
    (theirs / "cloud.csv").write_text("1.0\n" * 10)
    printed = json.loads(work.ok("eval", "again", "cloud.csv", "--json").out)
    assert printed["control"][0][0] == pytest.approx(-0.5, rel=0.02)
    assert "mfsolve rerun run" in work.run("-cd", "run").err


@pytest.mark.slow
def test_a_repeat_changes_only_what_is_typed_and_what_follows_from_it(work):
    def config(*words):
        return yaml.safe_load(work.ok("rerun", "run", *words, "--cfg", "job").out)

    (work.path / "law.csv").write_text("2.5\n3.5")
    words = [word for word in TINY if not word.startswith("N_T")]
    work.ok(*words, "seed=4", "problem.initial=law.csv", "hydra.run.dir=run")
    (work.path / "law.csv").unlink()
    saved = yaml.safe_load((work.path / "run/config.yaml").read_text())
    assert config() == saved and config("seed=5") == saved | {"seed": 5}
    assert config("scheme=second_order")["scheme"]["grading"] == 1.5
    finer = config("accuracy=1e-3")
    assert (finer["scheme"]["name"], finer["N_T"], finer["train"]["clouds"]) == (
        "semi_lagrangian",
        None,
        24,
    )
    assert config("train=paper")["train"]["batch"] == 200


@pytest.mark.slow
def test_a_renamed_project_keeps_its_artifacts_and_leaves_the_old_path_alone(
    bare, empty_store, monkeypatch
):
    (bare.path / "old/outputs").mkdir(parents=True)
    shutil.copy(empty_store, "old/outputs")
    monkeypatch.chdir("old")
    bare.ok(*TINY)
    monkeypatch.chdir(bare.path)
    shutil.move("old", "new")
    monkeypatch.chdir("new")
    bare.ok(*TINY, "seed=1")
    client = open_store(str(bare.path / "new/outputs/mlflow.db")).client
    counts = [len(client.list_artifacts(run.info.run_id)) for run in client.search_runs(["1"])]
    assert counts == [5, 5] and not (bare.path / "old").exists()


@pytest.mark.slow
def test_errors_in_references_and_plots_leave_the_run_whole(work):
    (work.path / "careless.py").write_text(
        "from meanfield_cli.problems.hjb import HJB\nclass Careless(HJB):\n"
        "    def references(self): return {}['oops']\n"
        "    def exact_value(self, t, x): return x.numpy()\n"
    )
    (work.path / "careless.yaml").write_text("_target_: careless.Careless")
    outcome = work.ok("-cd", ".", *TINY, "problem=careless", "plots=true", "hydra.run.dir=run")
    assert "KeyError: 'oops'" in outcome.err and "exact_value is left out" in outcome.err
    assert (
        work.result("run")["status"] == "ok" and (work.path / "run/plots/derivative.png").exists()
    )


SCRIPT = """
import numpy as np
import torch as th
from dataclasses import dataclass, field
from typing import ClassVar
from meanfield_cli import Check, FastTraining, SemilinearPDE, solve

print("the script ran")
WEIGHTS = np.linspace(1, 2, 2)
square = lambda x: x * x

def payoff(x, power=1):
    return (square(x) @ x.new_tensor(WEIGHTS)).mean(1) ** power

class Base(SemilinearPDE):
    mean_field: ClassVar[bool] = True

    def volatility(self, t, x):
        return self.sigma

@dataclass(kw_only=True)
class Heat(Base):
    sigma: th.Tensor = field(default_factory=lambda: th.ones(2))

    def terminal(self, x):
        return payoff(x)

start = lambda rng, shape: rng.uniform(*shape)
problem = Heat(N=5, d=2, sigma=th.tensor([1.0, 2.0]), initial=start)
train = FastTraining(clouds=24, level_budget=0)
solve(problem, N_T=2, train=train, check=Check(particles=100, steps=2), max_work=0.01).save("run")
"""


@pytest.mark.slow
def test_a_script_saves_its_own_class_and_is_not_run_again(bare, capsys):
    (bare.path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "script.py"], check=True)
    (bare.path / "script.py").unlink()
    solution = load("run")
    assert solution.value(1, np.ones((5, 2))) == 3 and "script ran" not in capsys.readouterr().out
    assert solution.report.value == pytest.approx(1 + 1 + 2 * 4, rel=0.1)
    assert solution.problem.sigma.tolist() == [1, 2]


@pytest.mark.slow
def test_a_saved_solution_of_a_module_or_a_built_in_is_a_run_like_any_other(work):
    project(work.path / "mine", 0.5)
    with mock.patch.object(sys, "path", ["mine", *sys.path]):
        own = solve(importlib.import_module("model").LQ(N=10), **QUICK)
        own.save("own")
        (work.path / "mine/prices.py").write_text("PRICE = 4.5")
        with pytest.raises(InputError, match=r"cannot keep LQ.*another running_cost"):
            own.save("stale")
    for name in ("model", "prices", "shapes", "shapes.bowl", "shapes.half"):
        del sys.modules[name]
    shutil.rmtree("mine")
    assert control("own") == own.control(0, np.ones(10))[0] and not (work.path / "stale").exists()
    built_in = solve(HJB(N=3, initial=np.array([1.0, 2.0])), **QUICK)
    built_in.save("hjb")
    work.ok("rerun", "hjb", "plots=false", "hydra.run.dir=again")
    assert work.result("again")["value"] == built_in.report.value
    with pytest.raises(StorageError, match="is taken"):
        built_in.save("hjb")


@pytest.mark.slow
def test_a_class_that_cannot_be_kept_says_why_and_leaves_nothing(bare):
    layer, size = torch.nn.Identity(), 2.0

    @dataclass(kw_only=True)
    class Local(SemilinearPDE):
        def volatility(self, t, x):
            return size

        def terminal(self, x):
            return x.square().mean((1, 2))

    class Layered(Local):
        def terminal(self, x):
            return layer(super().terminal(x))

    with pytest.raises(InputError, match="cannot keep Layered: it uses layer, a Identity"):
        solve(Layered(N=3), **QUICK).save("run")
    assert not list(bare.path.iterdir())
    solution = solve(Local(N=3), **QUICK)
    solution.save("run")
    assert repr(load("run")) == repr(solution) and len(repr(solution).splitlines()) < 6
