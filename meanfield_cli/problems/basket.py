"""This module defines options on many assets, which are the paper's first example (section 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import one_of, real, require
from meanfield_cli.model.base import Reference
from meanfield_cli.problems.assets import Assets

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.problems.references.basket_prices import Market


@dataclass(kw_only=True)
class Basket(Assets):
    """This is the Black-Scholes price of an option on N exchangeable assets.

    The prices follow `Assets` with the growth rate `r` - `dividend`, and the generator is H = -r y.
    For the strike K, `payoff` chooses among

        max_call       (max_i x_i - K)^+
        sum_call       (sum_i x_i - K)^+
        binary_sum     the number of assets with x_i >= K
        product_put    (K - prod_i x_i)^+

    Without a `strike` the option is at the money: K is N x0 for the call on the sum, x0^N for the
    put on the product, and x0 otherwise. The option is European unless `exercise_dates` makes it
    Bermudan or American.
    """

    payoff: str = "max_call"
    strike: float | None = None
    r: float = 0.05
    dividend: float = 0.0

    from_the_paper = True

    def check_parameters(self) -> None:
        super().check_parameters()
        one_of("problem.payoff", self.payoff, ("max_call", "sum_call", "binary_sum", "product_put"))
        if self.payoff == "product_put":
            digits = self.N * abs(math.log10(self.x0))
            require(
                digits < 100,
                f"the product of {self.N} prices of {self.x0:g} is out of range: set problem.x0=1",
            )
        real("problem.strike", self.K, least=0)
        real("problem.r", self.r)
        real("problem.dividend", self.dividend)

    @property
    def K(self) -> float:
        """Return `strike`, or the at-the-money strike if the user has set none."""
        if self.strike is not None:
            return self.strike
        if self.payoff == "product_put":
            return float(self.x0**self.N)
        return self.x0 * (self.N if self.payoff == "sum_call" else 1)

    @property
    def growth(self) -> float:
        return self.r - self.dividend

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.r * y

    def stopping_payoff(self, t: float, x: Tensor) -> Tensor:
        if self.payoff == "product_put":
            return (self.K - x.flatten(1).prod(1)).relu()
        if self.payoff == "max_call":
            return (x.amax((1, 2)) - self.K).relu()
        if self.payoff == "sum_call":
            return (x.sum((1, 2)) - self.K).relu()
        return (x >= self.K).to(x.dtype).sum((1, 2))

    def references(self) -> list[Reference]:
        from meanfield_cli.problems.references import basket_prices

        if not self.starts_at_a_point:
            return []
        market = basket_prices.Market(
            self.N, self.x0, self.K, self.growth, self.sigma, self.correlation, self.horizon
        )
        if self.has_stopping:
            return self._early_exercise_references(market)
        expected = getattr(basket_prices, self.payoff)(market)
        price = math.exp(-self.r * self.horizon) * expected
        return [Reference(price, "exact", source="quadrature given the common factor")]

    def _early_exercise_references(self, market: Market) -> list[Reference]:
        """Return the price with early exercise, where one is known.

        It is known only for the put on the product, with evenly spaced dates or exercise at any
        time.
        """
        from meanfield_cli.problems.references.early_put import early_product_put

        if self.payoff != "product_put" or isinstance(self.exercise_dates, tuple):
            return []
        price = early_product_put(market, self.r, self.date_count)
        return [Reference(price, "independent", source="the product as one asset, on a grid")]
