"""This module trains each round of the Galerkin method, and estimates its error.

Policy iteration first finds the law of the solution. Each round then solves at three resolutions,
and the differences between their audited costs measure the errors of the time step and of the fit.
Whole solves are compared because a player's cost is not stationary in the others' controls, so that
no residual bounds its error.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.core.deadline import OutOfTime
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
from meanfield_cli.errors import SolveError
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import is_continuous
from meanfield_cli.model.resizing import finite
from meanfield_cli.model.wells import copied
from meanfield_cli.numerics.controller import Size
from meanfield_cli.numerics.inverse_size import size_weights, weighted_estimate
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import SETTLED, ErrorParts, Report
from meanfield_cli.numerics.richardson import SECOND_ORDER, richardson_correction
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.scales import value_length
from meanfield_cli.solvers.backward.grid_limit import LimitOnGrid
from meanfield_cli.solvers.backward.initial_value import finite_value
from meanfield_cli.solvers.backward.iteration import MOST_STEPS, Iterate, PolicyIteration
from meanfield_cli.solvers.backward.method import Allowance, Method, Pass, most_iterations
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.search.controls import HamiltonianView
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.control_error import Comparison, control_error
from meanfield_cli.solvers.galerkin.audit import DynkinCost, forgets_start
from meanfield_cli.solvers.galerkin.controls import inward_directions
from meanfield_cli.solvers.galerkin.flow import CloudFlow
from meanfield_cli.solvers.galerkin.passes import USUAL_STEPS, Passes, Solve
from meanfield_cli.solvers.galerkin.probes import stage_form
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.galerkin.start import without_shocks
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import for_problem

# Policy iteration gives up after this many passes, since the law is then probably cycling.
MOST_PASSES = 12
# The time step and the splines can explain a Bellman residual of up to this share of the costs'
# variation among the particles. A larger one is counted as an error of the fit.
USUAL_RESIDUAL = 0.5


class _Cost(NamedTuple):
    """The `total` cost of one solve's control, and the audit that measured it."""

    total: float
    audit: DynkinCost


