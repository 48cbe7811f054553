"""Passes of policy iteration: train around one flow, follow the new control, and cost it."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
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

# Particles that follow each pass's control, in no fewer clouds than these; twice that where all
# share a shock, unless a stationary law's times can stand in for clouds.
FLOW_PARTICLES, FLOW_CLOUDS = 6000, 16
# The cost is measured in clouds of up to this size, and extrapolated in 1 / N beyond it.
LARGEST_CLOUD = STAND_IN
# For a solve on the usual steps, an audit may take so many particle-steps of a network of the usual
# cost. Its standard error aims at this share of the goal.
USUAL_STEPS, AUDIT_WORK, USUAL_COST, NOISE_SHARE = 32, 2_000_000, 3, 0.1
# The standard error of an observable aims at this share of its tolerance.
OBSERVED_NOISE = 0.15
MOST_LENGTHENINGS = 4
# The scheme asks for none of them.
UNMEASURED = Traits(False, False, False, 1.0, False, False, False, False)


class Solve(NamedTuple):
    """A pass on so many `steps`, the flow of its control, and how far that moved the law."""

    model: GalerkinSolution
    flow: CloudFlow
    steps: int
    movement: float


class Passes:
    """Of the `whole` problem. `problem` is the same with the particles of a training cloud."""

    def __init__(
        self, whole: ControlProblem, problem: ControlProblem, settings: Settings, rng: Rng
    ) -> None:
        self.whole, self.problem, self.settings, self.rng = whole, problem, settings, rng
        breaks = resolvable_breaks(problem, rng)
        dynamics = Dynamics(problem, initial_clouds(problem, rng.child("transition"), 2), rng)
        self.grid = TimeGrid(
            dynamics, UNMEASURED, settings.N_T, settings.scheme.grading, breaks=breaks
        )
        self.has_shocks = dynamics.has_common_noise or problem.has_common_coordinates
        self.noise = NOISE_SHARE * (settings.accuracy or USUAL_GOAL)
        clouds = max(FLOW_PARTICLES // (problem.N + CLOUD_COST), FLOW_CLOUDS)
        clouds = min(clouds, getattr(settings.train, "clouds", None) or clouds)
        self.flow_clouds = clouds * (1 + (self.has_shocks and not problem.starts_stationary))

    @property
    def cloud_sizes(self) -> tuple[int, int]:
        """Of the audits: the one that solves are compared on, and one for the term in 1 / N. A
        common shock averages out only over many clouds, which must then be small.
        """
        small, large = self.problem.N, max(min(self.whole.N, LARGEST_CLOUD), self.problem.N)
        return (small, large) if self.has_shocks else (large, small)

    def first_flow(self, known: GalerkinSolution | GridSolution | None) -> CloudFlow:
        """Under the control of a `known` solution, which may be of a nearby problem."""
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
            # A grid's control does not answer to the law, which under shocks would drift away.
            return self._flow(feedback, times[: LEAST_STEPS + 1], x, grid, Journal())
        # Without an end the flow must reach its rest, of which the start tells little.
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
        """A stationary law goes on from the clouds x. Any other meets the same noise each time."""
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
        """The networks' mean at the start. Without `effort` its sample is the same for all."""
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
    ) -> DynkinCost:
        """In clouds of N particles, for a value of about that `size`."""
        model, check, share = solve.model, self.settings.check, solve.steps / USUAL_STEPS
        times = audit_times(model, solve.flow.pace.times(self.problem), share)
        times = self.grid.breaks.added_to(times)
        cost = model.cost * (1 + self.problem.controls_common_noise)
        work = share * AUDIT_WORK * min(USUAL_COST / cost, 1)
        most = check.particles if typed(check.particles) else int(work / len(times))
        problem, rng = with_size(self.problem, N), self.rng.child("audit")
        # An infinite size asks for the least sample, and a judge for no observables.
        goals = {} if evaluator or math.isinf(size) else self._observed_noise(solve.flow)
        found = dynkin_cost(model, problem, times, rng, self.noise * size, most, evaluator, goals)
        journal.meter.work += found.work
        return found

    def _observed_noise(self, flow: CloudFlow) -> dict[str, float]:
        means, scales = flow.observable_sizes
        share = OBSERVED_NOISE * observable_tolerance(self.settings.tolerance)
        return {name: share * max(abs(means[name]), scales[name]) for name in means}

    def exploitability(self, solve: Solve, detail: int, size: float, journal: Journal) -> Estimate:
        """To first order, by the values of the solve's own control, learned on fresh clouds."""
        steps, flows = max(solve.steps // 2, 1), (solve.flow, solve.flow)
        evaluator = self._trained(steps, detail, flows, journal.stage("reply"), evaluates=True)
        journal.announce("exploitability")
        return self.audit(
            solve._replace(steps=steps), self.problem.N, size, journal, evaluator
        ).remainder
