"""This module reads a finished run back from its folder."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from meanfield_cli.core.devices import resolve_device
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError, ModelChanged, StorageError
from meanfield_cli.io.checkpoints import read_tensors
from meanfield_cli.io.migrations import with_step_times
from meanfield_cli.io.results import stored_report, stored_settings
from meanfield_cli.io.run_folder import FINISHED, RunFolder
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of


def read_outcome(run_dir: Path | str, device: str) -> Outcome:
    """Return the problem, settings, solved model and report of a run, with the model on `device`.

    The problem is built again, which runs the model's source. If the run holds no copy of that
    source and the original has changed, this warns with `ModelChanged`.

    Raises:
        StorageError: The folder is not a run, is damaged, or holds a run that did not finish.
        InputError: The run is a fitting test, or its problem cannot be built.
    """
    folder = RunFolder.existing(run_dir)
    result = folder.result()
    if result["status"] not in FINISHED:
        raise StorageError(
            f"{run_dir} did not finish (status {result['status']}): try mfsolve resume"
        )
    problem, settings = folder.build()
    if folder.model_has_changed(problem):
        warnings.warn(
            f"the file of {type(problem).__name__} has changed since {run_dir} was solved, and the "
            "run holds no copy: the control, and the value at T, may be wrong",
            ModelChanged,
            stacklevel=3,
        )
    if not isinstance(problem, Problem):
        raise InputError(f"{run_dir} is a fitting test, which has no solution to evaluate")
    return restored_outcome(folder, result, problem, settings, device)


def restored_outcome(
    folder: RunFolder, result: dict[str, Any], problem: Problem, settings: Settings, device: str
) -> Outcome:
    """Return the outcome of the folder's solve, given its `result` and what it was asked."""
    dtype = getattr(torch, settings.dtype)
    asked, settings = settings, replace(settings, device=device)
    rng = Rng(settings.seed, resolve_device(device, dtype), dtype)
    state = read_tensors(folder.networks)
    try:
        settings = stored_settings(settings, result)
        state = with_step_times(state, problem, settings)
        model = solver_of(settings).restore(problem, settings, state, rng)
        return Outcome(problem, settings, model, stored_report(result), asked)
    except (KeyError, RuntimeError, TypeError) as error:
        raise StorageError(
            f"{folder.networks} does not match config.yaml and result.json beside it"
        ) from error
