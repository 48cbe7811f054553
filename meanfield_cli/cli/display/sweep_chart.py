"""This module draws a result of a sweep against one of the swept keys."""

import math
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield_cli.cli.display.network_errors import finished_runs, network_errors
from meanfield_cli.cli.display.sweep_summary import ERRORS, short_key
from meanfield_cli.core.values import one_of, require, unknown
from meanfield_cli.events import Iteration
from meanfield_cli.io.display.canvas import Chart, as_text, drawn
from meanfield_cli.io.run_folder import RunFolder, sweep_folders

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

    To compare networks, `y` may also be `"error_of_raw_value"`, `"error_of_gradient"` or
    `"error_of_control"`. With `"losses"`, the chart shows the training loss of each setting.

    The chart is drawn on `ax` if that is given. If `path` is given, the figure is saved there, with
    its data beside it as CSV.
    """
    sweep = Path(folder).expanduser()
    require((sweep / "sweep.json").exists(), f"{folder} is not a sweep: it has no sweep.json")
    folders = finished_runs(sweep_folders(sweep))
    require(bool(folders), "no job of this sweep has finished: try mfsolve resume")
    if y == "losses":
        return drawn(Chart.of(partial(_draw_losses, folders)), ax, path)
    errors = network_errors(sweep, folders) if y in ERRORS else {}
    return drawn(Chart.of(partial(draw_results, folders, errors, y, x)), ax, path)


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


def draw_results(
    folders: list[RunFolder], errors: dict[Path, dict[str, float]], y: str, x: str | None, ax: Axes
) -> pd.DataFrame:
    """Draw the chart of `plot_sweep` for those finished runs on `ax`, and return the plotted data.

    `errors` holds the networks' errors, if `y` is one of those.
    """
    runs = pd.DataFrame(folder.record()["varied"] for folder in folders)
    runs = runs.drop(columns="seed" if runs.shape[1] > 1 else [], errors="ignore")
    runs = runs.map(lambda value: str(value) if isinstance(value, list | dict | None) else value)
    # The first key is the default for x, so numeric keys come first, and `goal` last.
    keys = sorted(runs, key=lambda key: (key == "goal", runs[key].dtype.kind not in "if"))
    if y in ERRORS:
        keys.sort(key=lambda key: key not in ("N", "N_T"))
    require(bool(keys), "this sweep varies no key, so there is nothing to plot against")
    x = one_of("swept key", f"problem.{x}" if f"problem.{x}" in keys else x or keys[0], keys)
    runs[x] = runs[x] if runs[x].dtype.kind in "if" else runs[x].astype(str)
    if y in ERRORS:
        found = [errors.get(folder.path, {}).get(y, math.nan) for folder in folders]
        runs["mean"], runs["error"] = found, math.nan
        require(runs["mean"].notna().any(), f"no run of this sweep has an {y.replace('_', ' ')}")
    else:
        runs[["mean", "error"]] = pd.DataFrame(_results(folders, y), dtype=float)
    runs["suspect"] = [folder.result()["status"] != "ok" for folder in folders]
    table = runs.groupby(keys, sort=False).agg({"mean": "mean", "error": "max", "suspect": "any"})
    table, others = table.dropna(subset="mean").reset_index(), [key for key in keys if key != x]
    table = table.sort_values(x, kind="stable") if table[x].dtype.kind in "if" else table
    for values, part in table.groupby(others, sort=False) if others else [((), table)]:
        pairs = zip(others, values, strict=True)
        label = ", ".join(
            GOAL_LABELS[v] if k == "goal" else f"{short_key(k)} = {v}" for k, v in pairs
        )
        places = part[x].map(lambda place: as_text(place) if isinstance(place, str) else place)
        bars = part["error"].fillna(0)
        form = "o" if y in ERRORS and x not in ("N", "N_T") else "o-"
        cap = 0 if y in ERRORS else 3
        line = ax.errorbar(places, part["mean"], bars, fmt=form, capsize=cap, label=as_text(label))[
            0
        ]
        suspect_points = places[part["suspect"]], part["mean"][part["suspect"]]
        ax.scatter(*suspect_points, color="white", edgecolors=line.get_color(), zorder=3)
    ax.set(xlabel=as_text(short_key(x)), ylabel=as_text(y))
    if y in ERRORS:
        ax.set(yscale="log", ylabel="relative error of " + y.removeprefix("error_of_"))
        if x in ("N", "N_T"):
            ax.set_xscale("log")
            ax.set_xticks(sorted(set(table[x])), map(str, sorted(set(table[x]))))
            ax.set_xticks([], minor=True)
    if others:
        ax.legend(fontsize="small")
    return table.rename(columns={"mean": y, "error": f"{y}_error"})


def _draw_losses(folders: list[RunFolder], ax: Axes) -> pd.DataFrame:
    """Draw each setting's training loss, as its mean over the seeds, and return the plotted data.

    The loss is shown against the iteration if all runs logged that, as `train=paper` does.
    Otherwise it is shown against the time step, or against the round of a fitting test.
    """
    logs = [folder.losses() for folder in folders]
    within = "solve" + Iteration.SUFFIX
    by_iteration = all(any(step.stage == within for step in log) for log in logs)
    stages, rows = (within,) if by_iteration else ("solve", "fit"), []
    for folder, log in zip(folders, logs, strict=True):
        varied = {key: value for key, value in folder.record()["varied"].items() if key != "seed"}
        label = ", ".join(f"{short_key(key)} = {value}" for key, value in varied.items())
        rows += [(label, step.index, step.loss) for step in log if step.stage in stages]
    table = pd.DataFrame(rows, columns=["setting", "step", "loss"])
    table = table.groupby(["setting", "step"], sort=False, as_index=False).mean()
    for label, part in table.groupby("setting", sort=False):
        part = part.sort_values("step")
        ax.plot(part["step"], part["loss"], label=as_text(label))
    is_fit = any(step.stage == "fit" for step in logs[0])
    x_label = "round of training" if is_fit else "time step (solved from right to left)"
    ax.set(xlabel="iteration" if by_iteration else x_label, ylabel="loss")
    ax.set_yscale("log" if (table["loss"] > 0).any() else "linear")
    if table["setting"].any():
        ax.legend(fontsize="small")
    return table
