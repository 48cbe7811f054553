"""Makes `release2/`, when run in an empty folder with mfsolve at commit 25ef927 installed.

It records that commit's own evaluations, and removes this machine's paths.
"""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from meanfield_cli.shell.main import main
from meanfield_cli.storage.checkpoints import FileCheckpoints

from meanfield_cli import Check, ControlProblem, FastTraining, InputError, load, pair_mean, solve

SMALL = [
    *("N=3", "net.features=2", "net.knots=12", "train.clouds=48", "train.pilots=1"),
    *("check.particles=500", "check.steps=2", "plots=false", "threads=1"),
]
RUNS = {
    "semi_lagrangian": "problem=kuramoto N_T=3 max_work=0.01",
    "game": "problem=systemic goal=nash N_T=3 max_work=0.01",
    "bermudan": "problem=basket problem.dividend=0.3 problem.exercise_dates=2 N_T=2 max_work=0.01",
    "american": "problem=basket problem.payoff=product_put problem.x0=1 N_T=16 max_work=0.01 "
    "problem.exercise_dates=any",
    "limit": "problem=systemic scheme=semi_lagrangian N=inf N_T=3 max_work=0.01",
    "whole": "problem=systemic problem.T=0.25 accuracy=2.5e-2 max_work=1.5",
}
METHODS = ("value", "gradient", "hessian_diagonal", "control", "player_value", "stops")


@dataclass(kw_only=True)
class Crowd(ControlProblem):
    aversion: float = 0.5

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        nearness = pair_mean(x, lambda r: torch.exp(-r.square().sum(-1)))
        return a.square().sum(2) / 2 + self.aversion * nearness

    def terminal_cost(self, x):
        return x.square().sum(2) / 2


def evaluations(run):
    solution, found = load(run), []
    cloud = solution.problem.x0 * np.array([1.0, 1.02, 0.97]) + [0.03, -0.02, 0.01]
    for share in (0.0, 0.5, 0.6):
        t = share * solution.problem.T
        for name in METHODS:
            try:
                found.append([name, t, cloud.tolist(), getattr(solution, name)(t, cloud).tolist()])
            except InputError:
                continue
    report = solution.report
    return {"value": report.value, "value_error": report.value_error, "calls": found}


def stop_in_round_two(self, stage, index, state, save=FileCheckpoints.save):
    save(self, stage, index, state)
    if (stage, index) == ("solve of round 2", 2):
        raise KeyboardInterrupt


for name, words in RUNS.items():
    assert main([*SMALL, *words.split(), f"hydra.run.dir=release2/{name}"]) == 0
with mock.patch.object(FileCheckpoints, "save", stop_in_round_two):
    assert main([*SMALL, *RUNS["whole"].split(), "hydra.run.dir=release2/stopped"]) != 0
few = {"train": FastTraining(clouds=48, pilots=1), "check": Check(particles=500, steps=2)}
solve(Crowd(N=3, x0=1.0), N_T=3, max_work=0.01, **few).save("release2/notebook")
expected = {name: evaluations(f"release2/{name}") for name in (*RUNS, "notebook")}
expected["stopped"] = expected.pop("whole")
shutil.rmtree("release2/whole")
Path("release2/expected.json").write_text(json.dumps(expected) + "\n")
for path in Path("release2").rglob("*"):
    if path.name.startswith(".lock"):
        path.unlink()
    elif path.name == "run.json":
        path.write_text(path.read_text().replace(str(Path.cwd()), "project"))
