"""This module builds the summary table of a sweep.

A setting is a combination of the swept keys other than the seed. The table has one row for each
setting, with statistics over its seeds. The price of anarchy is the value of a game (goal=nash)
divided by that of the planner (goal=optimum) at the same setting.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from meanfield_cli.core.values import ratio_of
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import rounded
from meanfield_cli.io.run_folder import FINISHED, RunFolder

# The price of anarchy has this name in results and tables.
RATIO = "nash_over_optimum"
# A comparison of networks measures these relative errors, which have those headings in its table.
ERRORS = {
    "error_of_raw_value": "raw_value error %",
    "error_of_gradient": "gradient error %",
    "error_of_control": "control error %",
}


def safe_result(folder: RunFolder) -> dict[str, Any]:
    """Return the run's result, or a result with the status "failed" if it cannot be read."""
    try:
        return folder.result()
    except StorageError as error:
        return {"status": "failed", "value": None, "cause": str(error)}


def summarise(
    folders: Sequence[RunFolder], errors: Mapping[Path, dict[str, float]] | None = None
) -> pd.DataFrame:
    """Return the summary table of these runs, without the columns that are empty.

    A comparison of networks gives the `errors` of its runs, and its table counts their weights too.
    """
    settings: dict[str, tuple[dict[str, Any], dict[Any, dict[str, Any]]]] = {}
    for folder in folders:
        try:
            record = folder.record()
        except StorageError:
            continue  # A damaged job has no known setting, so it belongs to no row.
        varied = {key: value for key, value in record["varied"].items() if key != "seed"}
        _, by_seed = settings.setdefault(repr(varied), (varied, {}))
        by_seed[record["varied"].get("seed")] = safe_result(folder) | (errors or {}).get(
            folder.path, {}
        )
    rows = {key: _row(varied, list(runs.values())) for key, (varied, runs) in settings.items()}
    for key, (_, runs) in settings.items() if errors is not None else ():
        means = (
            pd.DataFrame(runs.values())
            .reindex(columns=[*ERRORS, "parameters"])
            .astype(float)
            .mean()
        )
        rows[key] |= {ERRORS[name]: 100 * means[name] for name in ERRORS}
        rows[key]["parameters"] = means["parameters"]
    for key, (varied, _) in settings.items():
        planner = rows.get(repr(varied | {"goal": "optimum"}))
        if varied.get("goal") == "nash" and planner and planner["mean"]:
            rows[key] |= _price_of_anarchy(rows[key], planner)
    return pd.DataFrame(rows.values()).dropna(axis="columns", how="all")


def _price_of_anarchy(game: dict[str, Any], planner: dict[str, Any]) -> dict[str, Any]:
    """Return the columns for the price of anarchy, its error and its status, from two rows."""
    ratio, error = ratio_of(*((row["mean"], row["value_error"]) for row in (game, planner)))
    suspect = any(row["suspect"] for row in (game, planner)) or not error < math.inf
    status = None
    if not math.isnan(ratio):
        status = "suspect" if suspect else "ok"
    return {RATIO: ratio, f"{RATIO}_error": error if status else None, f"{RATIO}_status": status}


def prices_of_anarchy(folders: Sequence[RunFolder]) -> Iterator[tuple[RunFolder, dict[str, Any]]]:
    """Yield the folder and the price of anarchy of each finished game whose planner has finished.

    The two runs must have the same seed. The price has the keys `mean`, `ci95` and `status`.
    """
    done = [folder for folder in folders if safe_result(folder)["status"] in FINISHED]
    jobs = {repr(folder.record()["varied"]): folder for folder in done}
    for folder in done:
        varied = folder.record()["varied"]
        planner = jobs.get(repr(varied | {"goal": "optimum"}))
        if varied.get("goal") == "nash" and planner:
            found = _price_of_anarchy(*(_row({}, [each.result()]) for each in (folder, planner)))
            yield folder, dict(zip(("mean", "ci95", "status"), found.values(), strict=True))


def for_print(table: pd.DataFrame, apart: bool, compared: bool = False) -> pd.DataFrame:
    """Return the summary for `mfsolve table`, with each estimate rounded to its error.

    An estimate and its error share one column, or take two if `apart` is true. If networks are
    `compared`, their errors, weights and times are shown too.
    """
    table = table.rename(columns={"mean": "value"})
    shown = table.iloc[:, : list(table).index("seeds")].copy()
    for name in (name for name in table if f"{name}_error" in table):
        pairs = zip(table[name], table[f"{name}_error"].fillna(math.inf), strict=True)
        texts = pd.Series([None if pd.isna(v) else rounded(v, e) for v, e in pairs], dtype="object")
        if apart:
            shown[name], shown[f"{name}_error"] = (texts.str.split(" ").str[n] for n in (0, 2))
        else:
            shown[name] = texts.str.replace("+-", "\u00b1")
    if "fit_error" in table:
        shown["fit_error"] = table["fit_error"]
    for name in (*ERRORS.values(), "parameters", "seconds") if compared else ():
        if name in table:
            shown[name] = table[name]
    counts = table[["suspect", "failed"]].to_dict("records")
    notes = [", ".join(f"{n} {name}" for name, n in row.items() if n) or "ok" for row in counts]
    shown = shown.assign(status=notes)
    # A program may read the CSV, so its headings stay the keys of the command line.
    labels = {key: short_key(key) for key in shown if short_key(key) not in shown}
    return shown if apart else shown.rename(columns=labels)


def short_key(key: str) -> str:
    """Return a swept key as a heading or an axis shows it, which for a parameter is its name."""
    return key.removeprefix("problem.")


def for_people(table: pd.DataFrame) -> pd.DataFrame:
    """Return the summary for the terminal, with the price of anarchy rounded in a single column."""
    if RATIO not in table:
        return table
    columns = [RATIO, f"{RATIO}_error", f"{RATIO}_status"]
    texts = [
        f"{rounded(ratio, error)} {status}" if isinstance(status, str) else None
        for ratio, error, status in table.reindex(columns=columns).itertuples(index=False)
    ]
    return table.drop(columns=columns[1:], errors="ignore").assign(**{RATIO: texts})


def _row(varied: dict[str, Any], results: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the summary row of the setting `varied`, from the `results` of its seeds.

    Values, times and a fitting test's error (its result `error`) are averaged over the finished
    runs. `value_error` and an observable's error are the largest among them. `rel_error` is the
    distance of the mean value from the reference.
    """
    finished = pd.DataFrame([result for result in results if result["status"] in FINISHED])
    finished = finished.reindex(
        columns=[
            "status",
            "value",
            "value_error",
            "reference",
            "rel_error",
            "error",
            "rounds",
            "seconds",
        ]
    )
    numbers = finished.drop(columns="status").astype(float)
    means = numbers.mean()
    relative = (
        (numbers["value"] / numbers["reference"] - 1).where(numbers["rel_error"].notna())
        if means["reference"]
        else numbers["value"] * float("nan")
    )
    row = {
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
    observed = [result.get("observables", {}) for result in results if result["status"] in FINISHED]
    for name in observed[0] if observed else ():
        found = pd.DataFrame([each[name] for each in observed if name in each], dtype=float)
        column = f"observables_{name}" if {name, f"{name}_error"} & {*row, RATIO} else name
        row |= {column: found["mean"].mean(), f"{column}_error": found["ci95"].max(skipna=False)}
    return row
