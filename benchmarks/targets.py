"""This script measures the accuracy, time and memory of the paper's method on built-in problems.

    python benchmarks/targets.py [PATTERN] [--jobs 2] [--folder outputs/targets]

It runs each command of `CASES` that matches PATTERN, with several seeds. The run folders are kept
in `--folder`, and finished runs are not repeated. The script prints a table for each section, in
which each error stands beside its target. results/paper_method.csv keeps a copy of the tables.
"""

import argparse
import contextlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from meanfield_cli.cli.main import main
from meanfield_cli.io.display.tabular import markdown_text

SECOND = "scheme=second_order"
# A case has a section, the overrides, the number of seeds, and the target error in percent. The
# section "main" is compared with `Systemic.recursion_value`, so it shows only the training error.
CASES = [
    ("main", "problem=systemic net=deepset N=1000", 5, 0.25),
    *(("main", f"derivative={name}", 3, 0.5) for name in ("shared", "direct")),
    *(("main", f"activation={name}", 3, 0.5) for name in ("tanh", "elu", "relu")),
    *(("main", f"N={N}", 3, 0.5) for N in (10, 100)),
    ("main", "problem.kappa=2 problem.q=0.3 problem.c=0.5", 1, 0.5),
    ("main", "problem.c=6 problem.eta=4 problem.x0=50", 1, 0.5),
    ("main", "problem.sigma=3 problem.T=2", 1, 0.5),
    ("main", "problem.sigma=0.2 problem.std0=1.5 problem.T=0.3", 1, 0.5),
    *(("main", f"net={name}", 1, None) for name in ("pointnet", "feedforward")),
    ("dbdp", "problem=toy", 3, 0.7),
    *(("dbdp", f"problem=mean_variance N={N}", 3, 0.05) for N in (10, 100)),
    *(("dbdp", f"problem=min_lq problem.case={case}", 3, 0.4) for case in range(1, 5)),
    *(("dbdp", f"problem=systemic N=100 problem.{p}", 3, 0.7) for p in ("rho=0.5", "d=2")),
    ("dbdp", "problem=hjb", 3, 0.02),
    ("dbdp", "problem=hjb problem.lam=10", 3, 0.1),
    ("dbdp", "problem=default_risk", 3, 0.15),
    ("dbdp", "problem=different_rates", 3, 0.2),
    ("dbdp", "problem=cva", 3, 0.3),
    *(
        ("dbdp", f"problem=basket problem.payoff={payoff} N={N} problem.correlation={rho}", 3, 0.3)
        for payoff in ("max_call", "sum_call", "binary_sum")
        for N in (5, 100)
        for rho in (0, 0.3)
    ),
    ("second", f"{SECOND} N_T=120", 5, 0.05),
    ("second", f"{SECOND} N=10000", 5, 0.2),
    *(("second", f"{SECOND} problem=min_lq N=1000 problem.case={c}", 5, 0.15) for c in range(1, 5)),
    ("second", f"{SECOND} problem=toy", 5, 0.15),
    ("second", f"{SECOND} problem=mean_variance", 5, 0.01),
    ("laws", f"{SECOND} explore=gaussian N=500", 5, 0.5),
    ("laws", f"{SECOND} explore=mixture N=300", 5, 1.0),
]


def run_folder(root, words, seed):
    return root / re.sub(r"[^\w.]+", "-", f"{words} seed={seed}")


def measure(root, words, seed):
    """Run one command unless it has already run, and save its time and memory in cost.json.

    Only seed 0 is timed, as a whole command. The other seeds run within this process, which saves
    the start-up.
    """
    folder = run_folder(root, words, seed)
    if (folder / "cost.json").exists():
        return
    shutil.rmtree(folder, ignore_errors=True)
    os.chdir(root)
    arguments, cost = [*words.split(), f"seed={seed}", f"hydra.run.dir={folder}"], {}
    if seed == 0:
        started = time.perf_counter()
        command = [sys.executable, "-m", "meanfield_cli", *arguments]
        _, _, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        cost = {"wall": time.perf_counter() - started, "GB": usage.ru_maxrss / 1e6}
    else:
        with contextlib.redirect_stdout(io.StringIO()):
            main([*arguments, "plots=false"])
    (folder / "cost.json").write_text(json.dumps(cost))
    result = json.loads((folder / "result.json").read_text())
    print(words, seed, result["status"], result["value"], result.get("rel_error"), cost, flush=True)


