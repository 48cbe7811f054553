"""This module imports a user's modules in isolation from all others.

Two projects may each have a `model.py`, and a file may be edited between two loads. Python's cache
of modules would confuse those. So each import gets a private package with a unique name, into which
the modules' own `import` statements are redirected.
"""

import builtins
import importlib
import itertools
import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from meanfield_cli.io.migrations import with_current_imports
from meanfield_cli.io.sources.local import Sources, local_spec, sources_of
from meanfield_cli.io.sources.reads import BY_PACKAGE, Reads, listen

PREFIX = "_mfsolve_model_"
_numbers = itertools.count()
_projects: dict[str, "Project"] = {}


class Project:
    """This is one private package of a user's modules, with a record of what they ran and read.

    Attributes:
        folders: The folders in which the user's modules are looked for first.
        name: The name of the private package, which prefixes the name of each of its modules.
        seen: The source of each module as it was executed, and the data files collected so far.
        reads: The data files that the modules have opened.
        builtins: The modules' built-in names, in which `__import__` is replaced.
        found: The import specification of each top-level module that is known to be the user's.
    """

    def __init__(self, folders: Sequence[str], reads: Reads) -> None:
        self.folders, self.name = list(folders), f"{PREFIX}{next(_numbers)}"
        self.seen, self.reads = Sources(), reads
        BY_PACKAGE[self.name] = reads
        listen()
        self.builtins = vars(builtins) | {"__import__": self._import}
        self.found: dict[str, ModuleSpec] = {}
        package = sys.modules[self.name] = ModuleType(self.name)
        package.__path__ = []
        _projects[self.name] = self
        if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
            sys.meta_path.insert(0, _Finder())
        importlib.invalidate_caches()

    @staticmethod
    def of(code: object) -> "Project | None":
        """Return the project that defined a class or function, or None after an ordinary import."""
        return _projects.get(getattr(code, "__module__", "").partition(".")[0])

    def module(self, name: str) -> ModuleType:
        """Import a module: privately if it is the user's own, and otherwise in the ordinary way."""
        return importlib.import_module(f"{self.name}.{name}" if self.holds(name) else name)

    def holds(self, name: str) -> bool:
        """Return whether the module is the user's own, and so belongs in the private package."""
        top = name.partition(".")[0]
        if top not in self.found and (spec := local_spec(top, self.folders)):
            self.found[top] = spec
        return top in self.found

    def sources(self) -> Sources:
        """Return all the model's source files, and the data files that it has read.

        This includes modules that have not run yet, because they are only imported inside
        functions.
        """
        names = [
            n.removeprefix(f"{self.name}.") for n in sys.modules if n.startswith(f"{self.name}.")
        ]
        roots = [*self.folders, *self.seen.roots]
        return self.with_data(sources_of(names, roots))

    def with_data(self, modules: Sources) -> Sources:
        """Return the given `modules` with every file that the model has run or read so far.

        A module that has run keeps the content that was executed, even if its file has changed
        since.
        """
        self.seen.add_data(list(self.reads.files.values()), self.folders)
        return modules.joined(self.seen)

    def _import(
        self, name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Act as `__import__`, but take the user's own modules from the private package."""
        if level or not self.holds(name):
            return builtins.__import__(name, scope, local, fromlist, level)
        module = builtins.__import__(f"{self.name}.{name}", scope, local, fromlist, 0)
        return module if fromlist else sys.modules[f"{self.name}.{name.partition('.')[0]}"]


class _Finder(MetaPathFinder):
    """This lets Python's import system find a module of a private package in the user's files."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        owner, _, own = name.partition(".")
        project = _projects.get(owner)
        if project is None:
            return None
        plain = (
            PathFinder.find_spec(own.rpartition(".")[2], path)
            if "." in own
            else project.found.get(own)
        )
        if plain is None:
            return None
        inside = plain.submodule_search_locations
        folders = None if inside is None else list(getattr(inside, "_path", inside))
        if plain.origin is None:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = folders
            return spec
        loader = _Loader(name, plain.origin)
        return spec_from_file_location(
            name, plain.origin, loader=loader, submodule_search_locations=folders
        )


class _Loader(SourceFileLoader):
    """This loader records a module's source, and redirects its imports into the private package.

    It always compiles the source itself, since cached bytecode can miss a quick edit.
    """

    def get_code(self, fullname: str) -> CodeType:
        owner, _, own = fullname.partition(".")
        content = self.get_data(self.path)
        _projects[owner].seen.add_module(own, Path(self.path), content)
        return compile(with_current_imports(content, own), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _projects[module.__name__.partition(".")[0]].builtins
        super().exec_module(module)
