"""Makes `release/`, when run in an empty folder with mfsolve at commit eadb443 installed.

It records that commit's own evaluations, and removes this machine's paths.
"""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
from meanfield_cli.shell.main import main
from meanfield_cli.storage.checkpoints import FileCheckpoints

from meanfield_cli import InputError, load

SMALL = [
    *("N=3", "N_T=3", "net.phi=[10]", "net.psi=[6]", "net.features=2", "net.knots=16"),
    *("train.clouds=48", "train.first_iterations=8", "train.iterations=2", "train.pilots=1"),
    *("train.level_budget=20000", "check.particles=500", "plots=false", "threads=1"),
]
RUNS = {
    "second_order": "problem=mean_variance scheme=second_order",
    "deepderset": "problem=systemic problem.c=1 derivative=direct",
    "softmax": "problem=basket",
    "pointnet": "problem=hjb net=pointnet",
    "global_policy": "problem=min_lq scheme=global_policy scheme.iterations=3",
    "deep_bsde": "problem=hjb scheme=deep_bsde scheme.iterations=3",
    "own": "--config-dir . problem=steering",
    "whole": "problem=hjb N_T=4",
}
MODEL = """from dataclasses import dataclass

from meanfield_cli.problems.control import ControlProblem


@dataclass(kw_only=True)
class Steering(ControlProblem):
    price: float = 0.5

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return self.price * a.square().sum(2)

    def terminal_cost(self, x):
        return 0.5 * x.square().sum(2)
"""


def evaluations(run):
    solution, found = load(run), []
    cloud = solution.problem.x0 * np.array([1.0, 1.02, 0.97]) + [0.03, -0.02, 0.01]
    for t in (0.0, 0.6 * solution.problem.T):
        for name in ("value", "gradient", "hessian_diagonal", "control"):
            try:
                found.append([name, t, cloud.tolist(), getattr(solution, name)(t, cloud).tolist()])
            except InputError:
                continue
    return {"value": solution.report.value, "calls": found}


def stop_at_step_two(self, stage, index, state, save=FileCheckpoints.save):
    save(self, stage, index, state)
    if (stage, index) == ("solve", 2):
        raise KeyboardInterrupt


Path("steering.py").write_text(MODEL)
Path("steering.yaml").write_text("_target_: steering.Steering\nx0: 1.0\n")
for name, words in RUNS.items():
    assert main([*SMALL, *words.split(), f"hydra.run.dir=release/{name}"]) == 0
assert main(["-m", *SMALL, "problem=hjb", "seed=0,1", "hydra.sweep.dir=release/sweep"]) == 0
with mock.patch.object(FileCheckpoints, "save", stop_at_step_two):
    main([*SMALL, *RUNS["whole"].split(), "hydra.run.dir=release/stopped"])
expected = {name: evaluations(f"release/{name}") for name in (*RUNS, "sweep/0", "sweep/1")}
expected["stopped"] = expected.pop("whole")
shutil.rmtree("release/whole")
shutil.copy("steering.py", "release")
Path("release/expected.json").write_text(json.dumps(expected) + "\n")
for path in Path("release").rglob("*"):
    if path.name.startswith(".lock"):
        path.unlink()
    elif path.name in ("run.json", "sweep.json"):
        path.write_text(path.read_text().replace(str(Path.cwd()), "project"))
shutil.rmtree("release/sweep/launcher", ignore_errors=True)
