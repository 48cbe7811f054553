"""This module compares the user's runs with one of the paper's tables.

A cell of a table is a combination of swept keys, such as "N_T=15 N=10". The preset is the built-in
experiment that reproduces the table. Runs with the same fingerprint differ only in incidental keys
such as the seed, and are averaged in one row.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from typing import Any

import pandas as pd

from meanfield_cli.cli.config.job import INCIDENTAL_KEYS, Job
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.errors import InputError
from meanfield_cli.io.blueprint import SECTIONS, flattened
from meanfield_cli.problems.fit_functions import FitFunction

NAN = float("nan")


@dataclass
class Run:
    """A run is one job of an experiment, with the entries that MLflow holds or would hold.

    `started` is a time in milliseconds, which only serves to order runs with the same seed.
    """

    status: str
    params: dict[str, str]
    metrics: dict[str, float]
    fingerprint: str
    started: int


def quoted(name: str) -> dict[str, dict[str, str]]:
    """Map each cell of the table `name` to the paper's numbers, as the text that it prints."""
    with (resources.files("meanfield_cli.cli.reproduce") / "quoted.csv").open() as stream:
        rows = pd.read_csv(stream, comment="#", dtype=str).fillna("")
    return {row["cell"]: dict(row) for _, row in rows[rows["table"] == name].iterrows()}


def compare(name: str, jobs: Sequence[Job], runs: Sequence[Run]) -> pd.DataFrame:
    """Return the table `name`, with statistics of `runs` beside the paper's numbers.

    `jobs` are those of the unchanged preset. A cell has one row for each fingerprint among its
    runs, and the column `changes` says how that row's config differs from the preset.
    """
    rows = []
    for label, paper in quoted(name).items():
        cell = dict(word.split("=") for word in label.split())
        planned = [job for job in jobs if all(str(job.varied[key]) == cell[key] for key in cell)]
        groups: dict[str, list[Run]] = {}
        for run in runs:
            if all(run.params.get(key) == value for key, value in cell.items()):
                groups.setdefault(run.fingerprint, []).append(run)
        labelled = [(_changes(group[0], name, planned[0]), group) for group in groups.values()]
        figures = _fit_figures if isinstance(planned[0].problem, FitFunction) else _value_figures
        for changes, group in sorted(labelled, key=lambda pair: pair[0]) or [("", [])]:
            finished, counts = _by_seed(group, len(planned))
            rows.append({**cell, "changes": changes or None, **counts, **figures(finished, paper)})
    return pd.DataFrame(rows).dropna(axis="columns", how="all")


def _changes(run: Run, name: str, preset: Job) -> str:
    """Return the overrides that turn the job `preset` of the experiment `name` into `run`.

    Choices of groups come first, followed by the keys that still differ after those choices.
    """
    if run.fingerprint == preset.fingerprint:
        return ""
    groups = [f"{g}={run.params[g]}" for g in SECTIONS if g in _differing(run, preset)]
    if groups:
        cell = [f"{key}={value}" for key, value in preset.varied.items()]
        with suppress(InputError):  # A choice from the user's own folder is unknown here.
            preset = make_plan([f"experiment={name}", *cell, *groups], multirun=True).jobs[0]
    keys = [key for key in _differing(run, preset) if key not in SECTIONS]
    words = [*groups, *(f"{key}={run.params[key]}" for key in keys if not key.endswith(".name"))]
    return " ".join(words) or "another model source or initial sample"


def _differing(run: Run, job: Job) -> list[str]:
    """Return the run's parameters that differ from the job's, apart from incidental keys."""
    wanted = {key: str(value) for key, value in (flattened(job.config) | job.choices).items()}
    return sorted(
        key
        for key, value in run.params.items()
        if wanted.get(key) != value and key not in INCIDENTAL_KEYS
    )


def _by_seed(runs: Sequence[Run], planned: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the metrics of each seed's latest finished run, and the columns `seeds` and `notes`.

    The notes count the runs that are suspect, failed, missing from the `planned` number, or that
    used all their rounds of fitting without reaching the error threshold.
    """
    ordered = sorted(runs, key=lambda run: run.started)
    finished = {run.params["seed"]: run for run in ordered if run.status in ("ok", "suspect")}
    failed = {run.params["seed"] for run in runs if run.status == "failed"} - set(finished)
    notes = {
        "stopped at the cap": sum(
            run.metrics.get("reached_threshold") == 0 for run in finished.values()
        ),
        "suspect": sum(run.status == "suspect" for run in finished.values()),
        "failed": len(failed),
        "missing": max(planned - len(finished) - len(failed), 0),
    }
    text = ", ".join(f"{count} {word}" for word, count in notes.items() if count)
    metrics = pd.DataFrame([run.metrics for run in finished.values()])
    return metrics, {"seeds": len(finished), "notes": text or None}


def _mean(metrics: pd.DataFrame, key: str) -> float:
    return float(metrics[key].mean()) if key in metrics else NAN


def _value_figures(metrics: pd.DataFrame, paper: dict[str, str]) -> dict[str, Any]:
    """Return the columns for a PDE: statistics of the value over the seeds, and the paper's.

    The root mean square error is sqrt(bias^2 + std^2), in percent of the reference value. That is
    the exact value for N particles if it is known, and otherwise the mean-field limit.
    """
    mean, std = _mean(metrics, "value"), float(metrics["value"].std()) if len(metrics) else NAN
    exact, limit = _mean(metrics, "reference_exact"), _mean(metrics, "reference_limit")
    best = limit if math.isnan(exact) else exact

    def rms(mean: float, std: float) -> float:
        return 100 * math.hypot(mean - best, 0.0 if math.isnan(std) else std) / abs(best)

    figures = {
        "mean": mean,
        "std": std,
        "vs exact %": 100 * (mean - exact) / abs(exact),
        "vs limit %": 100 * (mean - limit) / abs(limit),
        "rms %": rms(mean, std),
        "seconds": _mean(metrics, "seconds"),
        "paper mean": paper["mean"],
        "paper std": paper["std"] or None,
        "paper rms %": rms(float(paper["mean"]), float(paper["std"] or NAN)),
    }
    if paper["gradient"]:
        figures |= {
            "Z_0": _mean(metrics, "gradient"),
            "Z_0 off by %": 100 * abs(_mean(metrics, "gradient_rel_error")),
            "paper Z_0": paper["gradient"],
        }
    if paper["benchmark"]:
        figures |= {"limit": limit, "paper benchmark": paper["benchmark"]}
    return figures


def _fit_figures(metrics: pd.DataFrame, paper: dict[str, str]) -> dict[str, Any]:
    """Return the columns for a fitting test: the mean error, rounds and time, and the paper's."""
    ours = {key: _mean(metrics, key) for key in ("error", "rounds", "seconds")}
    return ours | {"paper error": paper["error"], "paper rounds": paper["rounds"]}
