"""This script compares each solver's `control_error` with the true error of its control.

    python benchmarks/controls.py [SOLVER ...] [--seeds 0 1 2] [--only PATTERN]

The true control is that of a fine grid, whose method `limits.py` checks against independent ones.
The two are compared on stratified samples of the grid's law, at eight times. The networks
are solved with N = 2000, so they differ from the limit by about 0.1% however good they are.
"""

import argparse
import math
import re
import time
import warnings
from functools import cache, partial
from pathlib import Path

import pandas as pd
import torch
from cache import cached, record
from models import CASES
from worlds import WORLDS

from meanfield_cli import MfsolveError, Scheme, solve
from meanfield_cli.events import ignore
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.model.resizing import with_size
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.control_error import PARTICLES, controls_along
from meanfield_cli.solvers.grid.control_comparison import sampled_law

PLANNERS = {
    "systemic": (Systemic(), "optimum"),
    "mean_variance": (MeanVariance(), "optimum"),
    "min_lq": (MinLQ(case=3), "optimum"),
    **{
        name: (CASES[name].problem, "optimum")
        for name in ("kuramoto", "double_well", "transport", "price_impact")
    },
}
GAMES = {
    "systemic game": (Systemic(), "nash"),
    "price_impact game": (PriceImpact(), "nash"),
    "kuramoto game": (CASES["kuramoto"].problem, "nash"),
}
CONFINED = {
    name: WORLDS[name][:2] for name in ("corridor", "cournot_game", "discounted", "epidemic_game")
}
MODELS = PLANNERS | GAMES | CONFINED
# Each solver has its options, and the models that it is tried on.
SOLVERS = {
    "grid": ({"scheme": "grid", "accuracy": 1e-3}, MODELS),
    "semi_lagrangian": ({"scheme": "semi_lagrangian", "accuracy": 1e-2}, PLANNERS | GAMES),
    "dbdp": ({"scheme": "dbdp", "N_T": 30}, ["systemic", "mean_variance", "min_lq"]),
    "galerkin": ({"scheme": "galerkin", "accuracy": 1e-2}, CONFINED),
}


@cache
def reference(name):
    """Return the model's solution on a grid four times as fine as `accuracy=1e-3` needs."""
    problem, goal = MODELS[name]
    run = partial(solve, with_size(problem, math.inf), goal=goal, accuracy=1e-3, listener=ignore)
    usual = run(scheme="grid")
    nodes = max((4 * len(axis.nodes) for axis in usual.model.mesh.moving), default=None)
    return run(scheme=Scheme(name="grid", nodes=nodes), N_T=4 * usual.settings.N_T)


def true_error(solution, right):
    """Return the relative distance between two solutions' controls, along the second's law."""
    path = sampled_law(right.model)
    found, best = (
        controls_along(each.model.feedback(each.problem, PARTICLES), path)
        for each in (solution, right)
    )
    return float((found - best).norm() / best.norm())


def measured(solver, name, seed):
    """Solve one model, and return a row with its estimated and its true error, in percent."""
    (problem, goal), row = MODELS[name], {"solver": solver, "model": name, "seed": seed}
    problem = with_size(problem, math.inf if solver == "grid" else PARTICLES)
    started = time.process_time()
    try:
        solution = solve(problem, goal=goal, seed=seed, listener=ignore, **SOLVERS[solver][0])
    except MfsolveError as error:
        return row | {"status": f"failed: {error}"}
    row |= {"status": solution.status, "seconds": time.process_time() - started}
    estimate, true = solution.report.control_error, true_error(solution, reference(name))
    return row | {"control_error %": 100 * estimate, "true %": 100 * true, "ratio": estimate / true}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("solvers", nargs="*", metavar="SOLVER", help=", ".join(SOLVERS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--folder", type=Path, default=Path("outputs/controls"))
    asked = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    runs = [
        (solver, name, seed)
        for solver in asked.solvers or SOLVERS
        for name in SOLVERS[solver][1]
        for seed in ([0] if solver == "grid" else asked.seeds)  # The grid draws almost nothing.
        if re.search(asked.only, name)
    ]
    rows = pd.DataFrame(
        cached(asked.folder, " ".join(map(str, run)), partial(measured, *run)) for run in runs
    )
    print(markdown_text(rows.round(2)))
    print(f"From 1 to 4 times the true error: {rows['ratio'].between(1, 4).sum()} of {len(rows)}")
    if not (asked.only or asked.solvers):
        record("controls", rows)
