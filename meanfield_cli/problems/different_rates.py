"""Super-replication when borrowing (R) costs more than lending (r) earns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.problems.assets import Assets
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class DifferentRates(Assets):
    T: float = 0.5
    r: float = 0.04
    R: float = 0.06
    strikes: tuple[float, ...] = (120.0, 150.0)
    weights: tuple[float, ...] = (1.0, -2.0)

    from_the_paper = True

    def check_parameters(self) -> None:
        super().check_parameters()
        real("problem.R", self.R, least=real("problem.r", self.r))
        self.strikes = reals("problem.strikes", self.strikes)
        self.weights = reals("problem.weights", self.weights, len(self.strikes))

    @property
    def growth(self) -> float:
        # The PDE is the same for any drift. A hedger of calls mostly borrows, so this one leaves
        # the least to H.
        return self.R

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        lent = (y - (x * z).sum((1, 2))).relu()
        return -self.R * y + (self.R - self.r) * lent

    def terminal(self, x: Tensor) -> Tensor:
        calls = (x.amax((1, 2))[:, None] - constant(self.strikes, x)).relu()
        return calls @ constant(self.weights, x)

    def references(self) -> list[Reference]:
        return at_defaults(
            self,
            Reference(21.171, "independent", source="benchmarks/independent_prices.py"),
            Reference(21.299, "published", source="multilevel Picard, in philipschw/mlpSolver"),
        )
