"""This module defines a Hamilton-Jacobi-Bellman equation that has an explicit solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.pde import SemilinearPDE

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class HJB(SemilinearPDE):
    """This is the Hamilton-Jacobi-Bellman benchmark of Han, Jentzen and E (2018).

    The forward process is dX = sqrt(2) dW in R^N, and the equation is

        v_t + Laplacian(v) - lam |Dv|^2 = 0,    v(T, x) = G(x) = log((1 + |x|^2) / 2).
    """

    x0: float = 0.0
    lam: float = 1.0

    from_the_paper = True

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        real("problem.lam", self.lam, above=0)

    def volatility(self, t: float, x: Tensor) -> float:
        return math.sqrt(2)

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.lam * z.square().sum((1, 2))

    def terminal(self, x: Tensor) -> Tensor:
        return ((1 + x.square().sum((1, 2))) / 2).log()

    def references(self) -> list[Reference]:
        """Return the exact value, if the particles start at a point.

        The Cole-Hopf transform gives v = -log(E[exp(-lam G(X_T))]) / lam. Since |X_T|^2 is a
        multiple of a noncentral chi-square variable, the expectation is a one-dimensional integral,
        which is summed on a logarithmic grid.
        """
        import numpy as np
        from scipy import special, stats

        if not self.starts_at_a_point:
            return []
        variance = 2 * self.horizon
        centrality = self.N * self.x0**2 / variance
        law = stats.ncx2(self.N, centrality) if centrality else stats.chi2(self.N)
        logs = np.linspace(-45, math.log(law.mean() + 40 * law.std()), 200_001)
        squares = np.exp(logs)
        terms = law.logpdf(squares) + logs - self.lam * np.log((1 + variance * squares) / 2)
        value = -(special.logsumexp(terms) + math.log(logs[1] - logs[0])) / self.lam
        return [Reference(float(value), "exact", source="Cole-Hopf transform and quadrature")]
