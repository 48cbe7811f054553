"""Euler's step for particles with walls, circles and regimes."""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import scaled_noise
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Regime, is_continuous


def confined_step(
    problem: ControlProblem, t: float, x: Tensor, a: Tensor, dt: float, rng: Rng
) -> Tensor:
    """Clouds x after dt under the controls a. Prices stay, and so do absorbed particles."""
    named, change = problem.named_coordinates, torch.zeros_like(x)
    if any(map(is_continuous, named.values())):
        noise = scaled_noise(problem.volatility(t, x, a), dt**0.5 * rng.normal(*x.shape))
        change = change + dt * problem.drift(t, x, a) + noise
    chosen = any(isinstance(kind, Regime) and kind.rates is None for kind in named.values())
    rates, columns = problem.switching_rates(t, x, a) if chosen else {}, []
    for (name, kind), own, move in zip(named.items(), x.unbind(2), change.unbind(2), strict=True):
        if isinstance(kind, Line):
            own = _within_walls(kind, own + move)
        elif isinstance(kind, Circle):
            own = kind.low + (own + move - kind.low) % (kind.high - kind.low)
        elif isinstance(kind, Regime):
            own = _switched(kind, own, rates.get(name), dt, rng)
        columns.append(own)
    return torch.stack(columns, 2).where(problem.alive(x)[..., None], x)


def _within_walls(line: Line, x: Tensor) -> Tensor:
    inside = x.clamp(line.low, line.high)
    mirrored = ((x < line.low) & (line.wall(0) == "reflect")) | (
        (x > line.high) & (line.wall(1) == "reflect")
    )
    return (2 * inside - x).where(mirrored, inside).clamp(line.low, line.high)


def _switched(regime: Regime, x: Tensor, rates: Tensor | None, dt: float, rng: Rng) -> Tensor:
    """Each other value has an exponential clock, and the first to ring within dt is taken."""
    values = x.new_tensor(regime.values)
    now = (x[..., None] - values).abs().argmin(-1)
    rates = x.new_tensor(regime.rates)[now] if rates is None else rates
    waits = -rng.uniform(*x.shape, len(values)).log() / rates.clamp_min(1e-300)
    first, which = waits.scatter(2, now[..., None], torch.inf).min(2)
    return values[which].where(first < dt, x)
