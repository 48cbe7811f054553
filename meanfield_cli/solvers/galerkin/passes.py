"""This module runs the passes of policy iteration, and measures the cost of their controls.

A pass trains the networks on clouds around a flow, which is a set of simulated paths, and then
simulates a new flow under the control that it has learned.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import STAND_IN, finite, with_size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import observable_tolerance
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.initial_value import initial_value
from meanfield_cli.solvers.backward.networks.timeline import retimed
from meanfield_cli.solvers.backward.sizes import LABELS, LEAST_CLOUDS
from meanfield_cli.solvers.backward.survey import resolvable_breaks
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import TrainingTask
from meanfield_cli.solvers.backward.traits import Traits
from meanfield_cli.solvers.galerkin.audit import DynkinCost, audit_times, dynkin_cost
from meanfield_cli.solvers.galerkin.clouds import FlowClouds
from meanfield_cli.solvers.galerkin.flow import CLOUD_COST, LEAST_STEPS, CloudFlow, Pace, spreads_of
from meanfield_cli.solvers.galerkin.probes import initial_clouds
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.galerkin.start import first_control
from meanfield_cli.solvers.galerkin.trainer import galerkin_pass
from meanfield_cli.solvers.games.exploitability import USUAL_GOAL
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.solved import for_problem

# A flow has about this many particles, in at least this many clouds. It has twice as many if there
# are common shocks, unless the start is stationary and different times can serve as samples.
FLOW_PARTICLES, FLOW_CLOUDS = 6000, 16
# The cost is measured in clouds of up to this size, and extrapolated in 1 / N beyond it.
LARGEST_CLOUD = STAND_IN
# The cost's term in 1 / N is found by simulating clouds of two sizes. With common shocks, one size
# is that of a training cloud, and the other is this many times smaller.
SMALLER = 4
# An audit may take `AUDIT_WORK` particle-steps for a solve on `USUAL_STEPS` steps, and more in
# proportion to the steps. It takes fewer if the network's `cost` exceeds `USUAL_COST`. Its standard
# error aims at `NOISE_SHARE` of the accuracy.
USUAL_STEPS, AUDIT_WORK, USUAL_COST, NOISE_SHARE = 32, 2_000_000, 3, 0.1
# The audit that gives the reported value may exceed its usual work, until its standard error is
# this share of the error that the run allows.
TOLERABLE_SHARE = 0.2
# The standard error of an observable aims at this share of its tolerance.
OBSERVED_NOISE = 0.15
# With T = inf, the first flow is simulated up to this many times to find how long it must last.
MOST_LENGTHENINGS = 4
# A `TimeGrid` requires the problem's traits, but this solver uses none, so they are not measured.
UNMEASURED = Traits(False, False, False, 1.0, False, False, False, False)


class Solve(NamedTuple):
    """The result of one pass: the networks, and the `flow` under their control.

    `steps` is the number of time steps that was asked for. `movement` is the distance between the
    new law and the old one, in standard deviations.
    """

    model: GalerkinSolution
    flow: CloudFlow
    steps: int
    movement: float


class Passes:
    """This trains, simulates and audits the passes of one problem.

    `whole` is the problem with its true N, and `problem` is the same with the N of a training
    cloud. `noise` is the relative standard error at which estimates of the value aim.
    """

    def __init__(
        self, whole: ControlProblem, problem: ControlProblem, settings: Settings, rng: Rng
    ) -> None:
        self.whole, self.problem, self.settings, self.rng = whole, problem, settings, rng
        breaks = resolvable_breaks(problem, rng)
        dynamics = Dynamics(problem, initial_clouds(problem, rng.child("transition"), 2), rng)
        self.grid = TimeGrid(
            dynamics, UNMEASURED, settings.N_T, settings.scheme.grading, breaks=breaks
        )
        self.first_steps = settings.N_T if set_by_user(settings.N_T) else 2 * settings.check.steps
        self.has_shocks = dynamics.has_common_noise or problem.has_common_coordinates
        self.noise = NOISE_SHARE * (settings.accuracy or USUAL_GOAL)
        clouds = max(FLOW_PARTICLES // (problem.N + CLOUD_COST), FLOW_CLOUDS)
        clouds = min(clouds, getattr(settings.train, "clouds", None) or clouds)
        self.flow_clouds = clouds * (1 + (self.has_shocks and not problem.starts_stationary))

    @property
    def cloud_sizes(self) -> tuple[int, int]:
        """The N of the audits that compare solves, and a second N that gives the term in 1 / N.

        The first is the larger. Common shocks average out only over many clouds, so both are then
        small: a few large clouds would add far more noise than the term in 1 / N that they measure.
        """
        small, large = self.problem.N, max(min(self.whole.N, LARGEST_CLOUD), self.problem.N)
        return (small, max(small // SMALLER, 1)) if self.has_shocks else (large, small)

    def first_flow(self, known: GalerkinSolution | GridSolution | None) -> CloudFlow:
        """Return the flow around which the first pass trains.

        It follows the control of the `known` solution, which may be that of a nearby problem.
        Without one it follows `first_control`.
        """
        problem, rng, model = self.problem, self.rng.child("first flow"), None
        x = initial_clouds(problem, rng, self.flow_clouds)
        if isinstance(known, GalerkinSolution):
            model = (for_problem if known.is_infinite_horizon else retimed)(known, problem)
            x = model.initial_clouds(problem, rng, len(x)) if len(model.settled) else x
        elif known and problem.starts_stationary and known.problem.starts_stationary:
            x = known.initial_clouds(problem, Rng(rng.name), len(x)).to(x)
        grid = known if isinstance(known, GridSolution) else None
        control = model.control if model else first_control(problem, grid)
        feedback = Feedback(problem, control, population=self.whole.N)
        pace = Pace.of(feedback, problem.t0, x, spreads_of(x[None])[0])
        times = pace.times(problem)
        if grid and problem.starts_stationary:
            # A grid's control does not react to the law. Under common shocks the law would drift
            # away, so the simulation is kept short.
            return self._flow(feedback, times[: LEAST_STEPS + 1], x, grid, Journal())
        # With T = inf the flow must reach the stationary law, and the rates at the start say little
        # about how long that takes. So it is repeated while its own rates ask for twice the time.
        for _ in range(MOST_LENGTHENINGS):
            flow = self._flow(feedback, times, x, model or grid, Journal())
            if (times := flow.pace.times(problem))[-1] - times[0] < 2 * (flow.times[-1] - times[0]):
                break
        return flow

    def _flow(
        self,
        feedback: Feedback,
        times: list[float],
        x: Tensor,
        known: GalerkinSolution | GridSolution | None,
        journal: Journal,
    ) -> CloudFlow:
        """Simulate a flow under the feedback, and count its work.

        With a stationary start it continues from the clouds x, on new noise. Otherwise x is
        ignored, and every call uses the same initial clouds and random stream, so that flows can be
        compared.
        """
        problem = self.problem
        rng = self.rng.child("flow", journal.name * problem.starts_stationary)
        x = x if problem.starts_stationary else initial_clouds(problem, rng, self.flow_clouds)
        journal.meter.work += x[..., 0].numel() * len(times) * getattr(known, "cost", 1)
        return CloudFlow.of(feedback, times, x, rng, known)

    def _trained(
        self,
        steps: int,
        detail: int,
        flows: tuple[CloudFlow, CloudFlow],
        journal: Journal,
        evaluates: bool,
    ) -> GalerkinSolution:
        """Train networks on clouds around `flows`, which are the latest flow and the one before.

        If it `evaluates`, they learn the values of the latest flow's control without improving it.
        """
        grid, settings, times = self.grid.with_steps(steps), self.settings, flows[0].times
        if math.isinf(self.problem.T):
            grid = replace(grid, steps=1, knots=(times[0], times[-1]))
        usual = max(LABELS[detail] // (self.problem.N + CLOUD_COST), LEAST_CLOUDS[detail])
        batch = getattr(settings.train, "clouds", None) or usual
        sampler = FlowClouds(*flows, grid.times, batch, self.rng.child(journal.name))
        return galerkin_pass(
            TrainingTask(grid, settings, sampler, self.rng, journal, detail), evaluates
        )

    def improve(
        self, steps: int, detail: int, flow: CloudFlow, before: CloudFlow, journal: Journal
    ) -> Solve:
        """Make one pass around `flow`, and simulate its control. `before` is the previous flow."""
        model = self._trained(steps, detail, (flow, before), journal, evaluates=False)
        feedback = replace(flow.feedback, control=model.control)
        after = self._flow(feedback, flow.pace.times(self.problem), flow.paths[-1], model, journal)
        model.longest_step = (times := after.pace.times(self.problem))[1] - times[0]
        if self.problem.starts_stationary:
            model.settled = after.paths[-1]
        return Solve(model, after, steps, after.distance(flow))

    def raw_value(
        self, model: GalerkinSolution, floor: float = 0.0, effort: float = 0.0
    ) -> Estimate:
        """Return the networks' mean value under the initial law, without the audit's correction.

        `effort` scales the largest sample, and the noise aimed at is relative to the larger of the
        value and `floor`. With no effort, every model is evaluated on the same small sample.
        """
        if self.problem.starts_stationary:
            return Estimate.of(
                for_problem(model, self.problem).value(model.times[0], model.settled)
            )
        whole = finite(self.whole)
        first = for_problem(model, whole).first_step()
        return initial_value(whole, first, self.rng, self.noise, floor, effort)

    def audit(
        self,
        solve: Solve,
        N: int,
        size: float,
        journal: Journal,
        evaluator: GalerkinSolution | None = None,
        is_answer: bool = False,
    ) -> DynkinCost:
        """Measure the cost of the solve's control in clouds of N particles, by `dynkin_cost`.

        `size` is the rough size of the value, to which the standard error is relative. With an
        `evaluator`, this measures the gain of a best response instead. If the cost `is_answer`, and
        the user has set no sample size, more paths are drawn where noise would exceed the
        tolerance.
        """
        model, check, share = solve.model, self.settings.check, solve.steps / USUAL_STEPS
        # However few the steps are, the first round's two audits must differ in their own time
        # step too, or its error would not show.
        finer = solve.steps / min(self.first_steps, USUAL_STEPS)
        times = audit_times(model, solve.flow.pace.times(self.problem), finer)
        times = self.grid.breaks.added_to(times)
        cost = model.cost * (1 + self.problem.controls_common_noise)
        work = share * AUDIT_WORK * min(USUAL_COST / cost, 1)
        most = check.particles if set_by_user(check.particles) else int(work / len(times))
        problem, rng = with_size(self.problem, N), self.rng.child("audit")
        # An infinite size asks for the smallest sample. The observables then need no accuracy, nor
        # do they when exploitability is measured.
        goals = {} if evaluator or math.isinf(size) else self._observed_noise(solve.flow)
        tolerable = math.inf
        if is_answer and not set_by_user(check.particles):
            tolerable = TOLERABLE_SHARE * self.settings.tolerance * size
        found = dynkin_cost(
            model, problem, times, rng, self.noise * size, most, evaluator, goals, tolerable
        )
        journal.meter.work += found.work
        return found

    def _observed_noise(self, flow: CloudFlow) -> dict[str, float]:
        """Return the standard error at which the audit aims for each observable."""
        means, scales = flow.observable_sizes
        share = OBSERVED_NOISE * observable_tolerance(self.settings.tolerance)
        return {name: share * max(abs(means[name]), scales[name]) for name in means}

    def exploitability(self, solve: Solve, detail: int, size: float, journal: Journal) -> Estimate:
        """Return what one player gains by a best response to the solve's control, to first order.

        The values of that control are learned again on fresh clouds, with half the time steps. Each
        player's gain from the best control for those values is then integrated along paths.
        """
        steps, flows = max(solve.steps // 2, 1), (solve.flow, solve.flow)
        stage = journal.stage("reply", "policy evaluation")
        evaluator = self._trained(steps, detail, flows, stage, evaluates=True)
        journal.announce("exploitability")
        return self.audit(
            solve._replace(steps=steps), self.problem.N, size, journal, evaluator
        ).remainder
