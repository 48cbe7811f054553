"""This module runs a solve in rounds: train, estimate the error, refine, and train again.

After each round the `Controller` chooses more time steps or more detail, according to what limits
the accuracy. The loop serves every solver that subclasses `Method`.
"""

from collections.abc import Callable
from dataclasses import asdict, replace

from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Round
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.numerics.controller import Controller, FinishedRound, Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Refinement, Stop
from meanfield_cli.numerics.report import CAUSES, Report
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.initial_value import initial_value
from meanfield_cli.solvers.backward.iteration import Iterate
from meanfield_cli.solvers.backward.method import Allowance, Method, Pass
from meanfield_cli.solvers.backward.networks.obstacle import with_obstacle
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.search.regions import Trip
from meanfield_cli.solvers.backward.sizes import PARTICLES
from meanfield_cli.solvers.backward.survey import resurveyed
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.verification import searched
from meanfield_cli.solvers.backward.zero_scale import zero_scale
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import for_problem

# A solve starts again from a cheaper region at most this many times.
MOST_RESTARTS = 2
# This is the advice for every cause of error, if policy iteration did not converge.
NO_EQUILIBRIUM_ADVICE = "no finer round helps until the passes find an equilibrium"

# Such a function says whether a round with those settings and that level of detail fits in memory.
Fits = Callable[[Settings, int], bool]
# Such a function takes a round's outcome, and returns its report with the observables added.
Observe = Callable[[Outcome], Report]


class _SurveyAgain(Exception):
    """Raised if the solved process meets discontinuities that the first survey did not find.

    Its argument is the time grid with the corrected traits, on which the solve starts again.
    """


def solve_in_rounds(
    method: Method,
    journal: Journal,
    fits: Fits,
    observe: Observe = lambda outcome: outcome.report,
) -> Outcome:
    """Solve the method's problem in rounds, and return the best outcome.

    The solve starts again, once, if the solved process meets discontinuities that the survey
    missed. It also starts again from any cheaper region that the search finds, and keeps the new
    answer only if that is better. `fits` says whether a round fits in memory, and `observe` adds
    the observables to a report.
    """
    try:
        rounds = _Rounds(method, journal, fits, observe, surveys=method.grid.traits.steerable)
        best = rounds.run()
    except _SurveyAgain as better:
        method = type(method)(better.args[0], method.settings, method.rng, method.near)
        rounds = _Rounds(method, journal.variant("again"), fits, observe, surveys=False)
        best = rounds.run()
    for n in range(1, 1 + MOST_RESTARTS):
        other = rounds.trip and not expired() and method.again(rounds.trip)
        if not other:
            break
        stage = journal.variant(f"from region {n + 1}")
        rounds = _Rounds(other, stage, fits, observe, surveys=False)
        try:
            found = rounds.run()
        except SolveError:
            break
        # A planner's new answer must be cheaper even after its error is added. A game's must have a
        # smaller error, which makes it more nearly an equilibrium.
        new, old = found.report, best.report
        if method.settings.is_game:
            is_better = new.value_error < old.value_error
        else:
            is_better = new.value + new.value_error - _search_error(new) < old.value
        if not is_better:
            break
        best = found
    return best


def _search_error(report: Report) -> float:
    """Return the part of the report's error that is due to the searches for a better solution."""
    return report.error_parts.search if report.error_parts else 0.0


