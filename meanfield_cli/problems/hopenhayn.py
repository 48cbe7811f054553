"""This module defines an industry that firms enter and leave, after Hopenhayn (1992)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line, Regime
from meanfield_cli.model.events import Impulse
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Hopenhayn(ControlProblem):
    """This is Hopenhayn's industry with free entry, in the continuous time of Luttmer (2007).

    An active firm makes exp(z), sells it at the price p, and pays a fixed cost of 1:

        dz = growth dt + sigma dW,    f = 1 - p exp(z),    p = demand / (total output).

    It may close at no cost, and then joins a pool of inactive firms. Any of those may pay the
    `entry_cost` to start again with z = 0.
    """

    N: int = cast(int, math.inf)
    T: float = math.inf
    initial: Any = "stationary"
    x0: float | Sequence[float] = (0.0, 1.0)
    discount: float = 0.1
    growth: float = -0.06
    sigma: float = 0.2
    entry_cost: float = 2.0
    demand: float = 0.5

    _figure_labels: ClassVar = {"z": "log productivity"}

    def check_parameters(self) -> None:
        for name in ("discount", "sigma", "entry_cost", "demand"):
            real(f"problem.{name}", getattr(self, name), above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"z": Line(), "active": Regime((0, 1), rates=[[0, 0], [0, 0]])}

    def price(self, x: Tensor) -> Tensor:
        """Return the price [batch, 1] at which the active firms' output is sold."""
        z, active = x.unbind(2)
        return self.demand / (active * z.exp()).mean(1, keepdim=True)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.growth * x[..., 1:]

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.sigma * x[..., 1:]

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        z, active = x.unbind(2)
        return active * (1 - self.price(x) * z.exp())

    def impulses(self, t: float, x: Tensor, size: Tensor) -> dict[str, Impulse]:
        is_active, free = x[..., 1] == 1, 0 * x[..., 1]
        return {
            "exit": Impulse(free.where(is_active, math.inf), to=[0.0, 0.0]),
            "entry": Impulse((free + self.entry_cost).where(~is_active, math.inf), to=[0.0, 1.0]),
        }

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"price": self.price(x)[:, 0]}

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(-1.10253, "independent", source="smooth pasting"))
