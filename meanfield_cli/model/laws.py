"""The local density of a cloud, and the law that stands in for a cloud's own on a grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.values import real, require
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, free_lines, is_continuous

# Pairs in one piece of a kernel estimate.
PIECE = 1_000_000


class Law(Protocol):
    def density(self, x: Tensor, width: float | None) -> Tensor: ...

    def pair_mean(self, x: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor: ...


current_law: ContextVar[Law | None] = ContextVar("the law on a grid", default=None)
_coordinates: ContextVar[Sequence[Coordinate]] = ContextVar("the coordinates", default=())


@contextmanager
def within(coordinates: Sequence[Coordinate], law: Law | None = None) -> Iterator[None]:
    """Tell `density` and `pair_mean` of a problem's walls and circles."""
    first, second = _coordinates.set(coordinates), current_law.set(law)
    try:
        yield
    finally:
        _coordinates.reset(first)
        current_law.reset(second)


def coordinates_of(x: Tensor) -> Sequence[Coordinate]:
    known = _coordinates.get()
    return known if len(known) == x.shape[-1] else list(free_lines(x.shape[-1]).values())


def wrapped(gaps: Tensor, coordinates: Sequence[Coordinate]) -> Tensor:
    """Differences [..., d], each the shorter way round its circle."""
    periods = [c.high - c.low if isinstance(c, Circle) else 0.0 for c in coordinates]
    if not any(periods):
        return gaps
    period = gaps.new_tensor(periods)
    return gaps - period * (gaps / period.where(period > 0, math.inf)).round()


def heat_kernel(x: Tensor, y: Tensor, width: Tensor | float, coordinate: Coordinate) -> Tensor:
    """The Gaussian density of x - y, with y's images in the coordinate's walls or periods."""
    images = [(1, y)]
    if isinstance(coordinate, Circle):
        images += [(1, y + n * (coordinate.high - coordinate.low)) for n in (-2, -1, 1, 2)]
    elif isinstance(coordinate, Line):
        for side, place in enumerate((coordinate.low, coordinate.high)):
            if wall := coordinate.wall(side):
                images.append((-1 if wall == "absorb" else 1, 2 * place - y))
    bells = [sign * (((x - image) / width).square() / -2).exp() for sign, image in images]
    return torch.stack(bells).sum(0).relu() / (math.sqrt(2 * math.pi) * width)


def density(x: Tensor, width: float | None = None) -> Tensor:
    """`[batch, N]`: the law's density at each particle, along its own continuous coordinates.

    With a `width`, the law is first smoothed by a Gaussian of that standard deviation, which
    respects walls. A finite cloud is always smoothed, by default by Scott's rule. Absorbed
    particles do not count.
    """
    require(isinstance(x, Tensor) and x.ndim == 3, "density needs clouds [batch, N, d]")
    width = None if width is None else real("density's width", width, above=0)
    if law := current_law.get():
        return law.density(x, width)
    axes = [(i, c) for i, c in enumerate(coordinates_of(x)) if is_continuous(c)]
    batch, N, _ = x.shape
    scott = x.std(1, keepdim=True, correction=0).clamp_min(1e-12) * N ** (-1 / (4 + len(axes)))

    def estimate(own: Tensor) -> Tensor:
        near = x.new_ones(batch, 1, 1)
        for i, c in axes:
            near = near * heat_kernel(
                own[..., i, None], x[:, None, :, i], width or scott[..., i, None], c
            )
        return near.mean(2).expand(own.shape[:2])

    return torch.cat([estimate(own) for own in x.split(max(PIECE // (batch * N), 1), 1)], 1)
