"""This module defines the price of an option when borrowing costs more than lending earns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals
from meanfield_cli.model.base import Reference
from meanfield_cli.problems.assets import Assets
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class DifferentRates(Assets):
    """This is the cost of replicating a portfolio of calls on the maximum of N assets.

    The hedger lends at the rate `r` and borrows at the rate `R` >= r. The prices follow `Assets`
    with the growth rate R. The hedge holds x . z in assets and y - x . z in cash, so that

        H = -R y + (R - r) (y - x . z)^+,
        G = sum_j weights_j (max_i x_i - strikes_j)^+.

    The default parameters are those of the multilevel Picard estimate that is quoted in
    philipschw/mlpSolver.
    """

    T: float = 0.5
    r: float = 0.04
    R: float = 0.06
    strikes: tuple[float, ...] = (120.0, 150.0)
    weights: tuple[float, ...] = (1.0, -2.0)

    from_the_paper = True

    def check_parameters(self) -> None:
        super().check_parameters()
        real("problem.R", self.R, least=real("problem.r", self.r))
        self.strikes = reals("problem.strikes", self.strikes)
        self.weights = reals("problem.weights", self.weights, len(self.strikes))

    @property
    def growth(self) -> float:
        # Any drift gives the same PDE, if H makes up for it. A hedger of calls mostly borrows, so
        # with the borrowing rate as the drift, the nonlinear term of H is mostly zero.
        return self.R

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        lent = (y - (x * z).sum((1, 2))).relu()
        return -self.R * y + (self.R - self.r) * lent

    def terminal(self, x: Tensor) -> Tensor:
        calls = (x.amax((1, 2))[:, None] - constant(self.strikes, x)).relu()
        return calls @ constant(self.weights, x)

    def references(self) -> list[Reference]:
        return at_defaults(
            self,
            Reference(21.171, "independent", source="benchmarks/independent_prices.py"),
            Reference(21.299, "published", source="multilevel Picard, in philipschw/mlpSolver"),
        )
