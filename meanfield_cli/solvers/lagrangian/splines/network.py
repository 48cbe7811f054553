"""A DeepSet that is linear in its weights, so that one step's fit has one minimum.

    U(x) = level + p . own + sum_j g_j(s) (1, q) . weights_j
           + sum_k heights_k sigmoid(steepness_k q . ridge - rises_k)

p is the cloud's mean of a fine spline basis, q that of a few smooth functions, and s the few
combinations of q on which the labels' gradients depend most. The first term is what a particle
would see if the law stood still. The gates g_j, which are s itself and bumps in s, say how that
changes with the law. The last term is a fine profile along one direction, for a solution that
depends mostly on one statistic of the cloud.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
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
from meanfield_cli.solvers.lagrangian.splines.head import CompiledHead, PlainHead
from meanfield_cli.solvers.lagrangian.splines.pooled import PooledSplines


def around(values: Tensor, more: float) -> Tensor:
    """[2, k]: the range of each column, and that share of it more on each side."""
    low, high = values.aminmax(dim=0)
    margin = more * (high - low) + 1e-6
    return torch.stack([low - margin, high + margin])


def levelled(values: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """The same within `limits`; beyond them it levels off as a tanh, which is returned too."""
    low, high = limits
    inside, room = values.clamp(low, high), (high - low) / 4
    beyond = torch.tanh((values - inside) / room)
    return inside.addcmul(room, beyond), beyond


class SplineNetwork(Network):
    """Splines on the frame's box. `tables` name the buffers whose sizes a fit chooses."""

    tables: ClassVar[tuple[str, ...]]
    own: Tensor
    smooth: Tensor
    weights: Tensor
    layout: Tensor
    penalties: Tensor
    tame = True

    def __init__(self, frame: Frame, cells: int, paired: bool) -> None:
        super().__init__(frame)
        self.basis = SplineBasis(len(frame.centre), cells, paired)
        self.affine = Cache[tuple[Tensor, Tensor]]()
        self.register_buffer("layout", torch.tensor([cells, paired], device="cpu"))
        for name in self.tables:
            self.register_buffer(name, frame.centre.new_zeros(0))

    def restore(self, state: dict[str, Tensor]) -> None:
        """Sizes are chosen as a run goes, so they come from the state too."""
        cells, paired = state["layout"].tolist()
        self.basis = SplineBasis(self.basis.d, cells, bool(paired))
        for name in self.tables:
            setattr(self, name, self.level.new_empty(state[name].shape))
        self.penalties = self.penalties.cpu()  # only the host reads them
        super().restore(state)

    @property
    def cost(self) -> int:
        return len(self.basis.groups) * (3 if self.basis.paired else 1)

    @property
    def unknowns(self) -> int:
        return self.own.numel() + self.weights.numel()

    def _affine(self) -> tuple[Tensor, Tensor]:
        """The offset and the factor that take warped particles to the unit box."""
        frame = self.frame
        stretch = 1 / (frame.scale * (frame.high - frame.low))
        return -(frame.centre + frame.scale * frame.low) * stretch, stretch

    def unit(self, x: Tensor) -> Tensor:
        """Particles in the unit box."""
        offset, stretch = self.affine.get(self.frame, self._affine) or self._affine()
        return torch.addcmul(offset, self.frame.warped(x), stretch)

    def _columns(self) -> Tensor:
        return torch.cat([self.own[:, None], self.smooth], 1)

    def unit_slope(self, x: Tensor) -> Tensor:
        return self.frame.slope(x) / (self.frame.high - self.frame.low)

    def compact(self) -> Self:
        """A copy as a checkpoint would restore it, so that a resumed run rounds alike."""
        other = copy.deepcopy(self)
        for name, table in self.named_buffers(recurse=False):
            setattr(other, name, table.clone(memory_format=torch.contiguous_format))
        return other


@dataclass
class _Folded:
    """What every reading of a `SplineSet` needs."""

    offset: Tensor
    stretch: Tensor
    columns: Tensor
    head: tuple[Tensor, ...]

    @cached_property
    def head_arrays(self) -> list[np.ndarray]:
        return [part.double().contiguous().numpy() for part in self.head]


