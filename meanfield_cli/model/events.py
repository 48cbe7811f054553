"""This module defines jumps and impulses, and reads a model's as one table of moves.

Both move a particle to another state at a cost. A jump happens at a given rate, and an impulse when
the particle chooses. The solvers call either one an event.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from meanfield_cli.core.lazy import torch

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.model.control import ControlProblem

JUMPS, IMPULSES = "jumps", "impulses"


@dataclass
class Jump:
    """A move that happens to a particle at a given rate.

    Attributes:
        rate: The rate of the jump, which broadcasts to `[batch, N]`.
        to: The state after it, which broadcasts to `[batch, N, d]`. Its entries for prices and
            common coordinates are ignored.
        cost: What the particle pays at the jump, which broadcasts to `[batch, N]`.
        reborn: Whether the particle's life ends, and a newcomer takes its place at `to`. A player
            then has no further costs, while a planner counts those of the newcomer.
    """

    rate: Any
    to: Any
    cost: Any = 0.0
    reborn: bool = False


@dataclass
class Impulse:
    """A move that a particle may choose to make at any instant.

    Attributes:
        cost: What the particle pays, which broadcasts to `[batch, N]`. Where it is infinite, the
            choice is not open.
        to: The state after it, which broadcasts to `[batch, N, d]`. Without it the particle stops
            for good: it stays where it is, pays nothing more, and is no longer `alive`.
    """

    cost: Any = 0.0
    to: Any = None


class Event(NamedTuple):
    """One entry of a table: its `name`, and whether it `is_reborn` or `stops` the particle."""

    name: str
    is_reborn: bool = False
    stops: bool = False


class EventTable(NamedTuple):
    """The `events`, with `rate` and `cost` [batch, N, events] and `to` [batch, N, events, d]."""

    events: list[Event]
    rate: Tensor
    cost: Tensor
    to: Tensor

    def rates_by_name(self) -> dict[str, Tensor]:
        """Return the total rate [batch, N] of each name, as the statistic `NAME_rate`."""
        found: dict[str, Tensor] = {}
        for event, rate in zip(self.events, self.rate.unbind(2), strict=True):
            found[rate_name(event)] = found.get(rate_name(event), 0) + rate
        return found


def rate_name(event: Event) -> str:
    return f"{event.name}_rate"


def event_methods(problem: ControlProblem) -> list[str]:
    """Return those of the methods `jumps` and `impulses` that the model defines."""
    return problem._event_methods


def _fitted(value: Any, like: Tensor) -> Tensor:
    """Broadcast a number, a list or a tensor to the shape of `like`."""
    return torch.zeros_like(like) + torch.as_tensor(value, dtype=like.dtype, device=like.device)


def _table(events: list[Event], parts: list[tuple[Any, Any, Any]], x: Tensor) -> EventTable:
    columns = zip(zip(*parts, strict=True), (x[..., 0], x[..., 0], x), strict=True)
    rate, cost, to = (
        torch.stack([_fitted(each, like) for each in own], 2) for own, like in columns
    )
    return EventTable(events, rate, cost, to)


def entries_of(found: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Return the result of `jumps` or `impulses` as pairs of a name and a single move."""
    return [
        (name, each)
        for name, own in found.items()
        for each in (own if isinstance(own, list | tuple) else [own])
    ]


def jump_table(problem: ControlProblem, t: Any, x: Tensor, a: Tensor) -> EventTable:
    """Return the model's jumps at the clouds x under the controls a."""
    entries = entries_of(problem.jumps(t, x, a))
    events = [Event(name, is_reborn=each.reborn) for name, each in entries]
    return _table(events, [(each.rate, each.cost, each.to) for _, each in entries], x)


def impulse_table(problem: ControlProblem, t: Any, x: Tensor, size: Tensor) -> EventTable:
    """Return the model's impulses at the clouds x, for that `size` [batch, N, 1].

    The rate is 1 where an impulse is open. Elsewhere the rate and the cost are 0, and it leads
    nowhere.
    """
    entries = list(problem.impulses(t, x, size).items())
    events = [Event(name, stops=each.to is None) for name, each in entries]
    table = _table(
        events, [(1.0, each.cost, x if each.to is None else each.to) for _, each in entries], x
    )
    is_open = table.cost != math.inf
    to = table.to.where(is_open[..., None], x[:, :, None])
    return EventTable(events, table.rate * is_open, table.cost.where(is_open, 0.0), to)


def usual_size(problem: ControlProblem, x: Tensor) -> Tensor:
    """Return sizes [batch, N, 1] in the middle of the `impulse_bounds`, or zeros without any."""
    return x.new_full((*x.shape[:2], 1), sum(problem.impulse_bounds() or (0.0,)) / 2)


def statistics(problem: ControlProblem, t: Any, x: Tensor, a: Tensor) -> dict[str, Tensor]:
    """Return the model's observables, followed by the rates of its jumps."""
    found = problem.observables(t, x, a) if problem.has_observables else {}
    if JUMPS not in event_methods(problem):
        return found
    rates = jump_table(problem, t, x, a).rates_by_name()
    return found | {name: each * problem.alive(x) for name, each in rates.items()}


def has_statistics(problem: ControlProblem) -> bool:
    return problem.has_observables or bool(event_methods(problem))
