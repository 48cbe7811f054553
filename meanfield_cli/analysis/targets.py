"""One number of a solution, by name: `value`, an observable, or a moment such as `x_mean@0.5`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from meanfield_cli.analysis.tables import moments
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import instant, one_of, real
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.resizing import STAND_IN, with_size
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.outcome import Outcome


class Target(NamedTuple):
    """Without a time `t`, a moment is that at the end, and an observable the reported one."""

    name: str
    t: float | None = None

    @classmethod
    def of(cls, key: object) -> "Target":
        """From `name`, `name@t` or (name, t)."""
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
    """The names that a solution of it will have."""
    if not isinstance(problem, ControlProblem):
        return ["value"]
    moments = [f"{name}_{kind}" for name in column_names(problem) for kind in ("mean", "std")]
    return ["value", *moments, *problem.price_coordinates, *observable_names(problem)]


def measured(outcome: Outcome, targets: Sequence[Target]) -> list[Estimate]:
    """The moments all come from one simulation, with the run's seed."""
    problem, report = outcome.problem, outcome.report
    found = {Target(name): each for name, each in report.observables.items()}
    found[Target("value")] = Estimate(report.value, report.value_error)
    end = problem.T if math.inf > problem.T else outcome.model.times[-1]
    times = {
        target: instant(
            f"the time of {target}", end if target.t is None else target.t, problem.t0, problem.T
        )
        for target in targets
        if target not in found
    }
    for target in times:
        one_of("statistic", target.name, statistics_of(problem)[target.t is not None :])
    if times:
        table = moments(outcome, sorted(set(times.values())), outcome.settings.seed)
        for target, t in times.items():
            mean, error = map(float, table.loc[t, [target.name, f"{target.name}_ci95"]])
            if not outcome.model.has_moment_errors:
                error = abs(mean) * _error_of_one_mesh(report)
            found[target] = Estimate(mean, error)
    return [found[target] for target in targets]


def _error_of_one_mesh(report: Report) -> float:
    """Return the value's relative error on the finest mesh.

    It stands for that of a moment in a stored calibration whose trials kept no coarser meshes.
    """
    return (report.value_error + abs(report.value - (report.raw_value or 0))) / (report.size or 1)


def observable_names(problem: ControlProblem) -> list[str]:
    if not problem.has_observables:
        return []
    checker = Caller(problem := with_size(problem, min(problem.N, STAND_IN)), Rng())
    x = checker.call("sample_initial", problem.sample_initial, checker.rng, 1)
    a = problem.nominal_control(problem.t0, x)
    return list(checker.call("observables", problem.observables, problem.t0, x, a))
