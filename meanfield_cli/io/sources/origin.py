"""This module imports a user's class or function, from their folders or from a run's own copy."""

import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from meanfield_cli.errors import InputError, StorageError
from meanfield_cli.io.sources.project import Project
from meanfield_cli.io.sources.reads import Reads

# The latest private package for each pair of an origin and a module's name.
_recent: dict[tuple[Any, ...], Project] = {}


@dataclass(frozen=True)
class Origin:
    """This says where a model is imported from, and which data files it must find.

    Attributes:
        folders: The folders that are searched for the model's modules, before Python's own path.
        home: The working folder while the model is imported and built, or None to leave it
            unchanged.
        identical_files: Source files that are known to equal the run's copy. If Python has imported
            the class from them already, that class is used, so that a loaded problem has the user's
            own type.
        expected: Pairs of a data file's name and the stamp that the file must have. A stamp is a
            digest or a time of modification, as in `stamps.py`.
    """

    folders: tuple[str, ...] = ()
    home: str | None = None
    identical_files: tuple[str, ...] = ()
    expected: tuple[tuple[str, str], ...] = ()

    def load(self, target: str) -> Any:
        """Import and return the object with the dotted name `target`, such as `model.MyProblem`.

        A user's module is imported into a private package, which is reused while its files are
        unchanged.

        Raises:
            InputError: The import fails. The message gives the failing line, or the searched
                folders.
            StorageError: The model opens a data file that lacks its expected stamp.
        """
        module, _, name = target.rpartition(".")
        if module.startswith("meanfield_cli.") and (kind := _built_in(module, name)):
            return kind
        project = self._project(module)
        try:
            if self._is_imported(module):
                return getattr(sys.modules[module], name)
            with self.active(project):
                return getattr(project.module(module), name)
        except Exception as error:
            del _recent[self, module]
            if isinstance(error, StorageError):
                raise
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
            place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
            where = f" Looked in: {', '.join(self.folders)}" if not frames else ""
            reason = str(error).replace(f"{project.name}.", "")
            raise InputError(
                f"cannot load {target}: {type(error).__name__}{place}: {reason}.{where}"
            ) from error

    def project_of(self, target: str) -> Project | None:
        """Return the private package from which `target` was last loaded, if it is the user's."""
        module = target.rpartition(".")[0]
        project = _recent.get((self, module))
        return project if project and project.holds(module) else None

    def _project(self, module: str) -> Project:
        """Return the private package for that module, which is new if any file has changed."""
        last = _recent.get((self, module))
        if last is None or not (last.seen.unchanged() and last.reads.unchanged()):
            _recent[self, module] = Project(self.folders, Reads(dict(self.expected), self.home))
        return _recent[self, module]

    def _is_imported(self, module: str) -> bool:
        """Return whether Python's ordinary import of the module can stand in for the run's copy.

        The module must come from one of the `identical_files`, and no module with the name of one
        may come from elsewhere. They must all be older than this process, so that none was edited
        after its import.
        """
        if getattr(sys.modules.get(module), "__file__", None) not in self.identical_files:
            return False
        stems = {
            Path(file).stem: file for file in self.identical_files if Path(file).stem != "__init__"
        }
        others = (
            getattr(sys.modules.get(stem), "__file__", file) != file for stem, file in stems.items()
        )
        started = psutil.Process().create_time()
        return not any(others) and all(
            os.stat(file).st_ctime < started for file in self.identical_files
        )

    @contextmanager
    def active(self, project: Project | None) -> Iterator[None]:
        """Put the `folders` on `sys.path` and enter `home`, while the model is imported or built.

        Files that the model opens in the block are marked as `early` reads. If `project` is None,
        the class was imported in the ordinary way, and nothing is changed.
        """
        if project is None:
            yield
            return
        sys.path[:0] = self.folders
        project.reads.early = True
        try:
            with chdir(self.home) if self.home else nullcontext():
                yield
        finally:
            project.reads.early = False
            for folder in self.folders:
                sys.path.remove(folder)


def _built_in(module: str, name: str) -> Any:
    """Return the named member of one of mfsolve's own modules, or None if there is none."""
    with suppress(ImportError):
        return getattr(importlib.import_module(module), name, None)
    return None
