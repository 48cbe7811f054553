"""Residuals of the one-step equations along fresh steered paths.

To first order, the error of U_k is the expected sum of the later residuals along the steered
process. Added to the levels, that sum leaves an error that is quadratic in the error of the fit.
Measured with the second-order rule, it estimates the whole error, time step included.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.analysis.estimate import Estimate, in_batches, sample_until
from meanfield_cli.analysis.telescope import telescoped_errors
from meanfield_cli.chunks import affordable_clouds, clouds_per_chunk
from meanfield_cli.context import SCHEMES, Context
from meanfield_cli.sampling.rng import Rng
from meanfield_cli.sampling.steering import linearise, steered_step
from meanfield_cli.schemes.base import BackwardScheme
from meanfield_cli.settings import FastTraining
from meanfield_cli.snapshot import Trained

MIN_PATHS = 16
# Fewer particles than this cost no less, since a sweep has a price for each step.
FIRST_PARTICLES = 25_000


@torch.enable_grad()
def accumulated_residuals(
    context: Context, steps: Sequence[Trained], scheme: BackwardScheme, rng: Rng, paths: int
) -> Tensor:
    """[paths, N_T]: the weighted sum of the residuals from each time onward."""
    problem = context.problem
    x = problem.sample_initial(rng, paths)
    residuals, growth = [], []
    for k, now in enumerate(steps):
        interval = context.interval(k, steps[k + 1] if k + 1 < len(steps) else None)
        interval = replace(interval, collective=False)  # no gradient labels here
        guide = now if problem.fully_nonlinear else now.alone()
        linear = linearise(problem, guide, interval.t, x, interval.steerable)
        residuals.append(scheme.target(interval, now, x, rng).detach() - linear.value)
        growth.append((interval.dt * linear.rate).exp())
        x = steered_step(context.transition, linear, interval.t, x, interval.dt, rng)
    for k in reversed(range(len(steps) - 1)):
        residuals[k] = residuals[k] + growth[k] * residuals[k + 1]
    return torch.stack(residuals, 1)


class Errors(NamedTuple):
    """Estimated errors of U_0 and of every U_k, and the size of one path's summed residual."""

    first: Estimate
    all: Tensor
    rms: float


def _errors(
    context: Context,
    steps: Sequence[Trained],
    scheme: BackwardScheme,
    rng: Rng,
    particles: int,
    goal: float,
) -> Errors:
    """Sample until the standard error is `goal`, or `particles` have crossed the horizon."""
    N, cost = context.problem.N, steps[0].cost
    most = max(affordable_clouds(particles, N, cost), MIN_PATHS)
    draw = in_batches(
        lambda paths: accumulated_residuals(context, steps, scheme, rng, paths),
        clouds_per_chunk(N, rng.device, cost),
    )
    sums = draw(max(most // 8, MIN_PATHS, min(most, affordable_clouds(FIRST_PARTICLES, N, cost))))
    rms, attainable = float(sums[:, 0].square().mean().sqrt()), float(sums[:, 0].std()) / most**0.5
    if attainable > goal:
        other = telescoped_errors(context, steps, scheme.order, rng, most, goal, attainable)
        if other is not None:
            return Errors(*other, rms)
    sums = sample_until(draw, sums, most, goal)
    return Errors(Estimate.of(sums[:, 0]), sums.mean(0), rms)


def level_errors(context: Context, steps: Sequence[Trained], size: float) -> Errors:
    """Errors against the run's own scheme. `size` is that of v."""
    train = context.settings.train
    assert isinstance(train, FastTraining)
    scheme = SCHEMES[context.settings.scheme.name]
    particles, goal = train.level_budget // len(steps), train.level_tolerance * size
    return _errors(context, steps, scheme, context.rng.child("levels"), particles, goal)


def fresh_errors(context: Context, steps: Sequence[Trained], size: float) -> Errors:
    """Errors against the second-order rule, and so, nearly, against the PDE."""
    check, rng = context.settings.check, context.rng.child("check")
    goal = check.tolerance * size / 8
    if context.settings.scheme.name == "dbdp" and context.settings.activation != "relu":
        # DBDP's Z lags U by a step, and its Hessian would hide that part of the error.
        steps = [step.alone() for step in steps]
    return _errors(context, steps, SCHEMES["second_order"], rng, check.particles, goal)
