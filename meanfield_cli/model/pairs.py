"""This module defines `pair_mean`, which computes pair interactions in O(N) time for each cloud.

The particles are spread onto a grid, convolved with the kernel by FFT, and read back, as in
particle-mesh methods. This rests on the expansion

    K(x_i - x_j)  =  sum over a, b of  B_a(x_i) C_{a-b} B_b(x_j)  +  O(h^4),

where B are cubic B-splines of spacing h, and C is the kernel's samples deconvolved by B twice.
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
# A direct sum takes about this many pairs at once, and a convolution this many grid points.
PIECE = 1_000_000
# The first grid has LEAST_CELLS cells along each axis, and the finest has MOST_CELLS[d].
LEAST_CELLS, MOST_CELLS = 16, {1: 65_536, 2: 512}
# The kernel's table has at least this many spare cells at each end. The ends disturb the
# deconvolution, by an error that shrinks by a factor of 0.27 with each cell.
MARGIN = 12
# A fourth difference of the kernel may be at most this share of the first differences near it. For
# a Gaussian that means three cells in a standard deviation, which makes values accurate to 1e-4 and
# gradients to 1e-3.
ROUGHNESS = 0.15
# The kernel is also sampled between the grid's points, along the directions LINES[d]. Each line has
# the first number of FRESH_POINTS, or the second if the kernel is constant on the grid.
LINES = {1: [[1.0]], 2: [[1.0, 0.0], [0.0, 1.0], [0.6, 0.8], [0.8, -0.6]]}
FRESH_POINTS = (4096, 131_072)
# The kernel is allowed more roughness at those fresh points than on the grid. Otherwise a smooth
# kernel that only just passes on the grid would be given a finer one.
FRESH_ROUGHNESS = 2 * ROUGHNESS
# A grid point costs about as much as this many pairs.
POINT_COST = 2
# From this many particles on, a kernel that no grid resolves gives a warning.
WARNED_PARTICLES = 1000


@untallied()
def pair_mean(x: Tensor, kernel: Kernel) -> Tensor:
    """Return, for each particle i, the mean of `kernel(x_i - x_j)` over all j, including j = i.

    On a `Circle` the difference is taken the shorter way round. The result can be differentiated
    twice. For d <= 2 the cost is O(N), on a grid that is as fine as the kernel needs. If d > 2, if
    N is small, or if no grid resolves the kernel, all pairs are summed directly.

    Args:
        x: Clouds of shape `[batch, N, d]`.
        kernel: A function that maps differences `[..., d]` to `[...]` or to `[..., m]`.

    Returns:
        A tensor of shape `[batch, N]`, or `[batch, N, m]` for a kernel with m outputs.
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
        kernel = partial(_periodic_kernel, kernel, coordinates_of(x))
    if d > 2 or N <= FEW_PARTICLES or not x.isfinite().all():
        return _summed(x, kernel)
    # A cloud's grid depends on its own extent alone, so that clouds do not affect each other.
    extents = (x.detach().amax(1) - x.detach().amin(1)).amax(1)
    levels = (1.2 * extents).clamp_min(2**-20).log2().ceil()
    result = x.new_zeros(*x.shape[:2], *shape[2:])
    for level in levels.unique().tolist():
        (rows,) = (levels == level).nonzero(as_tuple=True)
        result = result.index_copy(0, rows, _mean_on_grid(x[rows], kernel, 2.0**level).to(x.dtype))
    return result


def _periodic_kernel(kernel: Kernel, coordinates: Sequence[Coordinate], gaps: Tensor) -> Tensor:
    """Evaluate the kernel with the differences `gaps` taken the shorter way round each circle."""
    return kernel(wrapped(gaps, coordinates))


def _mean_on_grid(x: Tensor, kernel: Kernel, length: float) -> Tensor:
    """Return `pair_mean` for clouds x that each fit into a box whose side is `length`.

    The number of cells is doubled until the grid resolves the kernel. If the grid would exceed its
    limit, or cost more than the direct sum, that sum is used instead.
    """
    _, N, d = x.shape
    cells = LEAST_CELLS
    while cells <= MOST_CELLS[d] and POINT_COST * _fft_length(cells) ** d < N * N:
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


def _fft_length(cells: int) -> int:
    """Return the length of the FFT along one axis, for a grid with that many cells.

    It has room for every offset between two splines and for the margins, so that the circular
    convolution does not wrap around.
    """
    return 2 * cells + max(cells // 2, 2 * (MARGIN + 4))


def _table(x: Tensor, kernel: Kernel, cells: int, h: float, shift: Tensor | float = 0.0) -> Tensor:
    """Return the kernel's m outputs on the grid of offsets, as [m, period] or [m, period, period].

    The offsets have the spacing h, and the middle one is `shift` * h. The clouds x give only the
    dimension, the device and the dtype.
    """
    period, d = _fft_length(cells), x.shape[2]
    axis = torch.arange(period, device=x.device, dtype=x.dtype) - period // 2
    offsets = h * (torch.cartesian_prod(*[axis] * d).view(1, -1, d) + shift)
    return kernel(offsets).to(x.dtype).reshape(period**d, -1).T.unflatten(1, (period,) * d)


@torch.no_grad()
def _is_resolved_between(x: Tensor, kernel: Kernel, cells: int, h: float, points: int) -> bool:
    """Return whether the kernel is also smooth between the grid's points.

    A kernel that is nonzero only on a thin ring can miss all those points, so that its table looks
    smooth. Any line through zero crosses such a ring. So each of the `LINES` is sampled at about
    that many `points`, which are tested as shifted copies of one row of the grid. In two dimensions
    the centres of the cells are tested too.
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
    """Return whether a table of the kernel [m, ...] is smooth along those axes.

    The error of cubic splines is proportional to the fourth difference. So each fourth difference
    must be below `roughness` times the largest first difference near it. A small share of the
    typical first difference is added to that, so that flat regions can pass.
    """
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
    """Return the pair means [batch, N, m] of the clouds x, from the kernel's `table`.

    The grid has that many `cells` of width h along each axis. Sampled at the nodes, a cubic
    B-spline has the Fourier transform (2 + cos w) / 3. The table is divided by its square, which
    undoes the smoothing of both the spreading and the reading.
    """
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
    """Return `pair_mean` as a direct sum over all pairs.

    A large sum is split into pieces. To limit memory, each piece is computed again in the backward
    pass instead of being stored.
    """

    def means(own: Tensor, others: Tensor) -> Tensor:
        return kernel(own[:, :, None] - others[:, None]).to(x.dtype).mean(2)

    (batch, N, d), piece = x.shape, partial(checkpoint, means, use_reentrant=False)
    if batch * N * N * d <= PIECE:
        return means(x, x)
    rows = max(PIECE // (N * d), 1)
    # The result is filled in place, since many small results kept alive fragment the heap.
    result = x.new_zeros(batch, N, *kernel(x[:1, :1]).shape[2:])
    for cloud in range(0, batch, clouds := max(rows // N, 1)):
        others = x[cloud : cloud + clouds]
        for i in range(0, N, rows):
            result[cloud : cloud + clouds, i : i + rows] = piece(others[:, i : i + rows], others)
    return result
