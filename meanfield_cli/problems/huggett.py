"""This module defines Huggett's economy, in which households lend to each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.model.coordinates import Coordinate, Line, Price
from meanfield_cli.problems.references.constants import at_defaults
from meanfield_cli.problems.savers import Savers

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Huggett(Savers):
    """This is the economy of Huggett (1993), in continuous time and over an infinite horizon.

    A household holds the wealth k >= `limit` in bonds, earns the income y and consumes at the rate
    c:

        dk = (y + r k - c) dt.

    `Savers` describes the utility of consumption and the income process. Bonds are in zero net
    supply, so the interest rate r is the price at which mean(k) = 0. It is sought within the
    interval `interest`.
    """

    gamma: float = 2.0
    incomes: tuple[float, ...] = (0.1, 0.2)
    rates: tuple[float, ...] = (1.2, 1.2)
    limit: float = -0.15
    interest: tuple[float, ...] = (-0.05, 0.049)

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            "wealth": Line(low=real("problem.limit", self.limit, most=0), walls="constrain"),
            "income": self.income,
            "interest": Price(*reals("problem.interest", self.interest, 2)),
        }

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        wealth, income, interest = x.split(1, 2)
        return income + interest * wealth - a

    def excess_demand(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"interest": x[..., 0].mean(1)}

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(134.872, "independent", source="upwind differences"))
