"""Where a problem's class is imported from: the user's folders, or a run's own copy."""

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

_recent: dict[tuple[Any, ...], Project] = {}


@dataclass(frozen=True)
class Origin:
    """`home` is the working folder while the model is imported and built.

    `twins` are files known to equal the run's copy, from which Python may have the class already.
    `expected` pairs the name of each data file with the stamp that it must have.
    """

    folders: tuple[str, ...] = ()
    home: str | None = None
    twins: tuple[str, ...] = ()
    expected: tuple[tuple[str, str], ...] = ()

    def load(self, target: str) -> Any:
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

    def _project(self, module: str) -> Project:
        last = _recent.get((self, module))
        if last is None or not (last.seen.unchanged() and last.reads.unchanged()):
            _recent[self, module] = Project(self.folders, Reads(dict(self.expected), self.home))
        return _recent[self, module]

    def _is_imported(self, module: str) -> bool:
        """From the twins, none of which can have changed since, being older than this process."""
        if getattr(sys.modules.get(module), "__file__", None) not in self.twins:
            return False
        stems = {Path(twin).stem: twin for twin in self.twins if Path(twin).stem != "__init__"}
        others = (
            getattr(sys.modules.get(stem), "__file__", twin) != twin for stem, twin in stems.items()
        )
        started = psutil.Process().create_time()
        return not any(others) and all(os.stat(twin).st_ctime < started for twin in self.twins)

    @contextmanager
    def active(self, project: Project | None) -> Iterator[None]:
        """Set the path and the working folder while the model is imported or built."""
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
    with suppress(ImportError):
        return getattr(importlib.import_module(module), name, None)
    return None
