"""The table that ends a sweep: one row a setting, over its seeds."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from meanfield_cli.errors import StorageError
from meanfield_cli.io.run_folder import FINISHED, RunFolder


def safe_result(folder: RunFolder) -> dict[str, Any]:
    try:
        return folder.result()
    except StorageError as error:
        return {"status": "failed", "value": None, "cause": str(error)}


def summarise(folders: Sequence[RunFolder]) -> pd.DataFrame:
    settings: dict[str, tuple[dict[str, Any], dict[Any, dict[str, Any]]]] = {}
    for folder in folders:
        try:
            record = folder.record()
        except StorageError:
            continue  # listed among the failures
        varied = {key: value for key, value in record["varied"].items() if key != "seed"}
        _, by_seed = settings.setdefault(repr(varied), (varied, {}))
        by_seed[record["varied"].get("seed")] = safe_result(folder)
    rows = {key: _row(varied, list(runs.values())) for key, (varied, runs) in settings.items()}
    for key, (varied, _) in settings.items():
        planner = rows.get(repr(varied | {"goal": "optimum"}))
        if varied.get("goal") == "nash" and planner and planner["mean"]:
            rows[key]["nash_over_optimum"] = rows[key]["mean"] / planner["mean"]
    return pd.DataFrame(rows.values()).dropna(axis="columns", how="all")


def _row(varied: dict[str, Any], results: list[dict[str, Any]]) -> dict[str, Any]:
    finished = pd.DataFrame([result for result in results if result["status"] in FINISHED])
    finished = finished.reindex(
        columns=["status", "value", "value_error", "reference", "error", "rounds", "seconds"]
    )
    numbers = finished.drop(columns="status").astype(float)
    means = numbers.mean()
    relative = (
        (numbers["value"] / numbers["reference"] - 1)
        if means["reference"]
        else numbers["value"] * float("nan")
    )
    return {
        **{
            key: str(value) if isinstance(value, list | dict) else value
            for key, value in varied.items()
        },
        "seeds": len(finished),
        "mean": means["value"],
        "std": numbers["value"].std(),
        "value_error": numbers["value_error"].max(),
        "reference": means["reference"],
        "rel_error": abs(relative.mean()),
        "fit_error": means["error"],
        "rounds": means["rounds"],
        "seconds": means["seconds"],
        "suspect": int((finished["status"] == "suspect").sum()),
        "failed": len(results) - len(finished),
    }
