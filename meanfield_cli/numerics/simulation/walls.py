"""What walls, circles and regimes make of a step that was taken as if there were none."""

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
    """The end [batch, N, d] of a step from x, which without walls would end at `free`.

    `variances` are those of its noise. `jumps` holds the rates [batch, N, K] of the regimes that
    have none of their own. Prices stay, and so do absorbed particles. A common coordinate moves as
    the first particle's does.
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
    """The path between the two ends is a Brownian bridge, whose extreme is

        (x + end +- sqrt((end - x)^2 - 2 variance log U)) / 2

    for a uniform U. Beyond a wall, that absorbs the particle, or is what reflection takes off its
    end (Lepingle, 1995). Without the bridge the error would fall only as sqrt(dt).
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
    """Constant rates give the exact chances exp(dt A). Any others give dt times the rate."""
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
