"""This module solves for the decision of an implicit time step.

The decision, a control or a PDE's velocity H_z, must be the best response to the value's gradient
at the point to which it leads. Solving that fixed point, rather than using the gradient at the
start, makes a step of any length stable.

H_z is the derivative of the PDE's nonlinearity H in the gradient z of the value. A label is the
cost of the step plus the next value, and is the target of a regression.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.calculus import dots
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.lagrangian.scheme.characteristics import Characteristics

# One solve evaluates the best response at most this many times.
MAX_ITERATIONS = 8
# This is the relative error allowed in the decision of a precise label. The label's value is wrong
# by its square.
FINE_TOLERANCE = 3e-3
# This is the relative error allowed in a first guess, a simulation or a less precise label.
ROUGH = 1.5e-2
# The relaxation has this value until a secant is known.
FIRST_RELAXATION = 0.6


def phi1(exponent: Tensor) -> Tensor:
    """Return (e^r - 1) / r for r = `exponent`, which is 1 at r = 0.

    It is the mean of e^(r s) over 0 < s < 1, so it integrates a constant rate exactly, however
    stiff.
    """
    return torch.where(exponent.abs() < 1e-12, 1.0, exponent.expm1() / exponent)


class Secant:
    """This iteration solves a = response(a) by a <- a + relaxation (response(a) - a).

    Each particle has its own relaxation, which is the secant estimate of 1 / (1 + dt * curvature).
    Where the response jumps, as a bang-bang control does, the relaxation shrinks and a converges to
    the switching point. The relaxations are kept from one solve to the next.
    """

    def __init__(self, motion: Characteristics, a: Tensor) -> None:
        self.motion, self.relaxation = motion, torch.full_like(a[..., :1], FIRST_RELAXATION)
        self.limits: tuple[Tensor, Tensor] | None = None

    def confine(self, ahead: Snapshot, initial: Tensor, residual: Tensor) -> None:
        """Bound later decisions if a network in `ahead` may have unbounded slopes beyond its data.

        This keeps outlying particles from following false slopes. Each component stays within twice
        the 98th percentile of |`residual`| of the decision `initial`.
        """
        if not all(network.tame for _, network in ahead.networks):
            sizes = residual.abs().nan_to_num(0.0).flatten(0, 1)
            # The percentile is taken on a subsample of at most 20,000 particles.
            radius = 2 * sizes[:: 1 + len(sizes) // 20_000].quantile(0.98, dim=0)
            self.limits = initial - radius, initial + radius

    def solve(
        self,
        a: Tensor,
        residual: Tensor,
        response: Callable[[Tensor], Tensor],
        tolerance: float,
        least: int = 0,
    ) -> Tensor:
        """Iterate from a, whose `residual` is response(a) - a, and return the last iterate.

        The iteration makes at least `least` steps. It stops when the norm of the next step, over
        the whole batch, is at most `tolerance` times that of a. That last step is taken without
        evaluating the response again.
        """
        for number in range(MAX_ITERATIONS):
            if number >= least and not (self.relaxation * residual).norm() > tolerance * a.norm():
                break
            before, old_residual = a, residual
            a = self._stepped(a, residual)
            residual = response(a) - a
            self.update_relaxation(a - before, old_residual - residual, growth=2.0)
        return self._stepped(a, residual)

    def update_relaxation(self, step: Tensor, fall: Tensor, growth: float) -> None:
        """Update the relaxation from a `step` in a and the `fall` of the residual over that step.

        The new relaxation is |step|^2 / (step . fall), but at most 2 and at most `growth` times the
        old one.
        """
        # The estimate is infinite where the residual does not fall.
        secant = (dots(step, step) / dots(step, fall).relu().abs()).nan_to_num(torch.inf)
        self.relaxation = secant.minimum(growth * self.relaxation).clamp_(1e-9, 2)

    def _stepped(self, a: Tensor, residual: Tensor) -> Tensor:
        """Return a after one relaxed step, projected onto the control's bounds and the limits."""
        a = self.motion.projected(a.addcmul(self.relaxation, residual.nan_to_num(0.0, 0.0, 0.0)))
        return a if self.limits is None else a.clamp(*self.limits)
