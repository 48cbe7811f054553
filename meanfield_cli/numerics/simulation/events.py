"""This module draws the jumps and the impulses that happen within part of a simulation's step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Price, is_common
from meanfield_cli.model.events import EventTable
from meanfield_cli.model.states import admissible

# A particle has at most this many events in one interval.
MOST_EVENTS = 3


class Happened(NamedTuple):
    """The clouds `x` after the events, what each `paid`, and who `stopped` or was `reborn`."""

    x: Tensor
    paid: Tensor
    stopped: Tensor
    reborn: Tensor


def drawn_events(
    problem: ControlProblem,
    table_at: Callable[[Tensor], EventTable],
    x: Tensor,
    alive: Tensor,
    duration: float,
    is_game: bool,
    rng: Rng,
) -> Happened:
    """Simulate only the events of the particles that are `alive`, over that `duration`.

    Each event comes after an exponential time, at the rates that `table_at` gives for the clouds
    after the events before it. If it `is_game`, nothing is paid after a rebirth.
    """
    kinds = problem.named_coordinates.values()
    is_own = constant([not (isinstance(kind, Price) or is_common(kind)) for kind in kinds], x) > 0
    paid, stopped = torch.zeros_like(x[..., 0]), torch.zeros_like(alive)
    left, reborn = paid + duration, stopped
    for number in range(MOST_EVENTS):
        # Each round has its own stream, so that later draws do not depend on how many there were.
        table, (wait, pick) = table_at(x), rng.child(number).uniform(2, *alive.shape)
        rates = table.rate.clamp_min(0).cumsum(2)
        left = left + wait.log() / rates[..., -1]
        if not (happens := alive & (left > 0)).any():
            break
        which = (rates[..., :-1] <= pick[..., None] * rates[..., -1:]).sum(2)
        flags = constant([[event.stops, event.is_reborn] for event in table.events], x)[which] > 0
        to = table.to.take_along_dim(which[..., None, None], 2)[:, :, 0]
        cost = table.cost.take_along_dim(which[..., None], 2)[..., 0]
        paid = paid + cost.where(happens & ~(reborn & is_game), 0)
        stopped, reborn = stopped | (happens & flags[..., 0]), reborn | (happens & flags[..., 1])
        x = admissible(problem, to.where(happens[..., None] & is_own, x))
        if not (alive := happens & ~stopped & problem.alive(x)).any():
            break
    return Happened(x, paid, stopped, reborn)
