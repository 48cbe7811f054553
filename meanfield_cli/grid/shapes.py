"""Which functions a problem needs on a grid, and whether they return what they should."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from meanfield_cli.checks.validation import Checker
from meanfield_cli.grid.functions import Functions
from meanfield_cli.grid.hamiltonian import COST, EXIT, FINAL
from meanfield_cli.grid.mesh import Mesh
from meanfield_cli.model.coordinates import Line


def names_of(functions: Functions, mesh: Mesh) -> list[str]:
    lines = [line for line in functions.coordinates if isinstance(line, Line)]
    needed = {
        "drift": mesh.moving,
        "volatility": mesh.moving,
        COST: True,
        FINAL: math.inf > functions.problem.T,
        "switching_rates": functions.switched,
        EXIT: any(line.wall(side) == "absorb" for line in lines for side in (0, 1)),
        "excess_demand": functions.markets,
        "observables": functions.observed,
    }
    return [name for name, is_needed in needed.items() if is_needed]


def check_shapes(checker: Checker, functions: Functions, mesh: Mesh, x: Tensor, a: Tensor) -> None:
    """On plain clouds x with controls a. It also learns the names of the observables."""
    problem = functions.sized(x.shape[1])
    t, shape = problem.t0, checker.cloud_shape
    observed = checker.check_observables(t, x, a)
    functions.observed = [name for name in observed if name not in functions.markets]
    for name in names_of(functions, mesh):
        method = partial(getattr(problem, name), t)
        if name == "drift":
            checker.check_shaped(name, method, shape, x, a, loose=True)
            checker.check_types(t, x)
        elif name == "volatility":
            checker.check_volatility(name, method, x, a)
        elif name == FINAL and problem.has_shared_terminal:
            checker.check_shaped("terminal", problem.terminal, shape[:1], x)
        elif name == FINAL:
            checker.check_shaped(name, problem.terminal_cost, shape[:2], x)
        elif name in (COST, EXIT):
            checker.check_shaped(name, method, shape[:2], *((x, a) if name == COST else (x,)))
        elif name != "observables":
            _check_entries(checker, functions, name, method, x, a)


def _check_entries(
    checker: Checker,
    functions: Functions,
    name: str,
    method: Callable[..., Any],
    x: Tensor,
    a: Tensor,
) -> None:
    found, is_rate = checker.call(name, method, x, a), name == "switching_rates"
    for key in functions.switched if is_rate else functions.markets:
        if not isinstance(found, dict) or key not in found:
            raise checker.fail(name, f"must return a dict with an entry for '{key}'")
        shape: tuple[int, ...] = x.shape[:1]
        if is_rate:
            shape = (*x.shape[:2], len(functions.switched[key].values))
        entry = partial(lambda key, x, a: 1.0 * method(x, a)[key], key)
        checker.check_shaped(name, entry, shape, x, a, loose=is_rate)
