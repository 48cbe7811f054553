"""This script times every command, and every method of `Solution`, apart from the solve itself.

    python benchmarks/waiting.py [starts] [methods] [commands] [scaling] [--folder FOLDER]

Without arguments it runs every part, and `PARTS` gives the function that describes each. A part
prints its table and writes it to results/waiting_PART.csv. The solved runs and the finished rows
are kept in `--folder`, so empty it after a change to the code. `mfsolve ui` and `mfsolve gpu` are
left out, since one serves until it is stopped and the other is a benchmark itself. A time of
`inf` is over LIMIT. The memory of a command is never below that of this script, about 0.3 GB.
"""

import argparse
import compileall
import json
import os
import signal
import tempfile
import time
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from cache import cached, record
from command import HERE, OWN_MODELS, timed

from meanfield_cli import InputError, load
from meanfield_cli.io.display.tabular import markdown_text

# These are a small and a large run of each solver, with a field for its sensitivities.
RUNS = {
    "dbdp small": ("problem=mean_variance N=10 N_T=5", "nu"),
    "dbdp large": ("problem=systemic", "sigma"),
    "lagrangian small": ("problem=price_impact N=10 N_T=8", "sigma"),
    "lagrangian large": ("problem=obstacle", "sigma"),
    "games small": ("problem=price_impact goal=nash N=5 N_T=8", "sigma"),
    "games large": ("problem=kuramoto goal=nash", "sigma"),
    "galerkin small": ("problem=cournot N=20 N_T=8 max_work=0.01", "sigma"),
    "galerkin large": ("problem=krusell_smith", "share"),
    "grid small": ("problem=huggett", "gamma"),
    "grid large": ("problem=evacuation", "sigma"),
}
# A method is stopped after this many seconds of processor time.
LIMIT = 30
# The functions of a solution are evaluated on about this many particles.
PARTICLES = 20_000
FUNCTIONS = ("value", "gradient", "lions_derivative", "hessian_diagonal", "control")
FUNCTIONS += ("player_value", "player_gradient")
QUICK_GRID = "problem=price_impact N=inf scheme=grid"


def command(words, folder):
    """Run `mfsolve WORDS` in the folder, and return its wall time, processor time and memory."""
    before = os.times()
    cost = timed(["-m", "meanfield_cli", *words.split()], folder, HERE.parent)
    return cost | {"processor seconds": sum(os.times()[2:4]) - sum(before[2:4])}


def row(asked, name, words, **labels):
    """Return the row of a command that runs in `--folder`, measuring it unless it is kept there."""
    return labels | cached(asked.folder / "rows", name, partial(command, words, asked.folder))


def solved(asked, name):
    """Return the folder of that one of the `RUNS`, which is solved if it is not there yet."""
    folder = asked.folder / name.replace(" ", "_")
    if not folder.exists():
        command(f"{RUNS[name][0]} tracking=none plots=false hydra.run.dir={folder}", asked.folder)
    return folder


def starts(asked):
    """Time whole solves, each in an empty folder, and the main job with an empty cache of numba."""

    def measured(words, environment):
        with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, environment):
            cost = command(f"{words} hydra.run.dir=run", scratch)
            return cost | {
                "of the solve": json.loads(Path(scratch, "run/result.json").read_text())["seconds"]
            }

    with tempfile.TemporaryDirectory() as cache:
        for name, words in {
            "a grid solve": "problem=aiyagari",
            "a grid solve, tracking=none": "problem=aiyagari tracking=none",
            "the main job, first run": "problem=systemic",
            "the main job": "problem=systemic",
        }.items():
            measure = partial(measured, words, {"NUMBA_CACHE_DIR": cache})
            yield {"command": name} | cached(asked.folder / "rows", name, measure)


