"""From trained networks to a checked `Report`."""

import math
import time
from collections.abc import Sequence

from torch import Tensor

from meanfield_cli.analysis.estimate import Estimate, in_batches, sample_until
from meanfield_cli.analysis.policy_cost import refined, simulated_costs
from meanfield_cli.analysis.residual import MIN_PATHS, fresh_errors, level_errors
from meanfield_cli.analysis.verdict import Report, objections
from meanfield_cli.chunks import affordable_clouds, clouds_per_chunk
from meanfield_cli.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Stage
from meanfield_cli.problems.control import ControlProblem
from meanfield_cli.sampling.samplers import FreshSampler
from meanfield_cli.settings import Explore, FastTraining
from meanfield_cli.snapshot import Trained
from meanfield_cli.timeline import Timeline

AVERAGE_PARTICLES = 40_000_000
AVERAGE_TOLERANCE = 5e-5
COST_TOLERANCE = 7.5e-4
MAX_CORRECTION = 0.25
SPREAD_PARTICLES = 20_000
# A simulation has a price for each step, so fewer particles than this cost no less.
FIRST_COST_PARTICLES = 10_000


def assess(context: Context, steps: Sequence[Trained]) -> Report:
    """Correct the levels (train=fast), then read off the value and check it."""
    train, timeline = context.settings.train, Timeline(context.problem, context.times, steps)
    context.listener(Stage("levels"))
    start, gradient = _initial_average(context, steps[0])
    report, spread = Report(start.mean, gradient, start.ci95), _terminal_spread(context)
    if isinstance(train, FastTraining) and train.level_budget and math.isfinite(start.mean):
        shift, shifts, _ = level_errors(context, steps, abs(start.mean))
        report.correction = shift.mean
        # The correction is a linearisation: steered by networks that are far off, it is void.
        limit = MAX_CORRECTION if context.traits.steerable else math.inf
        if abs(shift.mean) <= limit * max(abs(start.mean), spread, 1e-300):
            for step, amount in zip(steps, shifts, strict=True):
                step.U.level = step.U.level + amount
            report.value += shift.mean
            report.value_ci95 = math.hypot(start.ci95, shift.ci95)
    if not math.isfinite(report.value):
        raise SolveError("time step 0: the value is not finite. Raise N_T")
    context.listener(Stage("check"))
    size = max(abs(report.value), spread)
    report.residual, _, report.residual_rms = fresh_errors(context, steps, size)
    if isinstance(context.problem, ControlProblem):
        started = time.perf_counter()
        excess = _excess_cost(context, timeline, size)
        report.policy_cost = Estimate(
            report.value + excess.mean, math.hypot(excess.ci95, start.ci95)
        )
        report.check_seconds = time.perf_counter() - started
    remedy = "raise train.iterations and train.first_iterations"
    if context.settings.net.name != "deepset":
        remedy = "use net=deepset"
    elif isinstance(train, FastTraining):
        remedy = "raise train.iterations, train.first_iterations, train.clouds or net.features"
    report.warnings = objections(report, size, context.settings.check.tolerance, remedy)
    return report


def _initial_average(context: Context, first: Trained) -> tuple[Estimate, float]:
    """E U_0(X_0), and the mean entry of its gradient."""
    problem, rng = context.problem, context.rng.child("average")
    batch = clouds_per_chunk(problem.N, rng.device, first.cost)
    x = problem.sample_initial(rng, max(batch, 2))
    # Under DBDP the Z network is the paper's Z_0; at second order U's own gradient is better.
    field = first if context.settings.scheme.name == "dbdp" else first.alone()
    gradient = float(field.gradient(x).detach().mean())
    draw = in_batches(lambda count: first.value(problem.sample_initial(rng, count))[:, None], batch)
    goal = AVERAGE_TOLERANCE * abs(float(first.value(x).mean()))
    most = affordable_clouds(AVERAGE_PARTICLES, problem.N * problem.d, first.cost)
    return Estimate.of(sample_until(draw, max(batch, MIN_PATHS), most, goal)[:, 0]), gradient


def _terminal_spread(context: Context) -> float:
    """A value near zero is judged against the spread of the payoff instead."""
    batch = max(affordable_clouds(SPREAD_PARTICLES, context.problem.N), MIN_PATHS)
    sampler = FreshSampler(context.transition, context.times, Explore(), batch)
    x = sampler.clouds(context.settings.N_T, context.rng.child("spread"))
    return float(context.problem.terminal(x).std())


def _excess_cost(context: Context, timeline: Timeline, size: float) -> Estimate:
    """Cost less U_0(X_0), path by path, which cancels the noise of the initial law."""
    problem, rng, times = context.problem, context.rng.child("policy"), refined(context.times)
    first = timeline.steps[0]

    def draw(paths: int) -> Tensor:
        x = problem.sample_initial(rng, paths)
        costs = simulated_costs(context.transition, timeline.action, times, x, rng)
        return (costs - first.value(x))[:, None]

    most = affordable_clouds(context.settings.check.particles, problem.N, first.cost)
    batched = in_batches(draw, clouds_per_chunk(problem.N, rng.device, first.cost))
    paths = max(most // 5, 8, min(most, FIRST_COST_PARTICLES // (problem.N * first.cost)))
    return Estimate.of(sample_until(batched, paths, most, COST_TOLERANCE * size)[:, 0])
