"""This script compares values with references, and `value_error` with the true error.

    python benchmarks/accuracy.py literature --seeds 0 1 2
    python benchmarks/accuracy.py random --models $(seq 1000 1039)
    python benchmarks/accuracy.py builtin
    python benchmarks/accuracy.py literature --settings default      # or starved

The families are the published models of `models.py`, the models of `random_models.py`, and the
built-in problems without their hand-written aids. `--settings accuracy` asks for an accuracy of
1e-3, `default` asks for nothing, and `starved` uses settings that are far too coarse.

Each run uses one thread, and its seconds are processor time. Finished runs are kept in `--folder`,
so an interrupted command can be repeated. The script prints a table. Unless `--only` is given, it
also writes the rows to results/FAMILY_SETTINGS.csv.
"""

import argparse
import math
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import torch
from cache import cached, record
from grid import solve_on_grid
from models import CASES, GRIDS, Case, plain
from random_models import on_particles, random_model

from meanfield_cli import Check, FastTraining, Net, SolveError, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.cva import CVA
from meanfield_cli.problems.default_risk import DefaultRisk
from meanfield_cli.problems.different_rates import DifferentRates
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.problems.toy import Toy

# Each problem comes with an allowance: how far its reference may be off, in percent, because that
# is a limit in N or has few digits.
BUILTIN = {
    "systemic": (Systemic(), 0),
    "systemic N=3 rho=0.5": (Systemic(N=3, rho=0.5), 0),
    "mean_variance": (MeanVariance(), 0),
    "mean_variance N=4": (MeanVariance(N=4), 0),
    "min_lq": (MinLQ(N=2000, case=3), 0.05),
    "toy": (Toy(), 0),
    "hjb": (HJB(lam=10), 0),
    "max_call": (Basket(correlation=0.3), 0),
    "sum_call": (Basket(payoff="sum_call", N=5), 0),
    "binary_sum": (Basket(payoff="binary_sum"), 0),
    "default_risk": (DefaultRisk(), 0.02),
    "cva": (CVA(), 0.05),
    "different_rates": (DifferentRates(), 0.03),
}
# These are the seeds of the default random models. The first two are hard: the networks' errors
# mislead the control, and the cloud splits into several groups.
DOZEN = "3002 5014 7002 7005 7008 7012 7016 7021 7029 7030 7035 7038".split()  # noqa: SIM905
# A solve is ended after this many seconds.
MOST_SECONDS = 300
FEW = Check(particles=8000)
# Each of these settings starves one part of the solver. The seed picks one of them.
STARVED = [
    {"N_T": 4, "check": FEW},
    {"N_T": 12, "check": FEW, "train": FastTraining(clouds=6, pilots=1)},
    {"N_T": 12, "check": FEW, "train": FastTraining(iterations=0)},
    {"N_T": 12, "check": FEW, "net": Net(features=1, knots=8), "train": FastTraining(pilots=0)},
    {"N_T": 12, "check": FEW, "train": FastTraining(clouds=24, level_budget=0)},
]


def on_grid(folder, name, model, N):
    """Return the reference solution that `grid.py` finds, which is computed once for each model.

    It has the value, the value's error, and a cloud at T/2 with its optimal controls.
    """

    def solved():
        grid = solve_on_grid(model)
        cloud, controls = (part.tolist() for part in grid.halfway(min(N, 4000)))
        return {"value": grid.value, "error": grid.error, "cloud": cloud, "controls": controls}

    return cached(folder / "grids", name, solved, shown=False)


def case_of(folder, family, name):
    """Return the `Case`, the reference solution on a grid if there is one, and a description."""
    if family == "builtin":
        problem, allowance = BUILTIN[name]
        return Case(plain(problem), problem.references()[0].value, allowance), None, name
    if family == "literature":
        case = CASES[name]
        return case, name in GRIDS and on_grid(folder, name, GRIDS[name], case[0].N), name
    description, model = random_model(int(name))
    grid = on_grid(folder, name, model, math.inf)
    case = Case(on_particles(model), grid["value"], 100 * grid["error"] / abs(grid["value"]))
    return case, grid, f"{name}: {description}"


def measure(folder, *run):
    """Return the row of `measured` for this run, from `folder` if it is stored there."""
    return cached(folder, " ".join(map(str, run)), lambda: measured(folder, *run))