class _Rounds(Refinement[Size]):
    """The rounds of one solve from one start.

    `rounds` records every attempt, and `outcomes` holds the successful ones by their number.
    `latest` is the latest round's training, and `floor` is the `zero_scale`, which is measured
    once. If `surveys` is true, the first round's paths are also searched for discontinuities of the
    model.
    """

    def __init__(
        self, method: Method, journal: Journal, fits: Fits, observe: Observe, surveys: bool
    ) -> None:
        self.fits = fits
        self.method, self.journal, self.observe, self.surveys = method, journal, observe, surveys
        settings = method.settings
        self.controller = Controller(
            settings.accuracy,
            method.free_steps,
            1e6 * settings.max_work,
            tolerance=settings.tolerance,
        )
        self.rounds: list[FinishedRound] = []
        self.outcomes: dict[int, Outcome] = {}
        self.latest: Pass | None = None
        self.floor: float | None = None
        # This is the trip to a cheaper region, if the latest round's search found one.
        self.trip: Trip | None = None

    def run(self) -> Outcome:
        """Find the policy to train around, make the rounds, and return the best one's outcome."""
        self.iterate, size = self.method.start(self.journal)
        try:
            stop = self.refine(self.method.through_breaks(size))
        except OutOfTime:
            return self._unchecked(self.iterate)
        return self._best(stop)

    @property
    def has_answer(self) -> bool:
        return bool(self.outcomes)

    def solve_round(self, resolution: Size) -> None:
        """Make one round of that size, and record it."""
        self.work_before = self.journal.meter.work
        self.rounds.append(self._round(resolution, self.iterate))

    def after_failure(self, resolution: Size) -> Size | Stop:
        """Record a failed round, and return the next size to try or the reason to stop.

        The controller is asked as after any round, because shorter time steps may succeed.
        """
        # A pass that failed at once says little about the cost of a whole one, so it counts as at
        # least this much work.
        least = resolution.steps * PARTICLES[resolution.detail]
        work = max(self.journal.meter.work - self.work_before, least)
        self.rounds.append(FinishedRound(resolution, work))
        return self.after_round(resolution)

    def after_round(self, resolution: Size) -> Size | Stop:
        """Return the size of the next round, or the reason to stop.

        The next round trains around the latest round's policy, if the controller trusts that.
        """
        if self.latest and self.controller.trusts_latest(self.rounds):
            self.iterate = self.latest.iterate
        wanted: Size | Stop = Stop.DONE
        if self.method.settings.adapts:
            wanted = self.controller.next(self.rounds, self.journal.meter.work)
        if isinstance(wanted, Size) and not self.fits(
            self.method.settings_at(wanted), wanted.detail
        ):
            wanted = Stop.MEMORY
        return Stop.TIME if expired() and self._was_cut_short() else wanted

    def _was_cut_short(self) -> bool:
        """Return whether the fit and the sampling make up most of the last round's error.

        Those are the parts that a check with more time would have lessened.
        """
        report = self.rounds[-1].report
        if not (report and report.error_parts):
            return False
        parts = report.error_parts
        return not parts.fit + parts.sampling <= report.value_error / 2

    def _stage(self, n: int) -> Journal:
        """Return the journal of the n-th round, counted from 0."""
        return self.journal.variant(f"of round {n + 1}") if n else self.journal

    def _round(self, size: Size, iterate: Iterate) -> FinishedRound:
        """Train at that size, estimate the error, and search for a better solution.

        The outcome is stored in `outcomes`. Its final figures and its observables are measured only
        if the value meets the tolerance.
        """
        method, meter, n = self.method, self.journal.meter, len(self.rounds)
        before, self.latest = meter.work, None
        made = self.latest = method.train(size, iterate, self._stage(n))
        done = FinishedRound(size, meter.work - before)
        rng = method.rng.child("second survey")
        small, path = method.solved_path(made.timeline, rng)
        self.floor = self._surveyed(made, small, path, rng) if self.floor is None else self.floor
        more = self.controller.affords(Size(2 * size.steps, size.detail), done, meter.work)
        left = max(self.controller.max_work - meter.work, 0)
        allowance = Allowance(left, done.work, not (method.free_steps and more), self.floor)
        model, report = method.estimate(made, allowance, self._stage(n))
        report = replace(report, refinements=n, detail=size.detail, zero_scale=self.floor)
        outcome = Outcome(method.grid.problem, made.settings, model, report)
        outcome, self.trip = searched(method, outcome, small, path, method.rng.child("search"))
        report = outcome.report
        if not report.exceeds(report.value_error, method.settings.tolerance):
            report = method.completed(model, report, self._stage(n))
            report = self.observe(replace(outcome, problem=method.whole, report=report))
        if method.settings.adapts:
            self.journal.listener(Round(n + 1, size.steps, report.value, report.value_error))
        self.outcomes[n] = replace(outcome, report=report)
        return done._replace(report=report)

    def _surveyed(self, made: Pass, small: TimeGrid, path: Trajectory, rng: Rng) -> float:
        """Return the `zero_scale`, which is measured along the solved `path` of `small`.

        If `surveys` is true, the model is first probed along that path, and `_SurveyAgain` is
        raised if it has new discontinuities there. Neither is done if the method has its own scale.
        """
        method = self.method
        if (floor := method.floor(made)) is not None:
            return floor
        if self.surveys and (
            grid := resurveyed(method.grid, method.settings, small.problem, path, rng)
        ):
            raise _SurveyAgain(grid)
        return zero_scale(small, method.settings, for_problem(made.timeline, small.problem), path)

    def _best(self, stop: Stop) -> Outcome:
        """Return the best round's outcome, with its report completed and the reason to `stop`."""
        n, report = self.controller.best(self.rounds)
        best = self.outcomes[n]
        assert isinstance(best.model, Timeline)
        report = self.method.completed(best.model, report, self._stage(n))
        advice = best.advice
        if not report.settled and stop is not Stop.TIME:
            advice = dict.fromkeys([*CAUSES, "observables"], NO_EQUILIBRIUM_ADVICE) | advice
        report = replace(report, traits=asdict(self.method.grid.traits))
        return replace(best, report=report, stop=stop, advice=advice)

    def _unchecked(self, iterate: Iterate) -> Outcome:
        """Return an outcome with no error estimate, when time ran out before any round finished.

        The value is the networks' own. If there are none yet, a pass on very few time steps trains
        some, despite the time limit.
        """
        method, problem = self.method, self.method.grid.problem
        coarse = replace(self.journal.variant("on few steps"), interruptible=False)
        least = Size(method.fewest_steps(), method.least_detail)
        made = self.latest or method.train(least, iterate, coarse)
        first = with_obstacle(problem, problem.t0, made.timeline.steps[0])
        value, traits = initial_value(problem, first, method.rng, 1.0), asdict(method.grid.traits)
        report = Report(value.mean, value_ci95=value.ci95, raw_value=value.mean, traits=traits)
        return Outcome(problem, made.settings, made.timeline, report, stop=Stop.TIME)
