"""This module defines a DeepSet that is linear in its weights, so that a fit has one minimum.

For a cloud x of N particles in d dimensions,

    U(x) = level + p . own + sum_j g_j(s) (1, q) . weights_j
           + sum_k heights_k sigmoid(steepness_k q . ridge - rises_k)

The vector p is the cloud's mean of a fine spline basis, and a table is a vector of coefficients in
that basis. The moments q are the cloud's means of a few smooth functions. The features s are the
few combinations of q on which the labels' gradients depend most.

The own table, `own`, is the value that a particle would see if the distribution were fixed. The
gates g_j, which are 1, s itself and Gaussian bumps in s, say how that changes with the
distribution. The sigmoids, called ramps, form a fine profile along the one direction `ridge`, for a
solution that depends mostly on one statistic of the cloud.

A DeepSet is a function of the means of some functions over the particles, so it is symmetric in
them. The labels are the targets of its fit. The frame is the change of coordinates that
standardises the particles, and its box is the region that holds the training particles. It first
warps them, which means taking log x if the frame is logarithmic. The head is the function that
maps a cloud's means to U, and it has a compiled version for speed.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.calculus import is_tracked
from meanfield_cli.core.compiled import is_compiled
from meanfield_cli.solvers.backward.networks.base import Network, Variation
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.backward.networks.expansion import Expansion, gradient_of, value_of
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.lagrangian.splines.basis import SplineBasis
from meanfield_cli.solvers.lagrangian.splines.grids import NO_PLANES, Grids
from meanfield_cli.solvers.lagrangian.splines.head import CompiledHead, PlainHead
from meanfield_cli.solvers.lagrangian.splines.pooled import PooledSplines


def around(values: Tensor, more: float) -> Tensor:
    """Return [2, k]: the range of each column, widened on each side by the share `more` of it."""
    low, high = values.aminmax(dim=0)
    margin = more * (high - low) + 1e-6
    return torch.stack([low - margin, high + margin])


def levelled(values: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """Saturate `values` [..., k] smoothly beyond the lower and upper `limits` [2, k].

    Values within the limits are unchanged. Beyond them the excess passes through a tanh, and so
    stays below a quarter of the range. Return the new values and that tanh, which is zero within
    the limits.
    """
    low, high = limits
    inside, room = values.clamp(low, high), (high - low) / 4
    beyond = torch.tanh((values - inside) / room)
    return inside.addcmul(room, beyond), beyond


class SplineNetwork(Network):
    """This is the base of the networks that are made of splines on the box of their frame.

    `tables` names the buffers whose sizes a fit chooses, which are empty until then. The other
    arguments are those of the `SplineBasis`. `layout` stores `cells` and `paired`, and if there are
    `planes`, then their cells and the two axes of each. Only a network with an oblique plane
    has the buffer `oblique`.
    """

    tables: ClassVar[tuple[str, ...]]
    own: Tensor
    smooth: Tensor
    weights: Tensor
    layout: Tensor
    penalties: Tensor
    tame = True  # The gradient stays bounded outside the range of the training clouds.

    def __init__(self, frame: Frame, cells: int, paired: bool, planes: Grids = NO_PLANES) -> None:
        super().__init__(frame)
        self.basis = SplineBasis(len(frame.centre), cells, paired, planes)
        self.affine = Cache[tuple[Tensor, Tensor]]()
        chosen = [planes.cells, *chain(*planes.groups)] if planes.groups else []
        self.register_buffer("layout", torch.tensor([cells, paired, *chosen], device="cpu"))
        oblique = frame.centre.new_tensor(planes.oblique) if planes.oblique else None
        self.register_buffer("oblique", oblique)
        for name in self.tables:
            self.register_buffer(name, frame.centre.new_zeros(0))

    def restore(self, state: dict[str, Tensor]) -> None:
        """Load a stored state, first resizing the basis and the buffers to match it."""
        cells, paired, *chosen = state["layout"].tolist()
        pairs = tuple(zip(chosen[1::2], chosen[2::2], strict=True))
        rows = tuple(map(tuple, state["oblique"].tolist())) if "oblique" in state else ()
        planes = Grids(chosen[0], pairs, rows) if chosen else NO_PLANES
        self.register_buffer("oblique", self.level.new_tensor(rows) if rows else None)
        self.basis = SplineBasis(self.basis.d, cells, bool(paired), planes)
        self.layout = self.layout.new_empty(state["layout"].shape)
        for name in self.tables:
            setattr(self, name, self.level.new_empty(state[name].shape))
        self.penalties = self.penalties.cpu()  # Only the host reads them.
        super().restore(state)

    @property
    def cost(self) -> int:
        """The relative memory of evaluating one particle: 1 for each 1-D grid, 3 for each 2-D."""
        return sum(2 * len(group) - 1 for group in self.basis.groups)

    @property
    def unknowns(self) -> int:
        return self.own.numel() + self.weights.numel()

    def _affine(self) -> tuple[Tensor, Tensor]:
        """Return the offset and the factor that map warped particles to the unit box."""
        frame = self.frame
        stretch = 1 / (frame.scale * (frame.high - frame.low))
        return -(frame.centre + frame.scale * frame.low) * stretch, stretch

    def unit(self, x: Tensor) -> Tensor:
        """Return the particles x in the coordinates in which the frame's box is [0, 1]^d."""
        offset, stretch = self.affine.get(self.frame, self._affine) or self._affine()
        return torch.addcmul(offset, self.frame.warped(x), stretch)

    def _columns(self) -> Tensor:
        """Return [M, 1 + m]: the own table, followed by the tables of the smooth functions."""
        return torch.cat([self.own[:, None], self.smooth], 1)

    def unit_slope(self, x: Tensor) -> Tensor:
        """Return the derivative of `unit` in each coordinate, at the particles x."""
        return self.frame.slope(x) / (self.frame.high - self.frame.low)

    def compact(self) -> Self:
        """Return a copy with contiguous buffers, as a checkpoint would restore it.

        Rounding depends on the memory layout, so this makes a resumed run give the same numbers.
        """
        other = copy.deepcopy(self)
        for name, table in self.named_buffers(recurse=False):
            setattr(other, name, table.clone(memory_format=torch.contiguous_format))
        return other


