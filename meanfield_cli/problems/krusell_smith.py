"""Krusell and Smith's (1998) economy in continuous time. The unit of time is a quarter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals, require
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line, Regime

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class KrusellSmith(ControlProblem):
    """Households with log utility save against unemployment, and cannot borrow.

    Output is Z K^`share` L^(1 - `share`), for the mean wealth K and the mean `hours` of work L. Z
    takes the two `productivities`, each for `duration` on average. In those times the share of
    `unemployment` tends to its two values, in `spells` of those mean lengths. The unemployed
    make `home_income`.
    """

    N: int = cast(int, math.inf)
    T: float = math.inf
    initial: Any = "stationary"
    x0: float | Sequence[float] = (11.6, 1.0, 1.01)
    discount: float = -math.log(0.99)
    share: float = 0.36
    depreciation: float = 0.025
    hours: float = 0.3271
    home_income: float = 0.07
    productivities: tuple[float, ...] = (1.01, 0.99)
    duration: float = 8.0
    unemployment: tuple[float, ...] = (0.04, 0.1)
    spells: tuple[float, ...] = (1.5, 2.5)

    def check_parameters(self) -> None:
        for name in ("discount", "hours", "home_income"):
            real(f"problem.{name}", getattr(self, name), above=0)
        real("problem.share", self.share, above=0, most=0.99)
        real("problem.depreciation", self.depreciation, least=0)
        for name in ("productivities", "unemployment", "spells"):
            real(f"problem.{name}", min(reals(f"problem.{name}", getattr(self, name), 2)), above=0)
        require(max(self.unemployment) < 1, "problem.unemployment holds two shares, below 1")

    def coordinates(self) -> dict[str, Coordinate]:
        rate = 1 / real("problem.duration", self.duration, above=0)
        times = reals("problem.productivities", self.productivities, 2)
        return {
            "wealth": Line(low=0, walls="constrain"),
            "employed": Regime((0, 1)),
            "productivity": Regime(times, rates=[[0, rate], [rate, 0]], common=True),
        }

    def control_bounds(self) -> tuple[float, float]:
        return 1e-6, math.inf

    def prices(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The interest rate and the wage for an hour, [batch, 1, 1] each."""
        capital, employed, productivity = x.mean(1, keepdim=True).split(1, 2)
        labour = self.hours * employed
        output = productivity * capital**self.share * labour ** (1 - self.share)
        return self.share * output / capital - self.depreciation, (1 - self.share) * output / labour

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        (interest, wage), (wealth, employed, _) = self.prices(x), x.split(1, 2)
        return (
            interest * wealth + employed * self.hours * wage + (1 - employed) * self.home_income - a
        )

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return 0.0

    def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.unemployment, self.spells, strict=True)
        first, second = constant([[u / (1 - u) / spell, 1 / spell] for u, spell in pairs], x)
        distances = (x[..., 2:] - constant(self.productivities, x)).abs()
        return {"employed": torch.where(distances[..., :1] <= distances[..., 1:], first, second)}

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -a[..., 0].log()

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        return -1 / p[..., :1].clamp_max(-1e-6)

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        interest, wage = (price.flatten() for price in self.prices(x))
        return {"capital": x[..., 0], "consumption": a[..., 0], "interest": interest, "wage": wage}