class Galerkin(Method):
    """This is the Galerkin method's part in the loop of rounds.

    A size is a number of time steps and a level of detail. Each size is solved once, around the law
    of the solve before it. `solves` and `costs` keep the results for later rounds.
    """

    coarsening = 2
    whole: ControlProblem

    def __init__(self, passes: Passes, near: Outcome | None) -> None:
        super().__init__(passes.grid, passes.settings, passes.rng, near)
        self.passes, self.whole = passes, passes.whole
        self.solves: dict[Size, Solve] = {}
        self.costs: dict[Size, _Cost] = {}

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Run policy iteration at the lowest detail, and return its result and the first size.

        A pass that hardly moves the law is kept, to serve as one of the first round's comparisons.
        """

        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            solve = self._pass(size := Size(iterate.steps, 0), iterate, stage)
            if solve.movement < SETTLED / 4:
                self.solves[size] = solve
            return replace(iterate.then(solve.flow, solve.model.steps), movement=solve.movement)

        settings, flow = self.settings, self.passes.first_flow(self._known())
        steps = self.passes.first_steps
        iteration = PolicyIteration(improve, journal, MOST_STEPS, most_iterations(settings))
        most = MOST_PASSES if iteration.limit == math.inf else int(iteration.limit)
        first = max(min(steps, MOST_STEPS) // 2, self.grid.least_steps)
        iterate = iteration.run(Iterate(flow, flow, first), most)
        return iterate, Size(
            steps if set_by_user(settings.N_T) else max(steps, 2 * iterate.steps), 1
        )

    @property
    def population(self) -> float:
        return self.whole.N

    def _solve_of(self, model: Timeline) -> Solve:
        """Return the stored solve that holds the model's networks."""
        return next(each for each in self.solves.values() if each.model.steps is model.steps)

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        flow = self._solve_of(model).flow
        return self.grid, list(zip(flow.times, flow.paths, strict=True))[::4]

    def search_times(self, model: Timeline) -> list[float]:
        return self.grid.breaks.added_to(self._solve_of(model).flow.pace.times(self.whole))

    def may_have_wells(self, problem: ControlProblem, x: Tensor) -> bool:
        """Return whether to search for other local minima of the Hamiltonian in the control.

        The search is skipped if the noise is controlled and the Hamiltonian is quadratic. A fitted
        Hessian can make it concave, and the control is then restricted on purpose.
        """
        return not (problem.controls_noise and stage_form(problem, x).parabolic)

    def instant(
        self, model: Timeline, problem: ControlProblem, t: float, x: Tensor
    ) -> HamiltonianView:
        """Return the controls at the clouds x and their Hamiltonians, for the search for wells.

        Particles that are absorbed or on a `constrain` wall are excluded from that search.
        """
        choice = self._solve_of(model).model.choice(t, x)
        a, free = choice.controls(), choice.stage.alive & ~inward_directions(choice.stage).any(2)

        def heights(a: Tensor, copies: int) -> Tensor:
            return choice.hamiltonians(a, copied=partial(copied, copies=copies))

        return HamiltonianView(a, heights, choice.form.coupled, free)

    def _known(self) -> GalerkinSolution | GridSolution | None:
        """Return a solution to start from, or None.

        It is that of a nearby problem if there is one. Otherwise it is a coarse grid solution of
        the mean-field limit, with any common shocks turned off.
        """
        if self.near and isinstance(self.near.model, GalerkinSolution | GridSolution):
            return self.near.model
        if not self.passes.has_shocks:
            return self.limit.rough()
        return LimitOnGrid(
            without_shocks(self.whole, self.rng.child("calm")), self.settings
        ).rough()

    def _pass(self, size: Size, iterate: Iterate, journal: Journal) -> Solve:
        flow, before = iterate.policy, iterate.before
        assert isinstance(flow, CloudFlow) and isinstance(before, CloudFlow)
        return self.passes.improve(*size, flow, before, journal)

    @staticmethod
    def _plan(size: Size) -> list[Size]:
        """Return the three sizes that a round compares.

        They are half the steps and all the steps at the next lower detail, and then `size` itself.
        """
        rough = max(size.detail - 1, 0)
        return [Size(max(size.steps // 2, 1), rough), Size(size.steps, rough), size]

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        for each in self._plan(size) if size.detail else [size]:
            if each not in self.solves:
                name = "solve" if each == size else f"comparison on {each.steps} steps"
                self.solves[each] = self._pass(each, iterate, journal.stage(name))
                iterate = Iterate(self.solves[each].flow, iterate.policy)
        settings = replace(self.settings, N_T=size.steps)
        return Pass(self.solves[size].model, settings, size.detail, iterate)

    def floor(self, made: Pass) -> float:
        """Return the size against which a value near zero is judged.

        That is the least of the mean gains, the mean losses and the costs' variation.
        """
        if self.settings.absolute_accuracy is not None:
            return self.settings.absolute_accuracy / self.settings.tolerance
        flow = self.solves[Size(made.settings.N_T, made.detail)].flow
        return min(*flow.sizes(), flow.variation())

    def _cost(self, size: Size, floor: float, journal: Journal, is_answer: bool) -> _Cost:
        """Return the cost of the control that was solved at that size, auditing it only once.

        The audit's noise is relative to the larger of `floor` and a rough guess of the value.
        """
        if size not in self.costs:
            passes, (gains, losses) = self.passes, self.solves[size].flow.sizes()
            raw = (
                0.0 if forgets_start(self.whole) else passes.raw_value(self.solves[size].model).mean
            )
            scale = max(abs(raw or losses - gains), floor)
            audit = passes.audit(
                self.solves[size], passes.cloud_sizes[0], scale, journal, is_answer=is_answer
            )
            self.costs[size] = _Cost(raw + finite_value(audit.remainder).mean, audit)
        return self.costs[size]

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Audit the round's three solves, and return the corrected networks and their report.

        The value is the cost of the finest solve's control, extrapolated to the true N and, for a
        finite horizon, to a time step of zero. The error of the time step is half the difference
        between the solves on all and on half the steps. That of the fit is the difference between
        the two levels of detail. With T = inf there is no time step in training, so the number of
        steps affects only the audit's simulation.
        """
        journal.announce("check")
        size, whole, floor = Size(made.settings.N_T, made.detail), self.whole, allowance.floor
        coarse, fine, best = (
            self._cost(each, floor, journal, each == size) for each in self._plan(size)
        )
        solve, audit = self.solves[size], best.audit
        raw = self.passes.raw_value(solve.model, floor, 2 * size.steps / USUAL_STEPS)
        remainder, by_size = self._at_full_size(
            solve, audit.remainder, max(abs(best.total), floor), journal
        )
        cost, by_steps = (
            remainder if forgets_start(whole) else raw + remainder,
            fine.total - coarse.total,
        )
        value = cost.mean
        if math.isfinite(whole.T):
            value += richardson_correction(coarse.total, fine.total, SECOND_ORDER)
        fit = abs(best.total - fine.total) if size.detail else math.inf
        fit += self._three_way_error(solve, audit)
        parts = ErrorParts(abs(by_steps) / 2, fit, cost.ci95, by_size, horizon=audit.tail_error)
        is_relative = math.isinf(whole.T) and not whole.discount

        def observed(name: str, found: Estimate) -> Estimate:
            gaps = (abs(each.audit.observables[name].mean - found.mean) for each in (coarse, fine))
            return Estimate(found.mean, found.ci95 + max(gaps))

        report = Report(
            value,
            value_ci95=cost.ci95,
            correction=None if is_relative else value - raw.mean,
            policy_cost=cost,
            value_error=parts.total,
            error_parts=parts,
            raw_value=None if is_relative else raw.mean,
            bellman_residual=audit.rms,
            control_error=self._control_error(size),
            law_movement=solve.movement,
            observables={name: observed(name, each) for name, each in audit.observables.items()},
            observable_scales=solve.flow.observable_sizes[1],
        )
        return for_problem(solve.model.shifted(value - raw.mean), finite(whole)), report

    def _control_error(self, size: Size) -> float:
        """Return the error of the control, from the three solves that the round compares."""
        models, flow = (
            [self.solves[each].model for each in self._plan(size)],
            self.solves[size].flow,
        )
        # These are the middles of eight intervals. At T itself the control may be infinite.
        path = list(zip(flow.times, flow.paths, strict=True))[2:-1:5]
        coarse, fine, best = (model.feedback(self.whole, path[0][1].shape[1]) for model in models)
        return control_error(best, [Comparison(0.5, coarse, fine), Comparison(1, fine, best)], path)

    def _three_way_error(self, solve: Solve, audit: DynkinCost) -> float:
        """Return the cost that a term in three or more of a particle's coordinates may add.

        The network cannot represent such a term at any level of detail, so it shows only in the
        Bellman residual. If that is the share s of the costs' variation v, the control is off by
        about s and loses s^2 v. The result is zero if s is at most `USUAL_RESIDUAL`.
        """
        if sum(map(is_continuous, self.whole.named_coordinates.values())) < 3:
            return 0.0
        residual, variation = audit.rms * value_length(self.whole), solve.flow.variation()
        return (
            residual**2 / max(variation, residual) if residual > USUAL_RESIDUAL * variation else 0.0
        )

    def _at_full_size(
        self, solve: Solve, remainder: Estimate, scale: float, journal: Journal
    ) -> tuple[Estimate, float]:
        """Return the audit's `remainder` at the true N, and the error of extrapolating to it.

        If the audit used smaller clouds, a second one at another size gives a line in 1 / N. The
        error is half of the change from the nearer size, counting only what exceeds the noise.
        """
        (first, second), N = self.passes.cloud_sizes, self.whole.N
        if first == N:
            return remainder, 0.0
        other = self.passes.audit(solve, second, scale, journal).remainder
        weights, gap = size_weights(second, first, first, N), other - remainder
        beyond = min(map(abs, weights.values())) * max(abs(gap.mean) - gap.ci95, 0)
        return weighted_estimate(weights, {first: remainder, second: other}), beyond / 2

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """Add a game's exploitability to the report, and to the error of the fit.

        It counts as an error because solves that agree may still all be far from an equilibrium.
        """
        if report.exploitability or not self.settings.is_game:
            return report
        solve = self._solve_of(model)
        try:
            gain = self.passes.exploitability(solve, report.detail, report.size, journal)
        except (SolveError, OutOfTime):
            gain = Estimate(math.inf, 0.0)
        return replace(report.widened("fit", max(gain.mean - gain.ci95, 0.0)), exploitability=gain)

    def checked(self, outcome: Outcome, journal: Journal) -> Outcome:
        """Return the outcome for the problem at its true N, compared with a grid's limit if any."""
        report, is_limit = replace(outcome.report, traits={}), math.isinf(self.whole.N)
        report = self.limit.checked(report, journal.meter.work, is_limit)
        return replace(outcome, problem=self.whole, report=report)
