"""This script compares networks that are plain modules with the built-in DeepSet.

    python benchmarks/networks.py [PATTERN] [--jobs 2] [--folder outputs/networks]

Each network solves `systemic` and `min_lq` with N = 50 and `scheme=second_order`. `min_lq` has no
exact value at that N, so it is judged against the default solver at two accuracies. Finished rows
are kept in `--folder`, and the whole table is written to results/networks.csv.
"""

import argparse
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from cache import cached, record

from meanfield_cli import FastTraining, load, solve
from meanfield_cli.analysis.truth import Truth
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.systemic import Systemic

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from mynets import MyDeepSet

PROBLEMS = {"systemic": Systemic(N=50), "min_lq": MinLQ(N=50)}
REFERENCES = {"usual": {"accuracy": 1e-3}, "fine": {"accuracy": 1e-4, "seed": 2}}
# Each network has its settings, its problems and its number of seeds.
NETWORKS = {
    "set_transformer": ({"net": "set_transformer"}, PROBLEMS, 3),
    "MyDeepSet": ({"net": MyDeepSet}, PROBLEMS, 3),
    "moments": ({"net": "moments"}, ["systemic"], 3),
    "deepset": ({}, PROBLEMS, 3),
    "deepset, generic": ({"train": FastTraining(optimizer="generic")}, PROBLEMS, 3),
    "pointnet": ({"net": "pointnet"}, ["systemic"], 1),
    "feedforward": ({"net": "feedforward"}, ["systemic"], 1),
}


def measured(folder, network, name, seed):
    """Return the errors in percent, and the processor seconds, of one solve."""
    problem, started = PROBLEMS[name], time.process_time()
    options = NETWORKS[network][0] | {"scheme": "second_order", "seed": seed, "threads": 1}
    with warnings.catch_warnings(action="ignore"):
        solution = solve(problem, listener=lambda _: None, **options)
    row = {"network": network, "problem": name, "seed": seed, "status": solution.status}
    row |= {"parameters": solution.model.parameter_count, "seconds": time.process_time() - started}
    row["control_error %"] = 100 * solution.report.control_error
    if exact := Truth.exact(problem):
        truths = {"": exact}
    else:
        truths = {"": "usual", "fine ": "fine"}
        truths = {key: Truth.solved(load(folder / kind)) for key, kind in truths.items()}
    for key, truth in truths.items():
        row |= {f"{key}{k} %": 100 * v for k, v in truth.errors_of(solution)._asdict().items()}
    return row


def row_of(folder, case):
    return cached(folder, str(case), partial(measured, folder, *case))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("outputs/networks"))
    given = parser.parse_args()
    for kind, options in REFERENCES.items():
        if not (given.folder / kind).exists():
            solve(PROBLEMS["min_lq"], **options).save(given.folder / kind)
    cases = [
        (network, name, seed)
        for network, (_, names, seeds) in NETWORKS.items()
        for name in names
        for seed in range(seeds)
        if re.search(given.pattern, network)
    ]
    with ProcessPoolExecutor(given.jobs) as pool:
        table = pd.DataFrame(pool.map(partial(row_of, given.folder), cases))
    print(table.round(2).to_string(index=False))
    if not given.pattern:
        record("networks", table)


if __name__ == "__main__":
    main()
