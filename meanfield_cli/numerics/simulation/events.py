"""This module draws the jumps and the impulses that happen within one step of a simulation."""

from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Price, is_common
from meanfield_cli.model.events import EventTable
from meanfield_cli.model.states import admissible


class Happened(NamedTuple):
    """The clouds `x` after the events, what each `paid`, and who `stopped` or was `reborn`."""

    x: Tensor
    paid: Tensor
    stopped: Tensor
    reborn: Tensor


def drawn_events(
    problem: ControlProblem,
    table: EventTable,
    start: Tensor,
    end: Tensor,
    alive: Tensor,
    dt: float,
    rng: Rng,
) -> Happened:
    """Give each particle that is `alive` at most one event of the `table`, in a step of length dt.

    The table is that at the `start` of the step, which would otherwise `end` as given. A coordinate
    that the event leaves alone moves as it would have. The error is of first order in dt.
    """
    rates = table.rate.clamp_min(0) * alive[..., None]
    total = rates.sum(2, keepdim=True)
    chances = (rates * -(-dt * total).expm1() / total.clamp_min(1e-300)).cumsum(2)
    drawn = (chances <= rng.uniform(*alive.shape, 1)).sum(2)
    happens, which = drawn < len(table.events), drawn.clamp_max(len(table.events) - 1)
    to = table.to.take_along_dim(which[..., None, None], 2)[:, :, 0]
    flags = constant([[event.stops, event.is_reborn] for event in table.events], start)[which] > 0
    stopped, reborn = (flags & happens[..., None]).unbind(2)
    is_own = [
        not (isinstance(kind, Price) or is_common(kind))
        for kind in problem.named_coordinates.values()
    ]
    is_moved = (
        happens[..., None]
        & (constant(is_own, start) > 0)
        & ((to != start) | (stopped | reborn)[..., None])
    )
    paid = table.cost.take_along_dim(which[..., None], 2)[..., 0].where(happens, 0)
    return Happened(admissible(problem, torch.where(is_moved, to, end)), paid, stopped, reborn)
