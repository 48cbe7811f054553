"""The Deep BSDE method (Han, Jentzen and E), with one time-dependent DeepSet for all steps."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from meanfield_cli.approx.build import build_network
from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.timeline import Action
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import clouds_per_chunk, in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.samplers import starting_clouds
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.policy_cost import refined, simulated_costs
from meanfield_cli.estimate.report import Report
from meanfield_cli.estimate.sampling import Estimate, in_batches
from meanfield_cli.events import Stage
from meanfield_cli.methods.baselines.common import GlobalModel, forward_clouds, train
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Settings

BATCH = 32
# A BSDE's solution matches G path by path; a fit that explains less than this is not one.
UNEXPLAINED = 0.5


class TimeDependent(GlobalModel):
    def __init__(self, problem: Problem, settings: Settings, frame: Frame, rng: Rng) -> None:
        super().__init__(problem, settings, frame, rng)
        tabulated = settings.train.kind.regression
        self.network = build_network(
            settings.net,
            frame,
            problem.N,
            settings.activation,
            rng,
            timed=True,
            tabulated=tabulated,
        )

    @staticmethod
    def solve(context: Context) -> Outcome:
        return _solve(context)

    def potential(self, t: float, x: Tensor) -> Tensor:
        return self.network(x, x.new_full((len(x),), self.clock(t)))

    def value(self, t: float, x: Tensor) -> Tensor:
        if t > self.problem.t0:
            raise self._missing("the value after the start time")
        return self.potential(t, x)

    @torch.enable_grad()
    def gradient(self, t: float, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.potential(t, x), x)

    def action(self, t: float, x: Tensor) -> Action:
        assert isinstance(self.problem, ControlProblem)
        z = self.gradient(t, x).detach()
        return Action(self.problem.feedback(t, x, x.shape[1] * z, None), z)


def _solve(context: Context) -> Outcome:
    problem, settings, dynamics = context.problem, context.settings, context.dynamics
    clouds = forward_clouds(context)
    frame = Frame.around(clouds, context.traits.logarithmic)
    model = TimeDependent(problem, settings, frame, context.rng.child("network"))
    model.record_span(clouds)
    payoffs = problem.terminal(clouds[len(clouds) // 2 :])
    size = payoffs.square().mean().sqrt().clamp_min(1e-6)
    model.network.level, model.network.scale = payoffs.mean(), size

    def mismatch(rng: Rng, batch: int) -> Tensor:
        """G(X_T) - Y_T, with Y run forward from the network's value at the start."""
        x = starting_clouds(dynamics, settings.explore, rng, batch)
        y = model.potential(problem.t0, x)
        for t, later in pairwise(context.times):
            increment, z = dynamics.draw(rng, x, later - t), model.gradient(t, x)
            gain = (z * problem.noise(t, x, increment.own, increment.common)).sum((1, 2))
            y = y - (later - t) * problem.nonlinearity(t, x, y, z, None) + gain
            x = dynamics.move(t, x, later - t, increment)
        return problem.terminal(x) - y

    batch = settings.scheme.batch or BATCH
    train(context, model, lambda rng: (mismatch(rng, batch) / size).square().mean())
    context.listener(Stage("check"))
    return Outcome(
        problem, settings, model, _report(context, model, mismatch, float(payoffs.std()))
    )


def _report(
    context: Context, model: TimeDependent, mismatch: Callable[[Rng, int], Tensor], spread: float
) -> Report:
    problem, check, rng = context.problem, context.settings.check, context.rng.child("check")
    paths, chunk = max(check.particles // problem.N, 32), clouds_per_chunk(problem.N, rng.device, 8)
    x = problem.sample_initial(rng, 8 * paths)
    (values,) = in_chunks(lambda x: [model.value(problem.t0, x)], x, cost=8)
    start = Estimate.of(values)
    report = Report(
        start.mean, float(model.gradient(problem.t0, x[:chunk]).detach().mean()), start.ci95
    )
    missed = in_batches(lambda count: mismatch(rng, count).detach(), chunk)(paths)
    report.residual, report.residual_rms = Estimate.of(missed), float(missed.square().mean().sqrt())
    if isinstance(problem, ControlProblem):
        times = refined(context.times)
        (costs,) = in_chunks(
            lambda x: [simulated_costs(context.dynamics, model.action, times, x, rng)],
            x[:paths],
            cost=8,
        )
        report.policy_cost = Estimate.of(costs)
    remedy = "raise scheme.iterations, or use scheme=dbdp"
    if not report.residual_rms <= UNEXPLAINED * spread + check.tolerance * abs(start.mean):
        report.warnings.append(
            f"Y_T misses G by {report.residual_rms:.3g} on a typical path: {remedy}"
        )
    return report