@dataclass
class _Precomputed:
    """This caches what every evaluation of a `SplineSet` needs.

    `offset` and `stretch` map particles to the unit box, and `columns` are the tables to pool.
    `head` holds the parameters of the compiled head, in the order of its arguments.
    """

    offset: Tensor
    stretch: Tensor
    columns: Tensor
    head: tuple[Tensor, ...]

    @cached_property
    def head_arrays(self) -> list[np.ndarray]:
        return [part.double().contiguous().numpy() for part in self.head]


class SplineSet(SplineNetwork):
    """This network is the value U of a whole cloud, as the module's docstring defines it.

    With M splines, m smooth functions and r features, `own` [M] and `smooth` [M, m] are tables,
    `origin` [m] centres q, and s = q @ `directions` [m, r]. `centres` [bumps, r] are in units of a
    bump's width, and `weights` is [gates, 1 + m].

    `seen` [2, m] and `limits` [2, r] are the ranges of q and s in training, with a margin. Beyond
    them the gated term levels off, so that no control can gain by driving the distribution there.
    `penalties` holds the base-10 logarithms of the weights that the fit chose for its roughness and
    ridge penalties, followed by a count of the fits so far. The next fit starts its search there.
    """

    tables = (
        *("own", "smooth", "origin", "seen", "directions", "limits", "centres", "weights"),
        *("ridge", "steepness", "rises", "heights", "penalties"),
    )
    origin: Tensor
    seen: Tensor
    directions: Tensor
    limits: Tensor
    centres: Tensor
    ridge: Tensor
    steepness: Tensor
    rises: Tensor
    heights: Tensor
    cheap_hessian = True

    def __init__(self, frame: Frame, cells: int, paired: bool, planes: Grids = NO_PLANES) -> None:
        super().__init__(frame, cells, paired, planes)
        self.precomputed = Cache[_Precomputed]()

    def gates(self, s: Tensor) -> Tensor:
        """Return the gates at the features s [..., r], as [..., 1 + r + bumps]."""
        s, room = levelled(s, self.limits)[0], (self.limits[1] - self.limits[0]) / 2
        # A bump is exp(-|s - centre|^2 / 2). The floor keeps the exponential from underflowing.
        squares = s.square().sum(-1, keepdim=True) + self.centres.square().sum(-1)
        bumps = (s @ self.centres.T - squares / 2).clamp_min(-60).exp()
        return torch.cat([torch.ones_like(s[..., :1]), s / room, bumps], -1)

    def gated(self, q: Tensor) -> Tensor:
        """Return the term sum_j g_j(s) (1, q) . weights_j at the moments q [..., m]."""
        q, _ = levelled(q, self.seen)
        mixed = self.gates(q @ self.directions) @ self.weights
        return mixed[..., 0] + (mixed[..., 1:] * q).sum(-1)

    def ramps(self, q: Tensor) -> Tensor:
        """Return the sigmoids at the moments q [..., m], as [..., ramps]."""
        return torch.sigmoid(
            ((q @ self.ridge)[..., None] * self.steepness - self.rises).clamp(-40, 40)
        )

    def moments(self, x: Tensor) -> Tensor:
        """Return q [batch, m] at the clouds x. Its mean over the training clouds is zero."""
        return self.basis.pooled(self.unit(x), self.smooth) - self.origin

    def _head(self, sums: Tensor) -> Tensor:
        """Return U from `sums` [..., 1 + m], a cloud's means of the functions in `_columns`."""
        q = sums[..., 1:] - self.origin
        value = self.level + sums[..., 0] + self.gated(q)
        return value + self.ramps(q) @ self.heights if len(self.rises) else value

    def plain(self, x: Tensor) -> Tensor:
        """Return U by PyTorch's own operations, which autograd can differentiate to any order."""
        return self._head(self.basis.pooled(self.unit(x), self._columns()))

    def _precompute(self) -> _Precomputed:
        """Gather what every evaluation needs, with minus the level prepended to `origin`."""
        origin = torch.cat([-self.level[None], self.origin])
        parts = origin, self.seen, self.directions, self.limits, self.centres, self.weights
        ramps = self.ridge, self.steepness, self.rises, self.heights
        return _Precomputed(*self._affine(), self._columns(), (*parts, *ramps))

    def _expansion(self, x: Tensor, with_slope: bool = True) -> Expansion:
        """Return U at the clouds x in a form that gives its derivatives without autograd.

        With `with_slope`, the compiled head computes its gradient together with its value.
        """
        x, precomputed = (
            x.detach(),
            self.precomputed.get(self, self._precompute) or self._precompute(),
        )
        u = torch.addcmul(precomputed.offset, self.frame.warped(x), precomputed.stretch)
        pooled = PooledSplines(self.basis, precomputed.columns, u, precomputed.stretch)
        head = (
            CompiledHead(pooled.sums, precomputed.head_arrays, with_slope)
            if is_compiled(x)
            else PlainHead(pooled.sums, self._head)
        )
        return Expansion(x, pooled, head, self.frame.logarithmic)

    def forward(self, x: Tensor) -> Tensor:
        """Return U [batch] at the clouds x, by the compiled loops where they are available."""
        if not is_compiled(x):
            return self.plain(x)
        return value_of(x, self._expansion(x, is_tracked(x)), self.plain)

    def gradient(self, x: Tensor) -> Tensor:
        return gradient_of(x, self._expansion(x), self.plain)

    def variation(self, x: Tensor) -> Variation:
        """Return the first variation of U in the distribution, at each cloud of x.

        It is a spline of one point, whose table is the derivative of U in the means p.
        """
        basis, tables = self.basis, self._expansion(x).head.slope @ self._columns().T
        return Variation(
            lambda points: basis.values(self.unit(points), tables),
            lambda points: basis.slopes_of(self.unit(points), tables, self.unit_slope(points)),
        )

    def own_curvature(self, x: Tensor) -> Tensor:
        """Return `hessian_diagonal` without each particle's effect on itself through the law."""
        return self._expansion(x).own_curvature

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the Hessian's diagonal blocks, [batch, N, d, d].

        Each is `own_curvature` plus Dq(x_i)' D2head Dq(x_i), a term that is smaller by a factor N.
        """
        return self._expansion(x).diagonal()
