"""From an audit to a `Report`. Scoring changes no network."""

import math
from dataclasses import asdict

from torch import Tensor

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.audit import Audit
from meanfield_cli.estimate.levels import Levels
from meanfield_cli.estimate.policy_cost import refined, simulated_costs
from meanfield_cli.estimate.report import ErrorParts, Report
from meanfield_cli.estimate.sampling import Estimate, first_batch, in_batches, sample_until
from meanfield_cli.estimate.start import initial_gradient, terminal_spread
from meanfield_cli.model.control import ControlProblem

COST_TOLERANCE = 7.5e-4
FIRST_COST_PARTICLES = 10_000
# Intervals come from a few paths, whose residuals have heavy tails.
NOISE_MARGIN = 1.25


def score(
    context: Context, timeline: Timeline, levels: Levels, audit: Audit, time: float
) -> Report:
    """The true value is the networks' own plus the audit's residual, give or take
    the error `time` of its grids, its regret and its noise.
    """
    value, is_control = levels.value.mean, isinstance(context.problem, ControlProblem)
    best, noise = (
        levels.raw.mean + audit.residual.mean,
        math.hypot(levels.raw.ci95, audit.residual.ci95),
    )
    off, (below, above) = best - value, audit.doubt
    bound = max(abs(off - below), abs(off + above)) + math.hypot(time, NOISE_MARGIN * noise)
    if bound > abs(value) / 2 and is_control:
        bound += abs(value)  # so poor a control says nothing of how low the best one is
    # A corrected value differs from the audit's by its time step, and any other by its fit too.
    corrected, regret = value != levels.raw.mean, audit.regret.total
    return Report(
        value,
        initial_gradient(context, timeline.steps[0]),
        levels.value.ci95,
        correction=levels.shift.mean if levels.shift else None,
        residual=Estimate(off, audit.residual.ci95),
        residual_rms=audit.fine.rms,
        policy_cost=Estimate(best, noise) if is_control else None,
        value_error=bound if math.isfinite(bound) else math.inf,
        error_parts=ErrorParts(
            time + corrected * abs(off), max(below, above) + (not corrected) * abs(off), noise
        ),
        raw_value=levels.raw.mean,
        traits=asdict(context.traits),
        optimality_gap=Estimate(-regret.mean + 0.0, regret.ci95) if is_control else None,
        # The spread of G says nothing of a control problem, whose law goes elsewhere.
        zero_scale=0.0 if is_control else terminal_spread(context),
    )


def simulated_cost(context: Context, timeline: Timeline, raw: Estimate) -> Estimate:
    """Of the learned feedback. U_0(X_0) is taken off each path, which cancels the start's noise."""
    problem, rng, times = context.problem, context.rng.child("policy"), refined(context.times)
    first, value = timeline.steps[0], raw.mean

    def draw(paths: int) -> Tensor:
        x = problem.sample_initial(rng, paths)
        costs = simulated_costs(context.dynamics, timeline.action, times, x, rng)
        return (costs - first.value(x))[:, None]

    most = affordable_clouds(context.settings.check.particles, problem.N, first.cost)
    batched = in_batches(draw, clouds_per_chunk(problem.N, rng.device, first.cost))
    cheap = FIRST_COST_PARTICLES // (problem.N * first.cost)
    paths = first_batch(most, share=1 / 5, least=8, cheap=cheap)
    excess = Estimate.of(sample_until(batched, paths, most, COST_TOLERANCE * abs(value))[:, 0])
    return Estimate(value + excess.mean, math.hypot(excess.ci95, raw.ci95))
