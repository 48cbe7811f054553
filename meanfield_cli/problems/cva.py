"""This module defines a price with a credit valuation adjustment (CVA) for counterparty risk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.problems.assets import Assets
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class CVA(Assets):
    """This is the price, with counterparty risk, of a call spread on the minimum of N assets.

    The prices follow `Assets` without drift. The counterparty defaults at the rate `beta`. For the
    two `strikes` K_1 and K_2,

        H = beta (y^+ - y),
        G = (min_i x_i - K_1)^+ - (min_i x_i - K_2)^+ - shift.

    The default parameters are those of the multilevel Picard estimate that is quoted in
    philipschw/mlpSolver.
    """

    T: float = 2.0
    beta: float = 0.03
    strikes: tuple[float, ...] = (30.0, 60.0)
    shift: float = 15.0

    from_the_paper = True

    def check_parameters(self) -> None:
        super().check_parameters()
        real("problem.beta", self.beta, least=0)
        real("problem.shift", self.shift)
        self.strikes = reals("problem.strikes", self.strikes, 2)

    @property
    def growth(self) -> float:
        return 0.0

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.beta * (y.relu() - y)

    def terminal(self, x: Tensor) -> Tensor:
        worst, (low, high) = x.amin((1, 2)), self.strikes
        return (worst - low).relu() - (worst - high).relu() - self.shift

    def references(self) -> list[Reference]:
        return at_defaults(
            self,
            Reference(2.622, "independent", source="benchmarks/independent_prices.py"),
            Reference(2.626, "published", source="multilevel Picard, in philipschw/mlpSolver"),
        )
