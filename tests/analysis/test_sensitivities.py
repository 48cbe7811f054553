"""The value's derivatives, against Riccati equations, Black and Scholes, and whole solves."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from riccati import Traders, exact_sensitivity
from scipy import stats
from support import LIGHT

from meanfield_cli import InputError, SemilinearPDE, solve
from meanfield_cli.model.fields import numeric_fields, with_fields
from meanfield_cli.problems.huggett import Huggett
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.solvers.lagrangian import sensitivities


def require_close(found, right, tolerance):
    for name, wanted in right.items():
        assert abs(found[name] - wanted) < min(found.ci95[name], tolerance * abs(wanted)), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("N", "goal", "options", "fields", "tolerance"),
    [
        (math.inf, "optimum", {"scheme": "grid"}, ["sigma", "impact", "T", "x0"], 0.01),
        (math.inf, "nash", {"scheme": "grid"}, ["impact", "std0"], 0.01),
        (100, "optimum", LIGHT | {"N_T": 12}, ["sigma", "T", "x0"], 0.02),
        (3, "nash", LIGHT | {"N_T": 8}, ["impact"], 0.03),
    ],
)
def test_against_riccati_equations(N, goal, options, fields, tolerance, monkeypatch):
    monkeypatch.setattr(sensitivities, "STEPS", 8)
    monkeypatch.setattr(sensitivities, "MOST_BATCHES", 4)
    problem = PriceImpact(N=N)
    found = solve(problem, goal=goal, **options).sensitivities(*fields)
    assert list(found.index) == fields and "ci95" in repr(found)
    require_close(found, {n: exact_sensitivity(problem, goal, n) for n in fields}, tolerance)


@pytest.mark.slow
def test_a_wall_and_a_regimes_value_may_move():
    problem = Huggett()
    found = solve(problem, goal="nash").sensitivities("limit", "incomes[1]")
    for name in found.index:
        value = numeric_fields(problem)[name]
        up, down = (
            solve(with_fields(problem, {name: value * k}), goal="nash") for k in (1.04, 0.96)
        )
        right = (up.report.value - down.report.value) / (0.08 * value)
        assert found[name] == pytest.approx(right, 0.01)


@dataclass(kw_only=True)
class Put(SemilinearPDE):
    N: int = 1
    x0: float = 1.0
    sigma: float = 0.3
    strike: float = 1.1
    rate: float = 0.06

    def drift(self, t, x):
        return self.rate * x

    def volatility(self, t, x):
        return self.sigma * x

    def generator(self, t, x, y, z):
        return -self.rate * y

    def stopping_payoff(self, t, x):
        return (self.strike - x.mean((1, 2))).relu()

    def price(self):
        """By the Gaussian kernel between dates."""
        dates, logs = self.exercise_dates or 1, np.linspace(-2.5, 2.5, 2001)
        dt = self.T / dates
        gaps = logs - logs[:, None] - (self.rate - self.sigma**2 / 2) * dt
        step = stats.norm.pdf(gaps, scale=self.sigma * dt**0.5) * 0.0025 / math.exp(self.rate * dt)
        payoff, value = (self.strike - self.x0 * np.exp(logs)).clip(0), 0
        for _ in range(dates):
            value = step @ np.maximum(value, payoff)
        return value[1000]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Put. nothing uses")
@pytest.mark.parametrize("dates", [None, 4])
def test_the_greeks_of_a_european_and_a_bermudan_put(dates, monkeypatch):
    monkeypatch.setattr(sensitivities, "MOST_BATCHES", 12)
    problem, right = Put(exercise_dates=dates), {}
    for name in ("sigma", "strike", "rate"):
        up, down = (replace(problem, **{name: getattr(problem, name) + s}) for s in (0.01, -0.01))
        right[name] = (up.price() - down.price()) / 0.02
    require_close(solve(problem, N_T=8, **LIGHT).sensitivities(*right), right, 0.02)


@pytest.mark.slow
def test_a_field_at_the_edge_of_its_range_and_fields_that_are_none():
    solution = solve(Traders(N=math.inf, final=0.0), scheme="grid")
    right = exact_sensitivity(Traders(N=math.inf, final=1e-4), "optimum", "final")
    assert solution.sensitivities("final")["final"] == pytest.approx(right, 0.01)
    for name, cause in (("sigam", "Did you mean 'sigma'"), ("N", "is a count")):
        with pytest.raises(InputError, match=cause):
            solution.sensitivities(name)


@given(st.floats(0.1, 3), st.sampled_from([tuple, list, np.array]))
def test_a_changed_field_reaches_what_was_derived_from_it_and_nothing_else(value, kind):
    @dataclass(kw_only=True)
    class Mine(Traders):
        weights: object = None

        def check_parameters(self):
            self.total = sum(self.weights)

    problem = Mine(weights=kind([1, 2]))
    problem.note = "set by hand"
    other = with_fields(problem, {"weights[1]": value})
    assert (other.total, other.note, problem.total) == (1 + value, problem.note, 3)
    assert type(other.weights) is type(problem.weights)
    assert numeric_fields(other) == numeric_fields(problem) | {"weights[1]": value}
