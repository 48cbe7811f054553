"""This module measures each run of a sweep that compares networks, for its table and figures."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from meanfield_cli.cli.display.sweep_summary import ERRORS, safe_result
from meanfield_cli.errors import optional
from meanfield_cli.io.display.terminal import RunProgress, console
from meanfield_cli.io.files import digest
from meanfield_cli.io.own_code import has_own_network
from meanfield_cli.io.run_folder import FINISHED, RunFolder
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import LARGE_N
from meanfield_cli.settings import Settings

if TYPE_CHECKING:
    from meanfield_cli.analysis.truth import Truth
    from meanfield_cli.solution import Solution

# A sweep compares networks if it varies one of these keys, or has a network of the user's own.
COMPARED_KEYS = {"net", "net.pooling", "train.loss", "train.optimizer", "variant"}
# A problem without an exact value is solved with these settings. The accuracy holds for the value,
# and the control needs more time steps than the value does.
REFERENCE = Settings(accuracy=1e-3, N_T=64, device="cpu")


def finished_runs(folders: Sequence[RunFolder]) -> list[RunFolder]:
    return [folder for folder in folders if safe_result(folder)["status"] in FINISHED]


def compares_networks(folders: Sequence[RunFolder]) -> bool:
    """Return whether the sweep with these runs is a comparison of networks."""
    return any(
        COMPARED_KEYS & set(folder.record()["varied"]) or has_own_network(folder.config())
        for folder in finished_runs(folders)
    )


def network_errors(sweep: Path, folders: Sequence[RunFolder]) -> dict[Path, dict[str, float]]:
    """Return the relative `ERRORS` of each finished run, by the run's folder.

    Fitting tests and games are left out, and so are the problems that the paper's schemes cannot
    take. A run that cannot be measured is left out with a warning.
    """
    from meanfield_cli.solution import load

    truths: dict[str, Truth] = {}
    found = {}
    for folder in finished_runs(folders):
        if folder.result().get("raw_value") is None or folder.config()["goal"] != "optimum":
            continue
        with optional(f"the errors of {folder.path}"):
            solution = load(folder.path, "cpu")
            problem, key = solution.problem, _problem_key(folder)
            confined = isinstance(problem, ControlProblem) and not problem.is_finite_on_whole_space
            if confined or problem.N > LARGE_N:
                continue
            if key not in truths:
                truths[key] = _truth(solution, sweep / "references" / key)
            found[folder.path] = dict(zip(ERRORS, truths[key].errors_of(solution), strict=True))
    return found


def _problem_key(folder: RunFolder) -> str:
    """Return a name that the runs of one problem share within their sweep."""
    config = folder.config()
    return digest(json.dumps([config["N"], config["problem"]], sort_keys=True).encode())[:12]


def _truth(solution: "Solution", place: Path) -> "Truth":
    """Return the truth of the solution's problem. A solve that this needs is kept in `place`."""
    from meanfield_cli.analysis.truth import Truth
    from meanfield_cli.solution import load
    from meanfield_cli.solver import solve

    if exact := Truth.exact(solution.problem):
        return exact
    if (place / "run.json").exists():
        reference = load(place, "cpu")
    else:
        console(stderr=True).print(
            f"this problem has no exact value, so a reference is solved once, and kept in {place}"
        )
        with RunProgress(quiet=True) as progress:
            reference = solve(solution.problem, REFERENCE, listener=progress)
        with optional(f"the copy in {place}"):
            reference.save(place)
    for message in reference.report.warnings:
        warnings.warn(f"the reference in {place} is suspect: {message}", stacklevel=2)
    return Truth.solved(reference)
