"""This module defines an economy of overlapping generations that save for their retirement."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.model.coordinates import Coordinate, Line, Price, Regime
from meanfield_cli.model.events import Jump
from meanfield_cli.problems.references.constants import at_defaults
from meanfield_cli.problems.savers import Savers

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class LifeCycle(Savers):
    """These are overlapping generations that age at random, as in Gertler (1999).

    A household of the age j earns `incomes[j]` times the wage w, and leaves that age at the rate
    `rates[j]`. To leave the last one is to die, and a newborn without wealth then takes its place.
    The wealth k >= 0 is held in annuities, which pay the rate of mortality m on top of the
    interest:

        dk = (w incomes[j] + (r + m) k - c) dt.

    The interest rate r is the one at which a firm with the output K^share L^(1 - share) demands the
    households' wealth as its capital K. The labour L is the mean of the incomes.
    """

    discount: float = 0.02
    gamma: float = 2.0
    incomes: tuple[float, ...] = (0.7, 1.0, 1.2, 1.1, 0.4)
    rates: tuple[float, ...] = (0.1, 0.1, 0.1, 0.1, 0.0625)
    share: float = 0.33
    depreciation: float = 0.06

    controls: ClassVar = ("consumption",)

    def check_parameters(self) -> None:
        super().check_parameters()
        reals("problem.rates", self.rates, len(self.incomes))
        real("problem.share", self.share, above=0, most=0.99)
        real("problem.depreciation", self.depreciation, above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        ages = range(len(self.incomes))
        ageing = [[self.rates[now] * (later == now + 1) for later in ages] for now in ages]
        return {
            "wealth": Line(low=0, walls="constrain"),
            "age": Regime(tuple(ages), rates=ageing),
            "interest": Price(-self.depreciation / 2, 0.2),
        }

    def capital_per_worker(self, interest: Tensor) -> Tensor:
        """Return the K / L at which capital earns that interest rate."""
        return ((interest + self.depreciation) / self.share) ** (1 / (self.share - 1))

    def labour(self, x: Tensor) -> Tensor:
        return x.new_tensor(self.incomes)[x[..., 1].round().long()]

    def mortality(self, x: Tensor) -> Tensor:
        return self.rates[-1] * (x[..., 1] == len(self.rates) - 1).to(x)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        wealth, _, interest = x.unbind(2)
        wage = (1 - self.share) * self.capital_per_worker(interest) ** self.share
        return (wage * self.labour(x) + (interest + self.mortality(x)) * wealth)[..., None] - a

    def jumps(self, t: float, x: Tensor, a: Tensor) -> dict[str, Jump]:
        return {"death": Jump(self.mortality(x), to=0.0, reborn=True)}

    def excess_demand(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        wealth, _, interest = x.unbind(2)
        return {"interest": (wealth - self.capital_per_worker(interest) * self.labour(x)).mean(1)}

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(16.9137, "independent", source="upwind differences"))
