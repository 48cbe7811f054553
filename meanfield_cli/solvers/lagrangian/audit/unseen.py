"""This module measures the error of a fit that no spline of one or two coordinates can show.

The challenger of `regret.py` is made of such splines, so it shares the networks' blindness to a
term in three or more coordinates. Its gradient labels do contain that term. Let r_k be the gradient
label of step k less the fitted gradient. The error of the fitted gradient at a cloud x is about

    e(x) = E[ r_k + r_{k+1} + ... | X_k = x ],

along the controlled paths. That leaves out the derivative of the flow, which a stabilising control
makes a contraction, so the estimate errs on the high side. The sums along two independent paths
from x have the mean product |e(x)|^2, whatever their noise and whatever the form of e.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solvers.backward.flow_sampler import FlowSampler
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.control_error import (
    FEWEST_CLOUDS,
    PARTICLES,
    Comparison,
    control_error,
)
from meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian import advance, labels

# The error is measured at these shares of the time steps.
MOMENTS = (0.125, 0.375, 0.625, 0.875)
# Only what exceeds this many standard errors counts.
STANDARD_ERRORS = 2


class Unseen(NamedTuple):
    """The `regret` and the `control_error` that the error of the challenger's gradient adds."""

    regret: float = 0.0
    control_error: float = 0.0


def unseen_error(
    sampler: FlowSampler, fits: Sequence[Snapshot], timeline: Timeline, rng: Rng
) -> Unseen:
    """Return what the challenger's `fits` miss, on the sampler's grid and along its law.

    `timeline` holds the solved networks, against whose control the error is measured.
    """
    grid, problem = sampler.grid, sampler.grid.problem
    if problem.d <= 2:
        return Unseen()
    path, errors, regrets = [], {}, []
    for k in sorted({int(share * grid.steps) for share in MOMENTS}):
        t, x = grid.times[k], sampler.on_law(k)[: max(PARTICLES // problem.N, FEWEST_CLOUDS)]
        errors[t] = error = _gradient_error(grid, fits, k, x, rng.child(k))
        y, z = value_and_gradient(fits[k].value, x)
        hessian = fits[k].hessian(x) if problem.fully_nonlinear else None
        low, middle, high = (
            problem.nonlinearity(t, x, y, z + n * error, hessian) for n in (-1, 0, 1)
        )
        regrets.append(((low + high) / 2 - middle).detach().mean())
        path.append((t, x))
    regret = problem.horizon * float(torch.stack(regrets).mean())
    if not math.isfinite(regret):
        return Unseen(-math.inf, math.inf)
    if not isinstance(problem, ControlProblem):
        return Unseen(regret)

    def control(share: float, t: float, x: Tensor) -> Tensor:
        fit = fits[grid.times.index(t)]
        return control_of(problem, fit, t, x, share * errors[t][: len(x)])

    own = timeline.feedback(problem, problem.N)
    before, after = (replace(own, control=partial(control, share)) for share in (0.0, 1.0))
    return Unseen(regret, control_error(own, [Comparison(1.0, before, after)], path))


@torch.enable_grad()
def control_of(
    problem: ControlProblem, fit: Snapshot, t: float, x: Tensor, error: Tensor | float = 0.0
) -> Tensor:
    """Return the best controls at the clouds x for `fit`, with `error` added to its gradient."""
    gamma = problem.N * fit.hessian(x).diagonal.detach() if problem.fully_nonlinear else None
    return problem.feedback(t, x, problem.N * (fit.gradient(x).detach() + error), gamma)


def _gradient_error(
    grid: TimeGrid, fits: Sequence[Snapshot], k: int, x: Tensor, rng: Rng
) -> Tensor:
    """Return a field [batch, N, d] at the clouds x that has the size of e in each coordinate.

    It is the mean of the two sums, scaled down by the share of it that is noise.
    """
    x = torch.cat([x, x])
    sums = torch.zeros_like(x)
    for step in range(k, grid.steps):
        interval = grid.interval_in(fits, step)
        if not interval.jumps:  # A discontinuous terminal condition gives no gradient labels.
            sums += labels(interval, x, rng).gradient - value_and_gradient(fits[step].value, x)[1]
        x = advance(interval, x, rng)[0].detach()
    first, second = sums.chunk(2)
    products, mean = (first * second).flatten(0, 1), (first + second) / 2
    squares = products.mean(0) - STANDARD_ERRORS * products.std(0) / len(products) ** 0.5
    return mean * (squares.relu() / mean.square().mean((0, 1)).clamp_min(1e-30)).sqrt()