def measured(folder, family, name, settings, seed):
    """Solve one model, and return a row of results in percent of the reference.

    `error` is that of the value, and `raw` that of the networks' value before its correction.
    `bound` is the run's `value_error`, and `control` is the root mean square error of the control
    at T/2.
    """
    (problem, right, allowance), grid, description = case_of(folder, family, name)
    options = {"accuracy": {"accuracy": 1e-3}, "default": {}, "starved": STARVED[seed % 5]}[
        settings
    ]
    options |= {"max_seconds": MOST_SECONDS}
    row, started = {"model": description, "seed": seed, "allowance": allowance}, time.process_time()
    try:
        solution = solve(problem, seed=seed, listener=lambda event: None, **options)
    except SolveError:
        row["status"] = "failed"
    else:
        row |= {
            "status": solution.status,
            "error": 100 * (solution.report.value - right) / abs(right),
            "raw": 100 * (solution.report.raw_value - right) / abs(right),
            "bound": 100 * solution.report.value_error / abs(right),
            "N_T": solution.settings.N_T,
            "seconds": time.process_time() - started,
        }
        if grid:
            cloud, best = (torch.tensor(grid[key]).double() for key in ("cloud", "controls"))
            control = solution.model.action(problem.T / 2, cloud[None]).control[0]
            row["control"] = 100 * float((control - best).norm() / best.norm())
    return row


def table(runs):
    """Return a Markdown table with one row for each model, which sums up its seeds."""

    def listed(form):
        return lambda values: " ".join(format(value, form) for value in values)

    columns = {
        "error %": ("error", listed("+.3f")),
        "raw_value %": ("raw", lambda values: round(values.abs().max(), 2)),
        "value_error %": ("bound", listed(".3f")),
        "control %": ("control", lambda values: round(values.max(), 1)),
        "N_T": ("N_T", "max"),
        "seconds": ("seconds", lambda values: round(values.max(), 0)),
        "status": ("status", lambda values: " ".join(sorted(set(values)))),
    }
    rows = runs.groupby("model", sort=False).agg(**columns).reset_index()
    return markdown_text(rows.dropna(axis="columns", how="all"))


def honesty(runs, tolerance):
    """Return a line that counts the accurate runs, and those whose `value_error` covers the error.

    An error counts only beyond the allowance of its reference. `tolerance` is the error, in
    percent, that an `ok` run should not exceed. The ratio of medians uses only nearly exact
    references.
    """
    runs = runs[runs["status"] != "failed"]
    error = runs["error"].abs()
    beyond, exact = error - runs["allowance"], runs["allowance"] <= 0.05
    return (
        f"{len(runs)} finished; within 0.1%: {(beyond <= 0.1).sum()}; "
        f"within 0.2% with no allowance: {(error <= 0.2).sum()}; "
        f"covered by value_error: {(beyond <= runs['bound']).sum()}; "
        f"ok and off by over {tolerance}%: {(beyond[runs['status'] == 'ok'] > tolerance).sum()}; "
        "median value_error over median error: "
        f"{runs['bound'][exact].median() / error[exact].median():.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("family", choices=["literature", "random", "builtin"])
    parser.add_argument(
        "--settings", choices=["accuracy", "default", "starved"], default="accuracy"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--models", nargs="+", default=DOZEN, help="seeds of random models")
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("outputs/accuracy"))
    asked = parser.parse_args()
    names = {"literature": CASES, "builtin": BUILTIN, "random": asked.models}
    names = [name for name in names[asked.family] if re.search(asked.only, name)]
    jobs = [
        (asked.folder, asked.family, name, asked.settings, seed)
        for seed in asked.seeds
        for name in names
    ]
    with ProcessPoolExecutor(asked.jobs) as pool:
        runs = pd.DataFrame(pool.map(measure, *zip(*jobs, strict=True)))
    if not asked.only:
        record(f"{asked.family}_{asked.settings}", runs)
    runs = runs.reindex(columns=list({*runs, "error", "raw", "bound", "control", "N_T", "seconds"}))
    print(f"\n{table(runs)}\n{honesty(runs, 0.1 if asked.settings == 'accuracy' else 2)}")
