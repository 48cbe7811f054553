"""This module chooses the finished run that another run uses as its initial guess.

That run is copied into the subfolder `start/`, so that the new run can be resumed even after it is
moved, or the original is deleted.
"""

import math
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from meanfield_cli.errors import StorageError
from meanfield_cli.io.blueprint import NEIGHBOUR
from meanfield_cli.io.files import writing
from meanfield_cli.io.run_folder import RunFolder, sweep_folders


def starting_run(folder: RunFolder) -> Path | None:
    """Return the path of the run's copy of its starting run, or None if it has none.

    The first call makes the choice and the copy. The choice is recorded and never revised, because
    the run's checkpoints depend on it.
    """
    wanted, record = folder.config()["start"], folder.record()
    if wanted is not None and "start" not in record:
        source = _neighbour(folder) if wanted == NEIGHBOUR else RunFolder.existing(wanted)
        if source:
            left_out = shutil.ignore_patterns(".*", "plots", "figures", "checkpoints", "start")
            with writing(folder.start):
                shutil.copytree(
                    source.path,
                    folder.start,
                    ignore=lambda at, names: left_out(at, names) if Path(at) == source.path else (),
                    dirs_exist_ok=True,
                )
        folder.update_record(start=source and str(source.path))
    return folder.start if folder.record().get("start") else None


def _distance(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    """Return the sum of the relative differences between the swept values of two jobs.

    It is infinite if the jobs differ in anything but N and numeric parameters of the problem.
    """
    total = 0.0
    for key, a in ours.items():
        if a != (b := theirs.get(key, "")):
            is_number = all(isinstance(each, int | float) for each in (a, b))
            if not (is_number and key.partition(".")[0] in ("problem", "N")):
                return math.inf
            total += abs(a - b) / max(abs(a), abs(b))
    return total


def _neighbour(folder: RunFolder) -> RunFolder | None:
    """Return the nearest job of the same sweep whose status is "ok".

    Return None if there is no such job, or if the nearest one cannot serve as a start for this run.
    """
    from meanfield_cli.solution import load
    from meanfield_cli.solvers.starts import misfit

    sweep = next((at for at in folder.path.resolve().parents if (at / "sweep.json").exists()), None)
    varied, found = folder.record()["varied"], []
    for other in sweep_folders(sweep) if sweep else ():
        with suppress(StorageError):
            if other.result()["status"] == "ok":
                found.append((_distance(varied, other.record()["varied"]), other))
    distance, nearest = min(found, key=lambda pair: pair[0], default=(math.inf, None))
    if nearest is None or distance == math.inf:
        return None
    problem: Any
    problem, settings = folder.build()
    return None if misfit(load(nearest.path), problem, settings) else nearest
