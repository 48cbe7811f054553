"""This module records the data files that a model's code opens.

It uses Python's audit event `open`, and inspects the call stack to tell whether a model is behind
the call. A file that compiled code opens without that event is not seen.
"""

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

# Files in these folders belong to the system, and are never a model's data.
SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
# These libraries open their own caches and settings, or source lines for a message.
IGNORED_LIBRARIES = ("linecache", "numba.", "torch._dynamo", "torch._inductor", "matplotlib")


class FileRead(NamedTuple):
    """This describes a data file as it was when the model first opened it.

    Attributes:
        name: The path as the code gave it, which may be relative.
        folder: The working folder at that time.
        digest: The SHA-256 digest of the content.
        early: Whether the file was read while the model was being imported or built.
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
    """This collects the data files that a model reads, and checks them against a stored run.

    Attributes:
        expected: The stamp that a file must have, by its name or its real path.
        trusted: A folder whose files are exempt from that check, or None.
        files: The files that were read, by absolute path.
        written: The absolute paths of the files that the model opened for writing.
        early: Whether the model is being imported or built at present.
    """

    expected: Mapping[str, str] = field(default_factory=dict)
    trusted: str | None = None
    files: dict[str, FileRead] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    early: bool = False

    def note(self, name: str, is_written: bool) -> None:
        """Record a file that is about to be opened, unless the model has ever written to it.

        A file that lacks its expected stamp raises StorageError, or gives a warning if it may be a
        secret.
        """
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
# The reads of the `watching` blocks that are open.
_watchers: ContextVar[tuple[Reads, ...]] = ContextVar("who notes a model's reads", default=())


@contextmanager
def watching() -> Iterator[Reads]:
    """Yield a `Reads` that collects the files that any problem's methods open during the block.

    This works wherever the problem's class was imported from.
    """
    listen()
    token = _watchers.set((*_watchers.get(), reads := Reads()))
    try:
        yield reads
    finally:
        _watchers.reset(token)


@cache
def listen() -> None:
    """Install the audit hook, once for each process. Python cannot remove such a hook again."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    """Pass a file that a model opens to each `Reads` that follows that model.

    Other audit events are ignored, as are system files, Python sources and files of installed
    libraries.
    """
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
    """Return the `Reads` that must record a file that this stack frame opens.

    The stack is searched outward. A frame of a privately imported module selects that module's
    `Reads` and those of `watching`. A method of any other problem selects only the latter. If no
    model is behind the call, the list is empty.
    """
    watchers, is_model = _watchers.get(), False
    while frame is not None:
        module, code = str(frame.f_globals.get("__name__")), frame.f_code
        if (package := module.partition(".")[0]) in BY_PACKAGE:
            return [BY_PACKAGE[package], *watchers]
        # Neither a library that is being imported nor the hook itself reads for the model.
        if code.co_name == "_find_and_load" or module.startswith((__name__, *IGNORED_LIBRARIES)):
            break
        if watchers and code.co_varnames[:1] == ("self",) and not is_model:
            is_model = issubclass(type(frame.f_locals.get("self")), Problem)
        frame = frame.f_back
    return list(watchers) if is_model else []
