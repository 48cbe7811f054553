"""This module defines firms that pay a fixed cost whenever they change their price."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.model.events import Impulse
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class MenuCost(ControlProblem):
    """This is the price-setting game of Alvarez, Lippi and Souganidis (2023), with inflation.

    The state x is the logarithm of a firm's price over its cost. The firm would like it to be the
    share `following` of the others' mean, and may set it anywhere for the `menu_cost`:

        dx = -inflation dt + sigma dW,    f = (x - following mean(x))^2.
    """

    N: int = cast(int, math.inf)
    T: float = math.inf
    initial: Any = "stationary"
    discount: float = 0.04
    inflation: float = 0.02
    sigma: float = 0.1
    menu_cost: float = 0.01
    following: float = 0.5
    largest_gap: float = 1.0

    _figure_labels: ClassVar = {"gap": "price gap"}

    def check_parameters(self) -> None:
        for name in ("sigma", "menu_cost", "largest_gap"):
            real(f"problem.{name}", getattr(self, name), above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"gap": Line()}

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_full(x.shape, -self.inflation)

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (x - self.following * x.mean(1, keepdim=True))[..., 0] ** 2

    def impulse_bounds(self) -> tuple[float, float]:
        return -self.largest_gap, self.largest_gap

    def impulses(self, t: float, x: Tensor, size: Tensor) -> dict[str, Impulse]:
        return {"reset": Impulse(self.menu_cost, to=size)}

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(0.206319, "independent", source="smooth pasting"))
