"""The limit on a grid: a survey, then finer meshes until their extrapolation is good enough."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from meanfield_cli.approx.timeline import Model
from meanfield_cli.core.deadline import expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require, typed
from meanfield_cli.engine.journal import Journal
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.outcome import Outcome, Stop
from meanfield_cli.estimate.report import ErrorParts, Report
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.events import Round
from meanfield_cli.grid import errors
from meanfield_cli.grid.layout import meshed
from meanfield_cli.grid.limit import Solved
from meanfield_cli.grid.nearby import guess_from
from meanfield_cli.grid.preparation import prepared
from meanfield_cli.grid.refusals import runaway
from meanfield_cli.grid.resolution import Ladder, Rung
from meanfield_cli.grid.solution import GridSolution, observed
from meanfield_cli.grid.survey import Survey, surveyed
from meanfield_cli.methods import controller
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.preflight.memory import memory_available
from meanfield_cli.settings import Settings

# The fixed point is found at least as well as this accuracy needs.
USUAL_GOAL = 1e-3
# The share of the goal for its miss, which extrapolation amplifies. Where a cost is minimised the
# miss counts by its square, and may be larger.
MISS_SHARE, MINIMUM_MISS_SHARE = 0.004, 0.1
# A planner's gap shows only what the next step would save.
GAP_MARGIN = 3
# The share of the goal for what the tolerances of the inner searches leave.
LEAST_SHARE = 0.04
# Each doubles the box.
MOST_GROWTHS = 8


@np.errstate(all="ignore")
def survey_of(
    problem: ControlProblem, settings: Settings, journal: Journal, near: Model | None = None
) -> Survey:
    known = guess_from(near, problem) if isinstance(near, GridSolution) else None
    return surveyed(*prepared(problem, not settings.is_game, Rng(settings.seed)), journal, known)


class GridRounds:
    """Each round solves on three meshes, of which the last round has two."""

    def __init__(self, survey: Survey, settings: Settings, journal: Journal) -> None:
        self.survey, self.settings, self.journal = survey, settings, journal
        self.ladder = Ladder(
            survey, settings.scheme.nodes, settings.N_T if typed(settings.N_T) else None
        )
        self.solves: dict[Rung, Solved] = {}
        self.latest = survey.best
        share = MINIMUM_MISS_SHARE if survey.best.valued.stage.descends else MISS_SHARE
        self.goal = min(settings.tolerance, USUAL_GOAL)
        self.tolerance = share * self.goal

    @np.errstate(all="ignore")
    def run(self) -> Outcome:
        settings, meter, memory = self.settings, self.journal.meter, memory_available()
        control = controller.Controller(
            settings.tolerance, self.ladder.is_free, 1e6 * settings.max_work, max_detail=0
        )
        require(
            self.ladder.memory(0) <= memory,
            f"this grid needs about {self.ladder.memory(0) / 1e9:.1f} GB of memory, and "
            f"{memory / 1e9:.1f} GB are here: set lower scheme.nodes and N_T",
        )
        rounds: list[controller.Solved] = []
        size: controller.Size | Stop = controller.Size(1, 0)
        finest, level = [], 0
        while isinstance(size, controller.Size):
            before = meter.work
            try:
                report = replace(self._round(level), refinements=len(rounds), device="cpu")
            except SolveError:
                if not rounds:
                    raise
                size = Stop.STALLED
                break
            rounds.append(controller.Solved(size, meter.work - before, report))
            finest.append(self.latest.lean())
            self.journal.listener(
                Round(len(rounds), self.latest.stage.steps.count, report.value, report.value_error)
            )
            size, parts = control.next(rounds, meter.work), report.error_parts
            if parts and parts.box > parts.mesh:
                self._regrade()
            else:
                level += 1
            if isinstance(size, controller.Size) and self.ladder.memory(level) > memory / 2:
                size = Stop.MEMORY
            size = Stop.TIME if expired() else size
        n, report = control.best(rounds)
        model, used = (
            GridSolution.of(finest[n], report.value, report.observables),
            replace(settings, N_T=finest[n].stage.steps.count),
        )
        return Outcome(model.problem, used, model, report, stop=size)

    def _solved(self, rung: Rung) -> Solved:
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

    def _enclose(self, rung: Rung) -> None:
        """A finer mesh may let the law run on to the edge of the survey's box."""
        for _ in range(MOST_GROWTHS):
            if expired() or not (refusal := runaway(self._solved(rung))):
                return
            self._regrade()
        assert refusal
        raise refusal

    def _regrade(self) -> None:
        self.survey, self.solves = Survey.around(*self.survey[:2], [self.latest]), {}

    def _round(self, level: int) -> Report:
        rungs = self.ladder.rungs(level)
        self._enclose(rungs[0])
        solves = [self._solved(rung) for rung in rungs if not expired()]
        best, limit = self.latest, self.survey.limit
        stage, flow, least = best.valued.stage, best.valued.flow, self.settings.absolute_accuracy
        if len(solves) < len(rungs):
            return Report(
                flow.cost, raw_value=flow.cost, error_parts=ErrorParts(0, 0, 0, mesh=math.inf)
            )
        self.journal.announce("check")
        sizes, upwind = [1 / rung.scale for rung in rungs], limit.gathers or errors.is_upwind(best)
        is_first = not level and self.ladder.dimension > 1
        extrapolated = partial(errors.extrapolated, sizes, upwind=upwind, is_first_plane=is_first)
        costs = [errors.corrected_cost(each) for each in solves]
        value, mesh = extrapolated(costs)
        if self.ladder.is_rough(rungs[0]):
            mesh += abs(value - costs[1]) + abs(value - flow.cost)
        # A planner's exploitability is no error, and a coarser mesh shows it well enough.
        played = (solves[1] if limit.planner else best).valued
        gain = played.stage.exploitability(played.flow, self.tolerance)
        gap, allowed = (
            stage.optimality_gap(flow) if limit.planner else gain,
            self.tolerance * flow.size,
        )
        parts_solved = [part for each in solves[1:] for part in each.parts]
        fixed = gap + errors.amplification(sizes) * max(
            allowed, *(part.flow.miss for part in parts_solved)
        )
        if stage.descends:
            fixed = GAP_MARGIN * gap
        fixed += LEAST_SHARE * self.goal * flow.size
        fixed = fixed if all(part.clears for part in parts_solved) else math.inf
        noise = errors.sampling_error(best, limit.points)
        parts = ErrorParts(
            0.0, 0.0, noise, mesh=mesh, box=errors.box_error(best), fixed_point=fixed
        )
        statistics = [observed(each) for each in solves]
        # Unlike a planner's cost, a statistic feels the miss of the fixed point in full.
        doubt = (max(fixed, flow.miss) + parts.box + noise) / flow.size
        means = {name: extrapolated([each[name] for each in statistics]) for name in statistics[0]}
        return Report(
            value,
            value_ci95=noise,
            value_error=parts.total,
            error_parts=parts,
            raw_value=flow.cost,
            optimality_gap=Estimate(gap, 0.0) if limit.planner else None,
            exploitability=Estimate(gain, 0.0),
            zero_scale=errors.zero_scale(best)
            if least is None
            else least / self.settings.tolerance,
            observables={k: Estimate(m, e + doubt * abs(m)) for k, (m, e) in means.items()},
        )
