"""Regression with a spline network: each step gets its own box, and one linear fit."""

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
    """Fits `step` on the clouds x, weighed by `shares`. With a `base`, to what the labels add.

    One iteration reaches the minimum. Without any, a step keeps the shape that it began with.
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
        if self.base is None:
            return self.step
        return Blend([(1.0, self.base), (1.0, self.step)])

    def fit_value(self, labels: Labels) -> None:
        x, before, base = self.x, self.step.U, self.base
        assert isinstance(before, SplineSet)
        if base is not None:
            known = in_chunks(partial(value_and_gradient, base.value), x, cost=base.cost)
            labels = Labels(labels.value - known[0], labels.gradient - known[1])
        labels.require_finite()
        previous, logarithmic = None if self.cold else before, before.frame.logarithmic
        U, self.loss = fit_splines(x, labels, self.shares, self.resolution, logarithmic, previous)
        if not self.iterations:
            if self.cold:
                U.own, U.weights = 0 * U.own, 0 * U.weights
            else:
                U = before.raised((labels.value - before(x)).mean())
            self.loss = 1.0
        self.step.U = U

    fit_gradient = fit_value
