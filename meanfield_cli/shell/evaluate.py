"""mfsolve eval: a finished run, on the clouds of a file."""

import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from meanfield_cli.errors import OtherCloudSize, OutsideTrainedRange
from meanfield_cli.problems.control import ControlProblem
from meanfield_cli.shell.terminal import console, warn
from meanfield_cli.storage.clouds_file import Cloud, read_clouds
from meanfield_cli.storage.files import json_text
from meanfield_cli.storage.loading import load
from meanfield_cli.values import real

SHOWN_PARTICLES = 6


def _on_each(function: Callable[[float, Any], Any], t: float, clouds: list[Cloud]) -> list[Any]:
    results: list[Any] = []
    for _, same_size in itertools.groupby(clouds, len):
        values = function(t, np.stack(list(same_size)))
        results += (values[..., 0] if values.shape[2:] == (1,) else values).tolist()
    return results


def evaluate(run_dir: Path, file: Path, t: float | None, form: str, decimal: str | None) -> int:
    solution = load(run_dir)
    problem, scheme = solution.problem, solution.settings.scheme.name
    t = problem.t0 if t is None else real("--t", t, least=problem.t0, most=problem.T)
    clouds = read_clouds(file, problem.d, problem.N, decimal)
    learned = {
        "value": scheme != "global_policy" and (scheme != "deep_bsde" or t == problem.t0),
        "gradient": scheme != "global_policy",
        "control": isinstance(problem, ControlProblem),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = {
            name: _on_each(getattr(solution, name), t, clouds) if has else None
            for name, has in learned.items()
        }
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
        _print_rows(clouds, results, form)
    return 0


def _print_rows(clouds: list[Cloud], results: dict[str, list[Any] | None], form: str) -> None:
    import pandas as pd

    from meanfield_cli.shell.tabular import csv_text, print_table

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
                columns |= {f"{name}{suffix}": array[:, j] for j, suffix in enumerate(suffixes)}
        frames.append(pd.DataFrame(columns))
    if form == "csv":
        print(csv_text(pd.concat(frames)), end="")
        return
    print_table(pd.concat(frame.head(SHOWN_PARTICLES) for frame in frames))
    if any(len(cloud) > SHOWN_PARTICLES for cloud in clouds):
        console().print(
            f"The first {SHOWN_PARTICLES} particles of each cloud; --csv and --json give all."
        )
