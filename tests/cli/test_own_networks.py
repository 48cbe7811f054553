"""Test a network, a pooling and a loss of the user's own through the command line."""

import io
import re
import runpy
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import BRIEF, ROOT

from meanfield_cli import load
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.display import network_errors
from meanfield_cli.io.checkpoints import FileCheckpoints

SMALL = ["-cd", ".", "N=4", "N_T=3", "problem.T=0.1", *BRIEF, "tracking=none"]
ADAM = ["train=paper", "train.batch=8", "train.first_iterations=3", "train.iterations=2"]


@pytest.fixture
def mine(bare):
    shutil.copy(ROOT / "examples/mynets.py", bare.path)
    shutil.copytree(ROOT / "examples/net", bare.path / "net")
    return bare


@pytest.mark.slow
def test_a_run_keeps_its_network_after_the_file_is_gone(mine):
    def stop(self, *step, save=FileCheckpoints.save):
        save(self, *step)
        raise KeyboardInterrupt

    words = [*SMALL, "net=mine", "net.width=6", "net.features=4"]
    mine.ok(*words, "hydra.run.dir=whole")
    with mock.patch.object(FileCheckpoints, "save", stop):
        assert mine.run(*words, "hydra.run.dir=stopped").code == 130
    (mine.path / "mynets.py").write_text("raise ValueError")
    mine.ok("resume", "stopped")
    mine.ok("rerun", "whole", "hydra.run.dir=again")
    whole = mine.result("whole")
    assert whole["value"] == mine.result("stopped")["value"] == mine.result("again")["value"]
    assert (whole["parameters"], whole["optimizer"]) == (12 + 28 + 30 + 7, "generic")
    np.savetxt("x.csv", np.zeros(4))
    assert f"{whole['raw_value']:.2g}"[:4] in mine.ok("eval", "whole", "x.csv").out
    mine.ok("rerun", "whole", "net.width=5", "hydra.run.dir=narrow")
    assert mine.result("narrow")["parameters"] == 10 + 24 + 25 + 6
    load("narrow").save("copy")
    assert load("copy").value(0, np.zeros(4)) == load("narrow").value(0, np.zeros(4))


@pytest.mark.slow
def test_a_pooling_and_a_loss_travel_with_the_run(mine):
    own = ["net.pooling=mynets.weighted_mean", "train.loss=mynets.huber"]
    light = [word for word in SMALL if not word.startswith("train.")]
    mine.ok(*light, *ADAM, *own, "hydra.run.dir=run")
    (mine.path / "mynets.py").unlink()
    mine.ok("rerun", "run", "hydra.run.dir=again")
    assert mine.result("again")["value"] == mine.result("run")["value"]
    assert load("run").settings.train.loss.__name__ == "huber"
    losses = pd.read_csv("run/losses.csv").query("stage == 'solve iterations'")
    assert list(losses["step"]) == list(range(1, 8))


@pytest.mark.slow
def test_code_from_a_script_is_saved_without_the_script(mine):
    script = (mine.path / "mynets.py").read_text() + (
        "from functools import partial\n"
        "from meanfield_cli import *\n"
        "from meanfield_cli.problems.systemic import Systemic\n"
        "train = PaperTraining(batch=8, first_iterations=2, iterations=1, loss=huber)\n"
        "options = dict(N_T=2, train=train, check=Check(particles=100, steps=2))\n"
        "nets = [partial(MyDeepSet, width=5), Net(pooling=lambda features: features.sum(1))]\n"
        "solved = [solve(Systemic(N=4, T=0.1), net=net, **options) for net in nets]\n"
        "for n, each in enumerate(solved):\n"
        "    each.save(f'run{n}')\n"
    )
    (mine.path / "script.py").write_text(script)
    solved = runpy.run_path("script.py", run_name="__main__")["solved"]
    (mine.path / "script.py").unlink()
    for n, solution in enumerate(solved):
        assert load(f"run{n}").value(0, np.zeros(4)) == solution.value(0, np.zeros(4))


def test_keys_are_the_networks_own_and_an_edit_changes_the_fingerprint(mine):
    def job(*words):
        return make_plan(["net=mine", *words], config_dirs=[mine.path]).jobs[0]

    # A fitting test sets sizes for the built-in networks, and `accuracy` frees `net.features`.
    assert job("problem=fit_gradient1").config["net"] == {
        "_target_": "mynets.MyDeepSet",
        "width": 32,
    }
    assert job("accuracy=1e-2", "+net.features=4").config["net"]["features"] == 4
    assert job("accuracy=1e-2").settings.scheme.name == "second_order"
    before = job().fingerprint
    (file := mine.path / "mynets.py").write_text(file.read_text().replace("SiLU", "Tanh"))
    assert job().fingerprint != before


