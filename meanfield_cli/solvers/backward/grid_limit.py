"""This module lets a DeepSet's solve consult the grid solver, which solves the limit N = inf.

The grid's control is one more start for policy iteration, and its value is an independent check.
The grid's budget is counted in work (particle-steps) and not in seconds, so that runs are
reproducible.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from meanfield_cli.core.deadline import OutOfTime
from meanfield_cli.errors import MfsolveError
from meanfield_cli.events import Event
from meanfield_cli.kinds import GRID
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import with_size
from meanfield_cli.numerics.journal import Journal, Meter
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Scheme, Settings
from meanfield_cli.solvers.grid.rounds import USUAL_GOAL, GridRounds, survey_of
from meanfield_cli.solvers.grid.scope import limit_refusals
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.grid.survey import Survey

# The grid may take this much work to supply a start. That is about the cost of the searches that it
# replaces.
START_WORK = 5e6
# To check the value, the grid may take this share of the work of the DeepSet's solve.
CHECK_SHARE = 0.2
# The check is skipped if its budget would be less work than this.
LEAST_WORK = 2e5


class LimitOnGrid:
    """An optional solve of a problem's mean-field limit on a grid.

    It `applies` to a control problem that the grid solver accepts. If the grid fails or exceeds its
    budget, the DeepSet's solve goes on without it.
    """

    def __init__(self, problem: Problem, settings: Settings, is_random: bool = False) -> None:
        """Set up the solve. There is none if a common noise makes the law random (`is_random`)."""
        self.problem, self.failed = problem, False
        self.survey: Survey | None = None
        accuracy = max(settings.accuracy or 0, USUAL_GOAL)
        self.settings = Settings(scheme=Scheme(name=GRID), goal=settings.goal, accuracy=accuracy)
        self.applies = isinstance(problem, ControlProblem) and not (
            is_random or any(limit_refusals(problem, settings.goal))
        )

    @contextmanager
    def _within_budget(self, work: float) -> Iterator[Journal]:
        """Yield a journal that ends the block once it has used that much `work`.

        The block also ends silently on any of the package's own errors, and its warnings are
        hidden.
        """

        def watch(event: Event) -> None:
            if meter.work > work:
                raise OutOfTime

        meter = Meter()
        with suppress(MfsolveError, OutOfTime), warnings.catch_warnings(action="ignore"):
            yield Journal(watch, meter=meter)

    def _surveyed(self, journal: Journal) -> Survey:
        """Return the grid solver's first coarse solve, which is computed only once."""
        if self.survey is None:
            # The flag stays set if the solve is interrupted, so that it is not tried again.
            self.failed = True
            limit = with_size(self.problem, math.inf)
            assert isinstance(limit, ControlProblem)
            self.survey = survey_of(limit, self.settings, journal)
            self.failed = False
        return self.survey

    def rough(self) -> GridSolution | None:
        """Return a coarse solution of the limit, or None if no usable one is found in time."""
        if self.applies and not self.failed:
            with self._within_budget(START_WORK) as journal:
                best = self._surveyed(journal).best
                if best.flow.residual_norm < best.flow.scale:
                    return GridSolution.of(best, best.flow.cost)
        return None

    def checked(self, report: Report, work: float, is_limit: bool) -> Report:
        """Return the report with the grid's value as its `limit`, if that is cheap and accurate.

        `work` is what the DeepSet's solve took. `is_limit` says that the report is for N = inf too.
        The two values must then agree within their errors, or the report gets a warning.
        """
        if self.applies:
            report = replace(report, traits=report.traits | {"has_a_grid": True})
        if not self.applies or self.failed or CHECK_SHARE * work < LEAST_WORK:
            return report
        with self._within_budget(CHECK_SHARE * work) as journal:
            settings = replace(self.settings, max_work=CHECK_SHARE * work / 1e6)
            found = GridRounds(self._surveyed(journal), settings, journal).run().report
            if not found.exceeds(found.value_error, settings.check.tolerance):
                report = replace(report, limit=Estimate(found.value, found.value_error))
                gap = abs(found.value - report.value)
                if is_limit and gap > found.value_error + report.value_error:
                    report.warnings.append(
                        f"a grid finds {found.value:.6g} +- {found.value_error:.1e} for the limit, "
                        "which differs from this value beyond both errors: use scheme=grid, or try "
                        "another seed"
                    )
        return report
