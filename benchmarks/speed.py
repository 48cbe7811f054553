"""This script measures the speed of mfsolve and of some other solvers. It needs a quiet machine.

    python benchmarks/speed.py [commands] [forks] [sizes] [operations] [rival] [suites] [paper]

Without arguments it runs every part. `PARTS` gives the function that describes each. A whole
command is run once, or `--repeat` times. The script prints a table for each part.

The suites take about 15 minutes, and write results/speed_suites.csv. They keep their finished
solves in `--folder`, so empty it after a change to the code.
"""

import argparse
import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from command import HERE, mfsolve, timed

RIVAL = "deep-fbsde-nn==0.3.0"
COMMANDS = [
    "problem=systemic net=deepset N=1000",
    "problem=hjb",
    "problem=min_lq scheme=second_order",
    "N=10 N_T=5",
    "N=100 problem.d=2",
]
# These commands are timed with and without forked second processes.
FORKED_COMMANDS = ["problem=systemic net=deepset N=1000", "problem=kuramoto accuracy=1e-2"]
# Given explicit arguments, `main` allows no forks. It then does not tune the interpreter either, so
# that is done here, and the forks are the only difference from the command line.
UNFORKED_RUN = """
import sys
from meanfield_cli.cli.main import main, tune_interpreter
tune_interpreter()
sys.exit(main(sys.argv[1:]))
"""
# Each suite is solved at these accuracies, where 0 means that none is asked for.
SUITES = {"literature": (1e-3, 1e-2), "games": (1e-3, 1e-2), "stopping": (0, 1e-2)}
# The command line sets these for itself, so that freed memory is kept.
MALLOC = {"MALLOC_TRIM_THRESHOLD_": str(1 << 28), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}
# These large problems each come with the right value, unless the problem knows it.
SIZES = {
    "scheme=second_order N=100 problem.d=5": None,
    "scheme=second_order N=1000000": None,
    "problem=kuramoto N=inf accuracy=1e-3": 2.14175,
    "problem=kuramoto N=inf accuracy=1e-3 scheme=grid": 2.14175,
    "problem=many_averse accuracy=1e-3": 0.848842,
}
# This is the recipe that the rival's StepwiseSolver gives for the HJB equation.
RIVAL_RUN = """
import json, torch
from deep_fbsde_nn.equations import HJBEquation
from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver
torch.manual_seed(0)
config = SolverConfig(
    batch_size=256, num_timesteps=20, num_iterations=3000, learning_rate=5e-4, use_mlmc=False
)
solver = StepwiseSolver(HJBEquation(dimension=100), config, device="cpu")
solver.train()
json.dump(float(solver.predict()), open("value.json", "w"))
"""


def middle(runs):
    """Return the run whose time is the median."""
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def error(result, right=None):
    """Format the error of a result in percent, against `right` or else its own reference."""
    right = right or result["reference"]
    return f"{100 * (result['value'] - right) / abs(right):+.3f}"


def commands(asked):
    """Time whole commands, with their start-up, checks, plots and tracking."""
    mfsolve("N=100 N_T=4")  # This keeps numba's compilation out of the timings.
    for words in COMMANDS:
        result = middle([mfsolve(words) for _ in range(asked.repeat)])
        yield {
            "overrides": words,
            "seconds": round(result["seconds"], 1),
            "error %": error(result),
            "GB": round(result["GB"], 2),
        }


def unforked(words):
    """Time a command like `mfsolve`, but allow it no second process."""
    with tempfile.TemporaryDirectory() as scratch:
        arguments = ["-c", UNFORKED_RUN, *words.split(), "hydra.run.dir=run"]
        return timed(arguments, scratch, HERE.parent)


def forks(asked):
    """Measure the share of the wall time that forked second processes save."""
    for words in FORKED_COMMANDS:
        mfsolve(words)  # This keeps numba's compilation out of the timings.
        # The two take turns, because the machine's speed drifts.
        pairs = [(mfsolve(words), unforked(words)) for _ in range(asked.repeat)]
        with_forks = statistics.mean(run["seconds"] for run, _ in pairs)
        without = statistics.mean(run["seconds"] for _, run in pairs)
        yield {
            "overrides": words,
            "seconds": round(with_forks, 1),
            "without forks": round(without, 1),
            "saved %": round(100 * (1 - with_forks / without)),
        }


def script(name, *arguments):
    """Run another benchmark in a process of its own, on the package in this repository."""
    env = os.environ | MALLOC | {"PYTHONPATH": str(HERE.parent)}
    subprocess.run([sys.executable, HERE / name, *map(str, arguments)], env=env, check=True)


