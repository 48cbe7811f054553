"""An initial law that is given as a table of masses, or as a solution."""

from typing import Any

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError

# The number of equally weighted points that stand for such a law.
COUNT = 2**16
# Rounding may make a mass negative by this share of the total.
ROUNDING = 1e-9


def samples_of(initial: Any, names: list[str]) -> Any:
    """Return points [COUNT, d] for a solution's last law, or for a table with a column `mass`.

    `names` are those of the model's coordinates. Any other `initial` is returned as it is.
    """
    if hasattr(initial, "law") and hasattr(initial, "problem"):
        initial = initial.law(initial.problem.T)
    headings = list(getattr(initial, "columns", ()))
    if headings.count("mass") <= names.count("mass"):
        return initial
    import numpy as np

    missing = [name for name in names if name not in headings]
    require(not missing, f"the initial law lacks a column for {', '.join(missing)}")
    try:
        table = initial.iloc[:, law_columns(headings, names)].to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the initial law must hold numbers: {error}") from error
    require(bool(np.isfinite(table).all()), "the initial law has an empty or infinite entry")
    times, mass, points = table[:, : -len(names) - 1], table[:, -1], table[:, -len(names) - 1 : -1]
    require(len(np.unique(times)) <= 1, "the initial law has several times: keep the rows of one")
    require(
        mass.sum() > 0 and mass.min() >= -ROUNDING * mass.sum(),
        "the initial law's masses must not be negative or all 0",
    )
    below = mass.clip(0).cumsum()
    return points[np.searchsorted(below / below[-1], (np.arange(COUNT) + 0.5) / COUNT)]


def law_columns(headings: list[str], names: list[str]) -> list[int]:
    """Return the positions of a law's time `t`, if it has one, its coordinates and its `mass`.

    Our own tables have them in that order, which tells them from a coordinate of the same name.
    """
    left: list[str | None] = list(headings)
    found = []
    for name in ["t"] * (headings.count("t") > names.count("t")) + [*names, "mass"]:
        found.append(left.index(name))
        left[found[-1]] = None
    return found
