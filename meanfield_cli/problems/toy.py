"""The toy PDE of the paper's section 5.1, solved by cos(sum x) exp((T - t) / 2)."""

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
