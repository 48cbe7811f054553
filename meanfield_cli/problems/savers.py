"""This module defines the households that the economies of Aiyagari and Huggett share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

from meanfield_cli.core.values import real, reals
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Savers(ControlProblem):
    """This is the base of the economies whose households choose how much to consume and to save.

    The control is the rate of consumption c > 0. The running cost is minus a utility with the
    constant relative risk aversion `gamma`, and is discounted at the rate `discount` over an
    infinite horizon:

        f = -c^(1 - gamma) / (1 - gamma),    or -log c if gamma = 1.

    Income switches between the two `incomes`, and leaves `incomes[j]` at the rate `rates[j]`. It is
    the only source of noise. A subclass supplies the coordinates and the drift of wealth.
    """

    N: int = cast(int, math.inf)
    T: float = math.inf
    initial: Any = "stationary"
    discount: float = 0.05
    gamma: float = 1.0
    incomes: tuple[float, ...] = (1.0, 2.0)
    rates: tuple[float, ...] = (0.11, 0.11)

    _figure_labels: ClassVar = {
        "control": "consumption",
        "interest": "interest rate",
        "capital_to_output": "capital over output",
    }

    def check_parameters(self) -> None:
        real("problem.gamma", self.gamma, above=0)
        real("problem.discount", self.discount, above=0)
        for name in ("incomes", "rates"):
            real(f"problem.{name}", min(getattr(self, name)), above=0)

    @property
    def income(self) -> Regime:
        """Return the coordinate for income, which is a Markov chain with two states."""
        up, down = reals("problem.rates", self.rates, 2)
        return Regime(reals("problem.incomes", self.incomes, 2), rates=[[0, up], [down, 0]])

    def control_bounds(self) -> tuple[float, float]:
        return 1e-6, math.inf

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return 0.0

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        c = a[..., 0]
        return -c.log() if self.gamma == 1 else c ** (1 - self.gamma) / (self.gamma - 1)
