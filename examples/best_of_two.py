"""Optimal stopping: sell the two best of N assets for a fee, on any of six dates."""

from dataclasses import dataclass

from meanfield_cli import SemilinearPDE


@dataclass(kw_only=True)
class BestOfTwo(SemilinearPDE):
    rate: float = 0.05
    dividend: float = 0.1
    sigma: float = 0.2
    fee: float = 100.0

    def drift(self, t, x):
        return (self.rate - self.dividend) * x

    def volatility(self, t, x):
        return self.sigma * x

    def generator(self, t, x, y, z):
        return -self.rate * y

    def stopping_payoff(self, t, x):
        # The result has one number for each cloud. Since the class defines no `terminal`,
        # this is also the payoff at T.
        return (x[..., 0].topk(2).values.mean(1) - self.fee).relu()