class SplineSet(SplineNetwork):
    """`own` [M] and `smooth` [M, m] are functions in the basis, and `directions` [m, r] make s.

    Training saw q within `seen`, and s within `limits`. Beyond those only the first term goes on
    changing, so that no control can gain by driving the law there. `centres` [bumps, r] are in
    units of a bump's width. `penalties` are those that the fit chose, for the next to start from.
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

    def __init__(self, frame: Frame, cells: int, paired: bool) -> None:
        super().__init__(frame, cells, paired)
        self.folded = Cache[_Folded]()

    def gates(self, s: Tensor) -> Tensor:
        """[..., 1 + r + bumps]."""
        s, room = levelled(s, self.limits)[0], (self.limits[1] - self.limits[0]) / 2
        squares = s.square().sum(-1, keepdim=True) + self.centres.square().sum(-1)
        bumps = (s @ self.centres.T - squares / 2).clamp_min(-60).exp()
        return torch.cat([torch.ones_like(s[..., :1]), s / room, bumps], -1)

    def gated(self, q: Tensor) -> Tensor:
        q, _ = levelled(q, self.seen)
        mixed = self.gates(q @ self.directions) @ self.weights
        return mixed[..., 0] + (mixed[..., 1:] * q).sum(-1)

    def ramps(self, q: Tensor) -> Tensor:
        return torch.sigmoid(
            ((q @ self.ridge)[..., None] * self.steepness - self.rises).clamp(-40, 40)
        )

    def moments(self, x: Tensor) -> Tensor:
        """q, which is zero for the mean training cloud."""
        return self.basis.pooled(self.unit(x), self.smooth) - self.origin

    def _head(self, sums: Tensor) -> Tensor:
        """Of a cloud's means of the own table and of the smooth functions."""
        q = sums[..., 1:] - self.origin
        value = self.level + sums[..., 0] + self.gated(q)
        return value + self.ramps(q) @ self.heights if len(self.rises) else value

    def plain(self, x: Tensor) -> Tensor:
        return self._head(self.basis.pooled(self.unit(x), self._columns()))

    def _fold(self) -> _Folded:
        origin = torch.cat([-self.level[None], self.origin])
        parts = origin, self.seen, self.directions, self.limits, self.centres, self.weights
        ramps = self.ridge, self.steepness, self.rises, self.heights
        return _Folded(*self._affine(), self._columns(), (*parts, *ramps))

    def _expansion(self, x: Tensor, with_slope: bool = True) -> Expansion:
        x, folded = x.detach(), self.folded.get(self, self._fold) or self._fold()
        u = torch.addcmul(folded.offset, self.frame.warped(x), folded.stretch)
        pooled = PooledSplines(self.basis, folded.columns, u, folded.stretch)
        head = (
            CompiledHead(pooled.sums, folded.head_arrays, with_slope)
            if is_compiled(x)
            else PlainHead(pooled.sums, self._head)
        )
        return Expansion(x, pooled, head, self.frame.logarithmic)

    def forward(self, x: Tensor) -> Tensor:
        if not is_compiled(x):
            return self.plain(x)
        return value_of(x, self._expansion(x, is_tracked(x)), self.plain)

    def gradient(self, x: Tensor) -> Tensor:
        return gradient_of(x, self._expansion(x), self.plain)

    def variation(self, x: Tensor) -> Variation:
        basis, tables = self.basis, self._expansion(x).head.slope @ self._columns().T
        return Variation(
            lambda points: basis.values(self.unit(points), tables),
            lambda points: basis.slopes_of(self.unit(points), tables, self.unit_slope(points)),
        )

    def own_curvature(self, x: Tensor) -> Tensor:
        return self._expansion(x).own_curvature

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """The own curvature, plus Dq(x_i)' D2head Dq(x_i), which is smaller by a factor N."""
        return self._expansion(x).diagonal()
