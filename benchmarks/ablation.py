"""This script measures what each safeguard of the semi-Lagrangian method contributes.

    python benchmarks/ablation.py
    python benchmarks/ablation.py --without multistart --only 'kuramoto|5014'

It first solves the published models and the twelve random models of `accuracy.py`, and notes which
mechanisms act on each. It then switches off one mechanism at a time, and solves again the models on
which that mechanism acted. Finished runs are kept in `--folder`, which `accuracy.py` shares. The
script prints the status, error and time with and without each mechanism. Unless `--only` is given,
it also writes them to results/ablation.csv.
"""

import argparse
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple
from unittest.mock import patch

import pandas as pd
from accuracy import CASES, DOZEN, measured
from cache import cached, record

from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.solvers.lagrangian.passes import PENALTIES


class Mechanism(NamedTuple):
    """This describes how to switch off one mechanism, and how to tell whether it acted.

    `target` is the dotted name of a function within `meanfield_cli`, and `without` replaces it.
    `acted(result, *arguments)` says whether one call of the original function made a difference.
    """

    target: str
    without: Callable
    acted: Callable


def unless(plain):
    """Return `without` and `acted` for a mechanism that can be replaced by the function `plain`.

    The mechanism has acted if it returns another object than `plain` does.
    """
    return plain, lambda result, *given: result is not plain(*given)


def unpenalised(*given):
    """Make a pass as `passes.improved` does, but allow it only the penalty zero."""
    with patch("meanfield_cli.solvers.lagrangian.passes.PENALTIES", PENALTIES[:1]):
        return IMPROVED(*given)


IMPROVED = resolve_name("meanfield_cli.solvers.lagrangian.passes.improved")
MECHANISMS = {
    "multistart": Mechanism(
        "solvers.lagrangian.planner.Planner._multistart",
        *unless(lambda self, grid, iteration, best: best),
    ),
    "penalty": Mechanism(
        "solvers.lagrangian.planner.improved", unpenalised, lambda r, *_: r[1].penalty > 0
    ),
    "ridges": Mechanism(
        "solvers.lagrangian.scheme.splitting.across_ridges",
        lambda interval, decision, a, rng: a,
        lambda result, interval, decision, a, rng: (result != a).any(2).double().mean() > 1e-3,
    ),
    "pieces": Mechanism(
        "solvers.lagrangian.scheme.splitting._pieces", lambda *_: 1, lambda r, *_: r > 1
    ),
    "resampling": Mechanism(
        "solvers.lagrangian.audit.residual.island_of", lambda grid: 1, lambda r, _: r > 1
    ),
    "control variate": Mechanism(
        "solvers.lagrangian.audit.control_variate.ControlVariate.beats",
        lambda *_: False,
        lambda r, *_: r,
    ),
}


def with_all_mechanisms(folder, run):
    """Solve with every mechanism on, and add to the row the names of those that acted."""
    acted = set()

    def watched(name, function):
        def call(*given):
            result = function(*given)
            acted.update([name] * bool(MECHANISMS[name].acted(result, *given)))
            return result

        return call

    with ExitStack() as stack:
        for name, (target, *_) in MECHANISMS.items():
            function = resolve_name(target := f"meanfield_cli.{target}")
            stack.enter_context(patch(target, watched(name, function)))
        return measured(folder, *run) | {"acted": " ".join(sorted(acted))}


def without(mechanism, folder, run):
    """Solve with `mechanism` switched off, and return the row of results."""
    with patch(f"meanfield_cli.{mechanism.target}", mechanism.without):
        return measured(folder, *run)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--without", nargs="*", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--only", default="", help="a pattern for the models' names")
    parser.add_argument("--folder", type=Path, default=Path("outputs/accuracy"))
    asked, rows = parser.parse_args(), []
    models = [*(("literature", name) for name in CASES), *(("random", name) for name in DOZEN)]
    runs = {name: (family, name, "accuracy", 0) for family, name in models}
    runs = {name: run for name, run in runs.items() if re.search(asked.only, name)}
    plain = {
        name: cached(
            asked.folder, " ".join(map(str, run)), partial(with_all_mechanisms, asked.folder, run)
        )
        for name, run in runs.items()
    }
    for mechanism in asked.without:
        for name in (name for name in runs if mechanism in plain[name].get("acted", mechanism)):
            measure = partial(without, MECHANISMS[mechanism], asked.folder, runs[name])
            row = {"mechanism": mechanism, "model": name}
            found = cached(asked.folder, f"without {mechanism} {name}", measure)
            for side, each in (("with", plain[name]), ("without", found)):
                row |= {f"{k} {side}": each.get(k) for k in ("status", "error", "seconds")}
            rows.append(row)
    if rows and not asked.only:
        record("ablation", pd.DataFrame(rows))
    print(markdown_text(pd.DataFrame(rows)) if rows else "")
