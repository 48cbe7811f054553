"""A planner's problem or a game with walls, circles, regimes, common coordinates or no end.

Policy iteration finds the law. The error is then measured between whole solves, as for any game.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from torch import Tensor

from meanfield_cli.approx.sizes import LABELS, LEAST_CLOUDS, MAX_DETAIL
from meanfield_cli.approx.timeline import Timeline, for_problem, retimed
from meanfield_cli.checks.traits import Traits
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.model.base import Problem
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.dynamics.feedback import Feedback
from meanfield_cli.engine.iteration import FIRST_STEPS, MOST_STEPS, SETTLED, Iterate, PolicyIteration
from meanfield_cli.engine.journal import Journal
from meanfield_cli.engine.trainer import Task
from meanfield_cli.estimate.exploitability import NOISE_SHARE, USUAL_GOAL
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import ErrorParts, Report
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.scale import NEAR_ZERO
from meanfield_cli.estimate.start import finite_value, initial_value
from meanfield_cli.galerkin.audit import Audit, audit_times, audited, forgets_start
from meanfield_cli.galerkin.clouds import FlowClouds
from meanfield_cli.galerkin.flow import Flow, Pace, spreads_of
from meanfield_cli.galerkin.probes import initial_clouds
from meanfield_cli.galerkin.solution import GalerkinSolution, drawn_from
from meanfield_cli.galerkin.start import first_control, without_shocks
from meanfield_cli.galerkin.trainer import galerkin_pass
from meanfield_cli.grid.particles import starting_clouds
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.methods.base import Allowance, Method, Pass, most_iterations
from meanfield_cli.methods.controller import Size
from meanfield_cli.methods.limit import LimitOnGrid
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite, with_size
from meanfield_cli.schemes.time_grid import TimeGrid
from meanfield_cli.settings import Settings

# A law that still moves after so many passes is cycling.
MOST_PASSES = 12
# Steps of a pass without an end, and of one that only evaluates a control.
ENDLESS_STEPS, EVALUATING_STEPS = 6, 2
# Particles that follow each pass's control, in no fewer clouds than these; twice where all share
# a shock.
FLOW_PARTICLES, FLOW_CLOUDS = 6000, 16
# The cost is measured in clouds of up to this size, and extrapolated in 1 / N beyond it.
LARGEST_CLOUD = 1024
# Particle-steps that one audit may take.
AUDIT_WORK = 2_000_000
# The scheme asks for none of them.
UNMEASURED = Traits(False, False, False, 1.0, False, False, False, False)


class _Solve(NamedTuple):
    """A pass, the flow of its control, and how far that is from the one it was trained on."""

    model: GalerkinSolution
    flow: Flow
    movement: float


class _Cost(NamedTuple):
    """`raw` is the networks' own mean at the start, if that counts."""

    raw: Estimate
    audit: Audit

    @property
    def total(self) -> Estimate:
        return finite_value(self.raw + self.audit.rest)


