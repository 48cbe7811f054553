"""Where a problem's class is imported from: the user's folders, or a run's own copy."""

import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from meanfield_cli.core.installed import is_installed
from meanfield_cli.errors import InputError
from meanfield_cli.io.sources.local import Sources
from meanfield_cli.io.sources.project import Project

MAX_DATA_BYTES = 100_000_000

_opened: list[list[str]] = []
_recent: dict[tuple[Any, ...], Project] = {}


@dataclass(frozen=True)
class Origin:
    """`home` is the working folder while the model is imported and built.

    `twins` are files known to equal the run's copy, from which Python may have the class already.
    """

    folders: tuple[str, ...] = ()
    home: str | None = None
    twins: tuple[str, ...] = ()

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
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
            place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
            where = f" Looked in: {', '.join(self.folders)}" if not frames else ""
            reason = str(error).replace(f"{project.name}.", "")
            raise InputError(
                f"cannot load {target}: {type(error).__name__}{place}: {reason}.{where}"
            ) from error

    def _project(self, module: str) -> Project:
        if (self, module) not in _recent or not _recent[self, module].seen.unchanged():
            _recent[self, module] = Project(self.folders)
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
        """While the user's code runs. The data files that it reads join the project's sources."""
        if project is None:
            yield
            return
        _listen()
        sys.path[:0] = self.folders
        _opened.append([])
        try:
            with chdir(self.home) if self.home else nullcontext():
                yield
                _add_data(project.seen, list(_opened[-1]), self.folders)
        finally:
            _opened.pop()
            for folder in self.folders:
                sys.path.remove(folder)


def _built_in(module: str, name: str) -> Any:
    with suppress(ImportError):
        return getattr(importlib.import_module(module), name, None)
    return None


@cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        named = _opened and event == "open" and isinstance(arguments[0], str | Path)
        if named and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            _opened[-1].append(str(arguments[0]))

    sys.addaudithook(hook)


def _add_data(sources: Sources, opened: list[str], folders: tuple[str, ...]) -> None:
    for name in dict.fromkeys(opened):
        path = Path(os.path.abspath(name))
        if path.suffix in (".py", ".pyc") or is_installed(str(path)):
            continue
        relative = not Path(name).is_absolute()
        roots = [Path.cwd()] if relative else [Path(root) for root in (*sources.roots, *folders)]
        root = next((root for root in roots if path.is_relative_to(root)), None)
        with suppress(OSError):
            if root is not None and path.is_file() and path.stat().st_size <= MAX_DATA_BYTES:
                sources.add(root, path, path.read_bytes())
                sources.relative |= relative