def suites(asked):
    """Sum up each suite of `suites.py` at each accuracy, and record all the solves."""
    from cache import record

    tables = []
    for suite, accuracies in SUITES.items():
        for accuracy in accuracies:
            folder = asked.folder / f"{suite}-{accuracy:g}-{asked.seed}"
            script("suites.py", folder, suite, accuracy, asked.seed)
            rows = pd.DataFrame(json.loads(path.read_text()) for path in sorted(folder.iterdir()))
            tables.append(rows.assign(suite=suite, accuracy=accuracy, seed=asked.seed))
            errors = (rows["error %"].abs() - rows["allowance %"]).clip(0)
            yield {
                "suite": suite,
                "accuracy": accuracy or "",
                "seconds": round(rows["seconds"].sum(), 1),
                "ok": f"{(rows['status'] == 'ok').sum()} of {len(rows)}",
                "worst error %": round(errors.max(), 3),
            }
    record("speed_suites", pd.concat(tables))


def operations(asked):
    """Count PyTorch's operations, and the waits for a device, in one step of training."""
    script("operations.py", file := asked.scratch / "operations.json")
    for name, counts in json.loads(file.read_text()).items():
        yield {"step": name} | counts


def sizes(asked):
    """Time whole commands on problems with many particles or coordinates."""
    for words, right in SIZES.items():
        result = middle([mfsolve(words) for _ in range(asked.repeat)])
        yield {
            "overrides": words,
            "seconds": round(result["seconds"], 1),
            "error %": error(result, right),
            "value_error %": 100 * result["value_error"] / abs(result["value"]),
            "GB": round(result["GB"], 2),
            "status": result["status"],
        }


def beside_the_rival(asked):
    """Compare with a Deep BSDE package on the HJB equation, and then on a Bermudan call."""
    folder = asked.scratch / "rival"
    # Its wheel asks for Python 3.12, and runs on 3.11.
    download = ["download", "--quiet", "--no-deps", "--python-version", "3.12", "--dest", folder]
    subprocess.run([sys.executable, "-m", "pip", *download, RIVAL], check=True)
    shutil.unpack_archive(next(folder.glob("*.whl")), folder, "zip")
    theirs = timed(["-c", RIVAL_RUN], folder, folder)
    theirs["value"] = json.loads((folder / "value.json").read_text())
    ours = middle([mfsolve("problem=hjb") for _ in range(asked.repeat)])
    for name, run in ((RIVAL, theirs), ("mfsolve problem=hjb", ours)):
        yield {
            "solver": name,
            "seconds": round(run["seconds"], 1),
            "times ours": round(run["seconds"] / ours["seconds"], 1),
            "error %": error(run, ours["reference"]),
        }
    yield from beside_longstaff_schwartz()


def beside_longstaff_schwartz():
    """Compare processor seconds on one thread, with the half-width in place of the error."""
    import torch
    from stopping import longstaff_schwartz, max_call

    from meanfield_cli import solve
    from meanfield_cli.cli.process import keep_freed_memory

    def ours(**options):
        report = solve(max_call(5), listener=lambda event: None, **options).report
        return report.value, report.value_error

    torch.set_num_threads(1)
    keep_freed_memory()
    ours(accuracy=0.1)  # This keeps the loading of the compiled loops out of the timing.
    runs = {}
    for name, price in (
        ("Longstaff-Schwartz, 5 assets", lambda: longstaff_schwartz(max_call(5), 0)),
        ("mfsolve, 5 assets", ours),
    ):
        started = time.process_time()
        runs[name] = *price(), time.process_time() - started
    for name, (value, width, seconds) in runs.items():
        yield {
            "solver": name,
            "seconds": round(seconds, 1),
            "times ours": round(seconds / runs["mfsolve, 5 assets"][2], 2),
            "error %": f"+-{100 * width / value:.3f}",
        }


def beside_the_paper(asked):
    """Estimate how long the paper's training would take, from a few of its iterations."""
    from meanfield_cli import Settings
    from meanfield_cli.cli.runs.budget import estimated_seconds
    from meanfield_cli.problems.systemic import Systemic

    for dtype in ("float64", "float32"):
        settings = Settings(train="paper", dtype=dtype, device="cpu")
        hours = estimated_seconds(Systemic(N=1000), settings, iterations=20) / 3600
        yield {"dtype": dtype, "hours, scaled from 20 of 384,000 iterations": round(hours, 1)}


# The parts that import PyTorch come last, because a child's peak memory includes what its parent
# held.
PARTS = {
    "commands": commands,
    "forks": forks,
    "sizes": sizes,
    "operations": operations,
    "rival": beside_the_rival,
    "suites": suites,
    "paper": beside_the_paper,
}

if __name__ == "__main__":
    from meanfield_cli.io.display.tabular import markdown_text

    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--repeat", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the suites")
    parser.add_argument("--folder", type=Path, default=Path("outputs/speed"))
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        asked.scratch = Path(scratch)
        # Installing would do this, so no command should be timed while it compiles its source.
        compileall.compile_dir(HERE.parent / "meanfield_cli", quiet=1)
        for name in (name for name in PARTS if name in (asked.parts or PARTS)):
            rows = []
            for row in PARTS[name](asked):
                print(row, file=sys.stderr, flush=True)
                rows.append(row)
            print(f"\n{name}\n\n{markdown_text(pd.DataFrame(rows))}", flush=True)
