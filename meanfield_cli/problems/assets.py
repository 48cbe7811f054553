"""This module defines the market that the pricing problems share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real
from meanfield_cli.model.pde import SemilinearPDE

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Assets(SemilinearPDE):
    """This is the base of the PDEs whose N particles are exchangeable asset prices.

    Each price starts at `x0` and is a geometric Brownian motion,

        dX_i / X_i = growth dt + sigma (sqrt(1 - correlation) dW_i + sqrt(correlation) dW_0),

    so the returns of any two assets have the given `correlation`. A subclass supplies `growth`, the
    generator and the payoff.
    """

    x0: float = 100.0
    sigma: float = 0.2
    correlation: float = 0.0

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        real("problem.x0", self.x0, above=0)
        real("problem.sigma", self.sigma, above=0)
        real("problem.correlation", self.correlation, least=0, most=1)

    @property
    def growth(self) -> float:
        """Return the growth rate of each price under the forward process."""
        raise NotImplementedError

    def drift(self, t: float, x: Tensor) -> Tensor:
        return self.growth * x

    def volatility(self, t: float, x: Tensor) -> Tensor:
        return self.sigma * math.sqrt(1 - self.correlation) * x

    def common_volatility(self, t: float, x: Tensor) -> Tensor | None:
        return self.sigma * math.sqrt(self.correlation) * x if self.correlation else None

    def step(self, t: float, x: Tensor, dt: float, dW: Tensor, dW0: Tensor) -> Tensor:
        """Return the prices after a time dt, by the exact log-normal transition."""
        shock = self.sigma * math.sqrt(1 - self.correlation) * dW
        if self.correlation:
            shock = shock + self.sigma * math.sqrt(self.correlation) * dW0
        return x * (shock + (self.growth - self.sigma**2 / 2) * dt).exp()
