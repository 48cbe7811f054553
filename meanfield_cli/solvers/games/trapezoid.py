"""This module computes labels: each player's cost over one time step, plus their next value.

Let f be the running cost, b the drift and S = sigma sigma'. The index 0 marks them at the start x,
and the index 1 at the end X of an Euler step. Without a discount, the trapezoidal rule for Dynkin's
formula is

    V(t, x) = dt/2 f_0 + E[ dt/2 f_1 + V(t + dt, X + dt/2 (b_1 - b_0)) + dt/4 (S_1 - S_0) : D2V ],

which is of second order in dt. The expectation is taken by a randomised cubature, which evaluates
several copies of each cloud.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.base import Coefficient
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.cubature import repeated
from meanfield_cli.numerics.simulation.step import Dynamics, Increment, euler_step

# With at most `FEW_PLAYERS` players the noise does not average out over the cloud, so a label takes
# up to `MOST_FLIPS` sets of six cubature points. A larger cloud takes at most two sets.
FEW_PLAYERS, MOST_FLIPS = 16, 8
# A label may exceed its ceiling by at most this many times the usual change: see `capped`.
SPIKE = 4.0


def _same_noise(first: Coefficients, second: Coefficients) -> bool:
    """Return whether two instants have the same volatilities, as far as that is cheap to tell.

    They must be equal numbers, or equal tensors that all clouds share.
    """

    def same(a: Coefficient | None, b: Coefficient | None) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a.shape == b.shape and a.ndim != 3 and torch.equal(a, b)
        return not (isinstance(a, Tensor) or isinstance(b, Tensor)) and a == b

    return same(first.sigma, second.sigma) and same(first.common, second.common)


# A function from a time and clouds to the coefficients under the players' controls.
ClosedLoop = Callable[[float, Tensor], Coefficients]
# A function from clouds to each player's value [batch, N], or to their mean [batch, 1].
Values = Callable[[Tensor], Tensor]


def point_count(dynamics: Dynamics) -> int:
    """Return how many cubature points a label takes, which is six times a power of two."""
    problem = dynamics.problem
    noises = problem.d * (problem.N if problem.N <= FEW_PLAYERS else 1)
    noises += dynamics.factors * dynamics.has_common_noise
    return 6 * min(1 << (noises - 1).bit_length(), MOST_FLIPS if problem.N <= FEW_PLAYERS else 2)


def cubature_increments(
    dynamics: Dynamics, x: Tensor, dt: float, rng: Rng, few: bool = False
) -> Increment:
    """Return equally weighted Brownian increments over dt, for copies of the clouds x.

    There are `point_count` copies, or six if `few`, stacked along the batch. Over each set of six,
    every Brownian motion takes the values of the three-point Gauss-Hermite rule: +sqrt(3 dt) and
    -sqrt(3 dt) once each, and zero four times. Each has its own random order, so the motions are
    independent within any one copy.

    Further sets flip the signs by the rows of a Hadamard matrix, which cancels products of two
    different noises. In a large cloud this is done only among one player's own and common noises.
    """
    batch, N, d = x.shape
    size, flips = N * d + dynamics.factors, 1 if few else point_count(dynamics) // 6
    turn = torch.arange(3, device=x.device)[:, None, None]
    signs = 1 - 2 * rng.integers(2, batch, size).to(x)
    moves = math.sqrt(3 * dt) * signs * (rng.integers(3, batch, size) == turn)
    own, common = (torch.arange(n, device=x.device) for n in (N * d, dynamics.factors))
    index = torch.cat([own, N * d + common] if N <= FEW_PLAYERS else [own % d, d + common])
    moves = constant(_hadamard(flips), x)[:, None, None, index % flips] * moves
    moves = torch.cat([moves, -moves]).flatten(0, 2)
    return Increment(moves[:, : N * d].unflatten(1, (N, d)), moves[:, None, N * d :])


def balanced_increments(dynamics: Dynamics, increment: Increment, dt: float, rng: Rng) -> Increment:
    """Return cubature increments that are adjusted for estimating the players' mean value.

    The second-order Taylor term of that value contains products of two different players'
    increments. Their expectation is zero, but their mean over a few copies is not, and this makes
    the estimate noisy. So the cloud's mean increment is replaced by one that follows the
    three-point rule, and the deviations from it are rescaled to have exactly the variance
    dt (1 - 1 / N) over the copies and players. `increment` is returned unchanged if its flipped
    signs already cancel all such products.
    """
    count, (_, N, d) = point_count(dynamics), increment.own.shape
    if N < 2 or N * d + dynamics.factors * dynamics.has_common_noise <= count // 6:
        return increment
    own = increment.own.unflatten(0, (count, -1))
    spread = own - own.mean(2, keepdim=True)
    variance = spread.square().mean((0, 2), keepdim=True).clamp_min(1e-30)
    spread = spread * (dt * (1 - 1 / N) / variance).sqrt()
    # The mean of N increments has the law of one player's increment divided by sqrt(N).
    mean = cubature_increments(dynamics, own[0], dt, rng).own[:, :1] / math.sqrt(N)
    return Increment(spread.flatten(0, 1) + mean, increment.common)


def _hadamard(size: int) -> tuple[tuple[int, ...], ...]:
    """Return Sylvester's Hadamard matrix of that size, which must be a power of two."""
    return tuple(tuple((-1) ** (a & b).bit_count() for a in range(size)) for b in range(size))


