"""This module searches for the fields of a problem at which its statistics meet given targets.

It minimises the sum of the squared relative residuals, (statistic - target) / |target|, by SciPy's
bounded least squares. Each evaluation is called a trial. The unknowns are the scaled fields
u = 1 + (field - start) / |start|. A start of zero gets the scale at which the field begins to
matter.

A trial is a complete solve, unless the solver offers quick previews. A search then runs on those,
shifted to agree with the latest complete solve, and only its result is solved and checked in full.

The Jacobian is measured by finite differences at the start of a search. It is then updated from the
secants between trials (Broyden, 1965), so that each step takes one solve.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import optimize

from meanfield_cli.analysis.responses import require_shock
from meanfield_cli.analysis.targets import Target, measured, require_statistic
from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import instant, listed, real, require
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import field_value, with_fields
from meanfield_cli.model.shocks import Shock
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of

# This is the step of a finite difference, in the scaled fields.
DIFFERENCE_STEP = 0.03
# A search ends when its next step would change every field by less than this share of its size.
STEP_TOLERANCE = 1e-3
# One search makes at most this many trials, apart from those of its finite differences.
MOST_TRIALS = 12
# A calibration makes at most this many searches with previews and one without, each with a newly
# measured Jacobian.
MOST_SEARCHES = 3
# The scale of a field that starts at zero is adjusted at most this often, each time by at most this
# factor.
MOST_RESCALINGS, LARGEST_RESCALING = 5, 1e3
# A field is not identified if the errors of the statistics leave it with this relative uncertainty.
LARGEST_UNCERTAINTY = 0.25
# Fields are not identified if the Jacobian, with its columns normalised, has a smaller ratio of
# singular values than this. Their effects then differ by less than finite differences resolve.
LEAST_SINGULAR_RATIO = DIFFERENCE_STEP / 3

# These fields belong to the shock, and not to the problem.
SIZE, DECAY = "shock.size", "shock.decay"

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


class Goal(NamedTuple):
    """A goal holds the wanted value of each statistic, and the range (low, high) of each field.

    With a `shock`, a statistic that has a time is the linear response to it.
    """

    targets: dict[Target, float]
    ranges: dict[str, tuple[float, float]]
    shock: Shock | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        targets: Any,
        fields: Iterable[str] | Mapping[str, Any],
        shock: Shock | None = None,
    ) -> "Goal":
        """Check the arguments `targets` and `fields` of `calibrate`, and return them as a goal.

        `targets` maps statistics to numbers, or is a DataFrame indexed by time. `fields` lists
        names, or maps them to ranges, in which None stands for no bound.
        """
        if shock is not None:
            require(isinstance(shock, Shock), "shock must be a Shock(field, size, decay)")
            require_shock(problem, shock)
        if isinstance(targets, pd.DataFrame):
            targets = targets.unstack().dropna()
        require(hasattr(targets, "items") and len(targets) > 0, "targets must map names to numbers")
        wanted = {
            Target.of(key): real(f"the target {key}", value) for key, value in targets.items()
        }
        for target in wanted:
            require_statistic(problem, target)
            if target.t is not None:
                instant(
                    f"the time of {target.name}", target.t, 0 if shock else problem.t0, problem.T
                )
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
            value = _first_value(problem, shock, name)
            low = max(low, 0) if name == DECAY else low
            ranges[name] = (low, high)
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
        require(
            not shock or any(target.t is not None for target in wanted),
            "with a shock, give a target with a time, such as output@1, for the response to it",
        )
        return cls(wanted, ranges, shock)

    def shock_at(self, values: Mapping[str, float]) -> Shock | None:
        """Return the shock with the size and the decay that those `values` of the fields have."""
        own: dict[str, Any] = {
            name.removeprefix("shock."): values[name] for name in (SIZE, DECAY) if name in values
        }
        return self.shock and replace(self.shock, **own)


def _first_value(problem: Problem, shock: Shock | None, name: str) -> float:
    """Return the value of a field of the problem or of the shock, at the start of the search."""
    if name not in (SIZE, DECAY):
        return field_value(problem, name)
    value = getattr(shock, name.removeprefix("shock."), None)
    require(value is not None, f"{name} can be calibrated only for a shock that has one")
    return float(cast(float, value))


@dataclass(repr=False)
class Calibration(Generic[AnyOutcome]):
    """This is the result of `calibrate`: the best fields that were found, and their solution.

    Attributes:
        fields: The value of each calibrated field, by name, at which the statistics came nearest to
            their targets.
        errors: The uncertainty of each field. It covers the errors of the statistics, and the step
            that the search would have taken next. It is infinite if the fields are not identified.
        solution: The `Solution` of the problem with those fields.
        targets: A DataFrame with a row for each statistic. Its columns are the `target`, the value
            that was `found`, and the error `ci95` of that value.
        trials: A DataFrame with a row for each complete solve, which gives its fields, its
            statistics and its `status`.
        warnings: Messages that say which targets are out of reach, or which fields the targets do
            not identify.
    """

    fields: dict[str, float]
    errors: dict[str, float]
    solution: AnyOutcome
    targets: pd.DataFrame
    trials: pd.DataFrame
    warnings: list[str] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        """This is the problem with the calibrated fields."""
        return self.solution.problem

    @property
    def status(self) -> str:
        """This is `"suspect"` if there is a warning or the solution is suspect, and else `"ok"`."""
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
    """A trial is a solve at the scaled fields u, with the statistics `found` and their `errors`."""

    u: Array
    solution: AnyOutcome
    found: Array
    errors: Array
    is_preview: bool = False


class _Converged(Exception):
    """This exception ends SciPy's search when the next step is too short to be worth a solve."""


