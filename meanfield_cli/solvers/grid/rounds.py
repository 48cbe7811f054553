"""This module drives a solve on the grid, from the first coarse solves to the final report.

A survey of coarse solves chooses the box, which is the bounded domain of the mesh. Each round then
solves on three meshes, extrapolates to mesh size zero, and verifies the answer. Rounds go on with
finer meshes until the accuracy is met or refinement cannot help.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.memory import memory_available
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.events import Round
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.refinement import Refinement, Stop, affordable, covering
from meanfield_cli.numerics.report import (
    ErrorParts,
    Report,
)
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.grid import region_search
from meanfield_cli.solvers.grid.assessment import Assessment
from meanfield_cli.solvers.grid.errors import cut_off_error, edge_errors, edge_growths
from meanfield_cli.solvers.grid.explanations import advice_for, convergence_advice, extent_of_search
from meanfield_cli.solvers.grid.grading import build_mesh
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.origin import stationary_start
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.refusals import refuse_prices, unbounded_law_error
from meanfield_cli.solvers.grid.resolution import MeshSize, RefinementSchedule
from meanfield_cli.solvers.grid.sensitivities import remember
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.grid.survey import Survey, survey_limit
from meanfield_cli.solvers.grid.warm_start import guess_from
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import SolvedModel

# The fixed point is always found at least as accurately as this relative accuracy needs.
USUAL_GOAL = 1e-3
# The fixed point's residual may be this share of the accuracy. It is small, because extrapolation
# amplifies it. Where a planner minimises the cost, the residual enters only by its square, and the
# second share applies.
RESIDUAL_SHARE, PLANNER_RESIDUAL_SHARE = 0.004, 0.1
# A fixed point has not been reached if its residual is still this share of the cost's scale.
UNCONVERGED = 0.02
# The box grows at most this often before a round.
MOST_GROWTHS = 8
# A law that escapes from the finest mesh is refused if it has done so before, or has escaped this
# often from a coarsest one.
MOST_ESCAPES = 4
# An edge of the box is moved, or a better control adopted, if its error exceeds FINDING_SHARE of
# the tolerance. Before the first round, which may meet the tolerance anyway, an edge is allowed
# FIRST_EDGE_SHARE.
FINDING_SHARE, FIRST_EDGE_SHARE = 0.15, 0.5
# A function is averaged over cells if its jumps cause an error above ROUGH_SHARE of the tolerance.
# That error falls with the number of points in a cell, so a cell gets POINTS_PER_TOLERANCE points
# for each multiple of the tolerance.
ROUGH_SHARE, POINTS_PER_TOLERANCE = 0.5, 40
# A solve repeats a round at most this often in all, after findings of the verification.
MOST_RESTARTS = 3
# Refinement has stalled if the last STALLED_ROUNDS rounds leave the share STALLED of the error. The
# entries are for 0, 1 and 2 moving axes, and meshes with two axes are refined more slowly.
STALLED, STALLED_ROUNDS = 0.65, (2, 2, 4)


@contextmanager
def _refusing_what_does_not_fit() -> Iterator[None]:
    """Turn a `MemoryError` into an `InputError` that tells the user what to reduce."""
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
    """Check the problem, and run the coarse solves that choose its box.

    They start from `near`, the solution of a similar problem, if that is a grid's solution.
    """
    known = guess_from(near, problem) if isinstance(near, GridSolution) else None
    limit, first, guess = prepared_limit(problem, not settings.is_game, Rng(settings.seed))
    limit.memory, limit.equilibrium = memory_available(), settings.scheme.equilibrium
    limit.is_warm, limit.origin = known is not None, stationary_start(limit, Rng(settings.seed))
    return survey_limit(limit, first, guess, journal, known)


class _Round(NamedTuple):
    """The answer of one round, the `work` that it took, and the `advice` for each of its errors."""

    report: Report
    solution: GridSolution
    advice: dict[str, str]
    work: float = 0.0


class GridRounds(Refinement[int]):
    """The refinement of a surveyed problem, in rounds that are numbered from 0.

    Each round solves on three meshes, and reuses two of them from the round before unless the box
    has changed. `solves` caches those solutions, and `latest` is the start of the next solve.
    `goal` is the relative accuracy that the inner iterations aim at, and `tolerance` is the
    relative residual of the fixed point that this needs.
    """

    def __init__(self, survey: Survey, settings: Settings, journal: Journal) -> None:
        self.settings, self.journal = settings, journal
        self.random = np.random.default_rng(
            int(Rng(settings.seed).child("verification").integers(2**31))
        )
        share = (
            PLANNER_RESIDUAL_SHARE
            if survey.best.for_value.discrete.minimises_cost
            else RESIDUAL_SHARE
        )
        self.goal = min(settings.tolerance, USUAL_GOAL)
        self.tolerance, self.restarts = share * self.goal, 0
        self._begin(survey)

    def _begin(self, survey: Survey) -> None:
        """Start the refinement afresh from that survey, and forget all earlier rounds."""
        settings = self.settings
        self.survey, self.latest = survey, survey.best
        self.schedule = RefinementSchedule(
            survey, settings.scheme.nodes, settings.N_T if set_by_user(settings.N_T) else None
        )
        self.solves: dict[MeshSize, MeshSolve] = {}
        self.rounds: list[_Round] = []
        self.escapes = 0

    @np.errstate(all="ignore")
    @_refusing_what_does_not_fit()
    def run(self) -> Outcome:
        """Search for a cheaper region beyond the box, refine, and return the best round."""
        if not expired():
            self._begin(region_search.widened_survey(self.survey, self.journal, self.random))
        stop = self.refine(0)
        report, solution, advice, _ = self._best()
        used = replace(self.settings, N_T=max(len(solution.instants) - 1, 1))
        return Outcome(solution.problem, used, solution, report, stop=stop, advice=advice)

    @property
    def has_answer(self) -> bool:
        return bool(self.rounds)

    def solve_round(self, resolution: int) -> None:
        """Solve and record round number `resolution`.

        A `MemoryError` is raised if its finest mesh does not fit. The first round may use all of
        the memory, and a later one half of it.
        """
        finest = self.schedule.mesh_sizes(resolution)[-1]
        mesh = build_mesh(self.survey.outline, finest.cells)
        self.survey.limit.require_memory(mesh, finest.steps, 0.5 if resolution else 1)
        done = self._round(resolution)
        self.rounds.append(done)
        value, error, steps = (
            done.report.value,
            done.report.value_error,
            self.latest.discrete.steps.count,
        )
        self.journal.listener(Round(len(self.rounds), steps, value, error))

    def after_round(self, resolution: int) -> int | Stop:
        return self._stop() or resolution + 1

    def _error_ratio(self, report: Report) -> float:
        """Return the largest ratio of an error to its tolerance, among all that are reported."""
        tolerance = self.settings.tolerance
        loose = report.loose_observables(tolerance, margin=1).values()
        ratios = [
            report.value_error / (tolerance * report.size),
            *(e / tolerance for e in loose),
            report.control_excess(tolerance),
        ]
        return math.inf if np.isnan(ratios).any() else max(ratios)

    def _stop(self) -> Stop | None:
        """Return why there will be no further round, or None if there will be one."""
        report, _, _, work = self.rounds[-1]
        error_ratios = [self._error_ratio(each.report) for each in self.rounds]
        if error_ratios[-1] <= 1:
            return Stop.DONE
        if expired():
            return Stop.TIME
        parts, allowed = report.error_parts, self.settings.tolerance * report.size
        assert parts
        # A finer mesh does not reduce these errors. That of the box is left out if the box has just
        # grown, which empties `solves`.
        lasting = parts.sampling + parts.box * bool(self.solves) + parts.horizon + parts.search
        if not self.schedule.can_refine or lasting > max(allowed, report.value_error / 2):
            return Stop.DONE
        recent = STALLED_ROUNDS[self.schedule.dimension]
        stalls = len(error_ratios) > recent and not min(error_ratios[-recent:]) < STALLED * min(
            error_ratios[:-recent]
        )
        if stalls or not _has_converged(self.latest):
            return Stop.STALLED
        # Without noise the order of convergence cannot improve. If the next round would miss the
        # tolerance at the present rate, the one after it must fit into the budget too.
        is_slow = (
            self.survey.limit.concentrates
            and self.schedule.has_time_steps
            and len(error_ratios) > 1
        )
        needs_two = is_slow and error_ratios[-1] ** 2 > error_ratios[-2]
        growth, spent = 8 if needs_two else 2, self.journal.meter.work
        return None if affordable(growth * work, spent, 1e6 * self.settings.max_work) else Stop.WORK

    def _best(self) -> _Round:
        """Return the round that comes nearest to the tolerances.

        Its error is widened if the value of a later round contradicts it.
        """
        n = min(range(len(self.rounds)), key=lambda n: self._error_ratio(self.rounds[n].report))
        later = (each.report for each in self.rounds[n + 1 :])
        return self.rounds[n]._replace(report=covering(self.rounds[n].report, later, "mesh"))

    def _solved(self, mesh_size: MeshSize) -> MeshSolve:
        """Return the solve on a mesh of that size, from the cache or starting from the latest."""
        if mesh_size not in self.solves:
            mesh, self.latest = (
                build_mesh(self.survey.outline, mesh_size.cells),
                self.latest.without_factorisations(),
            )
            journal = self.journal.stage(
                f"mesh of {mesh.size} nodes"
                + f" and {mesh_size.steps} steps" * bool(mesh_size.steps)
            )
            self.latest = self.survey.limit.solve(
                mesh, mesh_size.steps, self.latest, self.tolerance, journal
            )
            self.solves[mesh_size] = self.latest.without_factorisations()
        return self.solves[mesh_size]

    def _move_edges_out(
        self, solved: MeshSolve, shares: dict[tuple[int, int], float], allowed: float
    ) -> bool:
        """Move out each edge of the box whose error is too large, and return whether any moved.

        `shares` has the relative error of each edge, by its coordinate's index and its side. It may
        be the `allowed` share of the tolerance. No edge moves if it is at its limit, or if the
        solve has not converged.
        """
        ratios = {edge: each / (allowed * self.settings.tolerance) for edge, each in shares.items()}
        ends = {axis.index: axis.nodes[[0, -1]] for axis in solved.discrete.mesh.moving}
        grown = {
            (index, side): length
            for (index, side), length in edge_growths(solved, ratios).items()
            if ends[index][side] != self.survey.first.limits[index][side] and _has_converged(solved)
        }
        if grown:
            self.survey, self.solves = Survey.around(*self.survey[:2], [solved], grown=grown), {}
        return bool(grown)

    def _lengthen_transition(self, solved: MeshSolve, size: float) -> bool:
        """Move the end of a transition if its error is too large, and return whether it moved.

        That error falls at least as fast as the discount factor.
        """
        limit, error = self.survey.limit, cut_off_error(solved) / size / self.settings.tolerance
        if not (error > FIRST_EDGE_SHARE and _has_converged(solved)):
            return False
        limit.knots[-1] += math.log(error / FINDING_SHARE) / limit.functions.problem.discount
        self.solves = {}
        return True

    def _enclose_law(self, mesh_size: MeshSize, is_first: bool) -> None:
        """Solve on a mesh of that size, and grow the box until the law stays clear of its edges.

        Before the first round, an edge or the end of a transition also moves if it causes a large
        error. An `InputError` is raised if the law still escapes after MOST_GROWTHS attempts.
        """
        for _ in range(MOST_GROWTHS):
            solved = self._solved(mesh_size)
            refusal, flow = unbounded_law_error(solved), solved.for_value.flow
            size = max(abs(flow.cost), flow.scale)
            shares = {edge: error / size for edge, error in edge_errors(solved).items()}
            if expired() or not (refusal or is_first):
                return
            if refusal:
                self.escapes += 1
                self.survey, self.solves = Survey.around(*self.survey[:2], [solved]), {}
            elif not (
                self._lengthen_transition(solved, size)
                or self._move_edges_out(solved, shares, FIRST_EDGE_SHARE)
            ):
                return
        if refusal:
            raise refusal

    def _round(self, level: int) -> _Round:
        """Solve on the three meshes of that `level`, and extrapolate and verify the answer.

        The round is repeated if the verification finds something that can be put right.
        """
        before, mesh_sizes = self.journal.meter.work, self.schedule.mesh_sizes(level)
        self._enclose_law(mesh_sizes[0], is_first=not level)
        solves: list[MeshSolve] = []
        for mesh_size in mesh_sizes:
            if expired() or (len(solves) == 2 and not any(map(_has_converged, solves))):
                return self._unfinished()
            solves.append(self._solved(mesh_size))
        # Upwinding on a coarse mesh can halt a slow drift, and so end the growth of the box.
        if refusal := unbounded_law_error(solves[-1]):
            if self.escapes >= MOST_ESCAPES:
                raise refusal
            self.escapes = MOST_ESCAPES
        if not (level or expired()) and not (part := self.latest.parts[-1]).clears:
            refuse_prices(part)
        self.journal.announce("check")
        found = Assessment(
            self.survey.limit,
            [*solves[:-1], self.latest],
            [1 / mesh_size.scale for mesh_size in mesh_sizes],
            self.tolerance,
            self.goal,
            not level and self.schedule.dimension > 1,
            self.schedule.is_too_coarse(mesh_sizes[0]),
            self.journal,
            self.random,
        )
        report, solution = found.result()
        remember(solution, self.survey.limit, solves[:2])
        if (least := self.settings.absolute_accuracy) is not None:
            report.zero_scale = least / self.settings.tolerance
        report.refinements, report.searched = level, extent_of_search(found)
        done = _Round(report, solution, advice_for(found), self.journal.meter.work - before)
        if self.restarts < MOST_RESTARTS and not expired() and _has_converged(self.latest):
            try:
                if self._apply_findings(found, report):
                    self.restarts += 1
                    return self._round(level)
            except (SolveError, MemoryError):
                self.restarts = MOST_RESTARTS
                return done
        # The next round, if there is one, gets a box whose edges add little to the error.
        self._move_edges_out(found.best, found.edge_shares(report), FINDING_SHARE)
        return done

    def _apply_findings(self, found: Assessment, report: Report) -> bool:
        """Act on what the verification has found, and return whether to solve the round again.

        If a distant control is better, the survey starts again from it. Otherwise, if the round
        misses its tolerance and a function jumps between the nodes, that function is averaged from
        now on, and more nodes go to its jumps.
        """
        limit, first = self.survey[:2]
        functions, tolerance = limit.functions, self.settings.tolerance
        allowed = FINDING_SHARE * min(tolerance * report.size, self.goal * found.flow.scale)
        if found.search_error > allowed:
            functions.forms = found.search.forms
            functions.has_local_minima = True
            self._begin(survey_limit(limit, first, found.search.guess, self.journal))
            return True
        rough = {
            name: math.ceil(min(POINTS_PER_TOLERANCE * share / tolerance, 1e6))
            for name, share in found.roughness_shares(report).items()
            if share > ROUGH_SHARE * tolerance and name not in functions.rough
        }
        if not rough or self._error_ratio(report) <= 1:
            return False
        functions.rough |= rough
        self.survey = Survey.around(limit, first, [self.latest], focus=found.roughness.by_node)
        self.solves = {}
        return True

    def _unfinished(self) -> _Round:
        """Return the latest mesh's answer with an infinite error, for an unfinished round."""
        solved = self.latest
        cost = solved.for_value.flow.cost
        cause = "fixed_point" if all(part.clears for part in solved.parts) else "prices"
        cause = "mesh" if expired() else cause
        parts = ErrorParts(0.0, 0.0, 0.0, **{cause: math.inf})
        report = Report(cost, raw_value=cost, error_parts=parts, zero_scale=1e-300, device="cpu")
        return _Round(
            report, GridSolution.of(solved, cost), {} if expired() else convergence_advice(solved)
        )


def _has_converged(solved: MeshSolve) -> bool:
    """Return whether the markets clear and the residual of the fixed point is small."""
    return solved.has_converged(UNCONVERGED)
