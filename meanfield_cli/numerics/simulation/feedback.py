"""This module simulates clouds under a feedback control, and adds up each particle's cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import noise_factors
from meanfield_cli.model.coefficients import Coefficients, terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.events import EventTable, event_methods, jump_table
from meanfield_cli.numerics.simulation.events import drawn_events
from meanfield_cli.numerics.simulation.step import (
    Dynamics,
    Increment,
    Transition,
    brownian_increments,
)
from meanfield_cli.numerics.simulation.walls import confined


class Instant(NamedTuple):
    """This is the state of a simulation at the time t.

    x [batch, N, d] are the clouds, and `control` [batch, N, control_size] is zero for absorbed
    particles. `paid` [batch, N] is each particle's cost so far, discounted to the first time.
    `born` [batch, N] is the time at which a player was last reborn, which ended its costs. It is
    minus infinity until then.
    """

    t: float
    x: Tensor
    control: Tensor
    paid: Tensor
    born: Tensor


@dataclass(frozen=True)
class Feedback:
    """This pairs a problem with a feedback control, which maps (t, x) to [batch, N, control_size].

    A simulated cloud stands for a `population` of that size, which may exceed its own. The model's
    `density` and `pair_mean` take that size into account. If it `is_game`, a rebirth ends a
    particle's costs.
    """

    problem: ControlProblem
    control: Callable[[float, Tensor], Tensor]
    population: float = field(default=math.inf, kw_only=True)
    is_game: bool = field(default=False, kw_only=True)

    def at(self, t: float, x: Tensor) -> Coefficients:
        """Return the control at the clouds x, with the drift, noise and running cost under it."""
        with self.problem.situated(self.population):
            return Coefficients.of(self.problem, t, x, self.control(t, x).detach())

    def common_factors(self, x: Tensor, rng: Rng) -> int:
        """Return the number of common Brownian motions that move clouds like x, which may be 0."""
        dynamics = Dynamics(self.problem, x, rng)
        return dynamics.factors * dynamics.has_common_noise

    def events(self, t: float, a: Tensor, x: Tensor) -> EventTable:
        """Return the jumps at the clouds x under the controls a, for a model that has some."""
        with self.problem.situated(self.population):
            return jump_table(self.problem, t, x, a)

    def lump_sum(self, name: str, t: float, x: Tensor) -> Tensor:
        """Return each particle's cost [batch, N] for the `name` "terminal_cost" or "exit_cost"."""
        problem = self.problem
        with problem.situated(self.population):
            return problem.exit_cost(t, x) if name == "exit_cost" else terminal_costs(problem, x)


@torch.no_grad()
def follow_feedback(
    feedback: Feedback, times: Sequence[float], x: Tensor, noise: Iterator[Increment], rng: Rng
) -> Iterator[Instant]:
    """Simulate the clouds x under the feedback, and yield their state at each of `times`.

    `noise` gives the Brownian increments between the times. `rng` draws the regime switches and the
    crossings of walls. The step is

        X_{k+1} = X_k + dt_k b_k + dt_{k-1} (b_k - b_{k-1}) / 2 + sigma_k dW_k,

    which for equal steps is the two-step Adams-Bashforth rule in the drift. It is of second order
    if sigma is constant, and evaluates the control only once a step. Running costs are summed by
    the trapezoidal rule. A particle pays its exit cost when it is absorbed, and the others pay the
    terminal cost if the times reach T. Jumps and impulses get half of the step's time before it
    and half after it, which is the splitting of Strang (1968).
    """
    problem = feedback.problem
    now, correction = feedback.at(times[0], x), torch.zeros_like(x)
    paid, alive = torch.zeros_like(now.cost), torch.ones_like(now.cost, dtype=torch.bool)
    is_free, has_events = problem.is_finite_on_whole_space, bool(event_methods(problem))
    counted, stopped, born = alive, ~alive, torch.full_like(paid, -math.inf)

    def living(x: Tensor) -> Tensor:
        return alive if is_free else problem.alive(x) & ~stopped

    def discount(t: float) -> float:
        return math.exp(-problem.discount * (t - times[0]))

    def close_step(t: float) -> Instant:
        """Charge the exit and terminal costs that fall due at t, and return the state."""
        nonlocal paid, alive
        absorbed, alive = alive & counted & ~living(now.x) & ~stopped, living(now.x)
        if not is_free and absorbed.any():
            paid = paid + discount(t) * feedback.lump_sum("exit_cost", t, now.x).where(absorbed, 0)
        if t == problem.T:
            costs = feedback.lump_sum("terminal_cost", t, now.x)
            paid = paid + discount(t) * costs.where(alive & counted, 0)
        return Instant(t, now.x, now.control * alive[..., None], paid, born)

    def jump(t: float, duration: float, draws: Rng) -> None:
        """Let the events of that duration happen at the time t, and charge their costs."""
        nonlocal now, correction, paid, counted, stopped, born
        table_at = partial(feedback.events, t, now.control)
        found = drawn_events(
            problem, table_at, now.x, living(now.x), duration, feedback.is_game, draws
        )
        # The drift before a jump says nothing about that after it.
        correction = correction * (found.x == now.x).all(2, keepdim=True)
        paid, stopped = paid + discount(t) * found.paid * counted, stopped | found.stopped
        born = born.masked_fill(found.reborn & feedback.is_game, t)
        now, counted = feedback.at(t, found.x), born.isinf()

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        """Move the clouds by one step, and add its running cost to `paid`."""
        nonlocal now, correction, paid
        if has_events:
            jump(t, dt / 2, rng.child(f"before {k}"))
            x = now.x
        end = x + dt * now.drift + correction + next(noise).noise_under(now)
        if not is_free:
            end = confined(problem, x, end, dt * now.variances(), now.jumps, dt, rng)
            end = x.where(stopped[..., None], end)
        before, now = now, feedback.at(times[k + 1], end)
        paid = paid + dt / 2 * discount(t) * before.cost.where(living(x) & counted, 0)
        paid = paid + dt / 2 * discount(t + dt) * now.cost.where(living(end) & counted, 0)
        correction = dt / 2 * (now.drift - before.drift)
        if has_events:
            jump(times[k + 1], dt / 2, rng.child(f"after {k}"))
        return Transition(now.x)

    yield close_step(times[0])
    for t, _ in zip(times[1:], Dynamics.rollout(times, now.x, step), strict=True):
        yield close_step(t)


Control = Callable[[float, Tensor], Tensor]


def instants(feedback: Feedback, times: Sequence[float], x: Tensor, rng: Rng) -> Iterator[Instant]:
    """Simulate the feedback as `follow_feedback` does, with Brownian increments drawn from `rng`.

    Streams of the same name give the same noise, so two controls can be compared on common random
    numbers.
    """
    factors, draws = noise_factors(feedback.at(times[0], x[:1]).common, x), rng.child("noise")
    noise = brownian_increments(times, x, factors, draws)
    return follow_feedback(feedback, times, x, noise, rng.child("jumps"))
