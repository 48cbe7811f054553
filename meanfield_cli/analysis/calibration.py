"""The fields at which some statistics meet their targets, by least squares on whole solves.

Fields and misses are relative. The Jacobian is measured once by differences, and then follows the
secants between trials (Broyden, 1965), so that a step takes one solve.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import optimize

from meanfield_cli.analysis.targets import Target, measured, statistics_of
from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import instant, listed, one_of, real, require
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import field_value
from meanfield_cli.solvers.outcome import Outcome

# The step of a difference. A shorter secant than a third of it would show mostly noise.
STEP = 0.03
# The search ends when its next step would be shorter than this.
TOLERANCE = 1e-3
# Trials of one search, beside its differences; and searches, each with a new Jacobian.
MOST_TRIALS, SEARCHES = 12, 3
# Fields are not identified if the errors of the statistics leave them this uncertain, or if their
# effects differ by less than a difference can tell.
UNCERTAIN, COLLINEAR = 0.25, STEP / 3

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


class Goal(NamedTuple):
    """The right value of each statistic, and the range of each field."""

    targets: dict[Target, float]
    ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(
        cls, problem: Problem, targets: Any, fields: Iterable[str] | Mapping[str, Any]
    ) -> "Goal":
        if isinstance(targets, pd.DataFrame):
            targets = targets.unstack().dropna()
        require(hasattr(targets, "items") and len(targets) > 0, "targets must map names to numbers")
        wanted = {
            Target.of(key): real(f"the target {key}", value) for key, value in targets.items()
        }
        for name, t in wanted:
            one_of("statistic", name, statistics_of(problem)[t is not None :])
            instant(f"the time of {name}", problem.t0 if t is None else t, problem.t0, problem.T)
        names = [fields] if isinstance(fields, str) else list(fields)
        ranges = {}
        for name in names:
            ends = (fields[name] if isinstance(fields, Mapping) else None) or (None, None)
            low, high = (
                sign * math.inf
                if end in (None, sign * math.inf)
                else real(f"a bound of {name}", end)
                for sign, end in zip((-1, 1), listed(f"the range of {name}", ends, 2), strict=True)
            )
            value, ranges[name] = field_value(problem, name), (low, high)
            require(
                low <= value <= high and low < high,
                f"{name} starts at {value:g}, which must lie in its range, {low:g} to {high:g}",
            )
        require(bool(ranges), "name a field to calibrate")
        require(
            len(ranges) <= len(wanted),
            f"{len(ranges)} fields are not identified by {len(wanted)} of the targets: "
            "add targets, or leave out fields",
        )
        return cls(wanted, ranges)


@dataclass(repr=False)
class Calibration(Generic[AnyOutcome]):
    """The `fields` that came nearest, their `errors`, and the `solution` with them.

    `targets` has each statistic's `target`, what was `found`, and its `ci95`. `trials` has a row
    for each solve. `warnings` say which targets are out of reach, or which fields not identified.
    """

    fields: dict[str, float]
    errors: dict[str, float]
    solution: AnyOutcome
    targets: pd.DataFrame
    trials: pd.DataFrame
    warnings: list[str] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def status(self) -> str:
        """`ok`, or `suspect` if there is a warning, or if the solution is."""
        return "suspect" if self.warnings else self.solution.status

    def __repr__(self) -> str:
        lines = [
            f"{name} {value:.6g} +- {self.errors[name]:.1e}" for name, value in self.fields.items()
        ]
        lines += [
            self.targets.to_string(),
            f"status {self.status}, after {len(self.trials)} solves",
        ]
        warnings = [*self.warnings, *self.solution.report.warnings]
        return "\n".join([*lines, *(f"warning {warning}" for warning in warnings)])


class _Trial(NamedTuple, Generic[AnyOutcome]):
    """At the scaled fields u."""

    u: Array
    solution: AnyOutcome
    found: Array
    errors: Array


class _Done(Exception):
    """No further step would be worth a solve."""


class CalibrationSearch(Generic[AnyOutcome]):
    """`solved` takes the fields' values, and the nearest solution so far."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        solved: Callable[[dict[str, float], AnyOutcome | None], AnyOutcome],
    ) -> None:
        self.goal, self.solved, self.wanted = goal, solved, np.array(list(goal.targets.values()))
        start = np.array([field_value(problem, name) for name in goal.ranges])
        self.units = np.where(start != 0, abs(start), 1.0)
        # The search sizes its first step by the unknowns, so those start at 1.
        self.origin = start - self.units
        self.bounds = (np.array(list(goal.ranges.values())).T - self.origin) / self.units
        self.trials: list[_Trial[AnyOutcome]] = []
        self.rows: list[dict[str, Any]] = []
        self.start = start
        first = self._trial(np.ones(len(start)))
        assert first is not None
        self.sizes = np.where(self.wanted != 0, abs(self.wanted), abs(first.found) + first.errors)
        self.sizes[self.sizes == 0] = 1
        self.anchor, self.slopes = first, np.zeros((len(self.wanted), len(start)))

    def _values(self, u: Array) -> dict[str, float]:
        return dict(
            zip(self.goal.ranges, (self.start + self.units * (u - 1)).tolist(), strict=True)
        )

    def _trial(self, u: Array) -> _Trial[AnyOutcome] | None:
        """Nothing where the problem has no solution, unless that is so from the start."""
        nearest = min(self.trials, key=lambda trial: abs(trial.u - u).max(), default=None)
        if nearest and abs(nearest.u - u).max() < 1e-8:
            return nearest
        values = self._values(u)
        try:
            solution = self.solved(values, nearest and nearest.solution)
            estimates = measured(solution, list(self.goal.targets))
        except (InputError, SolveError) as error:
            if not self.trials:
                raise
            self.rows.append(values | {"status": f"failed: {error}"})
            return None
        found, errors = np.array([[each.mean, each.ci95] for each in estimates]).T
        self.trials.append(_Trial(u.copy(), solution, found, errors))
        statistics = dict(zip(map(str, self.goal.targets), found.tolist(), strict=True))
        self.rows.append(values | statistics | {"status": solution.status})
        return self.trials[-1]

    def _miss(self, trial: _Trial[AnyOutcome] | None) -> Array:
        return (trial.found - self.wanted) / self.sizes if trial else np.nan * self.wanted

    @property
    def best(self) -> _Trial[AnyOutcome]:
        return min(self.trials, key=lambda trial: np.square(self._miss(trial)).sum())

    def _differences(self) -> None:
        self.anchor = at = self.best
        for n, unit in enumerate(np.eye(len(at.u))):
            steps = np.clip([STEP, -STEP], *(self.bounds[:, n] - at.u[n]))
            for step in sorted(steps[steps != 0], key=lambda step: -round(abs(step), 9)):
                if other := self._trial(at.u + step * unit):
                    self.slopes[:, n] = (self._miss(other) - self._miss(at)) / step
                    break

    def _step(self, trial: _Trial[AnyOutcome]) -> Array:
        """Gauss and Newton's, within the ranges."""
        return optimize.lsq_linear(self.slopes, -self._miss(trial), tuple(self.bounds - trial.u)).x

    def _jacobian(self, u: Array) -> Array:
        trial = self._trial(u)
        assert trial is not None
        if abs(move := u - self.anchor.u).max() > STEP / 3:
            surprise = self._miss(trial) - self._miss(self.anchor) - self.slopes @ move
            self.slopes, self.anchor = self.slopes + np.outer(surprise, move) / (move @ move), trial
        if (abs(self._step(trial)) <= TOLERANCE * self._scale(trial)).all():
            raise _Done
        return self.slopes.copy()

    def _scale(self, trial: _Trial[AnyOutcome]) -> Array:
        """The size of each field, in its first one; near zero, a tenth of that."""
        return np.maximum(abs(self.origin / self.units + trial.u), 0.1)

    def _uncertainty(self, trial: _Trial[AnyOutcome]) -> Array:
        """What the errors of the statistics leave in each field."""
        left, sizes, right = np.linalg.svd(self.slopes, full_matrices=False)
        inverse = right.T / sizes.clip(1e-12) @ left.T
        return np.linalg.norm(inverse * (trial.errors / self.sizes + 1e-9), axis=1)

    def _unidentified(self) -> list[str]:
        loose = ~(
            self._uncertainty(self.anchor) < UNCERTAIN * np.maximum(self._scale(self.anchor), 1)
        )
        _, sizes, axes = np.linalg.svd(self.slopes / (np.linalg.norm(self.slopes, axis=0) + 1e-300))
        loose |= (sizes[-1] < COLLINEAR * sizes[0]) & (abs(axes[-1]) > 0.1)
        return [name for name, is_loose in zip(self.goal.ranges, loose, strict=True) if is_loose]

    def _unmet(self) -> list[str]:
        best, notes = self.best, []
        allowed = best.errors + self.sizes * (abs(self.slopes) @ (TOLERANCE * self._scale(best)))
        place = ", ".join(f"{name} = {value:.6g}" for name, value in self._values(best.u).items())
        for (target, wanted), found, slack in zip(
            self.goal.targets.items(), best.found, allowed, strict=True
        ):
            if not abs(found - wanted) <= slack:
                notes.append(
                    f"{target} = {wanted:g} is out of reach: the nearest found is {found:.6g}, at "
                    f"{place}. Widen the fields' ranges, start elsewhere, or vary other fields"
                )
        return notes

    def run(self) -> Calibration[AnyOutcome]:
        notes: list[str] = []
        for search in range(SEARCHES):
            self._differences()
            before = np.linalg.norm(self._miss(self.anchor))
            if loose := self._unidentified():
                notes += [
                    f"{', '.join(loose)}: not identified, since near these values the targets "
                    "hardly tell a change from none. Add a target, or leave out a field"
                ] * (not search)
                break
            with suppress(_Done):
                optimize.least_squares(
                    lambda u: self._miss(self._trial(u)),
                    self.best.u,
                    self._jacobian,
                    tuple(self.bounds),
                    method="dogbox",
                    xtol=TOLERANCE / 2,
                    max_nfev=MOST_TRIALS,
                )
            if not self._unmet() or np.linalg.norm(self._miss(self.best)) > 0.9 * before:
                break
        best, unmet = self.best, [] if notes else self._unmet()
        errors = self._uncertainty(best) + (math.inf if notes else abs(self._step(best)))
        table = {"target": self.wanted, "found": best.found, "ci95": best.errors}
        return Calibration(
            self._values(best.u),
            dict(zip(self.goal.ranges, (self.units * errors).tolist(), strict=True)),
            best.solution,
            pd.DataFrame(table, index=list(map(str, self.goal.targets))),
            pd.DataFrame(self.rows),
            notes + unmet,
        )
