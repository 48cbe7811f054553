"""This script times one suite of solves. `speed.py` calls it.

    python benchmarks/suites.py FOLDER SUITE ACCURACY SEED

SUITE is `literature`, `games` or `stopping`, and an ACCURACY of 0 means that none is asked for.
Each solve uses one thread, and its seconds are processor time. Its row is written as a JSON file in
FOLDER, and a case that already has its file is skipped.
"""

import json
import re
import sys
import time
from functools import partial
from pathlib import Path

import torch

from meanfield_cli import SolveError, solve
from meanfield_cli.problems.systemic import Systemic


def literature():
    from models import CASES

    return {name: partial(tuple, case) for name, case in CASES.items()}


def games():
    from games import KNOWN

    return {name: lambda case=case: (*case()[:2], 0.0) for name, case in KNOWN.items()}


def stopping():
    from stopping import PUBLISHED, TREE, max_call, product_put

    def call(N):
        low, high = PUBLISHED[N]
        return max_call(N), (low + high) / 2, 100 * (high - low) / (high + low)

    calls = {f"max call N={N}": partial(call, N) for N in (2, 5, 50)}
    return calls | {"American put": lambda: (product_put(1), TREE[1], 0.01)}


# Each suite returns its cases by name. A case is a function that returns the problem, its reference
# value, and how far that reference may be off, in percent.
SUITES = {"literature": literature, "games": games, "stopping": stopping}


def measured(case, **options):
    """Solve the problem that `case()` returns, and return its time and its errors in percent."""
    (problem, right, allowance), started = case(), time.process_time()
    try:
        report = solve(problem, listener=lambda event: None, **options).report
    except SolveError:
        return {"seconds": time.process_time() - started, "status": "failed"}
    return {
        "seconds": time.process_time() - started,
        "error %": 100 * (report.value - right) / abs(right),
        "allowance %": allowance,
        "value_error %": 100 * report.value_error / abs(right),
        "status": report.status,
    }


if __name__ == "__main__":
    folder, suite, accuracy, seed = sys.argv[1:]
    torch.set_num_threads(1)
    goal = "nash" if suite == "games" else "optimum"
    options = {"accuracy": float(accuracy) or None, "seed": int(seed), "goal": goal}
    # This first solve keeps numba's compilation out of the timings.
    solve(Systemic(N=20), N_T=2, scheme="semi_lagrangian", listener=lambda event: None)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, case in SUITES[suite]().items():
        path = Path(folder, re.sub(r"\W+", "-", name))
        if not path.exists():
            path.write_text(json.dumps({"case": name} | measured(case, **options)))
