"""This module defines a game between drivers on a ring road."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Coordinate
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Traffic(ControlProblem):
    """This is the non-separable traffic game of Huang, Di, Du and Chen (2020).

    The road has the length 1, and a driver chooses a speed a between 0 and 1. With rho the density
    of cars, as a share of that in a jam,

        dX = a dt + sigma dW,
        f  = a^2 / 2 - a + a rho(x).

    At first rho is `background`, with a Gaussian bump of that `width` which rises to `peak`.
    """

    N: int = cast(int, math.inf)
    T: float = 3.0
    sigma: float = 0.0
    background: float = 0.05
    peak: float = 0.95
    width: float = 0.1

    _figure_labels: ClassVar = {"control": "speed"}

    def check_parameters(self) -> None:
        real("problem.sigma", self.sigma, least=0)
        real("problem.background", self.background, least=0, most=1)
        real("problem.peak", self.peak, above=0, most=1)
        real("problem.width", self.width, above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"position": Circle(0, 1)}

    def control_bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def initial_density(self, x: Tensor) -> Tensor:
        bump = (((x[..., 0] - 0.5) / self.width).square() / -2).exp()
        return self.background + (self.peak - self.background) * bump

    @property
    def cars(self) -> float:
        """The integral of rho over the road, which turns the law's density into rho."""
        area = self.width * math.sqrt(2 * math.pi) * math.erf(0.5 / self.width / math.sqrt(2))
        return self.background + (self.peak - self.background) * area

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        from meanfield_cli.model.laws import density

        speed = a[..., 0]
        return speed * (speed / 2 - 1 + self.cars * density(x))

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(-0.7367, "independent", source="upwind differences"))
