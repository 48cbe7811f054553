"""This module defines Cournot competition between producers of an exhaustible resource."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng


@dataclass(kw_only=True)
class Cournot(ControlProblem):
    """This is the market for an exhaustible resource, after Chan and Sircar (2015).

    A firm with the reserves X sells at a rate a in [0, 1]. Its cost is minus its revenue, and is
    discounted at the rate `discount`:

        dX = -a dt + sigma dW,
        f  = -a (1 - a - rivalry mean(a)).

    When its reserves reach zero, the firm closes and pays `closing`. It then sells nothing, and
    counts in mean(a) with a = 0. There is no terminal cost. The initial reserves are uniform on the
    interval `reserves`.
    """

    N: int = cast(int, math.inf)
    T: float = 3.0
    discount: float = 0.2
    sigma: float = 0.2
    rivalry: float = 1.0
    closing: float = 0.0
    reserves: tuple[float, ...] = (0.1, 1.0)

    _figure_labels: ClassVar = {"control": "rate of sales", "open": "share of firms that are open"}

    def check_parameters(self) -> None:
        real("problem.sigma", self.sigma, least=0)
        real("problem.rivalry", self.rivalry)
        real("problem.closing", self.closing)
        self.reserves = reals("problem.reserves", self.reserves, 2)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"reserves": Line(low=0, walls="absorb")}

    def sample_initial(self, rng: Rng, batch: int) -> Tensor:
        if self.initial is not None:
            return super().sample_initial(rng, batch)
        return rng.uniform(batch, self.N, 1, low=self.reserves[0], high=self.reserves[1])

    def control_bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return -a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (-a * (1 - a - self.rivalry * a.mean(1, keepdim=True)))[..., 0]

    def exit_cost(self, t: float, x: Tensor) -> Tensor:
        return self.closing + 0 * x[..., 0]

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"output": a[..., 0], "open": self.alive(x).to(x)}

    def equilibrium_references(self) -> list[Reference]:
        """Return the Nash value for N = inf, which is known only at the default parameters.

        It comes from an explicit finite-difference scheme that is independent of our solvers.
        """
        return at_defaults(self, Reference(-0.216899, "independent", source="explicit differences"))
