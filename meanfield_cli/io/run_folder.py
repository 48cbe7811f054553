"""This module defines the folder in which a run is stored, and reserves and locks such folders.

config.yaml           the resolved config, from which the problem and its settings are built
run.json              the record of how the run was started and where it is tracked
result.json           the status and, once the run has finished, its report
networks.safetensors  the state of the solved model
initial.safetensors   the samples of the initial law, if the user gave some
losses.csv            the loss of each step of the training
checkpoints/          the finished steps, from which an interrupted run resumes
plots/                the pictures of the solution
model/                a copy of the source and the data of a user's model and network
start/                a copy of the run whose solution this one starts from
"""

import csv
import inspect
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from meanfield_cli.errors import StorageError
from meanfield_cli.events import Step
from meanfield_cli.io.blueprint import PLAIN_KEYS, SECTIONS, Config, build_problem, build_settings
from meanfield_cli.io.files import (
    digest,
    read_arrays,
    read_bytes,
    read_json,
    write_arrays,
    write_atomically,
    write_json,
    writing,
)
from meanfield_cli.io.migrations import LATER_KEYS
from meanfield_cli.io.own_code import parts_of
from meanfield_cli.io.sources.local import Sources
from meanfield_cli.io.sources.origin import Origin
from meanfield_cli.io.sources.project import Project
from meanfield_cli.io.sources.stamps import matches, may_be_secret
from meanfield_cli.io.sources.stored import origin_of, read_copy, write_copy
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import is_ours
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings

# The statuses of a run that has a solution.
FINISHED = ("ok", "suspect")
# The marker file with which `claim_folder` reserves a folder.
LOCK = ".lock"
# Every name that a run, a sweep or a calibration writes in its folder.
OUR_NAMES = (
    "config.yaml",
    "result.json",
    "run.json",
    "sweep.json",
    "calibration.json",
    "losses.csv",
    "summary.csv",
    "trials.csv",
    "error.log",
    "networks.safetensors",
    "initial.safetensors",
    ".seconds",
    "start",
    "launcher",
    "plots",
    "checkpoints",
    "model",
    "0",
)


def is_taken(path: Path, places: Iterable[str] = ()) -> bool:
    """Return whether writing a run, a sweep or a calibration at the path could replace a file.

    `places` names the subfolders that a sweep's jobs would use. A folder that holds only unrelated
    files is not taken.
    """
    return path.is_file() or any(os.path.lexists(path / name) for name in (*OUR_NAMES, *places))


def claim_folder(wanted: Path, places: Iterable[str] = ()) -> Path:
    """Reserve and return `wanted`, or the first of wanted-2, wanted-3, ... that is not taken.

    The folder is created if necessary. It is reserved by the exclusive creation of a marker file,
    so two processes never get the same one. `places` is as in `is_taken`.
    """
    wanted = wanted.expanduser().resolve()
    for number in itertools.count(1):
        path = wanted if number == 1 else wanted.with_name(f"{wanted.name}-{number}")
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            if is_taken(path, places):
                continue
            try:
                (path / LOCK).touch(exist_ok=False)
            except FileExistsError:
                continue
        return path
    raise AssertionError


def source_digest(problem: Problem | FitFunction) -> str | None:
    """Return the digest of the file that defines the problem's class, or None if it is built in."""
    kind = type(problem)
    return None if is_ours(kind) else digest(read_bytes(Path(inspect.getfile(kind))))


class FolderBusy(StorageError):
    """This error says that another process holds the lock on a folder."""


def lock_file(folder: Path) -> Path:
    """Return the path of the file that `locked` locks."""
    return folder / f"{LOCK}.held"


@contextmanager
def locked(folder: Path, wait: float = 3.0) -> Iterator[None]:
    """Hold the folder's lock during the block, or raise FolderBusy after `wait` seconds.

    On a file system that supports `flock`, the lock is released when its holder dies.
    """
    lock = FileLock(lock_file(folder))
    try:
        with writing(folder):
            lock.acquire(timeout=wait, poll_interval=0.1)
    except StorageError as error:
        if isinstance(error.__cause__, Timeout):
            raise FolderBusy(
                f"{folder} is in use by another mfsolve process. If none is running on any "
                f"machine, delete {lock_file(folder)}"
            ) from error
        raise
    try:
        yield
    finally:
        lock.release()


