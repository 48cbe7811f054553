"""This module defines a trading problem whose cost depends on the law of the controls."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from meanfield_cli.core.values import real, require
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.initial_law import initial_moments

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class PriceImpact(ControlProblem):
    """This is optimal trading with a permanent price impact.

    A trader has the inventory X and buys at the rate a. The price drifts at the rate `impact`
    mean(a), which changes the worth of every inventory. `holding` and `final` penalise the
    inventory before T and at T:

        dX = a dt + sigma dW,
        f  = a^2 / 2 + holding x^2 / 2 - impact x mean(a),
        g  = final x^2 / 2.

    The problem is linear-quadratic. Without a discount, Riccati equations give both the planner's
    optimum and the Nash equilibrium, for any N.
    """

    N: int = 200
    x0: float = 1.0
    std0: float = 0.3
    impact: float = 1.0
    holding: float = 2.0
    final: float = 0.3
    sigma: float = 0.5

    _figure_labels: ClassVar = {"x": "inventory", "control": "rate of buying"}

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        real("problem.impact", self.impact)
        real("problem.final", self.final, least=0)
        for name in ("holding", "sigma"):
            real(f"problem.{name}", getattr(self, name), above=0)
        root = math.sqrt(self.holding)
        most = self.final + root / math.tanh(root * self.horizon)
        require(
            self.impact < most or self.discount != 0,
            f"problem.impact must be below {most:.4g} here, or the traders' gain is unbounded",
        )

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        gain = self.impact * x * a.mean(1, keepdim=True)
        return ((a.square() + self.holding * x.square()) / 2 - gain).sum(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.final / 2 * x.square().sum(-1)

    def riccati(self, t: float, shift: float) -> tuple[float, float]:
        """Return P_t and the integral of P over [t, T].

        P solves the Riccati equation P' = (P - shift)^2 - holding, with P_T = final.
        """
        root, left = math.sqrt(self.holding), self.T - t
        start, tanh = (self.final - shift) / root, math.tanh(root * left)
        log_cosh = root * left + math.log1p(math.exp(-2 * root * left)) - math.log(2)
        integral = shift * left + log_cosh + math.log1p(start * tanh)
        return shift + root * (start + tanh) / (1 + start * tanh), integral

    def _value(self, t: float, mean_square: Any, variance: Any, N: float) -> Any:
        """Return the planner's value at time t, for a cloud with that squared mean and variance.

        The value is (P variance + Q mean_square) / 2 plus the cost of the noise. The price impact
        acts on the cloud's mean and not on the deviations from it, so Q solves the Riccati equation
        with the shift `impact`, and P solves it with none.
        """
        P, P_integral = self.riccati(t, 0.0)
        Q, Q_integral = self.riccati(t, self.impact)
        noise = self.sigma**2 * ((1 - 1 / N) * P_integral + Q_integral / N)
        return (P * variance + Q * mean_square + noise) / 2

    def exact_value(self, t: float, x: Tensor) -> Tensor | None:
        if self.discount:
            return None
        return self._value(t, x.mean((1, 2)) ** 2, x.var((1, 2), correction=0), self.N)

    def references(self) -> list[Reference]:
        moments = initial_moments(self)
        if moments is None or self.discount:
            return []
        mean, variance = moments
        return [
            Reference(self._value(self.t0, mean**2 + variance / N, (1 - 1 / N) * variance, N), kind)
            for N, kind in ((self.N, "exact"), (math.inf, "limit"))
        ]

    def equilibrium(self, t: float, N: float) -> list[float]:
        """Return the coefficients P, S, R and c of a player's value in the Nash equilibrium.

        With N players whose mean inventory is m, the value at time t is

            P x^2 / 2 + S x m + R m^2 / 2 + c.

        All four are NaN if the Riccati equations cannot be integrated back to t.
        """
        from scipy.integrate import solve_ivp

        def rates(_: float, state: list[float]) -> list[float]:
            P, S, R, _ = state
            # The control is -own x - shared m, and its mean is -h m.
            own, shared = P + (S - self.impact) / N, S + R / N
            h = own + shared
            return [
                own * (2 * P - own) - self.holding,
                shared * (P - own) + S * (own + h) - self.impact * h,
                shared * (2 * S - shared) + 2 * h * R,
                -(self.sigma**2) * (P + (2 * S + R) / N) / 2,
            ]

        found = solve_ivp(rates, (self.T, t), [self.final, 0, 0, 0], rtol=1e-10, atol=1e-12)
        return list(found.y[:, -1]) if found.success else [math.nan] * 4

    def equilibrium_references(self) -> list[Reference]:
        moments = initial_moments(self)
        if moments is None or self.discount:
            return []
        mean, variance = moments
        known = []
        for N, kind in ((self.N, "exact"), (math.inf, "limit")):
            P, S, R, c = self.equilibrium(self.t0, N)
            value = P * (mean**2 + variance) / 2 + (S + R / 2) * (mean**2 + variance / N) + c
            if math.isfinite(value):
                known.append(Reference(value, kind))
        return known
