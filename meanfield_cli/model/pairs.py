"""Pair interactions at a cost of N a cloud: spread on a grid, convolve, and read back.

    K(x_i - x_j)  =  sum over a, b of  B_a(x_i) C_{a-b} B_b(x_j)  +  O(h^4)

for cubic B-splines B of spacing h, and C the kernel's samples deconvolved by B twice.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from meanfield_cli.core.bsplines.stencil import Stencil
from meanfield_cli.core.tally import untallied
from meanfield_cli.core.values import require
from meanfield_cli.errors import SlowKernel
from meanfield_cli.model.coordinates import Circle, Coordinate
from meanfield_cli.model.laws import coordinates_of, current_law, wrapped

Kernel = Callable[[Tensor], Tensor]

# Up to this many particles, summing directly is as quick.
FEW_PARTICLES = 48
# Pairs in one piece of a direct sum, and grid points in one piece of a convolution.
PIECE = 1_000_000
# Cells along an axis, by d.
LEAST_CELLS, MOST_CELLS = 16, {1: 65_536, 2: 512}
# The deconvolution feels the ends of the table, by a factor 0.27 less with each cell.
MARGIN = 12
# The most that a fourth difference may be of the first differences near it. For a Gaussian, that
# is three cells to a deviation: values are right to 1e-4, and gradients to 1e-3.
ROUGHNESS = 0.15
# The kernel is also tried along these lines, by d. Each has the first number of points, or the
# second if the grid has seen no change in the kernel at all.
LINES = {1: [[1.0]], 2: [[1.0, 0.0], [0.0, 1.0], [0.6, 0.8], [0.8, -0.6]]}
FRESH_POINTS = (4096, 131_072)
# The kernel is allowed more roughness at those fresh points than on the grid. Otherwise a smooth
# kernel that only just passes on the grid would be given a finer one.
FRESH_ROUGHNESS = 2 * ROUGHNESS
# A grid point costs about as much as this many pairs.
POINT_COST = 2
WARNED_PARTICLES = 1000


@untallied()
def pair_mean(x: Tensor, kernel: Kernel) -> Tensor:
    """For each particle i, the mean over all j, with j = i, of `kernel(x_i - x_j)`.

    x is `[batch, N, d]`. The kernel maps `[..., d]` to `[...]` or `[..., m]`, and the result is
    `[batch, N]` or `[batch, N, m]`. It can be differentiated twice. For d <= 2 it costs O(N), on a
    grid as fine as the kernel needs. Where no grid will do, it sums directly. On a `Circle` the
    difference is the shorter way round.
    """
    require(isinstance(x, Tensor) and x.ndim == 3, "pair_mean needs clouds [batch, N, d]")
    _, N, d = x.shape
    shape = kernel(x.new_zeros(2, 3, d)).shape
    require(
        shape[:2] == (2, 3) and len(shape) <= 3,
        f"pair_mean's kernel must map [..., d] to [...] or [..., m], and maps [2, 3, {d}] to "
        f"{list(shape)}: reduce over the last axis, as in r.square().sum(-1)",
    )
    if law := current_law.get():
        return law.pair_mean(x, kernel)
    if any(isinstance(kind, Circle) for kind in coordinates_of(x)):
        kernel = partial(_round_the_circle, kernel, coordinates_of(x))
    if d > 2 or N <= FEW_PARTICLES or not x.isfinite().all():
        return _summed(x, kernel)
    # A cloud's grid depends on its own extent alone, so that clouds do not affect each other.
    extents = (x.detach().amax(1) - x.detach().amin(1)).amax(1)
    levels = (1.2 * extents).clamp_min(2**-20).log2().ceil()
    result = x.new_zeros(*x.shape[:2], *shape[2:])
    for level in levels.unique().tolist():
        (rows,) = (levels == level).nonzero(as_tuple=True)
        result = result.index_copy(0, rows, _within(x[rows], kernel, 2.0**level).to(x.dtype))
    return result


def _round_the_circle(kernel: Kernel, coordinates: Sequence[Coordinate], gaps: Tensor) -> Tensor:
    return kernel(wrapped(gaps, coordinates))


def _within(x: Tensor, kernel: Kernel, length: float) -> Tensor:
    """For clouds that each fit into that length."""
    _, N, d = x.shape
    cells = LEAST_CELLS
    while cells <= MOST_CELLS[d] and POINT_COST * _period(cells) ** d < N * N:
        table = _table(x, kernel, cells, length / cells)
        if _is_resolved(known := table.detach(), range(1, d + 1)) and _is_resolved_between(
            x, kernel, cells, length / cells, FRESH_POINTS[bool(known.min() == known.max())]
        ):
            pieces = x.split(max(PIECE // table.numel(), 1))
            result = torch.cat(
                [_convolved(piece, table, cells, length / cells) for piece in pieces]
            )
            return result if kernel(x[:1, :1]).ndim == 3 else result[..., 0]
        cells *= 2
    if N >= WARNED_PARTICLES:
        warnings.warn(
            "pair_mean's kernel is too narrow or too rough for a grid, so it is summed over all "
            "pairs, which is slow: widen it, or smooth its kinks",
            SlowKernel,
            stacklevel=3,
        )
    return _summed(x, kernel)


def _period(cells: int) -> int:
    """Room for every difference of two splines, and the margins, in a size that suits the FFT."""
    return 2 * cells + max(cells // 2, 2 * (MARGIN + 4))


def _table(x: Tensor, kernel: Kernel, cells: int, h: float, shift: Tensor | float = 0.0) -> Tensor:
    """[m, period, ...]: the kernel at the grid's offsets, with `shift` cells in the middle."""
    period, d = _period(cells), x.shape[2]
    axis = torch.arange(period, device=x.device, dtype=x.dtype) - period // 2
    offsets = h * (torch.cartesian_prod(*[axis] * d).view(1, -1, d) + shift)
    return kernel(offsets).to(x.dtype).reshape(period**d, -1).T.unflatten(1, (period,) * d)


