"""This module defines Krusell and Smith's economy, which has aggregate shocks to productivity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals, require
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line, Regime

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class KrusellSmith(ControlProblem):
    """This is the economy of Krusell and Smith (1998) in continuous time, measured in quarters.

    A household has the wealth k >= 0, is employed (e = 1) or not (e = 0), and consumes at the rate
    c. Its cost is discounted at the rate `discount` over an infinite horizon:

        dk = (r k + e hours w + (1 - e) home_income - c) dt,
        f  = -log c.

    With K = mean(k) and L = `hours` mean(e), a competitive firm produces Y and pays the interest
    rate r and the wage w:

        Y = Z K^share L^(1 - share),
        r = share Y / K - depreciation,    w = (1 - share) Y / L.

    The productivity Z is common to all households. It switches between the two `productivities`,
    and keeps each for the mean time `duration`. While Z has its j-th value, a spell of unemployment
    has the mean length `spells[j]`, and the unemployment rate tends to `unemployment[j]`.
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

    _figure_labels: ClassVar = {
        "control": "consumption",
        "employed = 0": "unemployed",
        "employed = 1": "employed",
        "interest": "interest rate",
    }

    def check_parameters(self) -> None:
        for name in ("discount", "hours", "home_income"):
            real(f"problem.{name}", getattr(self, name), above=0)
        real("problem.share", self.share, above=0, most=0.99)
        real("problem.depreciation", self.depreciation, least=0)
        for name in ("productivities", "unemployment", "spells"):
            real(f"problem.{name}", min(reals(f"problem.{name}", getattr(self, name), 2)), above=0)
        require(max(self.unemployment) < 1, "both rates in problem.unemployment must be below 1")

    def coordinates(self) -> dict[str, Coordinate]:
        rate = 1 / real("problem.duration", self.duration, above=0)
        levels = reals("problem.productivities", self.productivities, 2)
        return {
            "wealth": Line(low=0, walls="constrain"),
            "employed": Regime((0, 1)),
            "productivity": Regime(levels, rates=[[0, rate], [rate, 0]], common=True),
        }

    def control_bounds(self) -> tuple[float, float]:
        return 1e-6, math.inf

    def prices(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the interest rate and the hourly wage in each cloud, as [batch, 1, 1] each."""
        capital, employed, productivity = x.mean(1, keepdim=True).split(1, 2)
        labour = self.hours * employed
        output = productivity * capital**self.share * labour ** (1 - self.share)
        return self.share * output / capital - self.depreciation, (1 - self.share) * output / labour

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        interest, wage = self.prices(x)
        wealth, employed, _ = x.split(1, 2)
        return (
            interest * wealth + employed * self.hours * wage + (1 - employed) * self.home_income - a
        )

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return 0.0

    def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """Return the rates of losing a job and of finding one, as [batch, N, 2].

        A job is found at the rate 1 / spell. It is lost at the rate u / (1 - u) / spell, which
        makes u the stationary unemployment rate.
        """
        pairs = zip(self.unemployment, self.spells, strict=True)
        first, second = constant([[u / (1 - u) / spell, 1 / spell] for u, spell in pairs], x)
        distances = (x[..., 2:] - constant(self.productivities, x)).abs()
        return {"employed": torch.where(distances[..., :1] <= distances[..., 1:], first, second)}

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -a[..., 0].log()

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        """Return the optimal consumption -1 / p, where p is the marginal cost of wealth."""
        return -1 / p[..., :1].clamp_max(-1e-6)

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        interest, wage = (price.flatten() for price in self.prices(x))
        return {"capital": x[..., 0], "consumption": a[..., 0], "interest": interest, "wage": wage}
