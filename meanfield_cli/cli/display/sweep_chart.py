"""This module draws a result of a sweep against one of the swept keys."""

import math
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield_cli.cli.display.sweep_summary import safe_result
from meanfield_cli.core.values import one_of, require, unknown
from meanfield_cli.io.display.canvas import as_text, drawn
from meanfield_cli.io.run_folder import FINISHED, RunFolder, sweep_folders

# The legend uses these labels for the values of `goal`.
GOAL_LABELS = {"optimum": "planner", "nash": "game"}


def plot_sweep(
    folder: Path | str,
    y: str = "value",
    x: str | None = None,
    *,
    ax: Axes | None = None,
    path: Path | str | None = None,
) -> Figure:
    """Plot the result `y` of the sweep in `folder` against the swept key `x`.

    There is one curve for each combination of the other swept keys. `y` names a number in
    result.json, an observable, or a moment such as `"x_mean@0.5"`. Each point is the mean over the
    seeds, and its error bar is their largest error. A point is hollow if one of its runs is
    suspect.

    The chart is drawn on `ax` if that is given. If `path` is given, the figure is saved there, with
    its data beside it as CSV.
    """
    sweep = Path(folder).expanduser()
    require((sweep / "sweep.json").exists(), f"{folder} is not a sweep: it has no sweep.json")
    return drawn(partial(_draw, sweep_folders(sweep), y, x), ax, path)


def _stored(folder: RunFolder) -> dict[str, tuple[float, float | None]]:
    """Map the name of each number in a run's result to its value and its error, or None."""
    result = folder.result()
    found = {k: (v, None) for k, v in result.items() if type(v) in (int, float)}
    for name, each in (result | result.get("observables", {})).items():
        if isinstance(each, dict) and "mean" in each:
            found[name] = each["mean"], each["ci95"]
    return found | {"value": (result["value"], result.get("value_error"))}


def _results(folders: list[RunFolder], y: str) -> list[tuple[float, float | None]]:
    """Return the value and error of `y` for each run.

    A moment that is not stored in the results is computed from the saved solutions.
    """
    stored = list(map(_stored, folders))
    if any(y in each for each in stored):
        return [each.get(y, (math.nan, None)) for each in stored]
    if not y.partition("@")[0].endswith(("_mean", "_std")) and "@" not in y:
        raise unknown("result", y, [*stored[0], "NAME_mean@TIME"])
    from meanfield_cli.analysis.targets import Target, measured
    from meanfield_cli.solution import load

    found = [measured(load(folder.path), [Target.of(y)])[0] for folder in folders]
    return [(each.mean, each.ci95) for each in found]


def _draw(folders: list[RunFolder], y: str, x: str | None, ax: Axes) -> pd.DataFrame:
    """Draw the chart of `plot_sweep` on `ax`, and return the plotted data."""
    folders = [folder for folder in folders if safe_result(folder)["status"] in FINISHED]
    require(bool(folders), "no job of this sweep has finished: try mfsolve resume")
    runs = pd.DataFrame(folder.record()["varied"] for folder in folders)
    runs = runs.drop(columns="seed" if runs.shape[1] > 1 else [], errors="ignore")
    runs = runs.map(lambda value: str(value) if isinstance(value, list | dict | None) else value)
    # The first key is the default for x, so numeric keys come first, and `goal` last.
    keys = sorted(runs, key=lambda key: (key == "goal", runs[key].dtype.kind not in "if"))
    require(bool(keys), "this sweep varies no key, so there is nothing to plot against")
    x = one_of("swept key", f"problem.{x}" if f"problem.{x}" in keys else x or keys[0], keys)
    runs[x] = runs[x] if runs[x].dtype.kind in "if" else runs[x].astype(str)
    runs[["mean", "error"]] = pd.DataFrame(_results(folders, y), dtype=float)
    runs["suspect"] = [folder.result()["status"] != "ok" for folder in folders]
    table = runs.groupby(keys, sort=False).agg({"mean": "mean", "error": "max", "suspect": "any"})
    table, others = table.dropna(subset="mean").reset_index(), [key for key in keys if key != x]
    table = table.sort_values(x, kind="stable") if table[x].dtype.kind in "if" else table
    for values, part in table.groupby(others, sort=False) if others else [((), table)]:
        pairs = zip(others, values, strict=True)
        label = ", ".join(GOAL_LABELS[v] if k == "goal" else f"{_short(k)} = {v}" for k, v in pairs)
        places = part[x].map(lambda place: as_text(place) if isinstance(place, str) else place)
        bars = part["error"].fillna(0)
        line = ax.errorbar(places, part["mean"], bars, fmt="o-", capsize=3, label=as_text(label))[0]
        suspect_points = places[part["suspect"]], part["mean"][part["suspect"]]
        ax.scatter(*suspect_points, color="white", edgecolors=line.get_color(), zorder=3)
    ax.set(xlabel=as_text(_short(x)), ylabel=as_text(y))
    if others:
        ax.legend(fontsize="small")
    return table.rename(columns={"mean": y, "error": f"{y}_error"})


def _short(key: str) -> str:
    return key.removeprefix("problem.")
