"""A module written from live objects: a class from a script or a notebook, with all it uses.

Running the script itself again would repeat its solves, so only definitions are taken from it.
"""

import ast
import dis
import inspect
import linecache
import math
import sys
from collections.abc import Iterator
from functools import cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from meanfield_cli.errors import InputError

MAX_NUMBERS = 1_000_000
HEADER = '"""Written by `Solution.save`."""\n\nfrom __future__ import annotations\n'
# What a class's own statements set, apart from its methods.
PLAIN = (bool, int, float, str, tuple, list, dict, np.ndarray, np.generic, torch.Tensor)


class Transcript:
    def __init__(self) -> None:
        self.statements: list[str] = []
        self.bound: dict[str, Any] = {}

    @property
    def text(self) -> str:
        return HEADER + "\n" + "\n\n".join(self.statements) + "\n"

    def bind(self, name: str, value: Any) -> None:
        """Make `name` mean `value`, after all that it needs."""
        if name in self.bound:
            if self.bound[name] is not value:
                raise InputError(f"two different things that it uses are both called {name}")
            return
        self.bound[name] = value
        if _is_definition(value) and value.__name__ == name:
            self.statements.append(self._definition(value))
        else:
            self.statements.append(f"{name} = {self.expression(value, name)}")

    def expression(self, value: Any, name: str) -> str:
        """Python for `value`, which `name` holds."""
        if type(value) is float and not math.isfinite(value):
            return f"float('{value}')"
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if type(value) in (list, tuple, set):
            items = ", ".join(self.expression(item, name) for item in value)
            return f"{type(value).__name__}([{items}])"
        if type(value) is dict:
            return f"dict({self.expression(list(value.items()), name)})"
        if isinstance(value, np.ndarray | np.generic | torch.Tensor):
            return self._array(value, name)
        if isinstance(value, torch.dtype | torch.device):
            text = f"device('{value}')" if isinstance(value, torch.device) else str(value)[6:]
            return f"{self._module('torch')}.{text}"
        if isinstance(value, ModuleType) and value.__name__ != "__main__":
            return self._module(value.__name__)
        if isinstance(value, partial):
            parts = (
                self.expression(part, name) for part in (value.func, value.args, value.keywords)
            )
            return "{}.partial({}, *{}, **{})".format(self._module("functools"), *parts)
        if _is_definition(value):
            if value.__name__ == "<lambda>":
                return self._definition(value)
            self.bind(value.__name__, value)
            return str(value.__name__)
        own = getattr(value, "__name__", None)
        # Our own names are taken from where they are exported, which never moves.
        for home in ("meanfield_cli", getattr(value, "__module__", None), "torch", "numpy"):
            if (
                own
                and home != "__main__"
                and getattr(sys.modules.get(home or ""), own, None) is value
            ):
                return f"{self._module(str(home))}.{own}"
        raise InputError(
            f"it uses {name}, a {type(value).__name__}, which cannot be written as source. "
            "Build that inside a method or a function, or move the class to a module of its own"
        )

    def _module(self, name: str) -> str:
        alias = "_" + name.replace(".", "_")
        if alias not in self.bound:
            self.bound[alias] = sys.modules[name]
            self.statements.append(f"import {name} as {alias}")
        return alias

    def _array(self, value: Any, name: str) -> str:
        if math.prod(value.shape) > MAX_NUMBERS:
            raise InputError(f"it uses {name}, an array of over {MAX_NUMBERS:,} numbers")
        numbers = self.expression(value.tolist(), name)
        if isinstance(value, torch.Tensor):
            return f"{self._module('torch')}.tensor({numbers}, dtype=_{value.dtype})"
        return f"{self._module('numpy')}.array({numbers}, dtype='{value.dtype}')[()]"

    def _definition(self, value: Any) -> str:
        functions = list(_functions_in(value))
        node, scope = _node_of(value, functions), _scope_of(value, functions)
        if isinstance(node, ast.ClassDef):
            self._refresh_class(node, value, scope)
        else:
            self._refresh_defaults(node, value)
        source = ast.unparse(node)
        for name in _globals_in(source):
            if name in scope and not (name in self.bound and name.startswith("_")):
                self.bind(name, scope[name])
        return source

    def _refresh_class(self, node: ast.ClassDef, kind: type, scope: dict[str, Any]) -> None:
        """Bases and plain attributes are taken as they are now, not as they were computed."""
        node.bases = [self._parsed(base, kind.__name__) for base in kind.__bases__]
        for line in node.body:
            if isinstance(line, ast.Assign | ast.AnnAssign) and line.value is not None:
                target = line.targets[0] if isinstance(line, ast.Assign) else line.target
                now = vars(kind).get(getattr(target, "id", ""))
                if isinstance(now, PLAIN):
                    line.value = self._parsed(now, ast.unparse(target))
        if "ClassVar" in scope:
            self.bind("ClassVar", scope["ClassVar"])  # `dataclass` looks it up by name

    def _refresh_defaults(self, node: Any, function: FunctionType) -> None:
        defaults = inspect.unwrap(function).__defaults__ or ()
        node.args.defaults = [self._parsed(value, function.__name__) for value in defaults]

    def _parsed(self, value: Any, name: str) -> ast.expr:
        return ast.parse(self.expression(value, name), mode="eval").body


