"""Makes `release3/`, when run in an empty folder with mfsolve at commit 092c351 installed.

It records that commit's own evaluations, and removes this machine's paths.
"""

import json
import math
import shutil
import warnings
from pathlib import Path
from unittest import mock

import torch

from meanfield_cli import Check, ControlProblem, FastTraining, Line, Regime, Scheme, load, solve
from meanfield_cli.cli.main import main
from meanfield_cli.io.checkpoints import FileCheckpoints

QUIET = ["plots=false", "threads=1", "max_work=0.01"]
GRID = ["N=inf", "scheme=grid", "scheme.nodes=25"]
GALERKIN = ["train.clouds=16", "train.pilots=1", "check.particles=300", "N_T=4"]
RUNS = {
    "grid": ["problem=price_impact", *GRID, "N_T=8"],
    "grid_price": ["problem=huggett", "scheme.nodes=41"],
    "grid_regimes": ["problem=epidemic", "N=inf", "goal=nash", "N_T=16"],
    "galerkin": ["problem=epidemic", "N=5", *GALERKIN],
    "galerkin_game": ["problem=epidemic", "N=5", "goal=nash", *GALERKIN],
}
CALIBRATION = ["problem=price_impact", *GRID, "N_T=8", "--target", "x_std@0.5=0.4"]


class Steering(ControlProblem):
    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return (a.square() + x.square()).sum(2) / 2


class OwnNames(Steering):
    """Its parameters have the names of optional methods, which that release allowed."""

    coordinates = (0.5, 1.0)
    exit_cost = 2.0
    observables = 3

    def terminal_cost(self, x):
        return self.exit_cost * (x[..., 0] - self.coordinates[0]) ** 2 / self.observables


class Unused(Steering):
    """That release ignored its `switching_rates` and its `exit_cost`."""

    def coordinates(self):
        return {"x": Line(-2, 2), "mood": Regime((0, 1), rates=[[0, 1], [2, 0]])}

    def switching_rates(self, t, x, a):
        return {"mood": x.new_full((*x.shape[:2], 2), 9.0)}

    def exit_cost(self, t, x):
        return x[..., 0]


class Largest(Steering):
    """That release overlooked so small a term in the largest particle."""

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) + x.mean(1) + 1e-4 * x.amax(1)


def evaluations(run):
    solution, found = load(run), []
    times = [0.0] if math.isinf(solution.problem.T) else [0.0, 0.6 * solution.problem.T]
    for t in times:
        law = solution.law(t)
        likely = law.sort_values("mass").iloc[-min(solution.problem.N, 3) :]
        cloud = likely.iloc[:, : solution.problem.d].to_numpy().tolist()
        cloud = (5 * cloud)[: min(solution.problem.N, 5)]
        for name in ("value", "control"):
            found.append([name, t, cloud, getattr(solution, name)(t, cloud).tolist()])
    moments = solution.moments(times).to_dict("list")
    report = solution.report
    return {
        "value": report.value,
        "value_error": report.value_error,
        "calls": found,
        "times": times,
        "moments": {name: row for name, row in moments.items() if not name.endswith("_ci95")},
    }


def stop_in_the_solve(self, stage, index, state, save=FileCheckpoints.save):
    save(self, stage, index, state)
    if (stage, index) == ("solve", 2):
        raise KeyboardInterrupt


warnings.simplefilter("ignore")
torch.set_num_threads(1)
for name, words in RUNS.items():
    assert main([*QUIET, *words, f"hydra.run.dir=release3/{name}"]) == 0
with mock.patch.object(FileCheckpoints, "save", stop_in_the_solve):
    assert main([*QUIET, *RUNS["galerkin"], "hydra.run.dir=release3/stopped"]) != 0
field = ["--field", "sigma=0.1:2", "hydra.run.dir=release3/calibration"]
main(["calibrate", *QUIET, *CALIBRATION, *field])

coarse = {"scheme": Scheme(name="grid", nodes=25), "N_T": 8}
few = {"train": FastTraining(clouds=48, pilots=1), "check": Check(particles=500, steps=2)}
OWN = {
    "own_names": (OwnNames(N=3, std0=0.3, exit_cost=5.0), few | {"N_T": 3, "max_work": 0.01}),
    "own_names_grid": (OwnNames(N=math.inf, std0=0.3), coarse),
    "unused": (Unused(N=math.inf, std0=0.3), coarse),
    "largest": (Largest(N=math.inf, std0=0.3), coarse),
}
for name, (problem, options) in OWN.items():
    solve(problem, **options).save(f"release3/{name}")
expected = {name: evaluations(f"release3/{name}") for name in (*RUNS, *OWN)}
Path("release3/expected.json").write_text(json.dumps(expected) + "\n")
for path in list(Path("release3").rglob("*")):
    if path.name.startswith(".lock"):
        path.unlink()
    elif path.name == "__pycache__":
        shutil.rmtree(path)
    elif path.suffix in (".json", ".csv", ".yaml"):
        path.write_text(path.read_text().replace(str(Path.cwd()), "project"))
