"""One time step of each player's cost, to second order, while all follow a feedback.

With X the end of an Euler step, whose coefficients b_0, S_0 = sigma sigma' are those at the start,

    V(t, x) = dt/2 f_0 + E[ dt/2 f_1 + V(t + dt, X + dt/2 (b_1 - b_0)) + dt/4 (S_1 - S_0) : D2V ]

is the trapezoidal rule for Dynkin's formula, with f_1, b_1 and S_1 those at X.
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

# Among so few players the noise does not average out, and a label takes more sets of points.
FEW_PLAYERS, MOST_FLIPS = 16, 8
# A label is cut off this many usual changes above the cost of doing nothing.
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


# From a time and clouds to what the players do there.
ClosedLoop = Callable[[float, Tensor], Coefficients]
# From clouds to a number for each player, or to their mean as [batch, 1].
Values = Callable[[Tensor], Tensor]


def point_count(dynamics: Dynamics) -> int:
    problem = dynamics.problem
    noises = problem.d * (problem.N if problem.N <= FEW_PLAYERS else 1)
    noises += dynamics.factors * dynamics.has_common_noise
    return 6 * min(1 << (noises - 1).bit_length(), MOST_FLIPS if problem.N <= FEW_PLAYERS else 2)


def cubature_increments(
    dynamics: Dynamics, x: Tensor, dt: float, rng: Rng, few: bool = False
) -> Increment:
    """Equally weighted increments for copies of the batch: six of them if `few`.

    Each Brownian motion meets the three points of Gauss and Hermite, in its own random order, so
    that every copy still has the right law. Further sets of six, with signs flipped by the rows of
    Hadamard's matrix, cancel products of two noises: in a crowd, those that one player feels.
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
    """For the players' mean, whose noise comes from the products of two players' noises.

    The cloud's own mean gets the three points, and the spread around it exactly its variance.
    """
    count, (_, N, d) = point_count(dynamics), increment.own.shape
    if N < 2 or N * d + dynamics.factors * dynamics.has_common_noise <= count // 6:
        return increment
    own = increment.own.unflatten(0, (count, -1))
    spread = own - own.mean(2, keepdim=True)
    variance = spread.square().mean((0, 2), keepdim=True).clamp_min(1e-30)
    spread = spread * (dt * (1 - 1 / N) / variance).sqrt()
    # One player's points of another draw serve.
    mean = cubature_increments(dynamics, own[0], dt, rng).own[:, :1] / math.sqrt(N)
    return Increment(spread.flatten(0, 1) + mean, increment.common)


def _hadamard(size: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple((-1) ** (a & b).bit_count() for a in range(size)) for b in range(size))


def _averaged(values: Tensor, batch: int) -> Tensor:
    return values.unflatten(0, (-1, batch)).mean(0)


def euler_labels(
    discount: float, x: Tensor, dt: float, start: Coefficients, ahead: Values, increment: Increment
) -> Tensor:
    """Of first order."""
    later = _averaged(ahead(euler_step(start, dt, increment)), len(x))
    return dt * start.cost + math.exp(-discount * dt) * later


def capped(labels: Tensor, ceiling: Tensor, changes: Tensor) -> Tensor:
    """No player pays much more than without control; much is measured by the usual `changes`.

    At a ridge of the value, or on the rim of a fit, a control may overshoot. The spike in its
    label would steepen the next fit, and grow from step to step.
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
    """Where the step ends, and the move at Euler's end."""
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
    """[batch, N]: the formula above."""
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
