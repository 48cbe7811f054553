"""This module checks that a problem's class uses mfsolve's optional names as documented.

A member that a solver would silently ignore, such as an attribute named `coordinates`, would make
it solve a different problem. Such a member is refused with a message that names it.
"""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from meanfield_cli.core.values import require
from meanfield_cli.model.coordinates import Line, Regime
from meanfield_cli.model.declaration import is_ours

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem

# The optional methods of a control problem, with the arguments that solvers pass to them.
OPTIONAL_METHODS = {
    "coordinates": (),
    "initial_density": ("x",),
    "exit_cost": ("t", "x"),
    "switching_rates": ("t", "x", "a"),
    "jumps": ("t", "x", "a"),
    "impulses": ("t", "x", "size"),
    "impulse_bounds": (),
    "excess_demand": ("t", "x", "a"),
    "observables": ("t", "x", "a"),
}
# This advice ends each message about a name that the user may have meant for something else.
RENAME = "If it means something else in your model, rename it"


def is_users(problem: object, name: str) -> bool:
    """Return whether the member `name` is defined by the user's class or instance."""
    owner = next(base for base in type(problem).__mro__ if name in vars(base))
    return name in vars(problem) or not is_ours(owner)


def refuse_override(problem: object, name: str, meaning: str) -> None:
    """Raise `InputError` if the user has defined `name`, which mfsolve reserves.

    `meaning` says in the message what mfsolve uses the name for.
    """
    require(
        not is_users(problem, name),
        f"{type(problem).__name__}: {name} is the name of {meaning}, so rename your own {name}",
    )


def check_optional_methods(problem: ControlProblem) -> None:
    """Refuse an optional method that solvers could not call, or would never call."""
    model = type(problem).__name__
    refuse_override(problem, "alive", "the method that says which particles are not absorbed")
    for name, arguments in OPTIONAL_METHODS.items():
        require(
            not is_users(problem, name) or _takes(problem, name, arguments),
            f"{model}: {name} must be a method, def {name}({', '.join(['self', *arguments])}), "
            f"and not an attribute, a property or a method with other arguments. {RENAME}",
        )
    kinds = problem.named_coordinates.values()
    walls = [kind.wall(side) for kind in kinds if isinstance(kind, Line) for side in (0, 1)]
    needs = {
        "exit_cost": ("absorb" in walls, "a Line with walls='absorb'"),
        "excess_demand": (bool(problem.market_names), "a Price"),
        "switching_rates": (
            any(isinstance(kind, Regime) and kind.rates is None for kind in kinds),
            "a Regime without rates of its own",
        ),
    }
    require(
        "impulses" in problem._event_methods or not is_users(problem, "impulse_bounds"),
        f"{model}: nothing uses impulse_bounds. Define impulses, or remove it",
    )
    for name, (is_used, needed) in needs.items():
        require(
            is_used or not is_users(problem, name),
            f"{model}: nothing uses {name}, which needs {needed} in coordinates(). Add that, or "
            f"remove {name}",
        )


def check_control_names(problem: ControlProblem) -> None:
    """Refuse an attribute `controls` that cannot name the entries of the control in a table."""
    model, names = type(problem).__name__, problem.control_names
    # A table of the law or of paths has these columns beside those of the control.
    taken = [*problem.named_coordinates, "t", "mass", "path", "particle", "cost", *names]
    for name in names:
        require(
            taken.count(name) == 1,
            f"{model}: controls has the name '{name}', which tables use for another column",
        )
    require(
        not names or problem.control_size == len(names),
        f"{model}: control_size contradicts controls, which has {len(names)}: leave it out",
    )


def _takes(problem: object, name: str, arguments: tuple[str, ...]) -> bool:
    """Return whether the member `name` can be called with that many positional arguments."""
    # A property is not evaluated, since it may need fields that are not set yet.
    if inspect.isdatadescriptor(inspect.getattr_static(problem, name)):
        return False
    member: Any = getattr(problem, name)
    try:
        inspect.signature(member).bind(*arguments)
    except TypeError:
        return False
    return True
