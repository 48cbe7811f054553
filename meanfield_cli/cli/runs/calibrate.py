"""This module implements `calibrate`, which fits a problem's parameters to target statistics.

The search itself is in `analysis.calibration`. Each solve that it asks for is a trial. The trials
stay in memory, or become the numbered run folders of a calibration folder, under one parent run in
MLflow. Trial `0` solves the problem at its original parameters.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import torch

from meanfield_cli.analysis.calibration import Calibration, CalibrationSearch, Goal, previews_of
from meanfield_cli.cli.tracking.choice import MLFLOW, TRACKINGS, choose_tracking, require_tracking
from meanfield_cli.cli.tracking.parent import ParentRun
from meanfield_cli.core.devices import threads
from meanfield_cli.core.values import one_of, require
from meanfield_cli.errors import SolveError, StorageError
from meanfield_cli.events import Listener
from meanfield_cli.io.blueprint import config_of
from meanfield_cli.io.display.notebook import progress_here
from meanfield_cli.io.files import read_json, write_json
from meanfield_cli.io.outputs import write_beside
from meanfield_cli.io.run_folder import RunFolder, is_taken, locked
from meanfield_cli.io.saving import model_difference
from meanfield_cli.io.sources.local import Sources
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import as_arguments, numeric_fields, with_fields
from meanfield_cli.model.shocks import Shock
from meanfield_cli.settings import Settings
from meanfield_cli.solution import Solution, load
from meanfield_cli.solver import solve
from meanfield_cli.solvers.registry import with_scheme

# This file of a calibration folder holds the request and, once it is known, the result.
RECORD = "calibration.json"


def calibrate(
    problem: Problem,
    targets: Any,
    fields: Iterable[str] | Mapping[str, Any],
    settings: Settings | None = None,
    *,
    shock: Shock | None = None,
    folder: Path | str | None = None,
    tracking: str = MLFLOW,
    start: Solution | Path | str | None = None,
    listener: Listener | None = None,
    **options: Any,
) -> Calibration[Solution]:
    """Find the values of the problem's `fields` at which its statistics meet their `targets`.

    `targets` maps the names of statistics to numbers. A name is `"value"`, an observable, or a
    column of `moments()`. It refers to the final time T unless it gives another, as in
    `"x_mean@0.5"`. A DataFrame indexed by t is accepted too. `fields` lists the names of the
    parameters to adjust, or maps them to ranges `(low, high)`. The search starts at the problem's
    own values.

    With a `shock`, each target that has a time is the linear impulse response to it. The fields may
    then include `"shock.size"` and `"shock.decay"`.

    If a `folder` is given, each trial solve is saved there as a run and recorded in MLflow, and
    repeating the call resumes an interrupted calibration. `tracking="none"` leaves MLflow out. The
    other arguments are those of `solve`.
    """
    require(isinstance(problem, Problem), f"calibrate needs a problem, not {problem!r}")
    one_of("tracking", tracking, TRACKINGS)
    goal, asked = (
        Goal.of(problem, targets, fields, shock),
        replace(settings or Settings(), **options),
    )

    def solved(values: dict[str, float], near: Solution | None) -> Solution:
        return solve(with_fields(problem, values), asked, start=near or start, listener=listener)

    if folder is None:
        return CalibrationSearch(problem, goal, solved, previews_of(problem)).run()
    require_tracking(tracking)
    require(not (shock and shock.path), "a folder cannot store a shock's path: leave out folder")
    path = Path(folder).expanduser().resolve()
    settings_text = repr(config_of(with_scheme(problem, asked), problem.N, numeric_fields(problem)))
    request = request_of(goal, f"calibrate {type(problem).__name__}") | {"call": settings_text}
    if (path / RECORD).exists():
        earlier = read_json(path / RECORD)
        if any(earlier.get(key) != value for key, value in request.items()):
            raise StorageError(f"{folder} holds another calibration: use a new folder")
        if (path / "0").exists() and (changed := model_difference(problem, path / "0")):
            raise StorageError(
                f"{folder} holds another calibration, since {changed} has changed: use a new folder"
            )
    elif is_taken(path):
        raise StorageError(f"{folder} is taken: use a new or empty folder")
    else:
        write_json(path / RECORD, request)
    if not (path / "0").exists():
        solved({}, None).save(path / "0")
    choose_tracking(RunFolder(path / "0"), tracking)
    with threads(torch.get_num_threads()):
        return finish_calibration(path, listener)


def request_of(goal: Goal, name: str) -> dict[str, Any]:
    """Return the request of a calibration for JSON, with null for infinity."""
    ranges = {k: [None if math.isinf(end) else end for end in v] for k, v in goal.ranges.items()}
    targets, shock = {str(k): v for k, v in goal.targets.items()}, goal.shock
    moves = shock and [shock.field, float(shock.size), float(shock.decay or 0)]
    return {"name": name, "targets": targets, "ranges": ranges, "shock": moves}


def finish_calibration(path: Path, listener: Listener | None = None) -> Calibration[Solution]:
    """Run or resume the calibration in the folder `path`, and write its result and trials.csv.

    The search always restarts from trial `0`. Trials that the folder already holds are loaded
    instead of being solved again.
    """
    from meanfield_cli.io.display.tabular import csv_text

    record = read_json(path / RECORD, ("name", "targets", "ranges"))
    with locked(path):
        tracking = RunFolder.existing(path / "0").config()["tracking"]
        parent = ParentRun(tracking, record, {"folder": str(path)})
        record = record | parent.place
        write_json(path / RECORD, record)
        trials = _Trials(path, parent, listener)
        status = "KILLED"
        try:
            shock = Shock(*record["shock"]) if record.get("shock") else None
            goal = Goal.of(trials.problem, record["targets"], record["ranges"], shock)
            found = CalibrationSearch(
                trials.problem, goal, trials.solved, previews_of(trials.problem)
            ).run()
            result = {
                key: getattr(found, key) for key in ("status", "fields", "errors", "warnings")
            }
            write_json(path / RECORD, record | result | {"best": trials.names[id(found.solution)]})
            parent.attach(path / RECORD, write_beside(path / "trials.csv", csv_text(found.trials)))
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            parent.end(status)
    return found


class _Trials:
    """This class solves the trials of a calibration as run folders.

    Each trial has the config of trial `0` with other values of the fields. `names` maps the `id` of
    each solution to the name of its folder.
    """

    def __init__(self, path: Path, parent: ParentRun, listener: Listener | None) -> None:
        self.path, self.parent, self.listener = path, parent, listener
        self.first = RunFolder.existing(path / "0")
        problem = self.first.build()[0]
        assert isinstance(problem, Problem)
        self.problem = problem
        self.names: dict[int, str] = {}

    def solved(self, values: dict[str, float], near: Solution | None) -> Solution:
        """Return the solution at the field `values`, starting from the earlier trial `near`.

        If `near` is None, this is trial `0`.
        """
        from meanfield_cli.cli.runs.job import execute

        folder = self._folder(values, near) if near else self.first
        varied = {f"problem.{name}": value for name, value in values.items()}
        name = " ".join(f"{name}={value:.6g}" for name, value in values.items())
        folder.update_record(varied=varied, name=name)
        self.parent.adopt(folder)
        choose_tracking(folder, self.first.config()["tracking"])
        with progress_here(self.listener) as listen:
            result, _ = execute(folder, listen)
        if result["status"] == "failed":
            raise (StorageError if result["resumable"] else SolveError)(result["cause"])
        solution = load(folder.path)
        self.names[id(solution)] = folder.path.name
        return solution

    def _folder(self, values: dict[str, float], near: Solution) -> RunFolder:
        """Return the trial folder that has these field `values`, creating it if there is none."""
        config, first = self.first.config(), self.first
        config["problem"] |= as_arguments(self.problem, values)
        config |= {"start": str(self.path / self.names[id(near)]), "plots": False}
        for folder in (RunFolder(self.path / str(number)) for number in count(1)):
            if not (folder.path / "run.json").exists():
                if is_taken(folder.path):
                    continue
                own = ("choices", "search", "source_digest")
                record = {key: value for key, value in first.record().items() if key in own}
                tags = {k: v for k, v in first.record()["tags"].items() if k != "fingerprint"}
                record |= {"name": "", "tags": tags}
                folder.create(config, record, first.samples(), first.sources() or Sources())
            if folder.config()["problem"] == config["problem"]:
                break
        return folder
