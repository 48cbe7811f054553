"""The data files that a model's code opens, as Python's audit events show them."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from meanfield_cli.core.installed import is_installed
from meanfield_cli.io.sources.stamps import matches, require_unchanged, stamp_of
from meanfield_cli.model.base import Problem

SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
# These libraries open their own caches and settings, or source lines for a message.
HOUSEKEEPERS = ("linecache", "numba.", "torch._dynamo", "torch._inductor", "matplotlib")


class FileRead(NamedTuple):
    """A file as it was first read: its `name` as the code gave it, and the working `folder` then.

    `early` says that it was read while the model was being imported or built.
    """

    name: str
    folder: Path
    digest: str
    early: bool

    @property
    def path(self) -> Path:
        return Path(os.path.normpath(self.folder / self.name))


@dataclass
class Reads:
    """The files that some code has read, by absolute path.

    The code cannot open a file that differs from its `expected` stamp, unless it lies in the
    `trusted` folder.
    """

    expected: Mapping[str, str] = field(default_factory=dict)
    trusted: str | None = None
    files: dict[str, FileRead] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    early: bool = False

    def note(self, name: str, is_written: bool) -> None:
        """Take note of a file that is about to be opened."""
        path, real = os.path.abspath(name), os.path.realpath(name)
        if is_written:
            # A file that the model writes, such as a cache or a log, is none of its inputs.
            self.written.add(path)
            self.files.pop(path, None)
        if path in self.written:
            return
        stamp = self.expected.get(real) or self.expected.get(name)
        if stamp and not (self.trusted and Path(real).is_relative_to(self.trusted)):
            require_unchanged(name, stamp)
        if path in self.files:
            self.files[path] = self.files[path]._replace(early=self.files[path].early or self.early)
        elif digest := stamp_of(path):
            self.files[path] = FileRead(name, Path.cwd(), digest, self.early)

    def unchanged(self) -> bool:
        """Return whether every file is still as it was first read."""
        return all(matches(path, read.digest) for path, read in self.files.items())


# The reads of each privately imported model, by the name of its package.
BY_PACKAGE: dict[str, Reads] = {}
_watchers: ContextVar[tuple[Reads, ...]] = ContextVar("who notes a model's reads", default=())


@contextmanager
def watching() -> Iterator[Reads]:
    """Note the files that any problem's methods read, wherever its class was imported from."""
    listen()
    token = _watchers.set((*_watchers.get(), reads := Reads()))
    try:
        yield reads
    finally:
        _watchers.reset(token)


@cache
def listen() -> None:
    """Start to follow the files that are opened. An audit hook cannot be removed again."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not isinstance(arguments[0], str | bytes | os.PathLike):
        return
    readers = _readers(sys._getframe().f_back)
    if not readers:
        return
    name = os.path.normpath(os.fsdecode(arguments[0]))
    path = os.path.abspath(name)
    if path.startswith(SYSTEM_FOLDERS) or path.endswith((".py", ".pyc")) or is_installed(path):
        return
    for reads in readers:
        reads.note(name, bool(arguments[2] & (os.O_WRONLY | os.O_CREAT | os.O_TRUNC)))


def _readers(frame: FrameType | None) -> list[Reads]:
    """Return those who note a file that this frame opens: nobody, unless a model asked for it."""
    watchers, is_model = _watchers.get(), False
    while frame is not None:
        module, code = str(frame.f_globals.get("__name__")), frame.f_code
        if (package := module.partition(".")[0]) in BY_PACKAGE:
            return [BY_PACKAGE[package], *watchers]
        # Neither a library that is being imported nor the hook itself reads for the model.
        if code.co_name == "_find_and_load" or module.startswith((__name__, *HOUSEKEEPERS)):
            break
        if watchers and code.co_varnames[:1] == ("self",) and not is_model:
            is_model = issubclass(type(frame.f_locals.get("self")), Problem)
        frame = frame.f_back
    return list(watchers) if is_model else []