class RunFolder:
    """This gives access to the files of one run, which the module's docstring lists.

    Making one touches no file, and every method reads the disk afresh.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoints"
        self.networks = self.path / "networks.safetensors"
        self.plots = self.path / "plots"
        self.model = self.path / "model"
        self.start = self.path / "start"

    @classmethod
    def existing(cls, path: Path | str) -> "RunFolder":
        """Return the run at the path, or raise StorageError if it is a sweep or no run at all."""
        folder = cls(path)
        if (folder.path / "sweep.json").exists():
            first = sweep_folders(folder.path)[0].path
            raise StorageError(f"{path} is a sweep: name one of its jobs, such as {first}")
        if not ((folder.path / "run.json").exists() or folder._is_old_artifact()):
            raise StorageError(f"{path} is not a run folder: it has no run.json")
        return folder

    def create(
        self, config: Config, record: dict[str, Any], samples: Any, sources: Sources
    ) -> None:
        """Write the files that describe a new run, whose status is `pending`.

        `record` becomes run.json. That file is written last, since it marks the folder as a run.
        `samples` is an array of points of the initial law, or None, and `sources` holds the model's
        files.
        """
        if sources.files:
            record = record | {"model": write_copy(self.model, sources)}
        write_atomically(
            self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        )
        if samples is not None:
            from meanfield_cli.model.stored_origin import stored_arrays

            write_arrays(self.path / "initial.safetensors", stored_arrays(samples))
        self.write_result({"status": "pending", "value": None})
        write_json(self.path / "run.json", record)

    def config(self) -> Config:
        """Return the stored config, with defaults for the keys that its format did not have yet."""
        path = self.path / "config.yaml"
        try:
            config = LATER_KEYS | yaml.safe_load(read_bytes(path))
            return {key: config[key] for key in PLAIN_KEYS + SECTIONS}
        except (yaml.YAMLError, KeyError, TypeError) as error:
            raise StorageError(f"{path} is damaged ({type(error).__name__})") from error

    def record(self) -> dict[str, Any]:
        """Return the content of run.json: how the run was started, and where it is tracked.

        Old MLflow artifacts have no such file, and get a minimal record.
        """
        if self._is_old_artifact():
            known = {"name": self.path.name, "format_version": self.result()["format_version"]}
            return known | {"varied": {}, "choices": {}, "search": [], "tags": {}}
        return read_json(self.path / "run.json", ("search", "name", "tags"))

    def update_record(self, **changes: Any) -> None:
        """Set the given keys in run.json, and keep its other keys."""
        write_json(self.path / "run.json", self.record() | changes)

    def result(self) -> dict[str, Any]:
        """Return the content of result.json, which has at least the key `status`."""
        return read_json(self.path / "result.json", ("status",))

    def write_result(self, result: dict[str, Any]) -> None:
        write_json(self.path / "result.json", result)

    def build(self) -> tuple[Problem | FitFunction, Settings]:
        """Build the run's problem and the requested settings. This runs the model's code."""
        config, version = self.config(), self.record()["format_version"]
        origin = self.origin()
        problem = build_problem(config, origin, self.samples(), version)
        return problem, build_settings(config, origin)

    def samples(self) -> Any:
        """Return the stored points of the initial law as an array, or None if the run uses none."""
        has = self.config()["problem"].get("initial") not in (None, "stationary")
        path = self.path / "initial.safetensors"
        if has and self._is_old_artifact() and not path.exists():
            raise StorageError(
                f"{path} was not logged to MLflow: copy it from the run's own folder"
            )
        if not has:
            return None
        from meanfield_cli.model.stored_origin import restored_samples

        return restored_samples(read_arrays(path))

    def sources(self) -> Sources | None:
        """Return the run's copy of its model, checked against its digests, or None."""
        kept = self.record().get("model")
        return None if kept is None else read_copy(self.model, kept)

    def keep_data(self, problem: Problem | FitFunction, settings: Settings) -> None:
        """Add to the run's copy the data files that the problem or the network has read since.

        A model may first open a file during the solve, after the copy was made.
        """
        own = [type(problem), *(parts_of(code)[0] for code in settings.own_code.values())]
        for project in dict.fromkeys(map(Project.of, own)):
            if project is None or (sources := self.sources()) is None:
                continue
            # A model that is imported from the copy opens the same files by other paths.
            known = {Path(name).name: stamp for name, stamp in sources.stamps.items()}
            reads = [
                read
                for read in project.reads.files.values()
                if not matches(read.path, known.get(read.path.name, ""))
            ]
            if reads:
                sources.add_data(reads, project.folders)
                self.update_record(model=write_copy(self.model, sources))

    def origin(self) -> Origin:
        """Return where to import the problem's class from.

        A run without a recorded copy of its model is looked for in the folders that its record
        lists, then in its own folder, and then in the working folder.
        """
        sources, copy = self.sources(), str(self.model.absolute())
        if sources is None:
            search = [*self.record()["search"], copy, str(self.path.absolute()), str(Path.cwd())]
            return Origin(tuple(search))
        return origin_of(Path(copy), sources)

    def model_has_changed(self, problem: Problem | FitFunction) -> bool:
        """Return whether the problem's source file has changed since the run was solved.

        This concerns only runs that recorded the file's digest and hold no copy of it. For any
        other run the answer is False.
        """
        record = self.record()
        recorded = None if "model" in record else record.get("source_digest")
        return recorded is not None and recorded != source_digest(problem)

    def remove_checkpoints(self) -> None:
        """Delete the checkpoints, and their folder unless the user has put something in it."""
        with suppress(OSError):
            for pattern in ("*-[0-9][0-9][0-9][0-9][0-9]*.safetensors", ".*.safetensors.*.tmp"):
                for path in self.checkpoints.glob(pattern):
                    path.unlink()
            self.checkpoints.rmdir()

    def write_losses(self, losses: list[Step]) -> None:
        """Write losses.csv, with the stage, the index and the loss of each step."""
        text = io.StringIO()
        csv.writer(text).writerows(
            [("stage", "step", "loss"), *((s.stage, s.index, s.loss) for s in losses)]
        )
        write_atomically(self.path / "losses.csv", text.getvalue())

    def losses(self) -> list[Step]:
        """Return the steps in losses.csv, or an empty list if there is no such file."""
        path = self.path / "losses.csv"
        if not path.exists():
            return []
        try:
            _, *rows = csv.reader(read_bytes(path).decode().splitlines())
            return [Step(stage, int(index), float(loss)) for stage, index, loss in rows]
        except (ValueError, csv.Error) as error:
            raise StorageError(f"{path} is damaged ({error})") from error

    def artifacts(self) -> list[Path]:
        """List the files to log to MLflow, which are the whole run apart from its checkpoints."""
        names = ("config.yaml", "result.json", "run.json", "losses.csv", "error.log")
        files = [self.path / name for name in (*names, "initial.safetensors", self.networks.name)]
        files += sorted(self.plots.glob("*.png"))
        listed = self.record().get("model", {}).get("files", ())
        # Runs of formats 2 and 3 may hold copies of secrets, which must not reach a server.
        copied = [place for place in listed if not may_be_secret(Path(place))]
        files += sorted({*self.model.rglob("*.py"), *(self.model / place for place in copied)})
        # The copy of a starting run does not hold the run that it started from in turn.
        if self.record().get("start") and (self.start / "run.json").exists():
            files += RunFolder(self.start).artifacts()
        return [path for path in files if path.exists()]

    def _is_old_artifact(self) -> bool:
        """Return whether these are MLflow artifacts of an earlier release, without run.json."""
        return self.networks.exists() and not (self.path / "run.json").exists()


def sweep_folders(sweep: Path) -> list[RunFolder]:
    """Return the folders of a sweep's jobs, in the order of the jobs."""
    record = read_json(sweep / "sweep.json", ("jobs",))
    return [RunFolder(sweep / str(place)) for place in record.get("places", range(record["jobs"]))]