@torch.no_grad()
def _is_resolved_between(x: Tensor, kernel: Kernel, cells: int, h: float, points: int) -> bool:
    """Return whether the kernel is also smooth between the grid's points.

    A thin ring can lie wholly between those, so that the table looks smooth. Lines through zero
    cross any ring, and each is tried at about so many `points`, as shifted copies of one row.
    """
    side, d = 2 * cells + 1, x.shape[2]
    copies = max(points // side, 2)
    places = (torch.arange(side * copies, device=x.device, dtype=x.dtype) + 0.5) / copies - cells
    offsets = h * places[:, None] * x.new_tensor(LINES[d])[:, None]
    values = kernel(offsets).to(x.dtype).reshape(len(offsets), side, copies, -1)
    if not _is_resolved(values.permute(3, 0, 2, 1).flatten(1, 2), (2,), FRESH_ROUGHNESS):
        return False
    return d == 1 or _is_resolved(_table(x, kernel, cells, h, 0.5), (1, 2), FRESH_ROUGHNESS)


def _is_resolved(table: Tensor, axes: Sequence[int], roughness: float = ROUGHNESS) -> bool:
    rounding = 100 * torch.finfo(table.dtype).eps
    for axis in axes:
        lines = table.transpose(axis, -1).reshape(len(table), -1, table.shape[axis])
        slopes = lines.diff().abs()
        usual = slopes.mean((1, 2), keepdim=True) + 0.01 * slopes.amax((1, 2), keepdim=True)
        allowed = roughness * (functional.max_pool1d(slopes, 4, 1) + 0.1 * usual)
        if not (lines.diff(4).abs() <= allowed + rounding * lines[..., 2:-2].abs()).all():
            return False
    return True


def _convolved(x: Tensor, table: Tensor, cells: int, h: float) -> Tensor:
    (batch, N, d), period = x.shape, table.shape[-1]
    axes, sizes, side = tuple(range(-d, 0)), (period,) * d, cells + 3
    stencil = Stencil(x / h - (x.detach().amin(1, keepdim=True) / h).floor(), cells)
    angles = torch.arange(period, device=x.device, dtype=x.dtype) * (2 * math.pi / period)
    spline = ((2 + angles.cos()) / 3) ** 2
    blur = spline[: period // 2 + 1] * (spline[:, None] if d == 2 else 1)
    transfer = torch.fft.rfftn(torch.fft.ifftshift(table, axes), dim=axes) / blur
    masses = torch.fft.rfftn(stencil.sums().view(batch, 1, *(side,) * d), sizes, axes)
    fields = torch.fft.irfftn(masses * transfer, sizes, axes)[(..., *(slice(side),) * d)]
    reads = [stencil.read(field.flatten(1), ((0,) * d,)) for field in fields.unbind(1)]
    return torch.cat(reads, -1) / N


def _summed(x: Tensor, kernel: Kernel) -> Tensor:
    """In pieces, each of which is computed again for a gradient instead of being kept."""

    def means(own: Tensor, others: Tensor) -> Tensor:
        return kernel(own[:, :, None] - others[:, None]).to(x.dtype).mean(2)

    (batch, N, d), piece = x.shape, partial(checkpoint, means, use_reentrant=False)
    if batch * N * N * d <= PIECE:
        return means(x, x)
    rows = max(PIECE // (N * d), 1)
    # Filled in place, since many small results kept alive fragment the heap.
    result = x.new_zeros(batch, N, *kernel(x[:1, :1]).shape[2:])
    for cloud in range(0, batch, clouds := max(rows // N, 1)):
        others = x[cloud : cloud + clouds]
        for i in range(0, N, rows):
            result[cloud : cloud + clouds, i : i + rows] = piece(others[:, i : i + rows], others)
    return result
