"""A grid's law and its moments, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from meanfield_cli.grid.mesh import Array
from meanfield_cli.grid.solution import GridSolution


def control_names(size: int) -> list[str]:
    return ["control"] if size == 1 else [f"control{n + 1}" for n in range(size)]


def _columns(model: GridSolution, t: float) -> dict[str, Array]:
    controls = model.at(t, model.controls).T
    names = [*model.problem.named_coordinates, *control_names(len(controls))]
    return dict(zip(names, [*model.points(t).T, *controls], strict=True))


def law_table(model: GridSolution, t: float) -> pd.DataFrame:
    table = pd.DataFrame(_columns(model, t))
    table.insert(model.problem.d, "mass", model.at(t, model.masses))
    return table


def moments_table(model: GridSolution, times: list[float]) -> pd.DataFrame:
    def row(t: float) -> dict[str, float]:
        mass = model.at(t, model.masses)
        found: dict[str, Any] = {}
        for name, values in _columns(model, t).items():
            mean = mass @ values
            found |= {f"{name}_mean": mean, f"{name}_std": np.sqrt(mass @ (values - mean) ** 2)}
        return found | dict(zip(model.statistic_names, model.at(t, model.statistics), strict=True))

    return pd.DataFrame(map(row, times), index=pd.Index(times, name="t"))
