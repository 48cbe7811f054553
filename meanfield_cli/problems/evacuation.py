"""This module defines the evacuation of a square room through one open side."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.values import real
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng


@dataclass(kw_only=True)
class Evacuation(ControlProblem):
    """This is a model of pedestrians who leave a room, and whom congestion slows down.

    The room is the unit square. A pedestrian leaves on reaching the side x_1 = 1, and the other
    three sides reflect. With m(x) the density of the population, a pedestrian who is still inside
    has

        dX = a dt + sigma dW,
        f  = 1 + (1 + congestion m(x)) |a|^2 / 2,
        g  = lateness (1 - x_1).

    The initial positions are uniform on [0, 1/2]^2, a quarter of the room far from the exit.
    """

    N: int = cast(int, math.inf)
    sigma: float = 0.25
    congestion: float = 0.5
    lateness: float = 2.0

    _figure_labels: ClassVar = {
        "control1": "velocity along the length",
        "control2": "velocity along the width",
        "inside": "share still inside",
    }

    def check_parameters(self) -> None:
        real("problem.sigma", self.sigma, above=0)
        for name in ("congestion", "lateness"):
            real(f"problem.{name}", getattr(self, name), least=0)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"length": Line(0, 1, walls=("reflect", "absorb")), "width": Line(0, 1)}

    def sample_initial(self, rng: Rng, batch: int) -> Tensor:
        if self.initial is not None:
            return super().sample_initial(rng, batch)
        return rng.uniform(batch, self.N, 2, high=0.5)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        from meanfield_cli.model.laws import density

        return 1 + (1 + self.congestion * density(x)) * a.square().sum(-1) / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.lateness * (1 - x[..., 0])

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        return {"inside": self.alive(x).to(x)}