def test_a_key_may_have_a_target_of_its_own(mine):
    (mine.path / "nested.py").write_text("def keys(d, outputs, **keys):\n    return keys\n")
    (mine.path / "net/nested.yaml").write_text(
        "_target_: nested.keys\n"
        "layer: {_target_: torch.nn.Softplus, beta: 2}\n"
        "kind: {_target_: torch.nn.Tanh, _partial_: true}\n"
    )
    build = make_plan(["net=nested"], config_dirs=[mine.path]).jobs[0].settings.net.module
    first, second = (build(d=1, outputs=1) for _ in range(2))
    assert first["layer"].beta == 2 and first["layer"] is not second["layer"]
    assert type(first["kind"]()).__name__ == "Tanh"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("net=mine net.widht=3", "Did you mean 'net.width'"),
        ("net=mine net.d=3", "the solver sets net.d"),
        ("net=mine net._target_=mynets.Missing", "cannot load mynets.Missing"),
        ("net=mine net.width=wide", "building the network MyDeepSet raised TypeError"),
        ("net=mine scheme=grid N=inf", "scheme=grid does not take net=MyDeepSet"),
        ("net=pointnet net.pooling=mynets.weighted_mean", "works only in net=deepset"),
        ("train.loss=mynets.huber", "train.loss needs train=paper"),
        ("train=paper train.loss=huber", "must name its module too"),
        ("net=empty", "needs `_target_: module.Class`"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_run(mine, words, message):
    (mine.path / "net/empty.yaml").write_text("width: 3")
    outcome = mine.run("-cd", ".", "tracking=none", *words.split())
    assert outcome.code and message in " ".join(outcome.err.split())
    assert not list(mine.path.glob("outputs/*/*/run.json"))


@pytest.mark.slow
def test_without_an_exact_value_one_reference_serves_every_run(mine, monkeypatch):
    quick = {"accuracy": 1e-2, "N_T": 8, "max_work": 0.01}
    monkeypatch.setattr(network_errors, "REFERENCE", network_errors.Settings(**quick))
    words = [word for word in SMALL if not word.startswith("check.tolerance")]
    sweep = ["problem=price_impact", "problem.discount=0.1", "net=deepset,moments", "scheme=dbdp"]
    mine.run("-m", *words, *sweep, "check.tolerance=1e-9", "hydra.sweep.dir=s")
    first = mine.ok("table", "s", "--format", "csv")
    table = pd.read_csv(io.StringIO(first.out))
    assert (
        list(table["status"]) == ["1 suspect"] * 2 and table["control error %"].between(0, 30).all()
    )
    assert "a reference is solved" in first.err and len(list(mine.path.glob("s/references/*"))) == 1
    second = mine.ok("table", "s", "--format", "csv")
    assert not second.err and pd.read_csv(io.StringIO(second.out)).round(6).equals(table.round(6))


@pytest.mark.slow
def test_the_tutorial_goes_from_a_module_to_a_table(work):
    page = (ROOT / "docs/own-network.md").read_text()
    (work.path / "net").mkdir()
    for language, file in (("python", "mynets.py"), ("yaml", "net/mine.yaml")):
        (work.path / file).write_text(re.search(rf"```{language}\n(.*?)```", page, re.S)[1])
    # Fewer clouds, one seed and a glance at the value's error keep the test short. The errors that
    # it reads are those of the networks, against the exact solution.
    lighter = ["train.clouds=100", "train.level_budget=0", "plots=false"]
    lighter += ["check.particles=500", "check.steps=2", "check.tolerance=5"]
    for line in re.findall(r"^mfsolve (.*)", page, re.M):
        work.ok(*line.replace("seed=0,1", "seed=0").split(), *lighter * ("net=" in line))
    errors = pd.read_csv("networks/figures/error_of_control.csv")
    assert len(errors) == 4 and errors["error_of_control"].max() < 0.05
    assert set(pd.read_csv("networks/figures/losses.csv")["step"]) == set(range(10))
    header = (work.path / "networks.tex").read_text().splitlines()[2]
    assert all(name in header for name in (r"raw\_value error \%", "parameters", "seconds"))
