"""This module defines the price of a claim whose issuer may default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real, reals, require
from meanfield_cli.model.base import Reference
from meanfield_cli.problems.assets import Assets
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class DefaultRisk(Assets):
    """This is the pricing benchmark with default risk of Han, Jentzen and E (2018).

    The prices follow `Assets` with the growth rate `mu`, and `r` is the interest rate. At a default
    the holder keeps the fraction `recovery` of the claim's value y:

        H = -((1 - recovery) Q(y) + r) y,
        G = min_i x_i.

    The default intensity Q(y) is `intensity_high` below the first of the `thresholds`,
    `intensity_low` above the second, and linear between them.
    """

    mu: float = 0.02
    r: float = 0.02
    recovery: float = 2 / 3
    thresholds: tuple[float, ...] = (50.0, 70.0)
    intensity_high: float = 0.2
    intensity_low: float = 0.02

    from_the_paper = True

    def check_parameters(self) -> None:
        super().check_parameters()
        real("problem.mu", self.mu)
        real("problem.r", self.r)
        real("problem.recovery", self.recovery, least=0, most=1)
        real("problem.intensity_high", self.intensity_high, least=0)
        real("problem.intensity_low", self.intensity_low, least=0)
        self.thresholds = reals("problem.thresholds", self.thresholds, 2)
        require(self.thresholds[0] < self.thresholds[1], "problem.thresholds must increase")

    @property
    def growth(self) -> float:
        return self.mu

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        low, high = self.thresholds
        safety = ((y - low) / (high - low)).clamp(0, 1)
        intensity = self.intensity_high + (self.intensity_low - self.intensity_high) * safety
        return -((1 - self.recovery) * intensity + self.r) * y

    def terminal(self, x: Tensor) -> Tensor:
        return x.amin((1, 2))

    def references(self) -> list[Reference]:
        return at_defaults(self, Reference(57.300, "published", source="Han, Jentzen and E (2018)"))
