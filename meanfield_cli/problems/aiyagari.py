"""Aiyagari's economy in continuous time: households' savings are the capital of a firm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.problems.references.constants import at_defaults
from meanfield_cli.problems.savers import Savers

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Aiyagari(Savers):
    """Output is `productivity` K^`share` L^(1 - `share`), for the mean wealth K and skill L."""

    x0: float | Sequence[float] = (0.3, 1.0)
    productivity: float = 0.1
    share: float = 0.33
    depreciation: float = 0.05

    def check_parameters(self) -> None:
        super().check_parameters()
        real("problem.productivity", self.productivity, above=0)
        real("problem.share", self.share, above=0, most=0.99)
        real("problem.depreciation", self.depreciation, least=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"wealth": Line(low=0, walls="constrain"), "skill": self.income}

    def prices(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The interest rate and the wage, [batch, 1, 1] each."""
        capital, labour = x.mean(1, keepdim=True).split(1, 2)
        output = self.productivity * capital**self.share * labour ** (1 - self.share)
        return self.share * output / capital - self.depreciation, (1 - self.share) * output / labour

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        interest, wage = self.prices(x)
        return wage * x[..., 1:] + interest * x[..., :1] - a

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        interest, wage = (price.flatten() for price in self.prices(x))
        ratio = self.share / (interest + self.depreciation)
        return {
            "interest": interest,
            "wage": wage,
            "capital": x[..., 0],
            "capital_to_output": ratio,
        }

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(52.870, "independent", source="upwind differences"))
