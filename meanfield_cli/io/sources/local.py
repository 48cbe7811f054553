"""This module finds a user's own modules, and collects the files that make up a model.

A module is local, or the user's own, if it is plain Python and not part of an installed library.
"""

import ast
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

from meanfield_cli.core.installed import is_installed
from meanfield_cli.io.sources.reads import FileRead
from meanfield_cli.io.sources.stamps import matches, may_be_secret, stamp_of

# A larger data file is not copied into a run.
MAX_DATA_BYTES = 100_000_000


@dataclass
class Sources:
    """This holds the source and data files of a model, ready to be copied into a run.

    A file's place is its path relative to the folder that it was found under, and is also its path
    in the copy. The fields' names are stored in run.json.

    Attributes:
        files: The content of each file to copy, by place.
        origins: The path that each file came from, by place.
        roots: The folders that the files were found under.
        relative: Whether importing or building the model opens a file by a path relative to the
            working folder.
        stamps: The stamp of every data file, by the name with which the model opened it. A stamp is
            a digest or a time of modification, as in `stamps.py`.
        withheld: The stamp of each file that is too large to copy or may hold secrets, by place.
    """

    files: dict[str, bytes] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    roots: list[str] = field(default_factory=list)
    relative: bool = False
    stamps: dict[str, str] = field(default_factory=dict)
    withheld: dict[str, str] = field(default_factory=dict)

    def add(self, root: Path, path: Path, content: bytes) -> None:
        """Add the file at `path` with that content, at its place relative to `root`."""
        place = path.relative_to(root).as_posix()
        self.files[place], self.origins[place] = content, str(path)
        self.roots += [] if str(root) in self.roots else [str(root)]

    def add_module(self, name: str, path: Path, content: bytes) -> None:
        """Add the file of the module with the dotted `name`, at the place that it implies."""
        path = path.absolute()
        self.add(path.parents[name.count(".") + (path.name == "__init__.py")], path, content)

    def add_data(self, reads: Iterable[FileRead], folders: Sequence[str]) -> None:
        """Stamp the data files that the model has read, and add those that belong in the copy.

        A file that was opened by a relative path belongs there if it lies under the working folder.
        One that was opened by an absolute path must lie under one of the `roots` or `folders`. A
        file that has changed since it was read is not added, and one that is very large or may hold
        secrets is recorded as withheld.
        """
        for read in reads:
            path, is_relative = read.path, not os.path.isabs(read.name)
            roots = [read.folder] if is_relative else map(Path, (*self.roots, *folders))
            root = next((root for root in roots if path.is_relative_to(root)), None)
            self.relative |= is_relative and read.early and root is not None
            if read.name in self.stamps:
                continue
            place = path.relative_to(root) if root else Path(path.name)
            is_secret = may_be_secret(place) or may_be_secret(Path(path.resolve().name))
            self.stamps[read.name] = (stamp_of(path, True) or "") if is_secret else read.digest
            if root is None or place.as_posix() in self.origins or not matches(path, read.digest):
                continue
            if is_secret or path.stat().st_size > MAX_DATA_BYTES:
                self.withheld[place.as_posix()] = self.stamps[read.name]
                self.origins[place.as_posix()] = os.path.realpath(path)
            else:
                self.add(root, path, path.read_bytes())

    def joined(self, other: "Sources") -> "Sources":
        """Return the union of the two collections. Where both have an entry, `other` wins."""
        return Sources(
            self.files | other.files,
            self.origins | other.origins,
            list(dict.fromkeys(self.roots + other.roots)),
            self.relative or other.relative,
            self.stamps | other.stamps,
            self.withheld | other.withheld,
        )

    def unchanged(self) -> bool:
        """Return whether each of the `files` still has the same content at its original path."""
        try:
            return all(Path(self.origins[n]).read_bytes() == self.files[n] for n in self.files)
        except (OSError, KeyError):
            return False


def local_spec(top: str, folders: Sequence[str]) -> ModuleSpec | None:
    """Return the import specification of the top-level module `top` if it is the user's own.

    The search covers `folders`, and then the entries of `sys.path` that hold no installed
    libraries. The result is None for mfsolve itself, the running script, an installed library, a
    compiled module, and a regular package that contains one.
    """
    loaded = getattr(sys.modules.get(top), "__file__", None)
    if top in ("meanfield_cli", "__main__") or top in sys.builtin_module_names:
        return None
    if loaded and is_installed(loaded):
        return None
    places = [*folders, *(entry or "." for entry in sys.path if not is_installed(entry or "."))]
    spec = PathFinder.find_spec(top, places)
    if spec is None or not (spec.origin or ".py").endswith(".py"):
        return None
    if spec.origin is None:
        # A folder without __init__.py is a package only if no module or library has its name.
        with suppress(ValueError):
            other = find_spec(top)
            if other and (
                other.origin or is_installed(next(iter(other.submodule_search_locations or [])))
            ):
                return None
        spec.submodule_search_locations = [
            str(Path(place, top).absolute()) for place in places if Path(place, top).is_dir()
        ]
    compiled = (
        next(Path(folder).rglob(f"*{EXTENSION_SUFFIXES[0]}"), None)
        for folder in spec.submodule_search_locations or []
    )
    return None if spec.origin and any(compiled) else spec


def sources_of(modules: Iterable[str], folders: Sequence[str]) -> Sources:
    """Return the source files of the named modules and of all that they import, recursively.

    Only the user's own modules are included, with their parent packages. Nothing is executed: the
    imports are found by parsing.
    """
    sources, waiting, done = Sources(), list(modules), set()
    while waiting:
        name = waiting.pop()
        if not name or name in done:
            continue
        done.add(name)
        path = _file_of(name, folders)
        waiting.append(name.rpartition(".")[0])
        if path is not None:
            content = path.read_bytes()
            sources.add_module(name, path, content)
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            waiting += imported(content, package)
    return sources


def _file_of(name: str, folders: Sequence[str]) -> Path | None:
    """Return the source file of the named module, or None if it is not the user's."""
    top, *rest = name.split(".")
    spec = local_spec(top, folders)
    if spec is None or not rest:
        return Path(spec.origin) if spec and spec.origin else None
    bases = [Path(folder, *rest) for folder in spec.submodule_search_locations or []]
    paths = (path for base in bases for path in (base / "__init__.py", base.with_suffix(".py")))
    return next((path for path in paths if path.is_file()), None)


def imported(source: bytes | str, package: str = "") -> Iterator[str]:
    """Yield the absolute dotted name of everything that the source's `import` statements name.

    `from a import b` yields `a.b`, whether or not that is a module. Relative imports are resolved
    against `package`. Source that cannot be parsed yields nothing.
    """
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)