def processor_seconds(call):
    """Return the time of a call, which is infinite beyond LIMIT, or None if it does not apply."""

    def stop(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, LIMIT)
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
        return time.process_time() - started
    except InputError:
        return None
    except KeyboardInterrupt:
        return float("inf")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def method_times(folder, field):
    """Return the processor time of `load`, and of each method of the solution in that folder."""
    found, solution = {"load": processor_seconds(partial(load, folder))}, load(folder)
    times = solution.model.times
    start, middle = times[0], times[len(times) // 2]
    cloud = solution.paths(times=[start]).states[0]
    clouds = cloud.repeat(max(PARTICLES // cloud.shape[1], 1), 0)
    calls = {name: partial(getattr(solution, name), start, clouds) for name in FUNCTIONS}
    calls["law"] = partial(solution.law, middle)
    calls |= {name: getattr(solution, name) for name in ("moments", "paths", "simulate")}
    calls["exploitability"] = solution.exploitability
    calls["sensitivities"] = partial(solution.sensitivities, field)
    calls["plot"] = lambda: solution.plot().savefig("overview.png")
    for name in ("plot_policy", "plot_law", "plot_mean", "plot_plane"):
        calls[name] = partial(getattr(solution, name), path=f"{name}.png")
    calls["animate"] = partial(solution.animate, "law.gif")
    calls["save"] = partial(solution.save, "copy")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        return found | {name: processor_seconds(call) for name, call in calls.items()}


def methods(asked):
    """Time the methods of each of the `RUNS`, in seconds of processor time on one thread."""
    columns = {
        name: cached(asked.folder / "rows", name, partial(method_times, solved(asked, name), field))
        for name, (_, field) in RUNS.items()
    }
    yield from pd.DataFrame(columns).rename_axis("method").reset_index().to_dict("records")


def clouds_file(asked, name, shape):
    """Write a file of normal clouds of that shape, with a row for each, and return its name."""
    if not (asked.folder / name).exists():
        points = 0.4 * np.random.default_rng(0).standard_normal(shape)
        np.savetxt(asked.folder / name, points, "%.6f", ",")
    return name


def commands(asked):
    """Time the commands that work on a finished run, and those that need no run."""
    for name in RUNS:
        folder = solved(asked, name).name
        for words in (f"plot {folder}", f"eval {folder} --law"):
            yield row(asked, words, words, command=words)
    large = f"eval dbdp_large {clouds_file(asked, '99MB.csv', (10_400, 1000))} --t 0.5"
    for words in (
        *("--help", "--cfg job", "table", "resume dbdp_large", "rerun grid_small"),
        *("eval grid_large --moments", "eval dbdp_large --moments", "plot grid_large --format gif"),
        *(large, f"{large} --json", f"{large} --csv"),
        f"calibrate {QUICK_GRID} --target value=1.3 --field sigma",
        "figure mean_variance N=10 N_T=5",
    ):
        yield row(asked, words, words, command=words)


def scaling(asked):
    """Time whole commands at a usual size, and at ten times that size."""
    own, quiet = " ".join(OWN_MODELS), "tracking=none"
    for scale in (1, 10):
        sweep = f"sweep{scale}"
        clouds = clouds_file(asked, f"clouds{scale}.csv", (1000 * scale, 1000))
        seeds = f"seed=range({4 * scale}) plots=false hydra.sweep.dir={sweep}"
        for what, size, words in (
            (
                "regimes of a stationary grid",
                4,
                f"{own} problem=ladder problem.rungs={4 * scale} scheme=grid goal=nash {quiet}",
            ),
            ("time steps of a grid", 32, f"{QUICK_GRID} N_T={32 * scale} {quiet}"),
            ("time steps of DBDP", 10, f"problem=hjb N=10 N_T={10 * scale} {quiet}"),
            (
                "clouds to evaluate",
                1000,
                f"eval {solved(asked, 'dbdp large').name} {clouds} --json",
            ),
            ("jobs of a sweep", 4, f"-m {QUICK_GRID} scheme.nodes=33 N_T=8 {seeds}"),
            ("jobs in a table", 4, f"table {sweep}"),
            ("jobs in a plot", 4, f"plot {sweep}"),
        ):
            yield row(asked, f"{what} {scale}", words, what=what, size=size * scale)


PARTS = {"starts": starts, "methods": methods, "commands": commands, "scaling": scaling}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--folder", type=Path, default=Path("outputs/waiting"))
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    asked.folder = asked.folder.resolve()
    asked.folder.mkdir(parents=True, exist_ok=True)
    # Installing would do this, so no command should be timed while it compiles its source.
    compileall.compile_dir(HERE.parent / "meanfield_cli", quiet=1)
    for part in asked.parts or PARTS:
        table = pd.DataFrame(PARTS[part](asked)).round(2)
        record(f"waiting_{part}", table)
        print(f"\n{part}\n\n{markdown_text(table)}", flush=True)
