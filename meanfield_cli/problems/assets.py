"""What the pricing problems share: exchangeable geometric Brownian motions."""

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
    """dX_i / X_i = growth dt + sigma (sqrt(1 - correlation) dW_i + sqrt(correlation) dW_0)."""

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
        raise NotImplementedError

    def drift(self, t: float, x: Tensor) -> Tensor:
        return self.growth * x

    def volatility(self, t: float, x: Tensor) -> Tensor:
        return self.sigma * math.sqrt(1 - self.correlation) * x

    def common_volatility(self, t: float, x: Tensor) -> Tensor | None:
        return self.sigma * math.sqrt(self.correlation) * x if self.correlation else None

    def step(self, t: float, x: Tensor, dt: float, dW: Tensor, dW0: Tensor) -> Tensor:
        shock = self.sigma * math.sqrt(1 - self.correlation) * dW
        if self.correlation:
            shock = shock + self.sigma * math.sqrt(self.correlation) * dW0
        return x * (shock + (self.growth - self.sigma**2 / 2) * dt).exp()
