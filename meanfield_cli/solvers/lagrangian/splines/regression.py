"""This module lets a backward scheme fit one time step's spline network to its labels.

Each step gets a new network, on a box around its own training clouds, by one linear fit.

A cloud is a joint state of the N particles, and the labels are the regression's targets: estimates
of the value and its gradient there. `network.py` defines the level, the own table and the gates.
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.snapshot import Blend, Snapshot, Trained
from meanfield_cli.solvers.backward.sizes import Resolution
from meanfield_cli.solvers.lagrangian.splines.fit import fit_splines
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet


@dataclass
class SplineRegression:
    """This regression fits the network of `step` on the clouds x, whose weights are `shares`.

    With a `base`, the network is fitted to the labels less that function. `cold` says that `step`
    holds no earlier fit to start from. One linear solve reaches the minimum, so `iterations`
    matters only if it is zero. In that case a warm step keeps its network and adjusts only its
    level, and a cold step gets a network whose own table and gate weights are zero.
    """

    step: Trained
    x: Tensor
    shares: Tensor
    resolution: Resolution
    cold: bool
    iterations: int
    base: Snapshot | None = None
    loss: float = 0.0
    has_z = False

    @property
    def now(self) -> Snapshot:
        """Return the current approximation of the value, including the base."""
        if self.base is None:
            return self.step
        return Blend([(1.0, self.base), (1.0, self.step)])

    def fit_value(self, labels: Labels) -> None:
        """Fit a new network for the step to the labels, and record its relative `loss`."""
        x, before, base = self.x, self.step.U, self.base
        assert isinstance(before, SplineSet)
        if base is not None:
            known = in_chunks(partial(value_and_gradient, base.value), x, cost=base.cost)
            labels = Labels(labels.value - known[0], labels.gradient - known[1])
        labels.require_finite()
        previous, logarithmic = None if self.cold else before, before.frame.logarithmic
        # A correction needs the planes of its base.
        under = [
            U.basis.planes for _, U in (base.networks if base else []) if isinstance(U, SplineSet)
        ]
        U, self.loss = fit_splines(
            x, labels, self.shares, self.resolution, logarithmic, previous, *under[:1]
        )
        if not self.iterations:
            if self.cold:
                U.own, U.weights = 0 * U.own, 0 * U.weights
            else:
                U = before.raised((labels.value - before(x)).mean())
            self.loss = 1.0
        self.step.U = U

    fit_gradient = fit_value
