"""The limit on a grid: a survey, then finer meshes until their extrapolation is good enough."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.memory import memory_available
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.events import Round
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Refinement, Stop, affordable, covering
from meanfield_cli.numerics.report import ErrorParts, Report, observable_tolerance
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.grid import regions
from meanfield_cli.solvers.grid.assessment import Assessment
from meanfield_cli.solvers.grid.errors import edge_errors, edge_growths
from meanfield_cli.solvers.grid.explanations import advice_for, convergence_advice, extent_of_search
from meanfield_cli.solvers.grid.layout import meshed
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.nearby import guess_from
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.refusals import refuse_prices, runaway
from meanfield_cli.solvers.grid.resolution import Ladder, Rung
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.grid.survey import Survey, survey_limit
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import SolvedModel

# The fixed point is found at least as well as this accuracy needs.
USUAL_GOAL = 1e-3
# The share of the goal for its residual, which extrapolation amplifies. Where a cost is minimised
# the residual counts by its square, and may be larger.
MISS_SHARE, MINIMUM_MISS_SHARE = 0.004, 0.1
# A fixed point has not been reached if its residual is still this share of the cost's scale.
UNCONVERGED = 0.02
# The box grows at most so often before a round.
MOST_GROWTHS = 8
# An edge or a missed control is mended if it takes this share of the tolerance.
# Before the first round, which may meet the tolerance anyway, an edge is allowed more.
MENDED_SHARE, FIRST_EDGE_SHARE = 0.15, 0.5
# A function is averaged if its roughness takes this share of the tolerance. The error falls with
# the number of points in a cell, and it gets so many for each multiple of the tolerance.
ROUGH_SHARE, POINTS_PER_TOLERANCE = 0.5, 40
# The solve begins again at most so often after such a finding.
MOST_RESTARTS = 3
# Refinement has stalled if this share of the error is left after so many rounds, by the number of
# moving axes. A plane's meshes grow more slowly.
STALLED, STALLED_ROUNDS = 0.65, (2, 2, 4)


@contextmanager
def _refusing_what_does_not_fit() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"this grid does not fit in memory ({error}): set lower scheme.nodes and N_T, or use "
            "fewer regimes"
        ) from error


@np.errstate(all="ignore")
@_refusing_what_does_not_fit()
def survey_of(
    problem: ControlProblem, settings: Settings, journal: Journal, near: SolvedModel | None = None
) -> Survey:
    """Solve roughly, from the solution of a problem that is `near` this one if there is one."""
    known = guess_from(near, problem) if isinstance(near, GridSolution) else None
    limit, first, guess = prepared_limit(problem, not settings.is_game, Rng(settings.seed))
    limit.memory = memory_available()
    return survey_limit(limit, first, guess, journal, known)


class _Round(NamedTuple):
    """The answer of one round, the `work` that it took, and the `advice` for each of its errors."""

    report: Report
    solution: GridSolution
    advice: dict[str, str]
    work: float = 0.0


class GridRounds(Refinement[int]):
    """Each round solves on three meshes, two of which the round before has solved."""

    def __init__(self, survey: Survey, settings: Settings, journal: Journal) -> None:
        self.settings, self.journal = settings, journal
        self.random = np.random.default_rng(
            int(Rng(settings.seed).child("verification").integers(2**31))
        )
        share = MINIMUM_MISS_SHARE if survey.best.valued.stage.descends else MISS_SHARE
        self.goal = min(settings.tolerance, USUAL_GOAL)
        self.tolerance, self.restarts = share * self.goal, 0
        self._begin(survey)

    def _begin(self, survey: Survey) -> None:
        settings = self.settings
        self.survey, self.latest = survey, survey.best
        self.ladder = Ladder(
            survey, settings.scheme.nodes, settings.N_T if typed(settings.N_T) else None
        )
        self.solves: dict[Rung, MeshSolve] = {}
        self.rounds: list[_Round] = []

    @np.errstate(all="ignore")
    @_refusing_what_does_not_fit()
    def run(self) -> Outcome:
        if not expired():
            self._begin(regions.widened_survey(self.survey, self.journal, self.random))
        stop = self.refine(0)
        report, solution, advice, _ = self._best()
        used = replace(self.settings, N_T=max(len(solution.instants) - 1, 1))
        return Outcome(solution.problem, used, solution, report, stop=stop, advice=advice)

    @property
    def has_answer(self) -> bool:
        return bool(self.rounds)

    def solve_round(self, resolution: int) -> None:
        """The resolution is a level of the ladder. A later round may take half of the memory."""
        finest = self.ladder.rungs(resolution)[-1]
        mesh = meshed(self.survey.outline, finest.cells)
        self.survey.limit.require_memory(mesh, finest.steps, 0.5 if resolution else 1)
        done = self._round(resolution)
        self.rounds.append(done)
        value, error, steps = (
            done.report.value,
            done.report.value_error,
            self.latest.stage.steps.count,
        )
        self.journal.listener(Round(len(self.rounds), steps, value, error))

    def after_round(self, resolution: int) -> int | Stop:
        return self._stop() or resolution + 1

    def _shortfall(self, report: Report) -> float:
        """Return the largest ratio of an error to its tolerance, of the value and observables."""
        tolerance = self.settings.tolerance
        loose = report.loose_observables(tolerance).values()
        ratios = [
            report.value_error / (tolerance * report.size),
            *(e / observable_tolerance(tolerance) for e in loose),
        ]
        return math.inf if np.isnan(ratios).any() else max(ratios)

    def _stop(self) -> Stop | None:
        """Return why there will be no further round, or None if there will be one."""
        report, _, _, work = self.rounds[-1]
        shortfalls = [self._shortfall(each.report) for each in self.rounds]
        if shortfalls[-1] <= 1:
            return Stop.DONE
        if expired():
            return Stop.TIME
        parts, allowed = report.error_parts, self.settings.tolerance * report.size
        assert parts
        # A box that has just grown has left no solves.
        lasting = parts.sampling + parts.box * bool(self.solves) + parts.horizon + parts.search
        if not self.ladder.is_free or lasting > max(allowed, report.value_error / 2):
            return Stop.DONE
        recent = STALLED_ROUNDS[self.ladder.dimension]
        stalls = len(shortfalls) > recent and not min(shortfalls[-recent:]) < STALLED * min(
            shortfalls[:-recent]
        )
        if stalls or not _has_converged(self.latest):
            return Stop.STALLED
        # Without noise the order of convergence cannot improve. If the next round would miss the
        # tolerance at the present rate, the one after it must fit into the budget too.
        is_slow = self.survey.limit.gathers and self.ladder.is_timed and len(shortfalls) > 1
        needs_two = is_slow and shortfalls[-1] ** 2 > shortfalls[-2]
        growth, spent = 8 if needs_two else 2, self.journal.meter.work
        return None if affordable(growth * work, spent, 1e6 * self.settings.max_work) else Stop.WORK

    def _best(self) -> _Round:
        """Return the round that meets the tolerances best. Its bound must reach any later value."""
        n = min(range(len(self.rounds)), key=lambda n: self._shortfall(self.rounds[n].report))
        later = (each.report for each in self.rounds[n + 1 :])
        return self.rounds[n]._replace(report=covering(self.rounds[n].report, later, "mesh"))

    def _solved(self, rung: Rung) -> MeshSolve:
        if rung not in self.solves:
            mesh, self.latest = meshed(self.survey.outline, rung.cells), self.latest.lean()
            stage = self.journal.stage(
                f"mesh of {mesh.size} nodes" + f" and {rung.steps} steps" * bool(rung.steps)
            )
            self.latest = self.survey.limit.solved(
                mesh, rung.steps, self.latest, self.tolerance, stage
            )
            self.solves[rung] = self.latest.lean()
        return self.solves[rung]

    def _grown(
        self, solved: MeshSolve, shares: dict[tuple[int, int], float], allowed: float
    ) -> bool:
        """Move out each edge whose relative error exceeds the `allowed` share of the tolerance."""
        ratios = {edge: each / (allowed * self.settings.tolerance) for edge, each in shares.items()}
        ends = {axis.index: axis.nodes[[0, -1]] for axis in solved.stage.mesh.moving}
        grown = {
            (index, side): length
            for (index, side), length in edge_growths(solved, ratios).items()
            if ends[index][side] != self.survey.first.limits[index][side] and _has_converged(solved)
        }
        if grown:
            self.survey, self.solves = Survey.around(*self.survey[:2], [solved], grown=grown), {}
        return bool(grown)

    def _enclose(self, rung: Rung, is_first: bool) -> None:
        """Grow the box while the law reaches its edge, or at first while an edge has much error."""
        for _ in range(MOST_GROWTHS):
            solved = self._solved(rung)
            refusal, flow = runaway(solved), solved.valued.flow
            size = max(abs(flow.cost), flow.scale)
            shares = {edge: error / size for edge, error in edge_errors(solved).items()}
            if expired() or not (
                refusal or (is_first and self._grown(solved, shares, FIRST_EDGE_SHARE))
            ):
                return
            if refusal:
                self.survey, self.solves = Survey.around(*self.survey[:2], [solved]), {}
        if refusal:
            raise refusal

    def _round(self, level: int) -> _Round:
        before, rungs = self.journal.meter.work, self.ladder.rungs(level)
        self._enclose(rungs[0], is_first=not level)
        solves: list[MeshSolve] = []
        for rung in rungs:
            if expired() or (len(solves) == 2 and not any(map(_has_converged, solves))):
                return self._unfinished()
            solves.append(self._solved(rung))
        if not (level or expired()) and not (part := self.latest.parts[-1]).clears:
            refuse_prices(part)
        self.journal.announce("check")
        found = Assessment(
            self.survey.limit,
            [*solves[:-1], self.latest],
            [1 / rung.scale for rung in rungs],
            self.tolerance,
            self.goal,
            not level and self.ladder.dimension > 1,
            self.ladder.is_rough(rungs[0]),
            self.journal,
            self.random,
        )
        report, solution = found.result()
        if (least := self.settings.absolute_accuracy) is not None:
            report.zero_scale = least / self.settings.tolerance
        report.refinements, report.searched = level, extent_of_search(found)
        done = _Round(report, solution, advice_for(found), self.journal.meter.work - before)
        if self.restarts < MOST_RESTARTS and not expired() and _has_converged(self.latest):
            try:
                if self._mended(found, report):
                    self.restarts += 1
                    return self._round(level)
            except (SolveError, MemoryError):
                self.restarts = MOST_RESTARTS
                return done
        # The next round, if there is one, gets a box whose edges hardly count.
        self._grown(found.best, found.edge_shares(report), MENDED_SHARE)
        return done

    def _mended(self, found: Assessment, report: Report) -> bool:
        """Act on what the verification has found. Return whether the round must be solved again."""
        limit, first = self.survey[:2]
        functions, tolerance = limit.functions, self.settings.tolerance
        allowed = MENDED_SHARE * min(tolerance * report.size, self.goal * found.flow.scale)
        if found.search_error > allowed:
            functions.forms = found.search.forms
            functions.has_wells = True
            self._begin(survey_limit(limit, first, found.search.guess, self.journal))
            return True
        rough = {
            name: math.ceil(min(POINTS_PER_TOLERANCE * share / tolerance, 1e6))
            for name, share in found.roughness_shares(report).items()
            if share > ROUGH_SHARE * tolerance and name not in functions.rough
        }
        if not rough or self._shortfall(report) <= 1:
            return False
        functions.rough |= rough
        self.survey = Survey.around(limit, first, [self.latest], focus=found.roughness.by_node)
        self.solves = {}
        return True

    def _unfinished(self) -> _Round:
        """Return the latest mesh's own answer, whose error is not known."""
        solved = self.latest
        cost = solved.valued.flow.cost
        cause = "fixed_point" if all(part.clears for part in solved.parts) else "prices"
        cause = "mesh" if expired() else cause
        parts = ErrorParts(0.0, 0.0, 0.0, **{cause: math.inf})
        report = Report(cost, raw_value=cost, error_parts=parts, zero_scale=1e-300, device="cpu")
        return _Round(
            report, GridSolution.of(solved, cost), {} if expired() else convergence_advice(solved)
        )


def _has_converged(solved: MeshSolve) -> bool:
    return all(
        part.clears and part.flow.miss < UNCONVERGED * part.flow.scale for part in solved.parts
    )
