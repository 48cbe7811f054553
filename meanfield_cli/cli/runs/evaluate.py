"""This module implements `mfsolve eval`, which prints quantities of a finished run.

A cloud is an array [particles, d] with the states of all particles. Throughout, `form` is the
output format: "table", "csv" or "json".
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from meanfield_cli.core.values import instant
from meanfield_cli.errors import NotLearned, OtherCloudSize, OutsideTrainedRange
from meanfield_cli.io.clouds.reader import Cloud, read_clouds
from meanfield_cli.io.display.terminal import console, plain_warnings, warn
from meanfield_cli.io.files import json_text
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solution import load

# A table at the terminal shows only this many particles of each cloud.
SHOWN_PARTICLES = 6


def _on_each(function: Callable[[float, Any], Any], t: float, clouds: list[Cloud]) -> list[Any]:
    """Return `function(t, cloud)` for each cloud, as nested lists.

    Consecutive clouds of one size are evaluated as a batch. A coordinate axis of length 1 is
    dropped.
    """
    results: list[Any] = []
    for _, same_size in itertools.groupby(clouds, len):
        values = function(t, np.stack(list(same_size)))
        results += (values[..., 0] if values.shape[2:] == (1,) else values).tolist()
    return results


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
    clouds = read_clouds(file, problem.d, problem.N, decimal, problem.own_names)
    results: dict[str, Any] = dict.fromkeys(("value", "gradient", "control"))
    if problem.has_stopping:
        results["stops"] = None
    if solution.settings.is_game:
        results |= dict.fromkeys(("player_value", "player_gradient"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name in results:
            if name != "control" or isinstance(problem, ControlProblem):
                with suppress(NotLearned):
                    results[name] = _on_each(getattr(solution, name), t, clouds)
    for message, kind in {str(item.message): item.category for item in caught}.items():
        if kind is OtherCloudSize:
            console(stderr=True).print(f"note: {message}")
        elif kind is OutsideTrainedRange:
            warn(message)
    for message in solution.report.warnings:
        warn(f"this run is suspect: {message}")
    if form == "json":
        print(json_text({"t": t, **results}))
    else:
        _print_rows(clouds, results, form, problem.own_names)
    return 0


def tabulate(run_dir: Path, what: str, times: list[float] | None, form: str) -> int:
    """Print the run's moments or its law at `times`, as `what` is "moments" or "law"."""
    import pandas as pd

    from meanfield_cli.io.display.tabular import csv_text, print_table

    with plain_warnings():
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


def _print_rows(
    clouds: list[Cloud], results: dict[str, list[Any] | None], form: str, names: Sequence[str]
) -> None:
    """Print the results with one row for each particle. `names` are those of the coordinates."""
    import pandas as pd

    from meanfield_cli.io.display.tabular import csv_text, print_table

    frames = []
    for n, cloud in enumerate(clouds):
        columns: dict[str, Any] = {"cloud": n + 1, "particle": np.arange(1, len(cloud) + 1)}
        for name, values in ({"x": clouds} | results).items():
            if values is not None:
                array = np.asarray(values[n])
                array = (
                    np.full((len(cloud), 1), array)
                    if array.ndim == 0
                    else array.reshape(len(cloud), -1)
                )
                suffixes = range(1, array.shape[1] + 1) if array.shape[1] > 1 else [""]
                headings = [f"{name}{suffix}" for suffix in suffixes]
                if names and (name == "x" or name.endswith("gradient")):
                    headings = [own if name == "x" else f"{name}_{own}" for own in names]
                columns |= dict(zip(headings, array.T, strict=True))
        frames.append(pd.DataFrame(columns))
    if form == "csv":
        print(csv_text(pd.concat(frames)), end="")
        return
    print_table(pd.concat(frame.head(SHOWN_PARTICLES) for frame in frames))
    if any(len(cloud) > SHOWN_PARTICLES for cloud in clouds):
        console().print(
            f"Only the first {SHOWN_PARTICLES} particles of each cloud are shown. Add --csv or "
            "--json to see them all."
        )
