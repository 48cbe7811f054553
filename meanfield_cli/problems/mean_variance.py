"""Markowitz's problem, min lambda Var(X_T) - E X_T: the paper's section 5.3."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import real, require
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.initial_law import initial_moments

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng


@dataclass(kw_only=True)
class MeanVariance(ControlProblem):
    x0: float = 1.0
    beta: float = 0.15
    nu: float = 0.35
    risk_aversion: float = 1.0

    from_the_paper = True

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        require(self.N > 1, "N must be at least 2 here: one particle has no variance to penalise")
        require(real("problem.beta", self.beta) != 0, "problem.beta must not be 0")
        real("problem.nu", self.nu, above=0)
        real("problem.risk_aversion", self.risk_aversion, above=0)

    @property
    def fully_nonlinear(self) -> bool:
        return True

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.beta * a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.nu * a

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (self.risk_aversion * (x - x.mean(1, keepdim=True)) ** 2 - x)[..., 0]

    def nominal_control(self, t: float, x: Tensor) -> Tensor:
        """The paper's training process: the optimum for an exponential utility."""
        holding = self.beta / (2 * self.nu**2 * self.risk_aversion)
        # A few particles hold far more, and Algorithm 2 is unstable if the forward noise lags.
        return x.new_full(x.shape, holding * (1.4 / (1 - 1 / self.N) if self.N < 10 else 1))

    def coefficients(self, t: float, N: float) -> tuple[float, float]:
        """v = a Var - mean - b. N particles turn the paper's R into R / (1 - 1/N)."""
        exponent = (self.beta / self.nu) ** 2 / (1 - 1 / N) * (self.T - t)
        lam = self.risk_aversion
        return lam * math.exp(-exponent), math.expm1(exponent) / (4 * lam)

    def exact_value(self, t: float, x: Tensor) -> Tensor | None:
        a, b = self.coefficients(t, self.N)
        return None if self.discount else (a * x.var(1, correction=0) - x.mean(1) - b)[:, 0]

    def references(self) -> list[Reference]:
        moments = initial_moments(self)
        if moments is None or self.discount:
            return []

        def value(N: float) -> float:
            a, b = self.coefficients(self.t0, N)
            return a * (1 - 1 / N) * moments.variance - moments.mean - b

        return [Reference(value(self.N), "exact"), Reference(value(math.inf), "limit")]

    def optimal_wealth(self, t: float, rng: Rng, shape: tuple[int, int, int]) -> Tensor:
        """Samples of the optimal wealth at time t, from x0 at time 0, for N infinite."""
        R = (self.beta / self.nu) ** 2
        c = math.exp(R * self.T) / (2 * self.risk_aversion)
        return self.x0 + c - c * (-1.5 * R * t - math.sqrt(R * t) * rng.normal(*shape)).exp()
