"""This module implements `mfsolve eval`, which prints quantities of a finished run.

A cloud is an array [particles, d] with the states of all particles. Throughout, `form` is the
output format: "table", "csv" or "json".
"""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import instant
from meanfield_cli.errors import NotLearned, OtherCloudSize, OutsideTrainedRange
from meanfield_cli.io.clouds.reader import Cloud, read_clouds
from meanfield_cli.io.display.bulk import blocks, csv_rows, json_items
from meanfield_cli.io.display.tabular import csv_text, print_table
from meanfield_cli.io.display.terminal import console, plain_warnings, waiting, warn
from meanfield_cli.io.files import json_text
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solution import load

# A table at the terminal shows only this many clouds, and this many particles of each.
SHOWN_CLOUDS, SHOWN_PARTICLES = 100, 6

# This has the values of one quantity, with an array for each batch of clouds.
Values = list[Array]


def _batches(clouds: list[Cloud]) -> Values:
    """Stack consecutive clouds of one size into arrays [batch, particles, d]."""
    return [np.stack(list(same_size)) for _, same_size in itertools.groupby(clouds, len)]


def _on_each(function: Callable[[float, Any], Any], t: float, batches: Values) -> Values:
    """Return `function(t, batch)` for each batch, without a coordinate axis of length 1."""
    found = (function(t, batch) for batch in batches)
    found = (each if each.dtype == bool else each.astype(float, copy=False) for each in found)
    return [each[..., 0] if each.shape[2:] == (1,) else each for each in found]


def evaluate(run_dir: Path, file: Path, t: float | None, form: str, decimal: str | None) -> int:
    """Print the run's value, gradient and control at time `t` on the clouds in `file`.

    A stopping problem adds the decision to stop, and a game adds each player's value and gradient.
    A quantity that the method did not learn is left out, or is null in JSON. `t` defaults to the
    start time, and `decimal` is the file's decimal mark.
    """
    with plain_warnings():
        solution = load(run_dir)
    problem = solution.problem
    t = problem.t0 if t is None else instant("--t", t, problem.t0, problem.T)
    with waiting(f"reading {file}"):
        clouds = read_clouds(file, problem.d, problem.N, decimal, problem.own_names)
    is_long = len(clouds) > SHOWN_CLOUDS or max(map(len, clouds)) > SHOWN_PARTICLES
    batches = _batches(clouds[:SHOWN_CLOUDS] if form == "table" else clouds)
    del clouds
    results: dict[str, Values | None] = dict.fromkeys(("value", "gradient", "control"))
    if problem.has_stopping:
        results["stops"] = None
    if solution.settings.is_game:
        results |= dict.fromkeys(("player_value", "player_gradient"))
    with warnings.catch_warnings(record=True) as caught, waiting("evaluating"):
        warnings.simplefilter("always")
        for name in results:
            if name != "control" or isinstance(problem, ControlProblem):
                with suppress(NotLearned):
                    results[name] = _on_each(getattr(solution, name), t, batches)
    for message, kind in {str(item.message): item.category for item in caught}.items():
        if kind is OtherCloudSize:
            console(stderr=True).print(f"note: {message}")
        elif kind is OutsideTrainedRange:
            warn(message)
    for message in solution.report.warnings:
        warn(f"this run is suspect: {message}")
    known = {name: values for name, values in ({"x": batches} | results).items() if values}
    control_names = problem.control_names if isinstance(problem, ControlProblem) else ()
    # On a terminal the output itself shows the progress, and a bar would get in its way.
    with nullcontext() if sys.stdout.isatty() else waiting("printing"):
        if form == "json":
            _print_json(t, results)
        else:
            _print_rows(known, form, problem.own_names, control_names)
    if form == "table" and is_long:
        console().print(
            f"Only the first {SHOWN_PARTICLES} particles of each cloud are shown, for at most "
            f"{SHOWN_CLOUDS} clouds. Add --csv or --json to see them all."
        )
    return 0


def tabulate(run_dir: Path, what: str, times: list[float] | None, form: str) -> int:
    """Print the run's moments or its law at `times`, as `what` is "moments" or "law"."""
    with plain_warnings(), waiting(f"computing the {what}"):
        solution = load(run_dir)
        if what == "moments":
            table = solution.moments(times).reset_index()
        else:
            laws = {t: solution.law(t) for t in times or [solution.problem.t0]}
            table = pd.concat(laws, names=["t"]).reset_index("t", allow_duplicates=True)
    for message in solution.report.warnings:
        warn(f"this run is suspect: {message}")
    if form == "json":
        print(json_text(table.to_dict("list")))
    elif form == "csv" or what == "law":
        print(csv_text(table), end="")
    else:
        print_table(table)
    return 0


def _print_json(t: float, results: dict[str, Values | None]) -> None:
    """Print one JSON object, with the time and a list over the clouds for each quantity."""
    print(json_text({"t": t})[:-1], end="")
    for name, values in results.items():
        print(f', "{name}": ' + ("[" if values else "null"), end="")
        parts = (array[rows] for array in values or () for rows in blocks(array))
        for n, part in enumerate(parts):
            print(", " * (n > 0), json_items(part), sep="", end="")
        print("]" if values else "", end="")
    print("}")


def _print_rows(
    results: dict[str, Values], form: str, coordinates: Sequence[str], controls: Sequence[str]
) -> None:
    """Print a row for each particle. The columns have the model's own names if it has any."""
    headings = ["cloud", "particle"]
    for name, (first, *_) in results.items():
        own = {"x": coordinates, "control": controls}.get(name, ())
        own = [f"{name}_{each}" for each in coordinates] if name.endswith("gradient") else own
        count = math.prod(first.shape[2:])
        headings += own or [f"{name}{n + 1}" if count > 1 else name for n in range(count)]
    if form == "csv":
        print(csv_text(pd.DataFrame(columns=headings)), end="")
        for columns in _columns(results, None):
            print(csv_rows(columns), end="")
    else:
        parts = (pd.DataFrame(dict(enumerate(each))) for each in _columns(results, SHOWN_PARTICLES))
        print_table(pd.concat(parts).set_axis(headings, axis="columns"))


def _columns(results: dict[str, Values], most_particles: int | None) -> Iterator[list[Array]]:
    """Yield the columns of the table of particles, for one block of clouds after another."""
    first = 1
    for batch in zip(*results.values(), strict=True):
        for rows in blocks(batch[0]):
            count, size = batch[0][rows, :most_particles].shape[:2]
            columns = list(np.mgrid[first : first + count, 1 : size + 1].reshape(2, -1))
            for values in (each[rows] for each in batch):
                values = values.repeat(size) if values.ndim == 1 else values[:, :size]
                columns += list(values.reshape(count * size, -1).T)
            first += count
            yield columns
