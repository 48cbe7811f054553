"""Test the prices of difficult options on one asset against finite differences."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse import linalg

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_price_and_the_delta_beside_the_spot():
    problem = Put(x0=200.0, strike=202.0, sigma=0.18, T=3 / 365, exercise_dates="any")
    solution = solve(problem, N_T=16, max_work=0.01)
    assert solution.value(0.0, np.array([203.0])) == pytest.approx(0.8495, rel=0.02)
    assert solution.gradient(0.0, np.array([203.0])) == pytest.approx([-0.370], rel=0.02)
    with pytest.warns(OutsideTrainedRange):
        solution.value(0.0, np.array([230.0]))


@dataclass(kw_only=True)
class Heston(SemilinearPDE):
    """The price and its variance, with the parameters of Clarke and Parrott (1999)."""

    def drift(self, t, x):
        return x * x.new_tensor([0.1, -5]) + x.new_tensor([0, 0.8])

    def volatility(self, t, x):
        sizes = torch.stack([x[..., 0], 0.9 + 0 * x[..., 0]], 2) * x[..., 1:].clamp_min(1e-8).sqrt()
        return sizes[..., None] * x.new_tensor([[1, 0], [0.1, 0.99**0.5]])

    def generator(self, t, x, y, z):
        return -0.1 * y

    def stopping_payoff(self, t, x):
        return (10 - x[:, 0, 0]).relu()


def heston_on_a_grid(dates):
    """By central differences in the log price and the variance, from 10 and 0.0625."""

    def differences(nodes):
        first = np.gradient(np.eye(len(nodes)), nodes, axis=0, edge_order=2)
        second = (
            np.pad(np.diff(np.eye(len(nodes)), 2, 0), ((1, 1), (0, 0))) / np.diff(nodes)[0] ** 2
        )
        return map(sparse.csr_matrix, (np.eye(len(nodes)), first, second))

    logs, v = np.linspace(-1, 1, 161), np.arange(33) / 32
    (same, dx, dxx), (one, dv, dvv), V = differences(logs), differences(v), sparse.diags(v)
    generator = sparse.kron(dxx - dx, V / 2) + sparse.kron(dx, 0.1 * one + 0.09 * V @ dv)
    generator += sparse.kron(same, 0.405 * V @ dvv + (0.8 * one - 5 * V) @ dv - 0.1 * one)
    payoff, value = np.repeat((10 - 10 * np.exp(logs)).clip(0), 33), 0
    for _ in range(dates):
        value = linalg.expm_multiply(0.25 / dates * generator.tocsc(), np.maximum(value, payoff))
    return value.reshape(161, 33)[80, 2]


@pytest.mark.slow
def test_a_bermudan_put_under_hestons_model():
    problem = Heston(N=1, d=2, T=0.25, x0=(10, 0.0625), exercise_dates=4)
    report = solve(problem, accuracy=1e-2).report
    assert report.status == "ok" and abs(report.value - heston_on_a_grid(4)) < report.value_error