def law_errors(folder):
    """Return the errors of the value and of the gradient, for a run that trained on many laws.

    Each is a relative root mean square over fresh clouds, for the worst of three test laws or
    times.
    """
    from meanfield_cli import load
    from meanfield_cli.analysis.truth import exact_gradient
    from meanfield_cli.core.rng import Rng
    from meanfield_cli.solvers.dbdp.algorithm3 import mixture_clouds

    solution, rng = load(folder), Rng("test laws")
    problem, explore = solution.problem, solution.settings.explore
    if explore.name == "gaussian":
        laws = ((-0.8, 0.3), (0.0, 0.6), (0.8, 0.9))
        tests = [(0.0, mean + std * rng.normal(100, problem.N, 1)) for mean, std in laws]
    else:
        tests = [(t, mixture_clouds(explore, rng, 100, problem.N, 1)) for t in (0.2, 0.5, 0.7)]
    values, gradients = [], []
    for t, x in tests:
        exact = exact_gradient(problem, t, x)
        values.append((solution.value(t, x) / problem.exact_value(t, x) - 1).square().mean().sqrt())
        missed = (solution.gradient(t, x) - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))
        gradients.append(missed.square().mean().sqrt())
    return float(max(values)), float(max(gradients))


def gradient_error(folder):
    """Return the relative error of the gradient at T/2, on clouds that follow the learned control.

    The control is a function of this gradient. The result is None unless the run solved a control
    problem whose value has a closed form.
    """
    from meanfield_cli import load
    from meanfield_cli.analysis.truth import exact_gradient

    solution = load(folder)
    if not hasattr(solution.problem, "control_bounds"):
        return None
    k = len(solution.model.times) // 2
    t, x = solution.model.times[k], solution.simulate(max(4000 // solution.problem.N, 1))[k]
    exact = exact_gradient(solution.problem, t, x)
    return (
        exact
        if exact is None
        else float((solution.model.gradient(t, x) - exact).norm() / exact.norm())
    )


def figures(section, folder):
    """Return the relative errors and the cost of the run in `folder`."""
    from meanfield_cli.io.run_folder import RunFolder

    run = RunFolder(folder)
    result, row = run.result(), json.loads((folder / "cost.json").read_text())
    if result["value"] is None:
        return row | {"error": float("nan"), "value": float("nan"), "status": result["status"]}
    reference, gradient = result["reference"], result["gradient_rel_error"]
    if cost := result["policy_cost"]:
        row["cost"] = abs(cost["mean"] / reference - 1)
        row["cost ci"] = abs(cost["ci95"] / reference)
        row["share"] = result["check_seconds"] / (result["seconds"] - result["check_seconds"])
    if section == "main":
        problem, settings = run.build()
        reference = problem.recursion_value(settings.N_T)
    error = (result["value"] - reference) / abs(reference)
    row["raw"] = abs(result["raw_value"] / reference - 1)
    row["bound"] = abs((result["value_error"] or float("inf")) / reference)
    if section == "laws":
        error, gradient = law_errors(folder)
    elif gradient is None:
        gradient = gradient_error(folder)
    return row | {
        "error": error,
        "gradient": gradient,
        "value": result["value"],
        "status": result["status"],
    }


def summary(root, section, words, seeds, target):
    """Return the table's row for one case, which sums up its seeds."""
    runs = pd.DataFrame([figures(section, run_folder(root, words, seed)) for seed in range(seeds)])
    runs = runs.reindex(
        columns=[*runs, *({"gradient", "cost", "cost ci", "share", "raw", "bound"} - set(runs))]
    )
    return {
        "overrides": words.removeprefix(SECOND).strip(),
        "error by seed (%)": " ".join(f"{100 * error:+.3f}" for error in runs["error"]),
        "rms %": 100 * (runs["error"] ** 2).mean() ** 0.5,
        "target (%)": target,
        "std": runs["value"].std() if section == "main" else None,
        "raw_value %": 100 * runs["raw"].max(),
        "value_error %": 100 * runs["bound"].max(),
        "gradient %": 100 * runs["gradient"].astype(float).max(),
        "cost %": 100 * runs["cost"].max(),
        "cost ci %": 100 * runs["cost ci"].max(),
        "cost time (%)": (100 * runs["share"]).round()[0],
        "seconds": runs["wall"].max(),
        "GB": round(runs["GB"].max(), 2),
        "status": " ".join(sorted(set(runs["status"]))),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("outputs/targets"))
    options = parser.parse_args()
    root = options.folder.resolve()
    root.mkdir(parents=True, exist_ok=True)
    cases = [case for case in CASES if re.search(options.pattern, f"{case[0]} {case[1]}")]
    # Seed by seed, so that an interrupted benchmark has touched every case.
    runs = [
        (root, words, seed) for seed in range(5) for _, words, seeds, _ in cases if seed < seeds
    ]
    with ProcessPoolExecutor(options.jobs) as pool:
        list(pool.map(measure, *zip(*runs, strict=True)))
    for section in dict.fromkeys(case[0] for case in cases):
        table = pd.DataFrame([summary(root, *case) for case in cases if case[0] == section])
        print(f"\n{section}\n\n{markdown_text(table.dropna(axis='columns', how='all'))}")
