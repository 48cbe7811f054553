"""One of the paper's tables: our runs, cell by cell, beside the quoted figures."""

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
    """One job of an experiment, described by the entries that MLflow holds or would hold."""

    status: str
    params: dict[str, str]
    metrics: dict[str, float]
    fingerprint: str
    started: int


def quoted(name: str) -> dict[str, dict[str, str]]:
    """The paper's figures, as printed, by cell."""
    with (resources.files("meanfield_cli.cli.reproduce") / "quoted.csv").open() as stream:
        rows = pd.read_csv(stream, comment="#", dtype=str).fillna("")
    return {row["cell"]: dict(row) for _, row in rows[rows["table"] == name].iterrows()}


def compare(name: str, jobs: Sequence[Job], runs: Sequence[Run]) -> pd.DataFrame:
    """One row for each cell and setting. `jobs` are those of the unchanged preset."""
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
    """What to type after the preset to get this run: groups first, then keys that still differ."""
    if run.fingerprint == preset.fingerprint:
        return ""
    groups = [f"{g}={run.params[g]}" for g in SECTIONS if g in _differing(run, preset)]
    if groups:
        cell = [f"{key}={value}" for key, value in preset.varied.items()]
        with suppress(InputError):  # a group of the user's own is not known here
            preset = make_plan([f"experiment={name}", *cell, *groups], multirun=True).jobs[0]
    keys = [key for key in _differing(run, preset) if key not in SECTIONS]
    words = [*groups, *(f"{key}={run.params[key]}" for key in keys if not key.endswith(".name"))]
    return " ".join(words) or "another model source or initial sample"


def _differing(run: Run, job: Job) -> list[str]:
    wanted = {key: str(value) for key, value in (flattened(job.config) | job.choices).items()}
    return sorted(
        key
        for key, value in run.params.items()
        if wanted.get(key) != value and key not in INCIDENTAL_KEYS
    )


def _by_seed(runs: Sequence[Run], planned: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The latest finished run of each seed, and an account of the seeds that have none."""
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
    ours = {key: _mean(metrics, key) for key in ("error", "rounds", "seconds")}
    return ours | {"paper error": paper["error"], "paper rounds": paper["rounds"]}
