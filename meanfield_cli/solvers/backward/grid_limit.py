"""The limit on a grid, in the service of a DeepSet: as one more start, and as a check.

The grid's share of the solve is counted in work and not in seconds, so that a run repeats.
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
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.grid.solver import limit_refusals
from meanfield_cli.solvers.grid.survey import Survey

# The work that a start may take, which is about that of the searches that it replaces; and the
# share of a solve's work that a check may.
START_WORK, CHECK_SHARE = 5e6, 0.2
# No grid is solved on less.
LEAST_WORK = 2e5


class LimitOnGrid:
    """Whatever stops the grid, the DeepSet goes on without it."""

    def __init__(self, problem: Problem, settings: Settings, is_random: bool = False) -> None:
        """The law `is_random` under a common noise."""
        self.problem, self.failed = problem, False
        self.survey: Survey | None = None
        accuracy = max(settings.accuracy or 0, USUAL_GOAL)
        self.settings = Settings(scheme=Scheme(name=GRID), goal=settings.goal, accuracy=accuracy)
        self.applies = isinstance(problem, ControlProblem) and not (
            is_random or any(limit_refusals(problem, settings.goal))
        )

    @contextmanager
    def _allowed(self, work: float) -> Iterator[Journal]:
        def watch(event: Event) -> None:
            if meter.work > work:
                raise OutOfTime

        meter = Meter()
        with suppress(MfsolveError, OutOfTime), warnings.catch_warnings(action="ignore"):
            yield Journal(watch, meter=meter)

    def _surveyed(self, journal: Journal) -> Survey:
        if self.survey is None:
            self.failed, limit = True, with_size(self.problem, math.inf)
            assert isinstance(limit, ControlProblem)
            self.survey, self.failed = survey_of(limit, self.settings, journal), False
        return self.survey

    def rough(self) -> GridSolution | None:
        if self.applies and not self.failed:
            with self._allowed(START_WORK) as journal:
                best = self._surveyed(journal).best
                if best.flow.miss < best.flow.scale:
                    return GridSolution.of(best, best.flow.cost)
        return None

    def checked(self, report: Report, work: float, is_limit: bool) -> Report:
        """With the limit's value, if that takes a small share of the solve's `work`."""
        report = (
            replace(report, traits=report.traits | {"has_a_grid": True}) if self.applies else report
        )
        if not self.applies or self.failed or CHECK_SHARE * work < LEAST_WORK:
            return report
        with self._allowed(CHECK_SHARE * work) as journal:
            settings = replace(self.settings, max_work=CHECK_SHARE * work / 1e6)
            found = GridRounds(self._surveyed(journal), settings, journal).run().report
            if not found.exceeds(found.value_error, settings.check.tolerance):
                report = replace(report, limit=Estimate(found.value, found.value_error))
                if (
                    is_limit
                    and abs(found.value - report.value) > found.value_error + report.value_error
                ):
                    report.warnings.append(
                        f"a grid finds {found.value:.6g} +- {found.value_error:.1e} for the limit, "
                        "which is beyond both errors: use scheme=grid, or another seed"
                    )
        return report
