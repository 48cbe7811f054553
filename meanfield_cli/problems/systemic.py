"""This module defines the model of systemic risk from the paper's section 5.2."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.values import real, require
from meanfield_cli.model.base import Coefficient, Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.initial_law import initial_moments

if TYPE_CHECKING:
    from torch import Tensor


def gap(x: Tensor) -> Tensor:
    """Return mean(x) - x, the amount by which each bank's reserve is below the mean."""
    return x.mean(1, keepdim=True) - x


@dataclass(kw_only=True)
class Systemic(ControlProblem):
    """This is the model of interbank lending of Carmona, Fouque and Sun.

    A bank has the log-reserve X, and borrows from a central bank at the rate a. With m = mean(x),

        dX = (kappa (m - x) + a) dt + sigma (sqrt(1 - rho^2) dW + rho dW_0),
        f  = a^2 / 2 - q a (m - x) + eta (m - x)^2 / 2,
        g  = c (m - x)^2 / 2.

    The paper's section 5.2 solves the cooperative version. Without a discount, a Riccati equation
    gives both that optimum and the closed-loop Nash equilibrium, for any N.
    """

    N: int = 1000
    sigma: float = 1.0
    kappa: float = 0.6
    q: float = 0.8
    c: float = 2.0
    # The paper prints eta = 2, but its value 0.29244 and all its tables belong to eta = 1.
    eta: float = 1.0
    rho: float = 0.0

    from_the_paper = True

    _figure_labels: ClassVar = {"x": "log-reserve", "control": "rate of borrowing"}

    def check_parameters(self) -> None:
        real("problem.sigma", self.sigma, above=0)
        real("problem.rho", self.rho, least=-1, most=1)
        for name in ("kappa", "q", "c", "eta"):
            real(f"problem.{name}", getattr(self, name), least=0)
        require(
            self.q**2 <= self.eta + 1e-12,
            f"problem.eta must be at least q^2 = {self.q**2:g} for the cost to be convex",
        )

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.kappa * gap(x) + a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma * math.sqrt(1 - self.rho**2)

    def common_volatility(self, t: float, x: Tensor) -> float | None:
        return self.sigma * self.rho if self.rho else None

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        shortfall = gap(x)
        return (a * (a / 2 - self.q * shortfall) + self.eta / 2 * shortfall**2).sum(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.c / 2 * gap(x).square().sum(-1)

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        return self.q * gap(x) - p

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        """Return zero, because the paper trains on a process without drift."""
        return 0.0

    def riccati(self, t: float, weight: float = 1.0) -> tuple[float, float]:
        """Return K_t, the coefficient of Var(x) in the value, and the integral of K over [t, T].

            K' = 2 (kappa + q) K + 2 weight K^2 - (eta - q^2) / 2,    K_T = c / 2.

        `weight` is 1 for the planner, and 1 - 1/N^2 for the Nash equilibrium of N banks.
        """
        pull, left, c = self.kappa + self.q, self.T - t, weight * self.c
        root = math.sqrt(max(pull**2 + weight * (self.eta - self.q**2), 0))
        ratio = math.tanh(root * left) / root if root else left
        growth = 1 + (pull + c) * ratio
        log_cosh = root * left + math.log1p(math.exp(-2 * root * left)) - math.log(2)
        K = ((root**2 * ratio + pull + c) / growth - pull) / (2 * weight)
        return K, (log_cosh + math.log(growth) - pull * left) / (2 * weight)

    @property
    def _own_variance_rate(self) -> float:
        """Return the variance that a bank's own noise adds to its reserve per unit of time."""
        return self.d * self.sigma**2 * (1 - self.rho**2)

    def exact_value(self, t: float, x: Tensor) -> Tensor | None:
        if self.discount:
            return None
        K, integral = self.riccati(t)
        constant = self._own_variance_rate * (1 - 1 / self.N) * integral
        return K * gap(x).square().sum(-1).mean(1) + constant

    def _riccati_references(self, weight: float) -> list[Reference]:
        """Return the value for N banks, with that `weight` in `riccati`, and its limit in N."""
        moments = initial_moments(self)
        if moments is None or self.discount:
            return []
        exact, limit = (
            K * moments.variance + self._own_variance_rate * integral
            for K, integral in (self.riccati(self.t0, weight), self.riccati(self.t0))
        )
        return [Reference((1 - 1 / self.N) * exact, "exact"), Reference(limit, "limit")]

    def references(self) -> list[Reference]:
        return self._riccati_references(1.0)

    def equilibrium_references(self) -> list[Reference]:
        return self._riccati_references(1 - 1 / self.N**2) if self.N > 1 else self.references()

    def recursion_value(self, steps: int) -> float:
        """Return the value that DBDP would give on `steps` equal steps with perfect training.

        It is the explicit Euler scheme for the Riccati equation. Comparing a result with it
        separates the error of training from the error of the time step.
        """
        moments = initial_moments(self)
        assert moments is not None
        dt, K, constant = self.horizon / steps, self.c / 2, 0.0
        for _ in range(steps):
            constant += self._own_variance_rate * dt * K
            K -= dt * (2 * (self.kappa + self.q) * K + 2 * K * K - (self.eta - self.q**2) / 2)
        return (1 - 1 / self.N) * (K * moments.variance + constant)