def _is_definition(value: Any) -> bool:
    """A class or a function that no import would give back."""
    if not isinstance(value, type | FunctionType):
        return False
    home = sys.modules.get(value.__module__)
    return value.__module__ == "__main__" or getattr(home, value.__name__, None) is not value


def _functions_in(value: Any) -> Iterator[FunctionType]:
    for member in vars(value).values() if isinstance(value, type) else [value]:
        for wrapper, slot in ((property, "fget"), (cached_property, "func")):
            member = getattr(member, slot) if isinstance(member, wrapper) else member
        if isinstance(member, FunctionType | staticmethod | classmethod):
            member = inspect.unwrap(member)  # type: ignore[arg-type]
            if isinstance(member, FunctionType) and member.__code__.co_filename != "<string>":
                yield member


def _scope_of(value: Any, functions: list[FunctionType]) -> dict[str, Any]:
    scope = dict(functions[0].__globals__ if functions else vars(sys.modules[value.__module__]))
    for function in functions:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        scope |= {name: cell.cell_contents for name, cell in cells}
    return scope


def _node_of(value: Any, functions: list[FunctionType]) -> Any:
    """A notebook's cells are in `linecache`, as a script is."""
    file, line = getattr(value, "_defined_at", (None, 0))
    if file is None and functions:
        file, line = functions[0].__code__.co_filename, functions[0].__code__.co_firstlineno
    file = file or getattr(sys.modules[value.__module__], "__file__", "")
    try:
        nodes = list(ast.walk(ast.parse("".join(linecache.getlines(file)))))
    except SyntaxError:
        nodes = []
    kinds = ast.ClassDef if isinstance(value, type) else (ast.FunctionDef, ast.Lambda)
    found = [
        node
        for node in nodes
        if isinstance(node, kinds)
        and getattr(node, "name", "<lambda>") == value.__name__
        and (not line or _first_line(node) <= line <= (node.end_lineno or 0))
    ]
    if len(found) != 1:
        raise InputError(
            f"the source of {value.__name__} cannot be found. Define it in a file or a notebook's "
            "cell, with a class or def statement of its own"
        )
    return found[0]


def _first_line(node: Any) -> int:
    return int(min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))))


def _globals_in(source: str) -> list[str]:
    """The names that the source looks up, in order. Annotations are not evaluated."""

    def names(code: CodeType, outermost: bool) -> Iterator[str]:
        stored = set()
        for step in dis.get_instructions(code):
            if step.opname == "STORE_NAME" and not outermost:
                stored.add(step.argval)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval not in stored:
                yield step.argval
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from names(constant, False)

    found = names(compile(HEADER + source, "<model>", "exec"), True)
    return [name for name in dict.fromkeys(found) if not name.startswith("__")]
