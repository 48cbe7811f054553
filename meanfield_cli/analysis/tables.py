"""A solution's law, moments and sensitivities, as pandas' tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch

from meanfield_cli.analysis.paths import column_names
from meanfield_cli.analysis.statistics import BATCHES, Simulation
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.grid.mesh import Array
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.model.control import ControlProblem


class Sensitivities(pd.Series):
    """A Series of derivatives. `ci95`, which `attrs` holds too, has the error of each."""

    @classmethod
    def of(cls, found: Mapping[str, Estimate]) -> "Sensitivities":
        series = cls({name: each.mean for name, each in found.items()}, name="derivative")
        series.attrs["ci95"] = {name: each.ci95 for name, each in found.items()}
        return series

    @property
    def ci95(self) -> pd.Series:
        return pd.Series(self.attrs["ci95"], name="ci95")

    def __repr__(self) -> str:
        return repr(pd.DataFrame({"derivative": self, "ci95": self.ci95}))


def laws(outcome: Outcome, times: Sequence[float], seed: int) -> list[pd.DataFrame]:
    """At each time: a row for each node or particle, with its coordinates, mass and control."""
    model, problem = outcome.model, outcome.problem
    assert isinstance(problem, ControlProblem)
    if isinstance(model, GridSolution):
        found = [(_nodes(model, t), model.at(t, model.masses)) for t in times]
    else:
        simulation = Simulation(outcome, times, seed)
        rows: dict[float, list[torch.Tensor]] = {t: [] for t in times}
        for number in range(BATCHES):
            for t, x, a, _ in simulation.batch(number).under(simulation.feedback, simulation.rng):
                if t in rows:
                    rows[t].append(torch.cat([x, a], 2).flatten(0, 1))
        particles = [torch.cat(rows[t]).cpu().numpy() for t in times]
        found = [(each, np.full(len(each), 1 / len(each))) for each in particles]
    tables = [pd.DataFrame(values, columns=column_names(problem)) for values, _ in found]
    for table, (_, mass) in zip(tables, found, strict=True):
        table.insert(problem.d, "mass", mass, allow_duplicates=True)
    return tables


def moments(outcome: Outcome, times: Sequence[float], seed: int) -> pd.DataFrame:
    if isinstance(outcome.model, GridSolution):
        return grid_moments(outcome.model, times)
    # The error of the control is measured by its whole cost, up to T.
    simulation = Simulation(outcome, [*times, outcome.model.times[-1]], seed)
    picked, columns = [simulation.times[::2].index(t) for t in times], dict[str, list[float]]()
    for name, mean, ci95 in zip(*simulation.estimates(), strict=True):
        columns |= {name: mean[picked].tolist(), f"{name}_ci95": ci95[picked].tolist()}
    return pd.DataFrame(columns, index=pd.Index(times, name="t"))


def grid_moments(model: GridSolution, times: Sequence[float]) -> pd.DataFrame:
    values, errors = model.moments_at(np.array(times, float))
    count, places, columns = model.column_count, dict[str, int](), dict[str, Array]()
    for n, name in enumerate(column_names(model.problem)):
        places |= {f"{name}_mean": n, f"{name}_std": count + n}
    places |= {name: 2 * count + n for n, name in enumerate(model.statistic_names)}
    for name, n in places.items():
        columns |= {name: values[:, n], f"{name}_ci95": errors[:, n]}
    return pd.DataFrame(columns, index=pd.Index(times, name="t"))


def _nodes(model: GridSolution, t: float) -> Array:
    return np.hstack([model.points(t), model.at(t, model.controls)])
