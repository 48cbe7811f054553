"""This module defines the planning problem, in which a population must reach a given law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.values import real, reals, require
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Planning(ControlProblem):
    """This is Lions' planning problem, penalised as in Achdou, Camilli and Capuzzo-Dolcetta (2012).

    The target q is an even mixture of normal laws, with the means `targets` and the standard
    deviation `width`. With m the density of the population, each particle has

        dX = a dt + sigma dW,
        f  = a^2 / 2,
        g  = penalty log(m(x) / q(x)).

    So the mean terminal cost is the penalty times the relative entropy of the final law. There are
    reflecting walls at -room and room.
    """

    N: int = cast(int, math.inf)
    std0: float = 0.2
    sigma: float = 0.3
    penalty: float = 10.0
    targets: Sequence[float] = (-0.5, 1.0)
    width: float = 0.2
    room: float = 4.0

    _figure_labels: ClassVar = {"x": "position", "control": "velocity"}

    def check_parameters(self) -> None:
        for name in ("sigma", "penalty", "width"):
            real(f"problem.{name}", getattr(self, name), above=0)
        farthest = max(map(abs, reals("problem.targets", self.targets)))
        require(farthest < self.room, f"problem.targets must lie within problem.room = {self.room}")

    def coordinates(self) -> dict[str, Coordinate]:
        room = real("problem.room", self.room, above=0)
        return {"x": Line(-room, room)}

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a[..., 0] ** 2 / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        from meanfield_cli.model.laws import density

        scores = (x - x.new_tensor(list(self.targets))) / self.width
        area = len(self.targets) * self.width * math.sqrt(2 * math.pi)
        return self.penalty * (
            density(x).log() - (scores.square() / -2).logsumexp(2) + math.log(area)
        )

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(0.20109, "independent", source="upwind differences"))

    # The game's cost is the derivative of the planner's in the law, up to a constant.
    references = equilibrium_references
