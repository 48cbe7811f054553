"""This module defines an epidemic in which each person chooses how much to go out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Regime
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng

# Reports name this method as the source of both references.
REFERENCE_SOURCE = "the two-point boundary problem"


@dataclass(kw_only=True)
class Epidemic(ControlProblem):
    """This is a controlled SIS (susceptible, infected, susceptible) epidemic.

    A person is healthy (x = 0) or ill (x = 1), and chooses a level of activity a in [0, 1]. A
    healthy person falls ill at the rate `beta` a mean(x), and an ill one recovers at the rate
    `recovery`. There is no terminal cost, and the running cost is

        f = (1 - a)^2 / 2 + sickness x.

    At the start, each person is ill with the probability `first`.
    """

    N: int = cast(int, math.inf)
    T: float = 8.0
    beta: float = 2.0
    recovery: float = 0.5
    sickness: float = 1.5
    first: float = 0.05

    _figure_labels: ClassVar = {"control": "activity", "ill = 0": "healthy", "ill = 1": "ill"}

    def check_parameters(self) -> None:
        for name in ("beta", "recovery", "sickness"):
            real(f"problem.{name}", getattr(self, name), least=0)
        real("problem.first", self.first, least=0, most=1)

    def coordinates(self) -> dict[str, Coordinate]:
        return {"ill": Regime((0, 1))}

    def sample_initial(self, rng: Rng, batch: int) -> Tensor:
        if not isinstance(self.initial, str | None):
            return super().sample_initial(rng, batch)
        return rng.tensor(rng.uniform(batch, self.N, 1) < self.first)

    def control_bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """Return the rates of switching to healthy and to ill, as [batch, N, 2]."""
        falling_ill = self.beta * a * x.mean(1, keepdim=True)
        return {"ill": torch.cat([self.recovery + 0 * a, falling_ill], -1)}

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return ((1 - a) ** 2 / 2 + self.sickness * x)[..., 0]

    def references(self) -> list[Reference]:
        return at_defaults(self, Reference(2.352253, "independent", source=REFERENCE_SOURCE))

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(3.173174, "independent", source=REFERENCE_SOURCE))
