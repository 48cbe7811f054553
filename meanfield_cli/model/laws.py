"""This module defines `density`, and the context that it shares with `pair_mean`.

Users call both functions with a cloud alone. Before a solver calls the model, it enters `within`,
which supplies the rest: the walls and circles, the size of the population, and for the grid solver
the law on the grid, which replaces the cloud's empirical law.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import one_of, real, require
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, free_lines, is_continuous

# A direct kernel estimate evaluates about this many pairs at once.
PIECE = 1_000_000
# With one continuous coordinate and more than FEW_PARTICLES particles, the estimate is made on a
# grid with NODES_PER_WIDTH nodes in one width of the kernel. It is then accurate to about 0.5% at
# each particle, and far better on average.
FEW_PARTICLES, NODES_PER_WIDTH = 64, 4


class Law(Protocol):
    """A law on a grid, to which `density` and `pair_mean` hand over their work."""

    @property
    def weights(self) -> Tensor:
        """The weight of each particle, as [batch, N]."""

    def has_stopped(self, x: Tensor) -> Tensor: ...

    def density(self, x: Tensor, width: float | None, same: int | None) -> Tensor: ...

    def pair_mean(self, x: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor: ...


current_law: ContextVar[Law | None] = ContextVar("the law on a grid", default=None)
_coordinates: ContextVar[Mapping[str, Coordinate] | None] = ContextVar("coordinates", default=None)
_population: ContextVar[float] = ContextVar("the number of particles", default=math.inf)


@contextmanager
def within(
    coordinates: Mapping[str, Coordinate], law: Law | None = None, N: float = math.inf
) -> Iterator[None]:
    """Set the context in which `density` and `pair_mean` are evaluated.

    `coordinates` give the walls and circles. A `law` replaces the empirical law of the cloud. A
    finite `N` is the size of the population for which a smaller cloud stands, and sets the default
    width of `density`.
    """
    first, second, third = _coordinates.set(coordinates), current_law.set(law), _population.set(N)
    try:
        yield
    finally:
        _coordinates.reset(first)
        current_law.reset(second)
        _population.reset(third)


def coordinates_of(x: Tensor) -> Sequence[Coordinate]:
    """Return the kinds of the coordinates on the last axis of x, as `within` has set them.

    If their number differs, as for a slice of a cloud, they are taken to be lines without walls.
    """
    known = _coordinates.get() or {}
    return list((known if len(known) == x.shape[-1] else free_lines(x.shape[-1])).values())


def wrapped(gaps: Tensor, coordinates: Sequence[Coordinate]) -> Tensor:
    """Return the differences `gaps` [..., d], taken the shorter way round each `Circle`."""
    periods = [c.high - c.low if isinstance(c, Circle) else 0.0 for c in coordinates]
    if not any(periods):
        return gaps
    period = constant(periods, gaps)
    return gaps - period * (gaps / period.where(period > 0, math.inf)).round()


def has_stopped(x: Tensor) -> Tensor:
    """Return a mask [...] of the particles x [..., d] that have stopped. Only a grid has any."""
    law = current_law.get()
    return x.new_zeros(x.shape[:-1], dtype=torch.bool) if law is None else law.has_stopped(x)


def survivors(coordinates: Sequence[Coordinate], x: Tensor) -> Tensor:
    """Return a mask [...] that is false for the particles x [..., d] on an absorbing wall."""
    inside = x.new_ones(x.shape[:-1], dtype=torch.bool)
    for line, own in zip(coordinates, x.unbind(-1), strict=True):
        if isinstance(line, Line) and line.wall(0) == "absorb":
            inside = inside & (own > line.low)
        if isinstance(line, Line) and line.wall(1) == "absorb":
            inside = inside & (own < line.high)
    return inside


def images(y: Tensor, coordinate: Coordinate) -> list[tuple[int, Tensor]]:
    """Return the points y and their images, as pairs (sign, points), for the method of images.

    A circle adds copies that are shifted by up to two periods each way. A wall adds the mirror
    image, whose sign is -1 if the wall absorbs and +1 otherwise.
    """
    found = [(1, y)]
    if isinstance(coordinate, Circle):
        found += [(1, y + n * (coordinate.high - coordinate.low)) for n in (-2, -1, 1, 2)]
    elif isinstance(coordinate, Line):
        for side, place in enumerate((coordinate.low, coordinate.high)):
            if wall := coordinate.wall(side):
                found.append((-1 if wall == "absorb" else 1, 2 * place - y))
    return found


def heat_kernel(x: Tensor, y: Tensor, width: Tensor | float, coordinate: Coordinate) -> Tensor:
    """Return a Gaussian kernel in x - y that respects the coordinate's walls or period.

    It is the sum of sign * phi(x - image) over the `images` of y, clipped at zero, where phi is the
    normal density with the standard deviation `width`. The arguments broadcast against each other.
    """
    gaussians = [
        s * (((x - image) / width).square() / -2).exp() for s, image in images(y, coordinate)
    ]
    return torch.stack(gaussians).sum(0).relu() / (math.sqrt(2 * math.pi) * width)


def density(x: Tensor, width: float | None = None, same: str | None = None) -> Tensor:
    """Return the density of the law at each particle of the clouds `x`.

    The density is taken along the particles' own continuous coordinates. Absorbed particles do not
    count, so it integrates to the share that survives.

    Args:
        x: Clouds of shape `[batch, N, d]`.
        width: The standard deviation of a Gaussian kernel that first smooths the law, and that
            respects walls and circles. A finite cloud is always smoothed, by default with the
            width of Scott's rule.
        same: The name of a regime or of a type. Each particle then gets the density of those who
            share its value of that coordinate, which integrates to their share of the population.

    Returns:
        A tensor of shape `[batch, N]`.
    """
    require(isinstance(x, Tensor) and x.ndim == 3, "density needs clouds [batch, N, d]")
    width = None if width is None else real("density's width", width, above=0)
    names = list(_coordinates.get() or free_lines(x.shape[2]))
    group = None if same is None else names.index(one_of("coordinate for density", same, names))
    if law := current_law.get():
        return law.density(x, width, group)
    kinds, (batch, N, d) = coordinates_of(x), x.shape
    require(group is None or d == len(names), "density takes the whole state x")
    axes = [i for i, kind in enumerate(kinds) if is_continuous(kind) and i != group]
    alive, labels = survivors(kinds, x), x[..., group or 0].detach()
    count = N if math.isinf(_population.get()) else _population.get()
    scott = x.std(1, keepdim=True, correction=0).clamp_min(1e-12) * count ** (-1 / (4 + len(axes)))
    widths = scott if width is None else torch.full_like(scott, width)
    if len(axes) == 1 and N > FEW_PARTICLES:
        own, spread = x[..., axes[0]], widths[..., axes[0]]
        cells = NODES_PER_WIDTH * float(((own.amax(1) - own.amin(1)) / spread.T).detach().max())
        if cells < FEW_PARTICLES * N:
            binned = partial(_binned, own, width=spread, kind=kinds[axes[0]], cells=int(cells) + 1)
            if group is None:
                return binned(alive)
            groups = (labels == label for label in labels.unique())
            return torch.stack([each * binned(alive & each) for each in groups]).sum(0)

    def estimate(own: Tensor) -> Tensor:
        near = alive[:, None].to(x)
        if group is not None:
            near = near * (own[..., group, None] == labels[:, None])
        for i in axes:
            near = near * heat_kernel(
                own[..., i, None], x[:, None, :, i], widths[..., i, None], kinds[i]
            )
        return near.mean(2).expand(own.shape[:2])

    return torch.cat([estimate(own) for own in x.split(max(PIECE // (batch * N), 1), 1)], 1)


def _binned(x: Tensor, alive: Tensor, width: Tensor, kind: Coordinate, cells: int) -> Tensor:
    """Return the kernel density estimate [batch, N] for one coordinate x [batch, N], in O(N) time.

    Each particle that is `alive`, and each of its images, is shared linearly between two nodes of
    a grid. The masses are convolved with a Gaussian, and interpolated linearly at the particles.
    The grid's spacing h is `width` [batch, 1] over `NODES_PER_WIDTH`, and `cells` cells must cover
    each cloud. Sharing and interpolating each add a variance of h^2 / 6, so the Gaussian's variance
    is reduced by h^2 / 3.
    """
    # Each cloud has its own grid, so that clouds do not affect each other.
    low, h, reach = x.amin(1, keepdim=True), width / NODES_PER_WIDTH, 5 * NODES_PER_WIDTH
    masses = x.new_zeros(len(x), cells + 2 * reach + 1)
    for sign, image in images(x, kind):
        position = (image - low) / h + reach
        cell = position.floor().clamp(0, cells + 2 * reach - 1)
        mass = sign * (alive & ((position - cell - 0.5).abs() <= 0.5)).to(x)
        for node, share in ((cell, cell + 1 - position), (cell + 1, position - cell)):
            masses = masses.scatter_add(1, node.long(), share * mass)
    offsets = torch.arange(-reach, reach + 1).to(x)
    taps = (offsets**2 / (-2 * (NODES_PER_WIDTH**2 - 1 / 3))).softmax(0)
    values = masses.unfold(1, len(taps), 1) @ taps / (h * x.shape[1])
    position = (x - low) / h
    cell = position.floor().long().clamp(0, cells - 1)
    return values.gather(1, cell).lerp(values.gather(1, cell + 1), position - cell).relu()
