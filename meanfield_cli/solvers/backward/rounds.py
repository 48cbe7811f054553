"""The one loop of rounds: train, estimate the error, refine whatever limits it, and train again."""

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
UNSETTLED = "no finer round helps until the passes find an equilibrium"

# Whether a round with these settings, in this detail, fits in memory.
Fits = Callable[[Settings, int], bool]
# Such a function takes a round's outcome, and returns its report with the observables added.
Observe = Callable[[Outcome], Report]


class _SurveyAgain(Exception):
    """The solved process meets jumps that the forward one did not. It holds the better grid."""


def solve_in_rounds(
    method: Method,
    journal: Journal,
    fits: Fits,
    observe: Observe = lambda outcome: outcome.report,
) -> Outcome:
    """Solve in rounds, and again from any cheaper region that the answer's check finds."""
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
        # A planner's new answer must be cheaper, and a game's more nearly an equilibrium.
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
    return report.error_parts.search if report.error_parts else 0.0


class _Rounds(Refinement[Size]):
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
        # The trip to a cheaper region than that of the latest round, if its search found one.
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
        self.work_before = self.journal.meter.work
        self.rounds.append(self._round(resolution, self.iterate))

    def after_failure(self, resolution: Size) -> Size | Stop:
        """A failed round may succeed on shorter time steps, so the controller is asked again."""
        # A pass that failed at once says little of what a whole one costs.
        least = resolution.steps * PARTICLES[resolution.detail]
        work = max(self.journal.meter.work - self.work_before, least)
        self.rounds.append(FinishedRound(resolution, work))
        return self.after_round(resolution)

    def after_round(self, resolution: Size) -> Size | Stop:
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
        """Return whether the last round's error is mostly of a kind that its check would lessen."""
        report = self.rounds[-1].report
        if not (report and report.error_parts):
            return False
        parts = report.error_parts
        return not parts.fit + parts.sampling <= report.value_error / 2

    def _stage(self, n: int) -> Journal:
        return self.journal.variant(f"of round {n + 1}") if n else self.journal

    def _round(self, size: Size, iterate: Iterate) -> FinishedRound:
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
        """Try the problem's functions along the solved process. Returns its `zero_scale`."""
        method = self.method
        if (floor := method.floor(made)) is not None:
            return floor
        if self.surveys and (
            grid := resurveyed(method.grid, method.settings, small.problem, path, rng)
        ):
            raise _SurveyAgain(grid)
        return zero_scale(small, method.settings, for_problem(made.timeline, small.problem), path)

    def _best(self, stop: Stop) -> Outcome:
        n, report = self.controller.best(self.rounds)
        best = self.outcomes[n]
        assert isinstance(best.model, Timeline)
        report = self.method.completed(best.model, report, self._stage(n))
        advice = best.advice
        if not report.settled and stop is not Stop.TIME:
            advice = dict.fromkeys([*CAUSES, "observables"], UNSETTLED) | advice
        report = replace(report, traits=asdict(self.method.grid.traits))
        return replace(best, report=report, stop=stop, advice=advice)

    def _unchecked(self, iterate: Iterate) -> Outcome:
        """At the time limit, with no round done: the networks' own value, with no bound."""
        method, problem = self.method, self.method.grid.problem
        coarse = replace(self.journal.variant("on few steps"), interruptible=False)
        least = Size(method.fewest_steps(), method.least_detail)
        made = self.latest or method.train(least, iterate, coarse)
        first = with_obstacle(problem, problem.t0, made.timeline.steps[0])
        value, traits = initial_value(problem, first, method.rng, 1.0), asdict(method.grid.traits)
        report = Report(value.mean, value_ci95=value.ci95, raw_value=value.mean, traits=traits)
        return Outcome(problem, made.settings, made.timeline, report, stop=Stop.TIME)