class Galerkin(Method):
    """`grid` is of the `whole` problem with the particles of a training cloud."""

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None, whole: ControlProblem
    ) -> None:
        super().__init__(grid, settings, rng, near)
        assert isinstance(grid.problem, ControlProblem)
        self.problem, self.whole, self.is_endless = grid.problem, whole, math.isinf(whole.T)
        self.solves: dict[Size, _Solve] = {}
        self.costs: dict[Size, _Cost] = {}

    @classmethod
    def of(
        cls, whole: ControlProblem, small: Problem, settings: Settings, rng: Rng, near: Outcome | None
    ) -> Self:
        """`small` is the problem with the particles of a training cloud."""
        dynamics = Dynamics(small, small.sample_initial(rng.child("transition"), 2), rng)
        grid = TimeGrid(dynamics, UNMEASURED, settings.N_T, settings.scheme.grading)
        return cls(grid, settings, rng, near, whole)

    def checked(self, outcome: Outcome, journal: Journal) -> Outcome:
        """Of the whole problem, and beside a grid's limit if there is one."""
        report = replace(outcome.report, traits={})
        report = self.limit.checked(report, journal.meter.work, math.isinf(self.whole.N))
        return replace(outcome, problem=self.whole, report=report)

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            model, flow, movement = self._pass(Size(iterate.steps, 0), iterate, stage)
            if movement < SETTLED and iteration.count > 1:
                self.solves[Size(iterate.steps, 0)] = _Solve(model, flow, movement)
            return replace(iterate.then(flow, model.steps), movement=movement)

        flow, limit = self._first_flow(), most_iterations(self.settings)
        iteration = PolicyIteration(improve, journal, MOST_STEPS, limit)
        iterate = Iterate(flow, flow, steps=min(2 * FIRST_STEPS, self.settings.N_T))
        iterate = iteration.run(iterate, MOST_PASSES if limit == math.inf else int(limit))
        steps = 2 * max(self.settings.check.steps, iterate.steps)
        return iterate, Size(self.settings.N_T if typed(self.settings.N_T) else steps, 1)

    def _first_flow(self) -> Flow:
        """That of a nearby problem's solution, or of a grid's with the shocks turned off."""
        problem, rng = self.problem, self.rng.child("first flow")
        known, count = self.near and self.near.model, self._flow_clouds
        if not isinstance(known, GalerkinSolution | GridSolution):
            calm = without_shocks(self.whole, rng) if self._has_shocks else None
            known = (LimitOnGrid(calm, self.settings) if calm else self.limit).rough()
        x = initial_clouds(problem, rng, count)
        if isinstance(known, GalerkinSolution):
            model = for_problem(known, problem) if self.is_endless else retimed(known, problem)
            assert isinstance(model, GalerkinSolution)
            control, x = model.control, x if not len(known.settled) else model.starting_clouds(problem, rng, count)
        else:
            model, control = None, first_control(problem, known)
            if known and problem.starts_stationary and known.problem.starts_stationary:
                x = starting_clouds(known, count, problem.N, Rng(rng.name)).to(x)
        feedback = Feedback(problem, control, population=self.whole.N)
        pace = Pace.of(feedback, problem.t0, x, spreads_of(problem, x[None])[0])
        return self._flow(feedback, pace, x if problem.starts_stationary else None, model)

    @property
    def _has_shocks(self) -> bool:
        return self.grid.dynamics.has_common_noise or self.problem.has_common_coordinates

    @property
    def _flow_clouds(self) -> int:
        return max(FLOW_PARTICLES // (self.problem.N + 8), FLOW_CLOUDS) * (1 + self._has_shocks)

    def _flow(
        self, feedback: Feedback, pace: Pace, x: Tensor | None, model: GalerkinSolution | None
    ) -> Flow:
        """From the clouds x, or from the initial law on the same noise each time."""
        rng = self.rng.child("flow", 0 if x is None else float(x.sum()).hex())
        x = initial_clouds(self.problem, rng, self._flow_clouds) if x is None else x
        return Flow.of(feedback, pace.times(self.problem), x, rng, model)

    def _trained(
        self, size: Size, flow: Flow, before: Flow, journal: Journal, evaluates: bool = False
    ) -> GalerkinSolution:
        grid, settings = self.grid.with_steps(size.steps), self.settings
        if self.is_endless:
            steps = EVALUATING_STEPS if evaluates else ENDLESS_STEPS
            grid = replace(grid, steps=steps, knots=(flow.times[0], flow.times[-1]))
        usual = max(LABELS[size.detail] // (self.problem.N + 8), LEAST_CLOUDS[size.detail])
        batch = getattr(settings.train, "clouds", None) or usual
        sampler = FlowClouds(flow, before, grid.times, batch, self.rng.child(journal.name))
        return galerkin_pass(Task(grid, settings, sampler, self.rng, journal, size.detail), evaluates)

    def _pass(self, size: Size, iterate: Iterate, journal: Journal) -> _Solve:
        flow, before = iterate.policy, iterate.before
        assert isinstance(flow, Flow) and isinstance(before, Flow)
        model = self._trained(size, flow, before, journal)
        x = flow.paths[-1] if self.problem.starts_stationary else None
        after = self._flow(replace(flow.feedback, control=model.control), flow.pace, x, model)
        journal.meter.work += after.paths[0, ..., 0].numel() * len(flow.pace.times(self.problem)) * model.cost
        if x is not None:
            model.settled = after.paths[-1]
        return _Solve(model, after, after.distance(flow))

    @staticmethod
    def _plan(size: Size) -> list[Size]:
        """Half the steps, and all of them; then those in more detail."""
        rough = max(size.detail - 1, 0)
        return [Size(max(size.steps // 2, 1), rough), Size(size.steps, rough), size]

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        for each in self._plan(size):
            if each not in self.solves:
                name = "solve" if each == size else f"comparison on {each.steps} steps"
                self.solves[each] = self._pass(each, iterate, journal.stage(name))
                iterate = Iterate(self.solves[each].flow, iterate.policy)
        return Pass(self.solves[size].model, replace(self.settings, N_T=size.steps), size.detail, iterate)

    def floor(self, made: Pass) -> float:
        """As `zero_scale`: the smaller of the gains and the losses."""
        if self.settings.absolute_accuracy is not None:
            return self.settings.absolute_accuracy / self.settings.tolerance
        flow = made.iterate.policy
        assert isinstance(flow, Flow)
        return min(flow.sizes())

    @property
    def _cloud_sizes(self) -> tuple[int, int]:
        """Of the audits: the one that solves are compared on, and one for the term in 1 / N. A
        common shock averages out only over many clouds, which must then be small.
        """
        small, large = self.problem.N, max(min(self.whole.N, LARGEST_CLOUD), self.problem.N)
        return (small, large) if self._has_shocks else (large, small)

    def _audit(
        self, size: Size, N: int, scale: float, journal: Journal, judge: GalerkinSolution | None = None
    ) -> Audit:
        model, flow, _ = self.solves[size]
        times = audit_times(model, flow.pace.times(self.problem), size.steps / MOST_STEPS * (2 if self.is_endless else 1))
        check, noise = self.settings.check, NOISE_SHARE * (self.settings.accuracy or USUAL_GOAL)
        most = check.particles if typed(check.particles) else AUDIT_WORK * size.steps // MOST_STEPS // len(times)
        problem, rng = with_size(self.problem, N), self.rng.child("audit")
        found = audited(model, problem, times, rng, noise * scale, most, judge)
        journal.meter.work += found.work
        return found

    def _raw(self, model: GalerkinSolution, floor: float) -> Estimate:
        problem, noise = finite(self.whole), NOISE_SHARE * (self.settings.accuracy or USUAL_GOAL)
        assert isinstance(problem, ControlProblem)
        if problem.starts_stationary:
            return Estimate.of(model.value(problem.t0, model.settled))
        return initial_value(problem, model.first_step(), self.rng, noise / 2, floor)

    def _cost(self, size: Size, floor: float, journal: Journal) -> _Cost:
        if size not in self.costs:
            model, flow, _ = self.solves[size]
            raw = Estimate(0.0, 0.0) if forgets_start(self.problem) else self._raw(model, floor)
            gains, losses = flow.sizes()
            scale = max(abs(raw.mean or losses - gains), floor)
            self.costs[size] = _Cost(raw, self._audit(size, self._cloud_sizes[0], scale, journal))
        return self.costs[size]

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        journal.announce("check")
        size, N = Size(made.settings.N_T, made.detail), self.whole.N
        coarse, fine, best = (self._cost(each, allowance.floor, journal) for each in self._plan(size))
        model, audit, cost = self.solves[size].model, best.audit, best.total
        by_steps, by_size = fine.total.mean - coarse.total.mean, 0.0
        first, second = self._cloud_sizes
        if first < N:
            other = self._audit(size, second, max(abs(cost.mean), allowance.floor), journal).rest
            lever = (1 / N - 1 / first) / (1 / second - 1 / first)
            cost = best.raw + (1 - lever) * audit.rest + lever * other
            gap = other - audit.rest
            by_size = min(abs(lever), abs(1 - lever)) * max(abs(gap.mean) - gap.ci95, 0) / 2
        value = cost.mean + (0 if self.is_endless else by_steps / 3)
        parts = ErrorParts(
            abs(by_steps) / 2,
            abs(best.total.mean - fine.total.mean),
            cost.ci95,
            cloud_size=by_size,
            horizon=audit.cut,
        )
        raw = self._raw(model, allowance.floor).mean if forgets_start(self.problem) else best.raw.mean
        is_relative = self.is_endless and not self.problem.discount
        report = Report(
            value,
            value_ci95=cost.ci95,
            correction=None if is_relative else value - raw,
            policy_cost=cost,
            value_error=parts.total,
            error_parts=parts,
            raw_value=None if is_relative else raw,
            bellman_residual=audit.rms,
            law_movement=self.solves[size].movement,
        )
        return for_problem(model.shifted(value - raw), finite(self.whole)), report

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """What a player can gain is an error of a game's value, even if two solves share it."""
        if report.exploitability or not self.settings.is_game:
            return report
        size = next(s for s, each in self.solves.items() if each.model.steps is model.steps)
        gain = self.exploitability(size, report.size, journal)
        return replace(report.widened("fit", max(gain.mean - gain.ci95, 0.0)), exploitability=gain)

    def exploitability(self, size: Size, scale: float, journal: Journal) -> Estimate:
        """To first order, by the values of the solve's own control on fresh clouds."""
        flow, steps = self.solves[size].flow, max(size.steps // 2, 1)
        stage = journal.stage("best reply")
        judge = self._trained(Size(steps, min(size.detail, MAX_DETAIL)), flow, flow, stage, True)
        return self._audit(size, self.problem.N, scale, journal, judge).rest
