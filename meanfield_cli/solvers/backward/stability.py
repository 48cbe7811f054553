"""This module measures the stiffness of an explicit time step, and refuses an unstable one."""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.steering import linearise

# This many particles are enough to measure the stiffness, at a small share of a step's cost.
PROBE_PARTICLES = 4000
# Euler's method is unstable beyond this stiffness.
MAX_STIFFNESS = 2.0


def probed_clouds(x: Tensor) -> Tensor:
    """Return an evenly spaced subsample of the clouds x, of about `PROBE_PARTICLES` particles."""
    return x[:: max(1, len(x) // max(PROBE_PARTICLES // x.shape[1], 4))]


def stiffness(interval: Interval, x: Tensor, rng: Rng) -> float:
    """Return the stiffness dt * max(L, 2 max(mean H_y, 0)) of the interval, near the clouds x.

    L is the rate at which the drift H_z varies in x. It is a mean difference quotient between the
    two ends of an antithetic step. H is linearised around the value function at the interval's end.
    """
    x, t, dt = probed_clouds(x), interval.t, interval.dt
    increment = interval.dynamics.draw(rng, x, dt)
    plus, minus = (interval.dynamics.move(t, x, dt, side) for side in (increment, -increment))
    first, second = (linearise(interval.problem, interval.ahead, t + dt, y) for y in (plus, minus))
    distance = (plus - minus).abs().mean().clamp_min(torch.finfo(x.dtype).tiny)
    transport = (first.velocity - second.velocity).abs().mean() / distance
    return dt * float(torch.maximum(transport, 2 * first.rate.mean().relu()))


def require_fine_step(interval: Interval, x: Tensor, rng: Rng) -> None:
    """Raise `SolveError` if an explicit step across the interval is too stiff at the clouds x."""
    measured = stiffness(interval, x, rng)
    if math.isfinite(measured) and measured > MAX_STIFFNESS:
        raise SolveError(
            f"the step is too coarse for this problem (stiffness {measured:.3g}, limit "
            f"{MAX_STIFFNESS:g}). Use scheme=semi_lagrangian, which is stable at any step"
        )
