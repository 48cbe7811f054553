"""This module presents a solution's law, moments and sensitivities as pandas tables."""

from collections.abc import Mapping, Sequence

import pandas as pd

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.outcome import Outcome


class Sensitivities(pd.Series):
    """This Series holds derivatives of the value, indexed by field. `ci95` holds their errors."""

    @classmethod
    def of(cls, found: Mapping[str, Estimate]) -> "Sensitivities":
        """Build the Series from the estimate for each field."""
        series = cls({name: each.mean for name, each in found.items()}, name="derivative")
        series.attrs["ci95"] = {name: each.ci95 for name, each in found.items()}
        return series

    @property
    def ci95(self) -> pd.Series:
        """This Series holds the error of each derivative. It is stored in `attrs["ci95"]`."""
        return pd.Series(self.attrs["ci95"], name="ci95")

    def __repr__(self) -> str:
        return repr(pd.DataFrame({"derivative": self, "ci95": self.ci95}))


def laws(outcome: Outcome, times: Sequence[float], seed: int) -> list[pd.DataFrame]:
    """Return a table for each time, whose rows give a point's coordinates, mass and control."""
    problem, tables = outcome.problem, []
    assert isinstance(problem, ControlProblem)
    for t, (points, masses) in zip(times, outcome.model.laws(outcome, times, seed), strict=True):
        tables.append(pd.DataFrame(points, columns=column_names(problem)))
        tables[-1].insert(problem.d, "mass", masses, allow_duplicates=True)
        for name, values in outcome.model.choice_columns(t).items():
            tables[-1].insert(len(tables[-1].columns), name, values, allow_duplicates=True)
    return tables


def moments(outcome: Outcome, times: Sequence[float], seed: int) -> pd.DataFrame:
    """Return a table of the moments, prices and observables by time, each beside its error."""
    return with_errors(outcome.model.moment_columns(outcome, times, seed), times)


def with_errors(
    columns: Mapping[str, tuple[Array, Array]], index: Sequence[float | str], heading: str = "t"
) -> pd.DataFrame:
    """Return a table of the values in `columns`, each followed by its errors as `NAME_ci95`."""
    table: dict[str, Array] = {}
    for name, (values, errors) in columns.items():
        table |= {name: values, f"{name}_ci95": errors}
    return pd.DataFrame(table, index=pd.Index(index, name=heading))
