"""This module defines the motion of a group that walks around an obstacle to a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Obstacle(ControlProblem):
    """This is a control problem for a group that stays together and avoids an obstacle.

    The particles move in the plane by default, and start from N(`x0`, `std0`^2). The obstacle is a
    Gaussian bump in the running cost, centred at the origin:

        dX = a dt + sigma dW,
        f  = |a|^2 / 2 + height exp(-|x|^2 / (2 radius^2)) + cohesion |x - mean(x)|^2,
        g  = urgency |x - target|^2.
    """

    N: int = 200
    d: int = 2
    x0: float | Sequence[float] = (-1.5, 0.1)
    std0: float = 0.2
    target: tuple[float, ...] = (1.5, 0.0)
    height: float = 5.0
    radius: float = 0.4
    cohesion: float = 0.2
    urgency: float = 2.0
    sigma: float = 0.5

    _figure_labels: ClassVar = {
        "x1": "position 1",
        "x2": "position 2",
        "control1": "velocity 1",
        "control2": "velocity 2",
    }

    def check_parameters(self) -> None:
        self.target = reals("problem.target", self.target, self.d)
        for name in ("height", "cohesion", "urgency"):
            real(f"problem.{name}", getattr(self, name), least=0)
        for name in ("radius", "sigma"):
            real(f"problem.{name}", getattr(self, name), above=0)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        hill = self.height * (x.square().sum(-1) / (-2 * self.radius**2)).exp()
        deviation = x - x.mean(1, keepdim=True)
        return hill + (a.square() / 2 + self.cohesion * deviation.square()).sum(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.urgency * (x - constant(self.target, x)).square().sum(-1)

    def references(self) -> list[Reference]:
        return at_defaults(self, Reference(5.30196, "limit", source="benchmarks/grid.py"))
