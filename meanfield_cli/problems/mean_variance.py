"""This module defines Markowitz's portfolio problem, from the paper's section 5.3."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.values import real, require
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.initial_law import initial_moments

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng


@dataclass(kw_only=True)
class MeanVariance(ControlProblem):
    """This is the mean-variance problem: minimise lambda Var(X_T) - E[X_T].

    An investor with the wealth X holds the amount a in a risky asset, which has the rate of return
    `beta` and the volatility `nu`. With lambda = `risk_aversion`, and no running cost,

        dX = a (beta dt + nu dW),
        g  = lambda (x - mean(x))^2 - x.

    The control enters the volatility, so the Bellman equation is fully nonlinear. The source is the
    paper's section 5.3.
    """

    x0: float = 1.0
    beta: float = 0.15
    nu: float = 0.35
    risk_aversion: float = 1.0

    from_the_paper = True

    _figure_labels: ClassVar = {"x": "wealth", "control": "amount in the risky asset"}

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
        """Return the constant holding that drives the forward process.

        As in the paper, it is the optimal holding for an exponential utility.
        """
        holding = self.beta / (2 * self.nu**2 * self.risk_aversion)
        # In a small cloud the optimal holding is much larger. Algorithm 2 is unstable if the
        # forward process has much less noise than the optimal one, so the holding is raised there.
        return x.new_full(x.shape, holding * (1.4 / (1 - 1 / self.N) if self.N < 10 else 1))

    def coefficients(self, t: float, N: float) -> tuple[float, float]:
        """Return a and b in the value v(t, x) = a Var(x) - mean(x) - b of N particles.

            a = lambda exp(-R (T - t)),    b = (exp(R (T - t)) - 1) / (4 lambda).

        The paper has R = (beta / nu)^2, which holds for N infinite. For a finite N, that rate is
        divided by 1 - 1/N.
        """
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
        """Draw the optimal wealth at time t for N infinite, starting from x0 at time 0.

        With R = (beta / nu)^2 and c = exp(R T) / (2 lambda), it is

            X_t = x0 + c - c exp(-3 R t / 2 - sqrt(R) W_t).
        """
        R = (self.beta / self.nu) ** 2
        c = math.exp(R * self.T) / (2 * self.risk_aversion)
        return self.x0 + c - c * (-1.5 * R * t - math.sqrt(R * t) * rng.normal(*shape)).exp()
