"""A finished run, read back from its folder."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch

from meanfield_cli.approx.timeline import Model, Timeline
from meanfield_cli.core.devices import resolve_device
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError, ModelChanged, StorageError
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.io.checkpoints import read_tensors
from meanfield_cli.io.results import stored_report, stored_settings
from meanfield_cli.io.run_folder import FINISHED, RunFolder
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite
from meanfield_cli.schemes.games.equilibrium import Equilibrium


def read_outcome(run_dir: Path | str, device: str) -> Outcome:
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
    dtype = getattr(torch, settings.dtype)
    asked, settings = settings, replace(settings, device=device)
    rng = Rng(settings.seed, resolve_device(device, dtype), dtype)
    on_grid = settings.scheme.kind.on_grid
    sized = problem if on_grid else finite(problem)
    if isinstance(sized, ControlProblem) and not on_grid:
        sized.probe_volatility(sized.sample_initial(rng.child("probe"), 1))
    state = read_tensors(folder.networks)
    try:
        settings = stored_settings(settings, result)
        scheme = settings.scheme.kind
        kind = Equilibrium if settings.is_game else Timeline
        kind = scheme.load() if scheme.confined or not scheme.backward else kind
        model: Model = kind.restored(sized, settings, state, rng)
        return Outcome(problem, settings, model, stored_report(result), asked)
    except (KeyError, RuntimeError, TypeError) as error:
        raise StorageError(
            f"{folder.networks} does not match config.yaml and result.json beside it"
        ) from error
