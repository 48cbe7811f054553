"""A spline network's value, raised for laws unlike those that it was fitted on.

A control seeks the lowest value ahead, and so finds any false valley that a fit has beyond its
clouds. The step before learns that valley as fact, and deepens it. A fit's error grows with the
distance from its data, so a wary value charges for that distance.
"""

import torch
from torch import Tensor

from meanfield_cli.approx.base import Variation
from meanfield_cli.approx.snapshot import Snapshot, Trained
from meanfield_cli.approx.splines.network import SplineSet
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Hessian

# This share of the training clouds lies within the rim. The rest are too few to go by.
RIM = 0.95
# No charge within this share of the way to the rim, where the law and half of the clouds lie.
FAMILIAR = 0.5
# Of the mean variance. Without it, moments that hardly vary would make the charge too stiff.
LEAST_VARIANCE = 1e-2
# A label counts half if its gradient changed over the step by this many times the median change.
OUTLYING = 3.0


def robust_weights(change: Tensor) -> Tensor:
    """The weight of each cloud's label, from the change in its gradient.

    A gradient that leaps within one step has met a false valley, or overshot.
    """
    size = change.flatten(1).norm(dim=1)
    return 1 / (1 + (size / (OUTLYING * size.median() + 1e-30)).clamp_max(1e6) ** 4)


class Penalised(Snapshot):
    """U + charge * error * (sqrt(1 + e^2) - 1), with e = max(D - FAMILIAR, 0).

    D is Mahalanobis's distance of a cloud's moments from those of the training `clouds`, and is 1
    at their rim. The error is the fit's own, so an exact fit is believed everywhere.
    """

    def __init__(self, step: Trained, clouds: Tensor, charge: float) -> None:
        assert isinstance(step.U, SplineSet)
        self.step, self.U = step, step.U
        q = self.U.moments(self.U.basis.means(self.U.unit(clouds))).double()
        variances, axes = torch.linalg.eigh(q.T @ q / len(q))
        whitening = axes * (variances + LEAST_VARIANCE * variances.mean() + 1e-30).rsqrt()
        rim = (q @ whitening).norm(dim=1).quantile(RIM).clamp_min(1e-30)
        self.whitening = (whitening / rim).to(clouds)
        self.price = charge * step.loss**0.5 * self.U.scale

    @property
    def cost(self) -> int:
        return self.step.cost

    @property
    def networks(self) -> list[tuple[float, SplineSet]]:
        return [(1.0, self.U)]

    def value(self, x: Tensor) -> Tensor:
        p = self.U.basis.means(self.U.unit(x))
        distance = ((self.U.moments(p) @ self.whitening).square().sum(-1) + 1e-12).sqrt()
        excess = (distance - FAMILIAR).relu()
        return self.U.of_means(p) + self.price * ((1 + excess**2).sqrt() - 1)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    def hessian(self, x: Tensor) -> Hessian:
        """The charge bends with the law, which one particle hardly moves."""
        return self.step.hessian(x)

    def variation(self, x: Tensor) -> Variation | None:
        return self.step.variation(x)
