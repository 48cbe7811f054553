"""This module projects states onto those that a problem's walls, circles and regimes allow."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import constant
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Price, Regime, is_common

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem


def admissible(problem: ControlProblem, x: Tensor) -> Tensor:
    """Return the allowed states that are nearest to the clouds x [batch, N, d].

    A `Line` is clamped between its walls, a `Circle` is wrapped into its period, and a `Regime` is
    rounded to one of its values. Each common coordinate takes the value of the first particle.
    """
    columns = []
    for kind, own in zip(problem.named_coordinates.values(), x.unbind(2), strict=True):
        if isinstance(kind, Line):
            own = own.clamp(kind.low, kind.high)
        elif isinstance(kind, Circle):
            own = round_the_circle(kind, own)
        elif isinstance(kind, Regime):
            own = constant(kind.values, own)[kind.index(own)]
        columns.append(own[:, :1].expand_as(own) if is_common(kind) else own)
    return torch.stack(columns, 2)


def stationary_guess(problem: ControlProblem, rng: Rng, shape: tuple[int, int, int]) -> Tensor:
    """Return clouds from which to seek a stationary state, if the user has given no first guess.

    They lie at 0, or up to one unit inside a wall that 0 is on or beyond. On the wall itself nobody
    would have any wealth, and a price that depends on its mean would be infinite.
    """
    depths = rng.uniform(*shape)
    x, types = admissible(problem, 0 * depths), problem.type_axes
    for i, kind in enumerate(problem.named_coordinates.values()):
        if isinstance(kind, Line) and not (kind.common or i in types or kind.low < 0 < kind.high):
            inward = 1 if kind.low >= 0 else -1
            x[..., i] += inward * min(kind.high - kind.low, 1) * depths[..., i]
    return x


def round_the_circle(circle: Circle, x: Tensor) -> Tensor:
    """Return x modulo the circle's period, in the interval from `low` to `high`."""
    return circle.low + (x - circle.low) % (circle.high - circle.low)


def first_price(market: Price, given: float) -> float:
    """Return the given first guess of a price, or the middle of its range if it lies outside.

    A range with only one finite end has its middle one unit from that end.
    """
    if market.low < given < market.high:
        return given
    middle = (market.low + market.high) / 2
    return middle if math.isfinite(middle) else min(max(given, market.low + 1), market.high - 1)


def _nearest_allowed(kind: Coordinate, values: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """Return the nearest values that a coordinate can take, and words for where the others lie."""
    if isinstance(kind, Line):
        return values.clip(
            kind.low, kind.high
        ), f"outside its walls, {kind.low:g} and {kind.high:g}"
    if isinstance(kind, Regime):
        own = np.sort(kind.values)
        return own[
            np.searchsorted((own[1:] + own[:-1]) / 2, values)
        ], f"off its values, {kind.values}"
    return values, ""


def misplaced(
    problem: ControlProblem, points: NDArray[Any], minds_walls: bool = True
) -> str | None:
    """Describe one of the destinations `points` [count, d] that is no allowed state, if any is."""
    for own, (name, kind) in zip(points.T, problem.named_coordinates.items(), strict=True):
        allowed, where = _nearest_allowed(kind, own)
        wrong = ~np.isclose(own, allowed, 1e-6, 1e-12)
        if wrong.any() and not is_common(kind) and (minds_walls or isinstance(kind, Regime)):
            return f"{name} = {own[wrong][0]:g}, which is {where}"
    return None


def moved_inside(problem: ControlProblem, points: NDArray[Any], strays: float) -> str | None:
    """Move the points [count, d] into the walls and onto the regimes' values, in place.

    Return None, or else a description of the fault if more than the share `strays` of the points
    are not allowed in some coordinate. That coordinate and the later ones are then left as they
    are. A stationary start is only a guess, so it never has such a fault.
    """
    for own, (name, kind) in zip(points.T, problem.named_coordinates.items(), strict=True):
        allowed, where = _nearest_allowed(kind, own)
        wrong = ~np.isclose(own, allowed, 1e-6, 1e-12)
        if wrong.mean() > strays and not problem.starts_stationary:
            return (
                f"starts {wrong.mean():.2%} of the particles with {name} {where}, as at "
                f"{own[wrong][0]:g}: see x0, std0, initial or sample_initial"
            )
        own[:] = allowed
    return None
