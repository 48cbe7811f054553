"""This script measures the accuracy and the cost of what can be computed after a solve.

    python benchmarks/studies.py --seeds 0

It compares moments, sensitivities, a warm start and a calibration of the price impact model with
its Riccati equations. It then times a calibration of Aiyagari's economy. Each solve has
`accuracy=1e-3` and one thread. A "share" is a processor time divided by that of the first solve.

Finished runs are kept in `--folder`. The script prints a table. Unless `--only` is given, it also
writes the table to results/studies.csv.
"""

import argparse
import math
import re
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from cache import cached, record
from riccati import exact_moments, exact_sensitivity, exact_value

from meanfield_cli import calibrate, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.price_impact import PriceImpact

TIMES, FIELDS = [0, 0.13, 0.5, 0.87, 1], ["sigma", "impact", "holding"]
QUIET = {"accuracy": 1e-3, "listener": lambda event: None}
CASES = {
    f"{name} {goal}": (PriceImpact(N=N), {"goal": goal, "scheme": scheme})
    for name, N, scheme in (("grid", math.inf, "grid"), ("DeepSet", 200, "auto"))
    for goal in ("optimum", "nash")
}


def timed(function, *arguments, **options):
    """Call `function`, and return its result and the processor time that it took."""
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def measured(name, seed):
    """Run every study for one case, and return a row of errors and times.

    The warm start solves the problem with a `holding` that is 10% larger. The calibration must
    recover `holding` = 2.6 from the mean inventory at t = 0.5. "Covered" counts the results whose
    exact value lies within their own interval.
    """
    problem, options = CASES[name]
    options, goal = options | QUIET | {"seed": seed}, options["goal"]
    cold, seconds = timed(solve, problem, **options)
    found, right = cold.moments(TIMES), exact_moments(problem, goal, TIMES).iloc[:, :4]
    errors = (found[list(right)] - right).abs()
    covered = [errors[k] <= found[f"{k}_ci95"] + 1e-12 for k in right if f"{k}_ci95" in found]
    slopes, sloping = timed(cold.sensitivities, *FIELDS)
    exact = pd.Series({field: exact_sensitivity(problem, goal, field) for field in FIELDS})
    nearby = replace(problem, holding=1.1 * problem.holding)
    warm, warming = timed(solve, nearby, start=cold, **options)
    target = exact_moments(replace(problem, holding=2.6), goal, [0.5])["x_mean"][0.5]
    fitted, fitting = timed(calibrate, problem, {"x_mean@0.5": target}, ["holding"], **options)
    return {
        "solver": name,
        "seed": seed,
        "seconds": seconds,
        "moments %": 100 * (errors.max() / right.abs().max()).max(),
        "covered": f"{sum(map(sum, covered))} of {errors.size}" if covered else "",
        "sensitivities %": 100 * (slopes / exact - 1).abs().max(),
        "those covered": int(((slopes - exact).abs() <= slopes.ci95).sum()),
        "share of one": sloping / len(FIELDS) / seconds,
        "warm %": 100 * (warm.report.value / exact_value(nearby, goal) - 1),
        "its value_error %": 100 * warm.report.value_error / warm.report.value,
        "its share": warming / seconds,
        "calibrated %": 100 * (fitted.fields["holding"] / 2.6 - 1),
        "trials": len(fitted.trials),
        "their share": fitting / seconds,
        "status": " ".join(each.status for each in (cold, warm, fitted)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="a pattern for names such as 'grid nash'")
    parser.add_argument("--folder", type=Path, default=Path("outputs/studies"))
    asked = parser.parse_args()
    # This first solve keeps the loading of PyTorch's modules out of the timings.
    solve(PriceImpact(N=math.inf), scheme="grid", **QUIET)
    rows = pd.DataFrame(
        cached(asked.folder, f"{name} {seed}", partial(measured, name, seed))
        for seed in asked.seeds
        for name in CASES
        if re.search(asked.only, name)
    )
    if not asked.only:
        record("studies", rows)
    print(markdown_text(rows))
    targets = {"capital_to_output": 3.0}
    found, seconds = timed(calibrate, Aiyagari(), targets, ["discount"], goal="nash", **QUIET)
    print(f"Aiyagari's discount, in {seconds:.1f} s:\n{found}")
