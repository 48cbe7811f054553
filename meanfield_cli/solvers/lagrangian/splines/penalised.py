"""A spline network's value, raised for laws unlike those that it was fitted on.

A control seeks the lowest value ahead, and so finds any false minimum that a fit has beyond its
clouds. The step before learns that minimum as fact, and deepens it. A fit's error grows with the
distance from its data, so that distance is penalised, as in pessimistic value iteration (Jin,
Yang and Wang, 2021).
"""

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Hessian
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained
from meanfield_cli.solvers.lagrangian.splines.network import SplineSet

# This share of the training clouds lies within the edge. The rest are too few to go by.
RIM = 0.95
# No penalty within this share of the way to the edge, where the law and half of the clouds lie.
FAMILIAR = 0.5
# Of the mean variance. Without it, moments that hardly vary would make the penalty too stiff.
LEAST_VARIANCE = 1e-2


class Penalised(Snapshot):
    """U + penalty * error * (sqrt(1 + e^2) - 1), with e = max(D - FAMILIAR, 0).

    D is the Mahalanobis distance of a cloud's moments from those of the training `clouds`, and is 1
    at their edge. The error is the fit's own, so an exact fit is believed everywhere.
    """

    def __init__(self, step: Trained, clouds: Tensor, penalty: float) -> None:
        assert isinstance(step.U, SplineSet)
        self.step, self.U = step, step.U
        q = self.U.moments(clouds).double()
        variances, axes = torch.linalg.eigh(q.T @ q / len(q))
        whitening = axes * (variances + LEAST_VARIANCE * variances.mean() + 1e-30).rsqrt()
        edge = (q @ whitening).norm(dim=1).quantile(RIM).clamp_min(1e-30)
        self.whitening = (whitening / edge).to(clouds)
        self.price = penalty * step.loss**0.5 * self.U.scale

    @property
    def cost(self) -> int:
        return self.step.cost

    @property
    def networks(self) -> list[tuple[float, SplineSet]]:
        return [(1.0, self.U)]

    def value(self, x: Tensor) -> Tensor:
        distance = ((self.U.moments(x) @ self.whitening).square().sum(-1) + 1e-12).sqrt()
        excess = (distance - FAMILIAR).relu()
        return self.U(x) + self.price * ((1 + excess**2).sqrt() - 1)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    def hessian(self, x: Tensor) -> Hessian:
        """The penalty bends with the law, which one particle hardly moves."""
        return self.step.hessian(x)
