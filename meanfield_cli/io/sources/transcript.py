"""This module generates Python source for a class that was defined in a script or a notebook.

A saved run needs a module from which its problem can be imported. Running the user's script again
would repeat its solves, so only the definitions of the class and of what it uses are taken from it.
Other values, such as numbers and arrays, are written as they are at present.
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

# The largest array that is written out as source.
MAX_NUMBERS = 1_000_000
HEADER = '"""Written by `Solution.save`."""\n\nfrom __future__ import annotations\n'
# A class attribute of one of these types is written with its present value.
PLAIN = (bool, int, float, str, tuple, list, dict, np.ndarray, np.generic, torch.Tensor)


class Transcript:
    """This builds the text of a module that recreates live objects, each after those that it needs.

    Attributes:
        statements: The module's statements so far, in order.
        bound: The live object for each global name that the statements define.
    """

    def __init__(self) -> None:
        self.statements: list[str] = []
        self.bound: dict[str, Any] = {}

    @property
    def text(self) -> str:
        return HEADER + "\n" + "\n\n".join(self.statements) + "\n"

    def bind(self, name: str, value: Any) -> None:
        """Add statements that define the global `name` as `value`, unless they exist already.

        Raises:
            InputError: The name stands for another object already, or the value cannot be written.
        """
        if name in self.bound:
            if self.bound[name] is not value:
                raise InputError(f"two different things that it uses are both called {name}")
            return
        self.bound[name] = value
        if is_definition(value) and value.__name__ == name:
            self.statements.append(self._definition(value))
        else:
            self.statements.append(f"{name} = {self.expression(value, name)}")

    def expression(self, value: Any, name: str) -> str:
        """Return a Python expression that recreates `value`, and add the statements that it needs.

        This handles plain values, built-in containers, arrays, tensors, modules, partial functions,
        classes, functions and whatever can be imported by name. Anything else raises InputError, in
        which the value is called `name`.
        """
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
        if is_definition(value):
            if value.__name__ == "<lambda>":
                return self._definition(value)
            self.bind(value.__name__, value)
            return str(value.__name__)
        own = getattr(value, "__name__", None)
        # mfsolve's own names are taken from the top of the package, since inner modules may move.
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
        """Return the alias of the named module, and add its import if that is missing."""
        alias = "_" + name.replace(".", "_")
        if alias not in self.bound:
            self.bound[alias] = sys.modules[name]
            self.statements.append(f"import {name} as {alias}")
        return alias

    def _array(self, value: Any, name: str) -> str:
        """Return an expression for a NumPy array or scalar, or a tensor, with all its numbers."""
        if math.prod(value.shape) > MAX_NUMBERS:
            raise InputError(f"it uses {name}, an array of over {MAX_NUMBERS:,} numbers")
        numbers = self.expression(value.tolist(), name)
        if isinstance(value, torch.Tensor):
            return f"{self._module('torch')}.tensor({numbers}, dtype=_{value.dtype})"
        return f"{self._module('numpy')}.array({numbers}, dtype='{value.dtype}')[()]"

    def _definition(self, value: Any) -> str:
        """Return the source of a class, function or lambda, and bind the outer names it uses."""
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
        """Replace the bases and plain attributes in a class's syntax tree by their present values.

        The original expressions might use variables that have changed since, or draw random
        numbers.
        """
        node.bases = [self._parsed(base, kind.__name__) for base in kind.__bases__]
        for line in node.body:
            if isinstance(line, ast.Assign | ast.AnnAssign) and line.value is not None:
                target = line.targets[0] if isinstance(line, ast.Assign) else line.target
                now = vars(kind).get(getattr(target, "id", ""))
                if isinstance(now, PLAIN):
                    line.value = self._parsed(now, ast.unparse(target))
        if "ClassVar" in scope:
            self.bind("ClassVar", scope["ClassVar"])  # `dataclass` looks it up by name.

    def _refresh_defaults(self, node: Any, function: FunctionType) -> None:
        """Replace the defaults of a function's positional parameters by their present values."""
        defaults = inspect.unwrap(function).__defaults__ or ()
        node.args.defaults = [self._parsed(value, function.__name__) for value in defaults]

    def _parsed(self, value: Any, name: str) -> ast.expr:
        """Return the `expression` for the value as a syntax tree."""
        return ast.parse(self.expression(value, name), mode="eval").body


def is_definition(value: Any) -> bool:
    """Return whether the value is a class or a function whose source must be copied.

    That is so if it was defined in the script or the notebook, or cannot be imported by its name.
    """
    if not isinstance(value, type | FunctionType):
        return False
    home = sys.modules.get(value.__module__)
    return value.__module__ == "__main__" or getattr(home, value.__name__, None) is not value


def _functions_in(value: Any) -> Iterator[FunctionType]:
    """Yield the function itself, or the methods and property getters that a class defines.

    Decorators are unwrapped. Generated methods, such as those of a dataclass, are left out.
    """
    for member in vars(value).values() if isinstance(value, type) else [value]:
        for wrapper, slot in ((property, "fget"), (cached_property, "func")):
            member = getattr(member, slot) if isinstance(member, wrapper) else member
        if isinstance(member, FunctionType | staticmethod | classmethod):
            member = inspect.unwrap(member)  # type: ignore[arg-type]
            if isinstance(member, FunctionType) and member.__code__.co_filename != "<string>":
                yield member


def _scope_of(value: Any, functions: list[FunctionType]) -> dict[str, Any]:
    """Return the variables that a definition can see: its globals and its functions' closures."""
    scope = dict(functions[0].__globals__ if functions else vars(sys.modules[value.__module__]))
    for function in functions:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        scope |= {name: cell.cell_contents for name, cell in cells}
    return scope


def _node_of(value: Any, functions: list[FunctionType]) -> Any:
    """Return the syntax tree of the statement or the lambda that defined a class or a function.

    The source comes from `linecache`, which holds a notebook's cells as well as files. If there is
    not exactly one matching definition, this raises InputError.
    """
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
    """Return the number of a definition's first line, counting its decorators."""
    return int(min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))))


def _globals_in(source: str) -> list[str]:
    """Return the global names that the source looks up, each once.

    They are read from its bytecode. Names in annotations do not count, since those are not
    evaluated.
    """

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
