"""The check that a solved control minimises the Hamiltonian globally, along the solved process."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.wells import Heights, copied, heights_at, other_wells, rays
from meanfield_cli.numerics.scales import value_length

# The controls are scanned at about this many times, on at least so many particles each.
SCANNED_TIMES, SCANNED_PARTICLES = 4, 64


class HamiltonianView(NamedTuple):
    """The solved `controls` of some clouds, and each particle's Hamiltonian.

    They are `coupled` if one particle's control enters another's Hamiltonian. A particle is not
    `free` where a wall restricts its control.
    """

    controls: Tensor
    heights: Heights
    coupled: bool
    free: Tensor


class Saving(NamedTuple):
    """What controls in other wells would save in all, and the `control` that saves the most."""

    amount: float
    control: list[float]


def saving_in_other_wells(
    problem: ControlProblem,
    path: Trajectory,
    instant_at: Callable[[float, Tensor], HamiltonianView],
    planner: bool,
    rng: Rng,
) -> Saving:
    """Integrate over time the mean of H(solved control) - H(best control in another well).

    By the verification theorem that is what the value could fall by, to first order.
    """
    count = -(-SCANNED_PARTICLES // path[0][1].shape[1])
    times = [*(t for t, _ in path[:: max(len(path) // SCANNED_TIMES, 1)]), *problem.piece_times]
    rates, best = [], Saving(0.0, [])
    for t in times:
        x = min(path, key=lambda each: abs(each[0] - t))[1][:count]
        found = _saving_rate(instant_at(t, x), problem.bounds_like(x), planner, rng)
        rates.append(found.amount)
        best = max(best, found)
    return Saving(value_length(problem) * sum(rates) / len(rates), best.control)


def _saving_rate(
    instant: HamiltonianView, bounds: tuple[Tensor, Tensor] | None, planner: bool, rng: Rng
) -> Saving:
    a, heights, coupled, free = instant
    if not coupled:
        wells = other_wells(heights, a, rays(a, rng) * free[..., None], bounds)
        if not len(controls := wells.deepest()):
            return Saving(0.0, [])
        # Few rays may hit a narrow well, so every particle then tries the controls that did.
        there = heights_at(heights, controls[:, None, None].expand(-1, *a.shape)).amin(0)
        gains = (heights(a, 1) - there).where(free, 0).nan_to_num(0, 0, 0).maximum(wells.gains)
        return Saving(float(gains.mean()), controls[0].tolist())

    # One particle deviates in each of several copies of the clouds, or for a planner all do.
    (batch, N, _), repeats = a.shape, max(8 // len(a), 1)
    alone = torch.arange(N, device=a.device) == rng.integers(N, repeats * batch, 1)
    a, free, best = copied(a, repeats), copied(free, repeats), Saving(0.0, [])
    for movers in (alone, torch.ones_like(alone))[: 1 + planner]:

        def felt(controls: Tensor, copies: int, movers: Tensor = movers) -> Tensor:
            each, own = heights(controls, copies * repeats), copied(movers, copies)
            total = (each if planner else each.where(own, 0)).sum(1, keepdim=True)
            return total / own.sum(1, keepdim=True)

        wells = other_wells(felt, a, rays(a, rng, True) * (movers & free)[..., None], bounds)
        k = int(wells.gains.argmax())
        best = max(best, Saving(float(wells.gains[k]), wells.controls[k, movers[k]][0].tolist()))
    return best
