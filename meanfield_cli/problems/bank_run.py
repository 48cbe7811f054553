"""This module defines a game of timing, in which depositors choose when to leave a bank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.model.events import Impulse
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class BankRun(ControlProblem):
    """This is a bank run in the manner of Carmona, Delarue and Lacker (2017).

    A depositor expects the excess return x from staying, which moves with private news. Each
    withdrawal makes the bank sell assets, at a loss to those who stay. With the share s withdrawn,

        dx = trend dt + sigma dW,    f = contagion s - x.

    A depositor may withdraw at any time, and then earns and pays nothing more.
    """

    N: int = cast(int, math.inf)
    T: float = 2.0
    x0: float | Sequence[float] = 1.0
    std0: float = 0.15
    discount: float = 0.05
    trend: float = -0.4
    sigma: float = 0.3
    contagion: float = 0.3

    _figure_labels: ClassVar = {"outlook": "expected excess return", "withdrawn": "share withdrawn"}

    def check_parameters(self) -> None:
        real("problem.sigma", self.sigma, above=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"outlook": Line()}

    def withdrawn(self, x: Tensor) -> Tensor:
        """Return the share [batch] of the depositors who have left."""
        return 1 - self.alive(x).to(x).mean(1)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return x.new_full(x.shape, self.trend)

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.contagion * self.withdrawn(x)[:, None] - x[..., 0]

    def impulses(self, t: float, x: Tensor, size: Tensor) -> dict[str, Impulse]:
        return {"withdrawal": Impulse()}

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"withdrawn": self.withdrawn(x)}

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(-1.1454, "independent", source="a trinomial tree"))
