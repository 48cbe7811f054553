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
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.splines.basis import SplineBasis
from meanfield_cli.approx.splines.head import compiled_bend, compiled_head
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.compiled import is_compiled


def around(values: Tensor, more: float) -> Tensor:
    """[2, k]: the range of each column, and that share of it more on each side."""
    low, high = values.aminmax(dim=0)
    margin = more * (high - low) + 1e-6
    return torch.stack([low - margin, high + margin])


def levelled(values: Tensor, limits: Tensor) -> Tensor:
    """The same within `limits`; beyond them it levels off smoothly."""
    inside, room = values.clamp(*limits), (limits[1] - limits[0]) / 4
    return inside + room * torch.tanh((values - inside) / room)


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

    def unit(self, x: Tensor) -> Tensor:
        """Particles in the unit box."""
        frame = self.frame
        stretch = 1 / (frame.scale * (frame.high - frame.low))
        return torch.addcmul(
            -(frame.centre + frame.scale * frame.low) * stretch, frame.warped(x), stretch
        )

    def unit_slope(self, x: Tensor) -> Tensor:
        return self.frame.slope(x) / (self.frame.high - self.frame.low)

    def compact(self) -> Self:
        """A copy as a checkpoint would restore it, so that a resumed run rounds alike."""
        other = copy.deepcopy(self)
        for name, table in self.named_buffers(recurse=False):
            setattr(other, name, table.clone(memory_format=torch.contiguous_format))
        return other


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

    def gates(self, s: Tensor) -> Tensor:
        """[..., 1 + r + bumps]."""
        s, room = levelled(s, self.limits), (self.limits[1] - self.limits[0]) / 2
        squares = s.square().sum(-1, keepdim=True) + self.centres.square().sum(-1)
        bumps = (s @ self.centres.T - squares / 2).clamp_min(-60).exp()
        return torch.cat([torch.ones_like(s[..., :1]), s / room, bumps], -1)

    def gated(self, q: Tensor) -> Tensor:
        q = levelled(q, self.seen)
        mixed = self.gates(q @ self.directions) @ self.weights
        return mixed[..., 0] + (mixed[..., 1:] * q).sum(-1)

    @property
    def _parts(self) -> tuple[Tensor, ...]:
        gates = self.seen, self.directions, self.limits, self.centres, self.weights
        return *gates, self.ridge, self.steepness, self.rises, self.heights

    def head(self, q: Tensor) -> Tensor:
        plain = self._plain_head
        return compiled_head(q, self._parts, plain) if is_compiled(q) else plain(q)

    @torch.enable_grad()
    def _bend(self, q: Tensor) -> Tensor:
        """[batch, m, m]: the head's Hessian."""
        if is_compiled(q):
            return compiled_bend(q, self._parts)
        copies = tracked(q[:, None].expand(-1, q.shape[1], -1))
        first = derivative(self._plain_head(copies), copies)
        return derivative(first.diagonal(dim1=1, dim2=2), copies, graph=False)

    def _plain_head(self, q: Tensor) -> Tensor:
        return self.gated(q) + self.ramps(q) @ self.heights if len(self.rises) else self.gated(q)

    def ramps(self, q: Tensor) -> Tensor:
        return torch.sigmoid(
            ((q @ self.ridge)[..., None] * self.steepness - self.rises).clamp(-40, 40)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.with_moments(x)[0]

    def with_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """U, and q, which is zero for the mean training cloud."""
        tables = torch.cat([self.own[:, None], self.smooth], 1)
        own, sums = self.basis.pooled(self.unit(x), tables).split([1, len(self.origin)], 1)
        q = sums - self.origin
        return self.level + own.squeeze(1) + self.head(q), q

    def moments(self, u: Tensor) -> Tensor:
        return self.basis.pooled(u, self.smooth) - self.origin

    @torch.enable_grad()
    def _tables(self, x: Tensor) -> Tensor:
        """[batch, M]: the derivative of U in each cloud's p."""
        q = tracked(self.moments(self.unit(x.detach())))
        return self.own + derivative(self.head(q), q, graph=False) @ self.smooth.T

    def variation(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        tables = self._tables(x)
        return lambda points: self.basis.values(self.unit(points), tables)

    @torch.enable_grad()
    def own_curvature(self, x: Tensor) -> Tensor:
        u, tables = tracked(self.unit(x.detach())), self._tables(x) / x.shape[1]
        blocks = self.basis.curvatures(u.detach(), tables)
        if self.frame.logarithmic:
            first = derivative(self.basis.values(u, tables), u, graph=False)
            width = self.frame.scale * (self.frame.high - self.frame.low)
            blocks = blocks - torch.diag_embed(width * first)
        stretch = self.unit_slope(x.detach())
        return blocks * (stretch[..., None] * stretch[..., None, :])

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """The own curvature, plus Dq(x_i)' D2head Dq(x_i), which is smaller by a factor N."""
        u = self.unit(x.detach())
        slopes = self.basis.gradients(u, self.smooth)
        bent = (slopes.flatten(1, 2) @ self._bend(self.moments(u))).view_as(slopes)
        stretch = self.unit_slope(x) / x.shape[1]
        through = (bent[..., None, :] * slopes[..., None, :, :]).sum(-1)
        return self.own_curvature(x).addcmul(through, stretch[..., None] * stretch[..., None, :])
