"""This module searches for a lower minimum of a Hamiltonian than the one at the present control.

A well is the basin of one local minimum. Each particle scans a ray that starts at its control. The
rays' points are staggered between the particles, so that together they cover the controls densely.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.minimise import minimise

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem

# A ray has this many points, spread geometrically up to this factor below and above the size of
# the controls.
RAY_POINTS, REACH = 96, 1e3
# A point lies in another well if, on the way to it, the Hamiltonian rises above its chord by this
# share of the point's gain.
LEAST_BULGE = 0.01
# At most this many controls are kept from one scan.
MOST_WELLS = 8
# A model is probed for wells on at least this many particles.
PROBED_PARTICLES = 128
# At most this many particles are evaluated at once.
PIECE = 100_000

ControlBounds = tuple[Tensor, Tensor] | None
# This is a Hamiltonian at fixed clouds that evaluates several sets of controls at once. It takes
# the controls [copies * batch, N, m] and the number of copies. It returns the Hamiltonian of each
# particle, [copies * batch, N], or one number for each cloud, [copies * batch, 1].
Heights = Callable[[Tensor, int], Tensor]


class Wells(NamedTuple):
    """The result of a scan: the best `controls` [batch, N, m] that it found in other wells.

    `gains` [batch, N], or [batch, 1] for whole clouds, say by how much they lower the Hamiltonian.
    Where nothing was found, the gain is zero and the control is the present one.
    """

    gains: Tensor
    controls: Tensor

    def deepest(self) -> Tensor:
        """Return at most `MOST_WELLS` of the controls that have a positive gain, [count, m].

        They are taken at even steps down the ranking by gain, starting with the best.
        """
        gains = self.gains.flatten()
        order = gains.argsort(descending=True)[: int((gains > 0).sum())]
        controls = self.controls[:, : self.gains.shape[1]].flatten(0, 1)
        return controls[order[:: len(order) // MOST_WELLS + 1]]


def copied(part: Tensor, copies: int) -> Tensor:
    """Repeat a tensor [batch, ...] along its first axis, giving [copies * batch, ...]."""
    return part.expand(copies, *part.shape).flatten(0, 1)


def heights_at(heights: Heights, controls: Tensor) -> Tensor:
    """Return the Hamiltonian [count, batch, N or 1] at the controls [count, batch, N, m].

    It is evaluated in pieces to limit memory. A value that is not finite becomes +inf.
    """
    pieces = controls.split(max(PIECE // controls[0, ..., 0].numel(), 1))
    found = [
        heights(each.flatten(0, 1), len(each)).unflatten(0, (len(each), -1)) for each in pieces
    ]
    return torch.cat(found).nan_to_num(torch.inf, torch.inf, torch.inf)


def rays(a: Tensor, rng: Rng, together: bool = False) -> Tensor:
    """Return random directions in which to scan from the controls a [batch, N, m].

    About half lie along an axis. Their lengths are the size of the controls, times a random factor
    up to the ratio between two points of a ray. The result has the shape of a, or [batch, 1, m] if
    the particles of a cloud move `together`.
    """
    (batch, N, m), size = a.shape, 1 + a.abs().nan_to_num(0, 0, 0).mean()
    normal = rng.normal(batch, 1 if together else N, m)
    on_axis = normal * (normal.abs() == normal.abs().amax(2, keepdim=True))
    directions = functional.normalize(
        on_axis.where(rng.uniform(*normal.shape[:2], 1) < 0.5, normal), dim=2
    )
    return size * directions * REACH ** (2 / RAY_POINTS * rng.uniform(*normal.shape[:2], 1))


@torch.no_grad()
def other_wells(heights: Heights, a: Tensor, directions: Tensor, bounds: ControlBounds) -> Wells:
    """Scan both ways along the `directions` v from the controls a, and return the better wells.

    The candidate on each ray is its lowest point a + r v. A convex function stays below its chord
    from a to that point. So the candidate lies in another well only if some point before it is
    above the chord. This leaves out a control which a solver deliberately holds short of the
    minimum of its own well. A candidate at the end of the ray is no minimum, and is left out too.
    """
    radii = (REACH ** torch.linspace(-1, 1, RAY_POINTS).to(a)).view(-1, 1, 1)
    start = heights(a, 1)
    gains, controls = torch.zeros_like(start), a
    for sign in (1, -1):
        points = a + sign * radii[..., None] * directions
        points = points if bounds is None else points.clamp(*bounds)
        rises = heights_at(heights, points) - start
        lowest, k = rises.min(0, keepdim=True)
        bulges = (rises - lowest * radii / radii.flatten()[k]).where(radii < radii.flatten()[k], 0)
        rounding = 100 * torch.finfo(a.dtype).eps * start.abs()
        is_well = bulges.amax(0) > LEAST_BULGE * lowest[0].abs() + rounding
        better = is_well & (k[0] < RAY_POINTS - 1) & (-lowest[0] > gains + rounding)
        better = better & start.isfinite()
        best = points.take_along_dim(k[..., None], 0)[0]
        gains, controls = (-lowest[0]).where(better, gains), best.where(better[..., None], controls)
    return Wells(gains, controls)


def _of_one_copy(heights: Heights, a: Tensor) -> Tensor:
    return heights(a, 1)


def missed_wells(
    problem: ControlProblem, x: Tensor, heights_for: Callable[[float, Tensor, Tensor, Rng], Heights]
) -> Tensor:
    """Return controls [count, m] in wells that Newton's method misses from the nominal control.

    The first call finds them near the first of the clouds x, and stores them on the problem.
    `heights_for(t, x, sizes, rng)` must give the Hamiltonian for random derivatives of the value,
    whose sizes are [batch, N, 1].
    """
    if "_wells" not in vars(problem):
        rng, bounds = Rng("wells", x.device, x.dtype), problem.bounds_like(x)
        x = copied(x[:1].detach(), -(-PROBED_PARTICLES // x.shape[1]))
        found = []
        for t in problem.sampled_times(3):
            sizes = 10 ** rng.uniform(*x.shape[:2], 1, low=-3, high=1)
            heights = heights_for(t, x, sizes, rng.child("derivatives"))
            a = minimise(partial(_of_one_copy, heights), problem.nominal_control(t, x), bounds)
            found.append(other_wells(heights, a, rays(a, rng), bounds).deepest())
        vars(problem)["_wells"] = torch.cat(found).tolist()
    return x.new_tensor(vars(problem)["_wells"])