def _averaged(values: Tensor, batch: int) -> Tensor:
    """Return the mean over the copies of a batch: from [copies * batch, ...] to [batch, ...]."""
    return values.unflatten(0, (-1, batch)).mean(0)


def euler_labels(
    discount: float, x: Tensor, dt: float, start: Coefficients, ahead: Values, increment: Increment
) -> Tensor:
    """Return the first-order labels dt f_0 + exp(-discount dt) E ahead(X), as [batch, N].

    X is the end of an Euler step from x, with the coefficients `start` and the cubature
    `increment`.
    """
    later = _averaged(ahead(euler_step(start, dt, increment)), len(x))
    return dt * start.cost + math.exp(-discount * dt) * later


def capped(labels: Tensor, ceiling: Tensor, changes: Tensor) -> Tensor:
    """Return the labels, limited to `ceiling` plus `SPIKE` times the 90% quantile of |changes|.

    A control may overshoot at a ridge of the value, or at the edge of the training data. The spike
    in its label would steepen the next fit, and grow from step to step. No player need pay much
    more than under the problem's default control, `nominal_control`, so the caller derives the
    ceiling from that cost. `changes` are the differences between these labels and a cruder set for
    the same clouds, and so show how large an ordinary difference is.
    """
    usual = changes.abs().flatten().kthvalue(math.ceil(0.9 * changes.numel())).values
    return labels.minimum(ceiling + SPIKE * usual)


def heun(
    x: Tensor,
    t: float,
    dt: float,
    start: Coefficients,
    closed_loop: ClosedLoop,
    increment: Increment,
) -> tuple[Tensor, Coefficients]:
    """Take one step of Heun's method, which averages the drift at the two ends of an Euler step.

    Return the new clouds, and the coefficients at the end of that Euler step. The noise uses the
    volatility at the `start`. `increment` may be for several copies of the clouds x.
    """
    rough = euler_step(start, dt, increment)
    end = closed_loop(t + dt, rough)
    return rough + dt / 2 * (end.drift - repeated(start.drift, len(rough) // len(x))), end


def trapezoid_labels(
    dynamics: Dynamics,
    x: Tensor,
    t: float,
    dt: float,
    start: Coefficients,
    closed_loop: ClosedLoop,
    ahead: Values,
    increment: Increment,
    rng: Rng,
) -> Tensor:
    """Return the second-order labels [batch, N], by the formula in the module's docstring.

    `start` holds the coefficients at x, `closed_loop` gives those at t + dt, and `ahead` gives the
    values there. The expectation is discounted over dt. If the volatility changes over the step,
    the term in S_1 - S_0 is estimated by second differences of `ahead` in a random direction.
    """
    assert isinstance(dynamics.problem, ControlProblem)
    there, end = heun(x, t, dt, start, closed_loop, increment)
    later = dt / 2 * end.cost + ahead(there)
    if not _same_noise(start, end):
        drawn, root = dynamics.draw(rng, there, 1.0), math.sqrt(dt / 2)
        probe = Increment(root * drawn.own.sign(), root * drawn.common.sign())
        for sign, shift in ((1, probe.noise_under(end)), (-1, probe.noise_under(start))):
            later = later + sign * (ahead(there + shift) + ahead(there - shift)) / 2
    weight = math.exp(-dynamics.problem.discount * dt)
    return dt / 2 * start.cost + weight * _averaged(later, len(x))
