"""An initial law that is given as a table of masses, or as a solution."""

from typing import Any

from meanfield_cli.core.values import require

# Equally weighted points that stand for such a law.
COUNT = 2**16


def samples_of(initial: Any, names: list[str]) -> Any:
    """[COUNT, d] for a solution's last law, or a table with a column `mass`; or else `initial`."""
    if hasattr(initial, "law") and hasattr(initial, "problem"):
        initial = initial.law(initial.problem.T)
    if "mass" not in getattr(initial, "columns", ()):
        return initial
    import numpy as np

    missing = [name for name in names if name not in initial.columns]
    require(not missing, f"the initial law lacks a column for {', '.join(missing)}")
    mass = initial["mass"].to_numpy(float)
    require(mass.min() >= 0 < mass.sum(), "the initial law's masses must not be negative or all 0")
    rows = np.searchsorted(mass.cumsum() / mass.sum(), (np.arange(COUNT) + 0.5) / COUNT)
    return initial[names].to_numpy(float)[rows]
