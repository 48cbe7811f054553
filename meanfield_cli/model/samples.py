"""This module turns an initial law that is a table of masses, or a solution, into samples."""

import math
from typing import Any

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError

# The number of equally weighted points that stand for such a law.
COUNT = 2**16
# Rounding may make a mass negative by this share of the total.
ROUNDING = 1e-9


def samples_of(initial: Any, names: list[str]) -> Any:
    """Return equally weighted points [COUNT, d] for a law that is a table or a solution.

    A table has a column `mass`, and one for each of the model's coordinates, whose `names` are
    given. A solution stands for its last law. Each row is repeated in proportion to its mass, by
    systematic resampling without randomness. Any other `initial` is returned as it is.
    """
    if hasattr(initial, "law") and hasattr(initial, "problem"):
        from meanfield_cli.model.origin import Origin, StationarySample

        old, points = initial.problem, samples_of(initial.law(initial.problem.T), names)
        is_limit = old.starts_stationary and math.isinf(old.N)
        return (
            StationarySample.of(points, Origin(initial.settings.is_game, old))
            if is_limit
            else points
        )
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
    """Return the column indices of a law's time `t` (if any), its coordinates and its `mass`.

    A coordinate may itself be named `t` or `mass`. Columns with the same heading are then told
    apart by their order, since mfsolve's tables have the time first and the mass last.
    """
    left: list[str | None] = list(headings)
    found = []
    for name in ["t"] * (headings.count("t") > names.count("t")) + [*names, "mass"]:
        found.append(left.index(name))
        left[found[-1]] = None
    return found
