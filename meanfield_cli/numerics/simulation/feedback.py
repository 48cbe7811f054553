"""Clouds that follow a solved control, and what each particle pays on the way."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import noise_factors
from meanfield_cli.model.coefficients import Coefficients, terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.step import (
    Dynamics,
    Increment,
    Transition,
    brownian_increments,
)
from meanfield_cli.numerics.simulation.walls import confined


class Instant(NamedTuple):
    """`paid` [batch, N] is each particle's discounted cost so far."""

    t: float
    x: Tensor
    control: Tensor
    paid: Tensor


@dataclass(frozen=True)
class Feedback:
    """A problem under the controls [batch, N, control_size] that `control` gives.

    Its clouds stand for a `population` of that size.
    """

    problem: ControlProblem
    control: Callable[[float, Tensor], Tensor]
    population: float = field(default=math.inf, kw_only=True)

    def at(self, t: float, x: Tensor) -> Coefficients:
        with self.problem.situated(self.population):
            return Coefficients.of(self.problem, t, x, self.control(t, x).detach())

    def common_factors(self, x: Tensor, rng: Rng) -> int:
        """Return the number of common Brownian motions that move clouds like x, which may be 0."""
        dynamics = Dynamics(self.problem, x, rng)
        return dynamics.factors * dynamics.has_common_noise

    def lump_sum(self, name: str, t: float, x: Tensor) -> Tensor:
        """The `terminal_cost` or the `exit_cost`, [batch, N]."""
        problem = self.problem
        with problem.situated(self.population):
            return problem.exit_cost(t, x) if name == "exit_cost" else terminal_costs(problem, x)


@torch.no_grad()
def followed(
    feedback: Feedback, times: Sequence[float], x: Tensor, noise: Iterator[Increment], rng: Rng
) -> Iterator[Instant]:
    """At each of `times`, for the Brownian increments `noise` between them. `rng` draws the jumps.

        X_{k+1} = X_k + dt_k b_k + dt_{k-1} (b_k - b_{k-1}) / 2 + sigma_k dW_k

    is the rule of Adams and Bashforth: of second order if sigma is constant, with one control a
    step. Costs are summed by the trapezoidal rule.
    """
    problem = feedback.problem
    now, correction = feedback.at(times[0], x), torch.zeros_like(x)
    paid, alive = torch.zeros_like(now.cost), torch.ones_like(now.cost, dtype=torch.bool)
    is_free = problem.roams_freely

    def living(x: Tensor) -> Tensor:
        return alive if is_free else problem.alive(x)

    def discount(t: float) -> float:
        return math.exp(-problem.discount * (t - times[0]))

    def settled(t: float) -> Instant:
        nonlocal paid, alive
        absorbed, alive = alive & ~living(now.x), living(now.x)
        if not is_free and absorbed.any():
            paid = paid + discount(t) * feedback.lump_sum("exit_cost", t, now.x).where(absorbed, 0)
        if t == problem.T:
            paid = paid + discount(t) * feedback.lump_sum("terminal_cost", t, now.x).where(alive, 0)
        return Instant(t, now.x, now.control * alive[..., None], paid)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        nonlocal now, correction, paid
        end = x + dt * now.drift + correction + next(noise).noise_under(now)
        if not is_free:
            end = confined(problem, x, end, dt * now.variances(), now.jumps, dt, rng)
        before, now = now, feedback.at(times[k + 1], end)
        later = discount(t + dt) * now.cost.where(living(end), 0)
        paid = paid + dt / 2 * (discount(t) * before.cost.where(alive, 0) + later)
        correction = dt / 2 * (now.drift - before.drift)
        return Transition(now.x)

    yield settled(times[0])
    for t, _ in zip(times[1:], Dynamics.rollout(times, now.x, step), strict=True):
        yield settled(t)


Control = Callable[[float, Tensor], Tensor]


def instants(feedback: Feedback, times: Sequence[float], x: Tensor, rng: Rng) -> Iterator[Instant]:
    """Equal streams give any two controls the same noise."""
    factors, draws = noise_factors(feedback.at(times[0], x[:1]).common, x), rng.child("noise")
    noise = brownian_increments(times, x, factors, draws)
    return followed(feedback, times, x, noise, rng.child("jumps"))
