"""This module names single statistics of a solution, and measures them.

A statistic is `value`, a price, an observable of the problem, or a moment such as `x_mean`. All but
`value` may be taken at a given time, as in `x_mean@0.5`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from meanfield_cli.analysis.responses import impulse_response
from meanfield_cli.analysis.tables import moments
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import instant, one_of, real
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.events import (
    IMPULSES,
    event_methods,
    has_statistics,
    impulse_table,
    statistics,
    usual_size,
)
from meanfield_cli.model.resizing import STAND_IN, with_size
from meanfield_cli.model.shocks import Shock
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.outcome import Outcome


class Target(NamedTuple):
    """A target names a statistic, and optionally the time `t` at which to take it.

    Without a time, a moment is taken at the final time. A price or an observable is then the one in
    the report: its average over the horizon, or its stationary value.
    """

    name: str
    t: float | None = None

    @classmethod
    def of(cls, key: object) -> "Target":
        """Parse a target that is given as "name", as "name@t" or as the pair (name, t)."""
        if isinstance(key, tuple) and len(key) == 2:
            return cls(
                str(key[0]), None if key[1] is None else real(f"the time of {key[0]}", key[1])
            )
        name, at, when = str(key).rpartition("@")
        try:
            return cls(name, real(f"the time of {name}", float(when))) if at else cls(when)
        except ValueError as error:
            raise InputError(f"'{key}' must be NAME or NAME@TIME, such as x_mean@0.5") from error

    def __str__(self) -> str:
        return self.name if self.t is None else f"{self.name}@{self.t:.12g}"


def statistics_of(problem: Problem) -> list[str]:
    """Return the names of the statistics that a solution of the problem has, with `value` first."""
    if not isinstance(problem, ControlProblem):
        return ["value"]
    moments = [f"{name}_{kind}" for name in column_names(problem) for kind in ("mean", "std")]
    return ["value", *moments, *problem.price_coordinates, *observable_names(problem)]


def require_statistic(problem: Problem, target: Target) -> None:
    """Raise `InputError` unless a solution will have that statistic. `value` takes no time."""
    names = statistics_of(problem)
    one_of("statistic", target.name, names if target.t is None else names[1:])


def measured(
    outcome: Outcome, targets: Sequence[Target], shock: Shock | None = None
) -> list[Estimate]:
    """Return the estimate of each target's statistic.

    Those that the report lacks all come from one table of moments, made with the run's seed. With
    a `shock`, a target that has a time is the linear response to it.
    """
    problem, report = outcome.problem, outcome.report
    found = {Target(name): each for name, each in report.observables.items()}
    found[Target("value")] = Estimate(report.value, report.value_error)
    if shock and (dated := [target for target in targets if target.t is not None]):
        table = impulse_response(outcome, shock, sorted({target.t or 0 for target in dated}), True)
        for target in dated:
            found[target] = Estimate(*table.loc[target.t, [target.name, f"{target.name}_ci95"]])
    end = problem.T if math.inf > problem.T else outcome.model.times[-1]
    times = {
        target: instant(
            f"the time of {target}", end if target.t is None else target.t, problem.t0, problem.T
        )
        for target in targets
        if target not in found
    }
    for target in times:
        require_statistic(problem, target)
    if times:
        table = moments(outcome, sorted(set(times.values())), outcome.settings.seed)
        for target, t in times.items():
            mean, error = map(float, table.loc[t, [target.name, f"{target.name}_ci95"]])
            if not outcome.model.has_moment_errors:
                error = abs(mean) * _error_of_one_mesh(report)
            found[target] = Estimate(mean, error)
    return [found[target] for target in targets]


def _error_of_one_mesh(report: Report) -> float:
    """Return the relative error that the value has on the finest mesh, before extrapolation.

    It serves as the relative error of a moment in a stored run that kept no coarser meshes.
    """
    return (report.value_error + abs(report.value - (report.raw_value or 0))) / (report.size or 1)


def observable_names(problem: ControlProblem) -> list[str]:
    """Return the names of the problem's observables, found by evaluating them on a small cloud."""
    if not has_statistics(problem):
        return []
    problem = with_size(problem, min(problem.N, STAND_IN))
    checker = Caller(problem, Rng())
    x = checker.call("sample_initial", problem.sample_initial, checker.rng, 1)
    a = problem.nominal_control(problem.t0, x)
    names = list(checker.call("observables", statistics, problem, problem.t0, x, a))
    if IMPULSES in event_methods(problem):
        table = checker.call(
            IMPULSES, impulse_table, problem, problem.t0, x, usual_size(problem, x)
        )
        names += table.rates_by_name()
    return names