class CalibrationSearch(Generic[AnyOutcome]):
    """This class runs one calibration. Constructing it makes the first solve.

    `solved(values, nearest)` must solve the problem with those values of its fields. `nearest` is
    the solution of the nearest trial so far, for a warm start, or None at first.
    `preview(solution, values)` may give a quick answer near that solution, as in `Solver.preview`.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        solved: Callable[[dict[str, float], AnyOutcome | None], AnyOutcome],
        preview: Callable[[AnyOutcome, dict[str, float]], Outcome | None] = lambda *_: None,
    ) -> None:
        self.goal, self.solved, self.preview = goal, solved, preview
        # While previews are in use, this is the complete trial that they are shifted to, and the
        # shift.
        self.shifted_to: tuple[_Trial[AnyOutcome], Array] | None = None
        self.wanted = np.array(list(goal.targets.values()))
        start = np.array([_first_value(problem, goal.shock, name) for name in goal.ranges])
        self.units = np.where(start != 0, abs(start), 1.0)
        self.trials: list[_Trial[AnyOutcome]] = []
        self.rows: list[dict[str, Any]] = []
        self.solutions: dict[tuple[float, ...], AnyOutcome] = {}
        self.start = start
        first = self._trial(np.ones(len(start)))
        assert first is not None
        # A residual is relative to its target, or to the first estimate if the target is zero.
        self.sizes = np.where(self.wanted != 0, abs(self.wanted), abs(first.found) + first.errors)
        self.sizes[self.sizes == 0] = 1
        # The anchor is the trial at which the Jacobian, [targets, fields], was last updated.
        self.anchor = first
        self.jacobian = np.zeros((len(self.wanted), len(start)))

    @property
    def origin(self) -> Array:
        """The fields at u = 0. SciPy sizes its first trust region by |u|, so u starts at 1."""
        return self.start - self.units

    @property
    def bounds(self) -> Array:
        """The lowest and the highest u, as [2, fields]."""
        return (np.array(list(self.goal.ranges.values())).T - self.origin) / self.units

    def _values(self, u: Array) -> dict[str, float]:
        """Return the value of each field at the scaled fields u."""
        return dict(
            zip(self.goal.ranges, (self.start + self.units * (u - 1)).tolist(), strict=True)
        )

    def _trial(self, u: Array) -> _Trial[AnyOutcome] | None:
        """Return the trial at u, and solve for it unless that was done before.

        Return None if the solve fails. Only a failure of the very first solve is raised.
        """
        nearest = min(self.trials, key=lambda trial: abs(trial.u - u).max(), default=None)
        if nearest and abs(nearest.u - u).max() < 1e-8:
            return nearest
        values = self._values(u)
        if self.shifted_to:
            complete, shift = self.shifted_to
            if (found := self._previewed(complete, u)) is None:
                return None
            self.trials.append(complete._replace(u=u.copy(), found=found + shift, is_preview=True))
            return self.trials[-1]
        try:
            solution = self._solution(values, nearest)
            estimates = measured(solution, list(self.goal.targets), self.goal.shock_at(values))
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

    def _solution(self, values: dict[str, float], nearest: _Trial[AnyOutcome] | None) -> AnyOutcome:
        """Return the solution for those `values`. Trials that differ only in the shock share it."""
        own = {name: value for name, value in values.items() if name not in (SIZE, DECAY)}
        if (key := tuple(own.values())) not in self.solutions:
            self.solutions[key] = self.solved(own, nearest and nearest.solution)
        return self.solutions[key]

    def _previewed(self, near: _Trial[AnyOutcome], u: Array) -> Array | None:
        """Return the statistics of a preview at u, or None if there is none or it fails."""
        with suppress(InputError, SolveError):
            if outcome := self.preview(near.solution, self._values(u)):
                return np.array([each.mean for each in measured(outcome, list(self.goal.targets))])
        return None

    @contextmanager
    def _with_previews(self, is_wanted: bool) -> Iterator[None]:
        """Make previews of the trials within this context, and then solve the best one in full."""
        complete = self.best
        found = self._previewed(complete, complete.u) if is_wanted else None
        self.shifted_to = None if found is None else (complete, complete.found - found)
        yield
        best, self.shifted_to = self.best, None
        self.trials = [each for each in self.trials if not each.is_preview]
        self._trial(best.u)

    def _scale_zeros(self) -> None:
        """Give each field that starts at zero a scale over which it could remove the residual."""
        first, wanted = self.trials[0], DIFFERENCE_STEP * abs(self._residual(self.trials[0])).max()
        for n in np.flatnonzero((self.start == 0) & (wanted > 0)).tolist():
            for _ in range(MOST_RESCALINGS):
                self.trials = [first]
                other = self._neighbour(first, n)
                change = abs(self._residual(other) - self._residual(first)).max()
                ratio = wanted / (change + 1e-300) if other else 1 / LARGEST_RESCALING
                if 1 / 3 < ratio < 3:
                    break
                self.units[n] *= np.clip(ratio, 1 / LARGEST_RESCALING, LARGEST_RESCALING)
                self.trials = [first]

    def _neighbour(self, at: _Trial[AnyOutcome], n: int) -> _Trial[AnyOutcome] | None:
        """Return the trial that differs from that one by a small step in field n.

        The step goes to the side on which the field's range leaves more of it, and to the other
        side if that solve fails.
        """
        steps = np.clip([DIFFERENCE_STEP, -DIFFERENCE_STEP], *(self.bounds[:, n] - at.u[n]))
        for step in sorted(steps[steps != 0], key=lambda step: -round(abs(step), 9)):
            if other := self._trial(at.u + step * np.eye(len(at.u))[n]):
                return other
        return None

    def _residual(self, trial: _Trial[AnyOutcome] | None) -> Array:
        """Return the trial's relative residuals, [targets], or NaNs for a solve that failed."""
        return (trial.found - self.wanted) / self.sizes if trial else np.nan * self.wanted

    @property
    def best(self) -> _Trial[AnyOutcome]:
        """This is the trial with the least sum of squared residuals so far."""
        return min(self.trials, key=lambda trial: np.square(self._residual(trial)).sum())

    def _measure_jacobian(self) -> None:
        """Measure the Jacobian at the best trial by one-sided differences."""
        self.anchor = at = self.best
        for n in range(len(at.u)):
            if other := self._neighbour(at, n):
                change = self._residual(other) - self._residual(at)
                self.jacobian[:, n] = change / (other.u[n] - at.u[n])

    def _gauss_newton_step(self, trial: _Trial[AnyOutcome]) -> Array:
        """Return the step in u, within the ranges, that minimises the linearised residual."""
        return optimize.lsq_linear(
            self.jacobian, -self._residual(trial), tuple(self.bounds - trial.u)
        ).x

    def _updated_jacobian(self, u: Array) -> Array:
        """Return the Jacobian at u after Broyden's update, or raise `_Converged`.

        With the move s from the anchor and the change y of the residual, the update is

            J <- J + (y - J s) s' / (s' s).
        """
        trial = self._trial(u)
        assert trial is not None
        move = u - self.anchor.u
        # A much shorter secant than a finite difference would show mostly noise.
        if abs(move).max() > DIFFERENCE_STEP / 3:
            secant_error = (
                self._residual(trial) - self._residual(self.anchor) - self.jacobian @ move
            )
            self.jacobian = self.jacobian + np.outer(secant_error, move) / (move @ move)
            self.anchor = trial
        if (abs(self._gauss_newton_step(trial)) <= STEP_TOLERANCE * self._field_sizes(trial)).all():
            raise _Converged
        return self.jacobian.copy()

    def _field_sizes(self, trial: _Trial[AnyOutcome]) -> Array:
        """Return the magnitude of each field relative to its starting one, but at least 0.1."""
        return np.maximum(abs(self.origin / self.units + trial.u), 0.1)

    def _uncertainty(self, trial: _Trial[AnyOutcome]) -> Array:
        """Return the error in each scaled field that the errors of the statistics cause.

        They are propagated through the Jacobian's pseudo-inverse, and added in quadrature.
        """
        left, sizes, right = np.linalg.svd(self.jacobian, full_matrices=False)
        inverse = right.T / sizes.clip(1e-12) @ left.T
        return np.linalg.norm(inverse * (trial.errors / self.sizes + 1e-9), axis=1)

    def _unidentified(self) -> list[str]:
        """Return the names of the fields that the targets do not determine near the anchor.

        Such a field is either too uncertain, or takes part in a combination of fields that has
        almost no effect on the statistics.
        """
        loose = ~(
            self._uncertainty(self.anchor)
            < LARGEST_UNCERTAINTY * np.maximum(self._field_sizes(self.anchor), 1)
        )
        _, sizes, axes = np.linalg.svd(
            self.jacobian / (np.linalg.norm(self.jacobian, axis=0) + 1e-300)
        )
        loose |= (sizes[-1] < LEAST_SINGULAR_RATIO * sizes[0]) & (abs(axes[-1]) > 0.1)
        return [name for name, is_loose in zip(self.goal.ranges, loose, strict=True) if is_loose]

    def _unmet_warnings(self) -> list[str]:
        """Return a warning for each target that the best trial misses.

        A target is met if the gap is within the statistic's error, plus the effect of changing the
        fields by STEP_TOLERANCE.
        """
        best, notes = self.best, []
        allowed = best.errors + self.sizes * (
            abs(self.jacobian) @ (STEP_TOLERANCE * self._field_sizes(best))
        )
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

    def _search(self) -> list[str]:
        """Search from the best trial. Return the fields that are not identified there, if any."""
        self._measure_jacobian()
        if loose := self._unidentified():
            return loose
        with suppress(_Converged):
            optimize.least_squares(
                lambda u: self._residual(self._trial(u)),
                self.best.u,
                self._updated_jacobian,
                tuple(self.bounds),
                method="dogbox",
                xtol=STEP_TOLERANCE / 2,
                max_nfev=MOST_TRIALS,
            )
        return []

    def run(self) -> Calibration[AnyOutcome]:
        """Search until the targets are met or progress stops, and return the best result."""
        notes, may_preview = list[str](), True
        for search in range(MOST_SEARCHES + 1):
            before = np.linalg.norm(self._residual(self.best))
            with self._with_previews(
                may_preview and search < MOST_SEARCHES and not self.goal.shock
            ):
                has_previews = bool(self.shifted_to)
                if not search:
                    self._scale_zeros()
                loose = self._search()
            if loose and not search:
                notes.append(
                    f"{', '.join(loose)}: not identified, since near these values a change has "
                    "almost no effect on the targets. Add a target, or leave out a field"
                )
            # A new Jacobian is worth its solves only while the residual keeps falling. If previews
            # have stopped helping, their mesh may not suit the new fields.
            may_preview = bool(np.linalg.norm(self._residual(self.best)) <= 0.9 * before)
            if loose or not self._unmet_warnings() or not (may_preview or has_previews):
                break
        best = self.best
        unmet = [] if notes else self._unmet_warnings()
        errors = self._uncertainty(best) + (
            math.inf if notes else abs(self._gauss_newton_step(best))
        )
        table = {"target": self.wanted, "found": best.found, "ci95": best.errors}
        return Calibration(
            self._values(best.u),
            dict(zip(self.goal.ranges, (self.units * errors).tolist(), strict=True)),
            best.solution,
            pd.DataFrame(table, index=list(map(str, self.goal.targets))),
            pd.DataFrame(self.rows),
            notes + unmet,
        )


def previews_of(problem: Problem) -> Callable[[Outcome, dict[str, float]], Outcome | None]:
    """Return the function that previews the `problem` with other fields, by a solution's solver."""
    return lambda near, values: solver_of(near.settings).preview(near, with_fields(problem, values))
