"""This module defines Aiyagari's economy, in which households' savings are a firm's capital."""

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
    """This is the economy of Aiyagari (1994), in continuous time and over an infinite horizon.

    A household has the wealth k >= 0 and the skill y, and consumes at the rate c:

        dk = (w y + r k - c) dt.

    `Savers` describes the utility of consumption, and the skill, which switches between the two
    `incomes`. With K = mean(k) and L = mean(y), a competitive firm produces Y and pays the interest
    rate r and the wage w:

        Y = productivity K^share L^(1 - share),
        r = share Y / K - depreciation,    w = (1 - share) Y / L.
    """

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
        """Return the interest rate and the wage in each cloud, as [batch, 1, 1] each."""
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
