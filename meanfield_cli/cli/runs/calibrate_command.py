"""This module implements `mfsolve calibrate`, which fits parameters to target statistics."""

from pathlib import Path

from meanfield_cli.analysis.calibration import Goal
from meanfield_cli.cli.config.plan import Plan
from meanfield_cli.cli.runs.calibrate import RECORD, finish_calibration, request_of
from meanfield_cli.cli.runs.job import create_folder
from meanfield_cli.cli.runs.single import check_job
from meanfield_cli.cli.tracking.choice import open_tracking, require_tracking
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.io.display.tabular import print_table
from meanfield_cli.io.display.terminal import (
    console,
    plain_warnings,
    resume_command,
    rounded,
    shown,
    warn,
)
from meanfield_cli.io.files import read_json, write_json
from meanfield_cli.io.run_folder import claim_folder
from meanfield_cli.model.base import Problem
from meanfield_cli.model.shocks import Shock


def _numbers(word: str, text: str, form: str) -> list[float | None]:
    """Parse the numbers between the colons of `text`, with None for an empty part.

    An error quotes the whole argument `word`, and the `form` that it should have.
    """
    try:
        return [float(part) if part else None for part in text.split(":")]
    except ValueError as error:
        raise InputError(f"'{word}' must be {form}") from error


def start_calibration(
    plan: Plan, targets: list[str], fields: list[str], shock: Shock | None
) -> int:
    """Create a calibration folder for the plan's only job, run it, and return the exit status.

    `targets` and `fields` are the arguments of --target and --field.
    """
    require(not plan.sweep, "a calibration cannot be swept: give each key a single value")
    (job,) = plan.jobs
    if not isinstance(job.problem, Problem):
        raise InputError("a fitting test has nothing to calibrate")
    wanted, ranges = {}, {}
    for word in targets:
        name, _, text = word.rpartition("=")
        form = "NAME=NUMBER, such as x_mean@0.5=0.3"
        number = _numbers(word, text, form)
        require(bool(name) and len(number) == 1, f"'{word}' must be {form}")
        wanted[name] = number[0]
    for word in fields:
        name, _, text = word.removeprefix("problem.").partition("=")
        ranges[name] = _numbers(word, text or ":", "NAME or NAME=LOW:HIGH, such as sigma=0.1:2")
    goal = Goal.of(job.problem, wanted, ranges, shock)
    require_tracking(job.config["tracking"])
    with plain_warnings():
        check_job(job)
    open_tracking(job.config["tracking"])
    path = claim_folder(plan.folder)
    create_folder(path / "0", job, plan.search)
    write_json(
        path / RECORD, request_of(goal, job.config["name"] or f"calibrate {' '.join(ranges)}")
    )
    return resume_calibration(path)


def resume_calibration(path: Path) -> int:
    """Finish the calibration at `path`, and print its trials, targets and calibrated fields.

    Return 0, or raise `MfsolveError` if the search ended with warnings.
    """
    try:
        with plain_warnings():
            found = finish_calibration(path)
    except KeyboardInterrupt:
        console(stderr=True).print(f"To resume: {resume_command(path)}")
        raise
    print_table(found.trials)
    print_table(found.targets.rename_axis("statistic").reset_index())
    rows = [(name, rounded(value, found.errors[name])) for name, value in found.fields.items()]
    best = shown(path / read_json(path / RECORD)["best"])
    for label, text in [*rows, ("status", found.status), ("solution", best)]:
        console().print(f"{label:<12} {text}")
    for warning in found.solution.report.warnings:
        warn(warning)
    if found.warnings:
        raise MfsolveError("; ".join(found.warnings))
    return 0
