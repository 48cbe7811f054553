"""Options on one asset that are awkward in one way each. The right values are a grid's."""

from dataclasses import dataclass

import numpy as np
import pytest

from meanfield_cli import OutsideTrainedRange, SemilinearPDE, solve


@dataclass(kw_only=True)
class Put(SemilinearPDE):
    N: int = 1
    rate: float = 0.05
    sigma: float = 0.25
    strike: float = 50.0

    def drift(self, t, x):
        return self.rate * x

    def volatility(self, t, x):
        return self.sigma * x

    def generator(self, t, x, y, z):
        return -self.rate * y

    def stopping_payoff(self, t, x):
        return (self.strike - x.mean((1, 2))).relu()


class CashDividend(Put):
    def step(self, t, x, dt, dW, dW0):
        x = x * ((self.rate - self.sigma**2 / 2) * dt + self.sigma * dW).exp()
        return (x - 3).clamp(min=1e-6) if t < 0.27 <= t + dt else x

    def stopping_payoff(self, t, x):
        return (x.mean((1, 2)) - self.strike).relu()


class Window(Put):
    def stopping_payoff(self, t, x):
        return super().stopping_payoff(t, x) * (t >= 0.7)


class OneTouch(Put):
    def stopping_payoff(self, t, x):
        return (x.mean((1, 2)) >= self.strike).to(x.dtype)


@pytest.mark.parametrize(
    ("problem", "right", "options"),
    [
        (CashDividend(x0=60.0, strike=55.0, T=0.5, exercise_dates=1), 5.93515, {}),
        (Window(x0=40.0, exercise_dates="any"), 9.56042, {"N_T": 32}),
        (
            OneTouch(x0=50.0, strike=58.0, rate=0.03, T=0.75, exercise_dates="any"),
            0.487076,
            {"N_T": 32, "accuracy": 5e-2},
        ),
        (Put(x0=100.0, strike=55.0, T=0.5, exercise_dates=4), 0.000688, {}),
        (Put(x0=45.0, exercise_dates=[0.1, 0.35, 1.0]), 6.31947, {}),
    ],
    ids=["own step", "jump in time", "jump in x", "nearly worthless", "uneven dates"],
)
def test_the_price_is_within_its_error_and_its_bounds(problem, right, options):
    report = solve(problem, **{"accuracy": 1e-2} | options).report
    low, high = report.lower_bound, report.upper_bound
    assert report.status == "ok" and abs(report.value - right) < report.value_error
    assert low.mean - low.ci95 < right < high.mean + high.ci95


def test_the_price_and_the_delta_beside_the_spot():
    problem = Put(x0=200.0, strike=202.0, sigma=0.18, T=3 / 365, exercise_dates="any")
    solution = solve(problem, N_T=16, max_work=0.01)
    assert solution.value(0.0, np.array([203.0])) == pytest.approx(0.8495, rel=0.02)
    assert solution.gradient(0.0, np.array([203.0])) == pytest.approx([-0.370], rel=0.02)
    with pytest.warns(OutsideTrainedRange):
        solution.value(0.0, np.array([230.0]))
