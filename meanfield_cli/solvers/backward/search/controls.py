"""This module checks that a solved control is the global minimiser of the Hamiltonian.

The solver minimises locally, so it may end in the wrong local minimum, or well. The check scans the
Hamiltonian along lines through the solved control, at states of the solved process.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.wells import Heights, copied, heights_at, other_wells, rays
from meanfield_cli.numerics.scales import value_length

# The controls are scanned at about this many times, and on this many particles at each time if the
# path has them.
SCANNED_TIMES, SCANNED_PARTICLES = 4, 64


class HamiltonianView(NamedTuple):
    """The solved `controls` [batch, N, m] of some clouds, and the particles' Hamiltonians.

    `heights` evaluates each particle's Hamiltonian at trial controls. `coupled` says that one
    particle's control enters another's Hamiltonian. `free` [batch, N] is false for a particle whose
    control a wall restricts, and such a particle is not scanned.
    """

    controls: Tensor
    heights: Heights
    coupled: bool
    free: Tensor


class Saving(NamedTuple):
    """The `amount` that controls in other wells would save, and the `control` that saves most."""

    amount: float
    control: list[float]


def saving_in_other_wells(
    problem: ControlProblem,
    path: Trajectory,
    instant_at: Callable[[float, Tensor], HamiltonianView],
    planner: bool,
    rng: Rng,
) -> Saving:
    """Estimate the integral over time of E[H(solved control) - H(best control in another well)].

    By the verification theorem, that is how far the value could fall, to first order. The integrand
    is averaged over a few times of the solved `path`, and one time in each piece between the
    model's breaks. `instant_at(t, x)` gives the solved controls and the Hamiltonians at the clouds
    x. `planner` is false for a game.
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
    """Return by how much a control in another well lowers the Hamiltonian, at one time.

    For uncoupled particles this is the mean over all of them. For coupled ones it is the largest
    gain found in any cloud, divided by the number of particles that deviate.
    """
    a, heights, coupled, free = instant
    if not coupled:
        wells = other_wells(heights, a, rays(a, rng) * free[..., None], bounds)
        if not len(controls := wells.deepest()):
            return Saving(0.0, [])
        # Only a few rays may hit a narrow well, so every particle also tries the controls that
        # those rays found.
        there = heights_at(heights, controls[:, None, None].expand(-1, *a.shape)).amin(0)
        gains = (heights(a, 1) - there).where(free, 0).nan_to_num(0, 0, 0).maximum(wells.gains)
        return Saving(float(gains.mean()), controls[0].tolist())

    # Coupled particles cannot be scanned all at once. One particle deviates in each of several
    # copies of the clouds. For a planner, all the particles then also deviate together.
    (batch, N, _), repeats = a.shape, max(8 // len(a), 1)
    alone = torch.arange(N, device=a.device) == rng.integers(N, repeats * batch, 1)
    a, free, best = copied(a, repeats), copied(free, repeats), Saving(0.0, [])
    for movers in (alone, torch.ones_like(alone))[: 1 + planner]:

        def deviation_heights(controls: Tensor, copies: int, movers: Tensor = movers) -> Tensor:
            """Return the total Hamiltonian for each mover of a planner, or a player's own."""
            each, own = heights(controls, copies * repeats), copied(movers, copies)
            total = (each if planner else each.where(own, 0)).sum(1, keepdim=True)
            return total / own.sum(1, keepdim=True)

        wells = other_wells(
            deviation_heights, a, rays(a, rng, True) * (movers & free)[..., None], bounds
        )
        k = int(wells.gains.argmax())
        best = max(best, Saving(float(wells.gains[k]), wells.controls[k, movers[k]][0].tolist()))
    return best
