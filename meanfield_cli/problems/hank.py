"""This module defines a New Keynesian economy whose households differ in wealth and income."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real
from meanfield_cli.model.coordinates import Coordinate, Forward, Line, Price
from meanfield_cli.problems.savers import Savers

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Hank(Savers):
    """This is a HANK model with one asset, after Auclert, Rognlie and Straub (2024).

    A household holds the bonds k >= 0, has the skill y and consumes at the rate c. Output Y clears
    the market for the government's `bonds` B, whose interest is paid by a tax on income. Inflation
    p follows a Phillips curve, and a Taylor rule sets the real interest rate r:

        dk = (y (Y - r B) / E[y] + r k - c) dt,
        dp = (discount p - slope (Y - 1)) dt,
        r  = neutral + (taylor - 1) p + tightening.

    `Savers` describes the utility of consumption and the process of the skill.
    """

    discount: float = 0.04
    gamma: float = 2.0
    incomes: tuple[float, ...] = (0.5, 1.5)
    rates: tuple[float, ...] = (0.2, 0.2)
    bonds: float = 3.0
    slope: float = 0.1
    taylor: float = 1.5
    neutral: float = 0.014715
    tightening: float = 0.0

    def check_parameters(self) -> None:
        super().check_parameters()
        for name in ("bonds", "slope"):
            real(f"problem.{name}", getattr(self, name), above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {
            "wealth": Line(low=0, walls="constrain"),
            "income": self.income,
            "output": Price(0.5, 1.5),
            "inflation": Forward(),
        }

    def interest(self, inflation: Tensor) -> Tensor:
        return self.neutral + (self.taylor - 1) * inflation + self.tightening

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        import torch

        wealth, skill, output, inflation = x.unbind(2)
        (low, high), (up, down), r = self.incomes, self.rates, self.interest(inflation)
        wage = (output - r * self.bonds) * (up + down) / (low * down + high * up)
        phillips = self.discount * inflation - self.slope * (output - 1)
        return torch.stack([wage * skill + r * wealth - a[..., 0], 0 * r, 0 * r, phillips], 2)

    def excess_demand(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"output": x[..., 0].mean(1) - self.bonds}

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"interest": self.interest(x[..., 3])}
