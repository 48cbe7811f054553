"""This module corrects an unconstrained step for walls, circles and regimes.

A wall is an end of a `Line` that reflects or absorbs particles. A `Circle` is a periodic
coordinate, and a `Regime` is a coordinate that jumps between finitely many values.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Regime, is_common
from meanfield_cli.model.states import round_the_circle


def confined(
    problem: ControlProblem,
    x: Tensor,
    free: Tensor,
    variances: Tensor,
    jumps: Mapping[str, Tensor],
    dt: float,
    rng: Rng,
) -> Tensor:
    """Return the end [batch, N, d] of a step from x that would end at `free` if unconstrained.

    `variances` [batch, N, d] are those of the noise over the whole step. `jumps` holds the
    switching rates [batch, N, K] of each regime that does not declare constant ones. Price
    coordinates and absorbed particles do not move. A common coordinate takes the first particle's
    new value, as long as any particle of the cloud is alive.
    """
    named, columns, alive = problem.named_coordinates, [], problem.alive(x)
    for i, (name, kind) in enumerate(named.items()):
        own = x[..., i]
        if isinstance(kind, Line):
            own = _within_walls(kind, own, free[..., i], variances[..., i], rng)
        elif isinstance(kind, Circle):
            own = round_the_circle(kind, free[..., i])
        elif isinstance(kind, Regime):
            own = _switched(kind, own, jumps.get(name), dt, rng)
        if is_common(kind):
            own = own[:, :1].expand_as(own).where(alive.any(1, keepdim=True), x[..., i])
        columns.append(own if is_common(kind) else own.where(alive, x[..., i]))
    return torch.stack(columns, 2)


def _within_walls(line: Line, x: Tensor, end: Tensor, variance: Tensor, rng: Rng) -> Tensor:
    """Return one coordinate [batch, N] after a step from x to `end`, absorbed or reflected.

    The path between the two points is a Brownian bridge, whose maximum or minimum is distributed as

        (x + end +- sqrt((end - x)^2 - 2 variance log U)) / 2

    for a uniform U. If that lies beyond an absorbing wall, the particle stops on the wall. At a
    reflecting wall, the overshoot is subtracted from the end point (Lépingle, 1995). Without the
    bridge the error would fall only as sqrt(dt).
    """
    moved = end
    for side, (place, sign) in enumerate(((line.low, -1), (line.high, 1))):
        if math.isfinite(place):
            reach = ((end - x) ** 2 - 2 * variance * (-rng.uniform(*x.shape)).log1p()).sqrt()
            beyond = (sign * ((x + end) / 2 - place) + reach / 2).relu()
            absorbs = line.wall(side) == "absorb"
            moved = moved.where(beyond == 0, place) if absorbs else moved - sign * beyond
    return moved.clamp(line.low, line.high)


def _switched(regime: Regime, x: Tensor, rates: Tensor | None, dt: float, rng: Rng) -> Tensor:
    """Draw each particle's regime [batch, N] after a time dt, given its present value x.

    If `rates` is None, the regime's constant generator A gives the exact probabilities exp(dt A).
    Otherwise a switch has the probability dt times its rate, scaled down if those add up to over
    one.
    """
    values = constant(regime.values, x)
    now = regime.index(x)
    if rates is None:
        generator = constant(regime.rates, x)
        chances = torch.linalg.matrix_exp(dt * (generator - generator.sum(1).diag()))[now]
    else:
        leaving = dt * rates.scatter(2, now[..., None], 0.0)
        leaving = leaving / leaving.sum(2, keepdim=True).clamp_min(1)
        chances = leaving.scatter(2, now[..., None], 1 - leaving.sum(2, keepdim=True))
    drawn = (chances.cumsum(2) < rng.uniform(*x.shape, 1)).sum(2)
    return values[drawn.clamp_max(len(values) - 1)]
