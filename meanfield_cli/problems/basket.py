"""Options on many assets: the paper's first example."""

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
    """Without a `strike` the option is at the money: x0, N x0 for the call on the sum, and x0^N
    for the put on the product. With `exercise_dates` it is Bermudan, or American.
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
            return self._early_references(market)
        expected = getattr(basket_prices, self.payoff)(market)
        price = math.exp(-self.r * self.horizon) * expected
        return [Reference(price, "exact", source="quadrature given the common factor")]

    def _early_references(self, market: Market) -> list[Reference]:
        from meanfield_cli.problems.references.early_put import early_product_put

        if self.payoff != "product_put" or isinstance(self.exercise_dates, tuple):
            return []
        price = early_product_put(market, self.r, self.date_count)
        return [Reference(price, "independent", source="the product as one asset, on a grid")]
