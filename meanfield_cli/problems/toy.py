"""This module defines the toy PDE of the paper's section 5.1."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.model.base import Reference
from meanfield_cli.model.pde import SemilinearPDE

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Toy(SemilinearPDE):
    """This is a semilinear PDE that is built to have the solution cos(S) exp((T - t) / 2).

    Here S is the sum of the N particles, which start at `x0`. With E = exp((T - t) / 2),

        dX_i = 0.2 / N dt + dW_i / sqrt(N),
        H    = E (cos S + 0.2 sin S) - (E^2 sin S cos S)^2 / 2 + (y mean(z))^2 / 2,
        G    = cos S.

    The source is the paper's section 5.1.
    """

    N: int = 1000
    x0: float = 1.0

    from_the_paper = True

    def check_parameters(self) -> None:
        self.require_scalar_particles()

    def drift(self, t: float, x: Tensor) -> float:
        return 0.2 / self.N

    def volatility(self, t: float, x: Tensor) -> float:
        return 1 / math.sqrt(self.N)

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        total, growth = x.sum((1, 2)), math.exp((self.T - t) / 2)
        cos, sin = growth * total.cos(), growth * total.sin()
        return cos + 0.2 * sin - (sin * cos) ** 2 / 2 + (y * z.mean((1, 2))) ** 2 / 2

    def terminal(self, x: Tensor) -> Tensor:
        return x.sum((1, 2)).cos()

    def exact_value(self, t: float, x: Tensor) -> Tensor:
        return self.terminal(x) * math.exp((self.T - t) / 2)

    def references(self) -> list[Reference]:
        if self.initial is not None:
            return []
        size, total = math.exp((self.horizon - self.N * self.std0**2) / 2), self.N * self.x0
        return [Reference(size * math.cos(total), "exact", gradient=-size * math.sin(total))]
