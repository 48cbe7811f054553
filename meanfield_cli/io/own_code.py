"""This module imports the network, the pooling and the loss that a config names as the user's own.

A network's section holds `_target_: module.Class` and the keys of that class. A pooling or a loss
is named as `module.function`.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from meanfield_cli.core.values import require, unknown
from meanfield_cli.io.sources.origin import Origin

# The solver gives these arguments to a network's class.
SOLVERS_ARGUMENTS = ("d", "outputs")


class Configured(partial[Any]):
    """This is a class with its keys. Any key that is itself `Configured` is built at each call."""

    def __call__(self, /, *arguments: Any, **given: Any) -> Any:
        keys = {k: v() if isinstance(v, Configured) else v for k, v in self.keywords.items()}
        return self.func(*arguments, **keys | given)


def has_own_network(config: dict[str, Any]) -> bool:
    """Return whether the section `net` names a class, so that its other keys are that class's."""
    return isinstance(config["net"], dict) and "_target_" in config["net"]


def own_targets(config: dict[str, Any]) -> Iterator[str]:
    """Yield the dotted name of each class and function that the config's settings import."""
    if has_own_network(config):
        yield from _targets_in(config["net"])
    elif is_dotted(config["net"].get("pooling")):
        yield config["net"]["pooling"]
    if config["train"].get("loss"):
        yield config["train"]["loss"]


def _targets_in(section: Any) -> Iterator[str]:
    if isinstance(section, dict) and "_target_" in section:
        yield section["_target_"]
        for value in section.values():
            yield from _targets_in(value)


def is_dotted(name: Any) -> bool:
    return isinstance(name, str) and "." in name.strip(".")


def imported_callable(key: str, name: Any, origin: Origin) -> Callable[..., Any]:
    """Import the class or function that the config's `key` names."""
    require(is_dotted(name), f"{key} must name its module too, as in mynets.{name}, not {name!r}")
    found: Callable[..., Any] = origin.load(name)
    require(callable(found), f"{key}: {name} is not a class or a function")
    return found


def configured(section: dict[str, Any], origin: Origin, key: str = "net") -> partial[Any]:
    """Return the class that a section names, with the section's other keys as its arguments.

    As in Hydra, a key may itself have a `_target_`. It then stands for an instance of that class,
    or with `_partial_: true` for the class.
    """
    kind = imported_callable(f"{key}._target_", section["_target_"], origin)
    keys = {
        name: configured(value, origin, f"{key}.{name}") if any(_targets_in(value)) else value
        for name, value in section.items()
        if name not in ("_target_", "_partial_")
    }
    if key == "net":
        _require_arguments(kind, keys)
    return (partial if section.get("_partial_") and key != "net" else Configured)(kind, **keys)


def _require_arguments(kind: Callable[..., Any], keys: dict[str, Any]) -> None:
    """Raise `InputError` for a key that the network's class does not take."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for name in keys:
        require(name not in SOLVERS_ARGUMENTS, f"the solver sets net.{name}: remove that key")
        if name not in parameters and not takes_any:
            known = [f"net.{each}" for each in parameters if each not in SOLVERS_ARGUMENTS]
            raise unknown("key", f"net.{name}", known)


def parts_of(code: Callable[..., Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the class or function inside a `functools.partial` of keywords, and those keywords."""
    return (code.func, code.keywords) if isinstance(code, partial) and not code.args else (code, {})
