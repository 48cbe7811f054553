"""Each special mechanism of the semi-Lagrangian method, taken out in turn.

    python benchmarks/ablation.py
    python benchmarks/ablation.py --without multistart --only 'kuramoto|5014'

The models are those of the literature and the fixed dozen of accuracy.py, whose folder this shares.
A model is solved again only if the mechanism changed something in its plain run.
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
    """A function, what stands in for it, and whether a result of it shows that it acted."""

    target: str
    without: Callable
    acted: Callable


def unless(plain):
    return plain, lambda result, *given: result is not plain(*given)


def unpenalised(*given):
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


def plainly(folder, run):
    """With the names of the mechanisms that acted."""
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
        name: cached(asked.folder, " ".join(map(str, run)), partial(plainly, asked.folder, run))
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
