"""This module raises a spline network's value at distributions unlike its training clouds.

A control seeks the lowest next value, and so finds any false minimum that a fit has beyond its
clouds. The step before then learns that minimum as if it were true, and deepens it. A fit's error
grows with the distance from its data, so that distance is penalised, as in pessimistic value
iteration (Jin, Yang and Wang, 2021).

A cloud is a joint state of the N particles, and its moments are its means of the network's smooth
functions (see `network.py`).
"""

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Hessian
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet

# Distances are scaled so that this share of the training clouds lies within 1. The others are too
# few to rely on.
EDGE_QUANTILE = 0.95
# There is no penalty within this distance, where the controlled distribution and about half of the
# clouds lie.
FREE_DISTANCE = 0.5
# This share of the mean variance is added to every variance. Otherwise moments that hardly vary
# would make the penalty too stiff.
LEAST_VARIANCE = 1e-2


class Penalised(Snapshot):
    """This is the value U + penalty * error * (sqrt(1 + e^2) - 1), e = max(D - FREE_DISTANCE, 0).

    D is the Mahalanobis distance of a cloud's moments from those of the training `clouds`, scaled
    to be 1 at their edge. The error is the fit's own root mean square, so an exact fit is trusted
    everywhere.
    """

    def __init__(self, step: Trained, clouds: Tensor, penalty: float) -> None:
        assert isinstance(step.U, SplineSet)
        self.step, self.U = step, step.U
        q = self.U.moments(clouds).double()
        variances, axes = torch.linalg.eigh(q.T @ q / len(q))
        whitening = axes * (variances + LEAST_VARIANCE * variances.mean() + 1e-30).rsqrt()
        edge = (q @ whitening).norm(dim=1).quantile(EDGE_QUANTILE).clamp_min(1e-30)
        self.whitening = (whitening / edge).to(clouds)
        self.weight = penalty * step.loss**0.5 * self.U.scale

    @property
    def cost(self) -> int:
        return self.step.cost

    @property
    def networks(self) -> list[tuple[float, SplineSet]]:
        return [(1.0, self.U)]

    def value(self, x: Tensor) -> Tensor:
        """Return the network's value [batch] at the clouds x, plus the penalty."""
        distance = ((self.U.moments(x) @ self.whitening).square().sum(-1) + 1e-12).sqrt()
        excess = (distance - FREE_DISTANCE).relu()
        return self.U(x) + self.weight * ((1 + excess**2).sqrt() - 1)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    def hessian(self, x: Tensor) -> Hessian:
        """Return the Hessian without the penalty, which one particle hardly changes."""
        return self.step.hessian(x)
