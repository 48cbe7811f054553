"""Times beside those of the last release, and of peers. It needs a quiet machine.

    python benchmarks/speed.py [release] [suites] [operations] [sizes] [rival] [paper]

Each whole command is run once, or `--repeat` times for the median. The suites take 40 minutes, and
keep their finished solves in `--folder`: empty it after a change to the code.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from command import HERE, mfsolve, timed

RELEASE, RIVAL = "25ef927", "deep-fbsde-nn==0.3.0"
COMPARED = [
    "problem=systemic net=deepset N=1000",
    "problem=hjb",
    "problem=min_lq scheme=second_order",
    "N=10 N_T=5",
    "N=100 problem.d=2",
]
# With their accuracies; 0 is none.
SUITES = {"literature": (1e-3, 1e-2), "games": (1e-3, 1e-2), "stopping": (0, 1e-2)}
# What the command line sets for itself, so that freed memory is kept.
MALLOC = {"MALLOC_TRIM_THRESHOLD_": str(1 << 28), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}
# With the right value, where the problem does not know it.
SIZES = {
    "scheme=second_order N=100 problem.d=5": None,
    "scheme=second_order N=1000000": None,
    "problem=kuramoto N=inf accuracy=1e-3": 2.14175,
    "problem=kuramoto N=inf accuracy=1e-3 scheme=grid": 2.14175,
    "problem=many_averse accuracy=1e-3": 0.848842,
}
# The recipe that its StepwiseSolver gives for this equation.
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


def released(scratch):
    """The release's code, from this repository's history."""
    folder = scratch / "release"
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    # Where installing it would have put the configs.
    if not (inside := folder / "meanfield_cli" / "conf").exists():
        inside.symlink_to(folder / "conf")
    return folder


def middle(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def error(result, right=None):
    right = right or result["reference"]
    return f"{100 * (result['value'] - right) / abs(right):+.3f}"


def beside_the_release(release, asked):
    for code in (release, HERE.parent):
        mfsolve("N=100 N_T=4", code)  # so that no command is timed while numba compiles
    for words in COMPARED:
        # In turns, since the machine's speed drifts.
        pairs = [(mfsolve(words, release), mfsolve(words)) for _ in range(asked.repeat)]
        old, new = map(middle, zip(*pairs, strict=True))
        yield {
            "overrides": words,
            "seconds": round(new["seconds"], 1),
            "the release's": round(old["seconds"], 1),
            "share": round(new["seconds"] / old["seconds"], 2),
            "error %": error(new),
            "the release's %": error(old),
            "GB": round(new["GB"], 2),
        }


def script(name, code, *arguments):
    """Run that benchmark on that version of the package."""
    env = os.environ | MALLOC | {"PYTHONPATH": str(code)}
    subprocess.run([sys.executable, HERE / name, *map(str, arguments)], env=env, check=True)


def suites(release, asked):
    from cache import record

    def solved(version, code, suite, accuracy):
        folder = asked.folder / version / f"{suite}-{accuracy:g}-{asked.seed}"
        script("suites.py", code, code, folder, suite, accuracy, asked.seed)
        rows = pd.DataFrame(json.loads(path.read_text()) for path in sorted(folder.iterdir()))
        tables.append(rows.assign(version=version, suite=suite, accuracy=accuracy, seed=asked.seed))
        return rows

    tables = []
    for suite, accuracies in SUITES.items():
        for accuracy in accuracies:
            old = solved(RELEASE, release, suite, accuracy)
            new = solved("now", HERE.parent, suite, accuracy)
            errors = [(rows["error %"].abs() - rows["allowance %"]).clip(0) for rows in (new, old)]
            yield {
                "suite": suite,
                "accuracy": accuracy or "",
                "seconds": round(new["seconds"].sum(), 1),
                "the release's": round(old["seconds"].sum(), 1),
                "share": round(new["seconds"].sum() / old["seconds"].sum(), 2),
                "ok": f"{(new['status'] == 'ok').sum()} of {len(new)}",
                "worst error %": round(errors[0].max(), 3),
                "the release's %": round(errors[1].max(), 3),
            }
    record("speed_suites", pd.concat(tables))


def operations(release, asked):
    def counted(code):
        script("operations.py", code, file := release.parent / "operations.json")
        return json.loads(file.read_text())

    old, new = map(counted, (release, HERE.parent))
    for name, counts in new.items():
        yield {"step": name} | {key: f"{old[name][key]} to {n}" for key, n in counts.items()}


def sizes(release, asked):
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


def beside_the_rival(release, asked):
    folder = release.parent / "rival"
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
    """In processor seconds on one thread, and with the half-width in place of the error."""
    import torch
    from stopping import longstaff_schwartz, max_call

    from meanfield_cli import solve
    from meanfield_cli.cli.process import keep_freed_memory

    def ours(**options):
        report = solve(max_call(5), listener=lambda event: None, **options).report
        return report.value, report.value_error

    torch.set_num_threads(1)
    keep_freed_memory()
    ours(accuracy=0.1)  # loads the compiled loops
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


def beside_the_paper(release, asked):
    from meanfield_cli import Settings
    from meanfield_cli.cli.runs.budget import estimated_seconds
    from meanfield_cli.problems.systemic import Systemic

    for dtype in ("float64", "float32"):
        settings = Settings(train="paper", dtype=dtype, device="cpu")
        hours = estimated_seconds(Systemic(N=1000), settings, iterations=20) / 3600
        yield {"dtype": dtype, "hours, scaled from 20 of 384,000 iterations": round(hours, 1)}


# Those that import PyTorch come last: a child's peak memory counts what its parent held.
PARTS = {
    "release": beside_the_release,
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
    parser.add_argument("--seed", type=int, default=0, help="of the suites")
    parser.add_argument("--folder", type=Path, default=Path("outputs/speed"))
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        release = released(Path(scratch))
        # As installing would, so that no command is timed while it compiles its source.
        for code in (release, HERE.parent):
            compileall.compile_dir(code / "meanfield_cli", quiet=1)
        for name in (name for name in PARTS if name in (asked.parts or PARTS)):
            rows = []
            for row in PARTS[name](release, asked):
                print(row, file=sys.stderr, flush=True)
                rows.append(row)
            print(f"\n{name}\n\n{markdown_text(pd.DataFrame(rows))}", flush=True)
