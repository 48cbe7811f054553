"""Early exercise, against a tree and a grid."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from stopping import max_call, product_put, two_assets_on_grid
from support import BRIEF

from meanfield_cli import Check, FastTraining, InputError, SemilinearPDE, UnusedName, load, solve
from meanfield_cli.model.checks.spelling import check_spelling
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.hjb import HJB

QUICK = {"check": Check(particles=1500), "max_work": 0.01}


def tree(dates, rate=0.05, growth=0.05, sigma=0.3, steps=1200, x0=1.0):
    """A put struck at 1, over one year."""
    up = math.exp(sigma / math.sqrt(steps))
    chance = (math.exp(growth / steps) - 1 / up) / (up - 1 / up)
    value = np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        value = math.exp(-rate / steps) * (chance * value[1:] + (1 - chance) * value[:-1])
        if dates == "any" or (n and n % (steps // dates) == 0):
            value = np.maximum(value, 1 - x0 * up ** np.arange(-n, n + 1, 2))
    return value[0]


@dataclass(kw_only=True)
class Put(SemilinearPDE):
    """On the geometric mean of correlated assets, whose own volatility is 0.3."""

    N: int = 3
    x0: float = 1.0
    rate: float = 0.1
    exercise_dates: int | str = 4

    def drift(self, t, x):
        return (self.rate + 0.06 - 0.06 / self.N) * x

    def volatility(self, t, x):
        return 0.12**0.5 * x

    def common_volatility(self, t, x):
        return (0.09 - 0.12 / self.N) ** 0.5 * x

    def generator(self, t, x, y, z):
        return -self.rate * y

    def stopping_payoff(self, t, x):
        return (1 - x.log().mean((1, 2)).exp()).relu()


def interval(report, widths=1.0):
    low, high = report.lower_bound, report.upper_bound
    return low.mean - widths * low.ci95, high.mean + widths * high.ci95


@pytest.mark.slow
def test_price_deltas_and_rule_of_a_max_call_agree_with_a_grid():
    problem = max_call(2, exercise_dates=3)
    price, delta = two_assets_on_grid(problem)
    assert price > 1.1 * Basket(N=2, dividend=0.1, T=3).references()[0].value
    solution = solve(problem, **QUICK)
    # The two bounds nearly meet, so their 95% interval alone would miss one seed in twenty.
    report, (low, high) = solution.report, interval(solution.report, widths=1.5)
    assert low < price < high < 1.004 * low
    assert report.lower_bound.mean <= report.value <= report.upper_bound.mean
    assert report.raw_value == pytest.approx(price, rel=0.005)
    assert solution.gradient(0, [100, 100]) == pytest.approx([delta, delta], rel=0.02)
    clouds = [[150, 80], [101, 100], [80, 80]]
    assert solution.stops(1, clouds).tolist() == [True, False, False]
    assert not solution.stops(1.5, clouds).any()
    assert solution.value(1, clouds)[0] == 50 and solution.gradient(1, clouds)[0].tolist() == [1, 0]


@pytest.mark.slow
def test_correlated_assets():
    report, right = solve(Put(), **QUICK).report, tree(4, 0.1, 0.1)
    assert right > 1.08 * tree(1, 0.1, 0.1)
    assert report.raw_value == pytest.approx(right, rel=0.01)
    assert abs(report.value - right) < 1.5 * report.value_error < 0.015 * right


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [0, 40])
def test_the_bounds_hold_for_untrained_networks(iterations):
    train = FastTraining(first_iterations=iterations, iterations=0, clouds=32)
    report = solve(Put(), train=train, **QUICK).report
    low, high = interval(report)
    assert low < tree(4, 0.1, 0.1) < high
    assert high > 1.03 * low and report.status == "suspect"


class Unsure(Put):
    """The holder may add up to 0.1 to the dividend, or take it off. A put wants it added."""

    def generator(self, t, x, y, z):
        return -self.rate * y + 0.1 * (x * z).sum((1, 2)).abs()


@pytest.mark.slow
def test_a_nonlinear_generator_has_a_value_and_no_bounds():
    few = QUICK | {"check": Check(particles=100)}
    report = solve(
        Unsure(N=2, exercise_dates=2), N_T=4, train=FastTraining(pilots=1, clouds=100), **few
    ).report
    assert report.raw_value == pytest.approx(tree(2, 0.1, 0.0), rel=0.02)
    assert report.lower_bound is None and report.upper_bound is None


@pytest.mark.slow
def test_any_time_counts_the_gap_to_continuous_exercise():
    problem, right = product_put(1, sigma=0.3, r=0.1), tree("any", 0.1, 0.1)
    report = solve(problem, N_T=16, **QUICK).report
    assert report.lower_bound.mean < 0.993 * right
    assert report.value == pytest.approx(right, rel=0.004)
    assert right < interval(report)[1]
    assert problem.references()[0].value == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
def test_the_dates_are_on_the_grid_of_any_scheme():
    solution = solve(Put(exercise_dates=3), N_T=4, scheme="dbdp", **QUICK)
    assert solution.model.times == pytest.approx(np.linspace(0, 1, 7))
    assert solution.report.value == pytest.approx(tree(3, 0.1, 0.1), rel=0.02)


@pytest.mark.slow
def test_the_command_line_gives_bounds_a_plot_and_the_rule(work):
    words = ["problem=basket", "N=2", "problem.dividend=0.3", "problem.exercise_dates=2", *BRIEF]
    assert "lower bound" in work.ok(*words, "N_T=2", "plots=true", "hydra.run.dir=run").out
    assert (work.path / "run/plots/exercise.png").exists()
    assert load("run").report.upper_bound.mean == work.result("run")["upper_bound"]["mean"]
    assert "lower_bound" in work.runs()[0].data.metrics
    (work.path / "x.csv").write_text("a,b\n135,80\n90,90\n")
    found = json.loads(work.ok("eval", "run", "x.csv", "--t", "0.5", "--json").out)
    assert found["stops"] == [True, False] and found["value"][0] == 35


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Put(exercise_dates=0), "exercise_dates"),
        (lambda: Put(exercise_dates="daily"), "a count, a list or any"),
        (lambda: Put(exercise_dates=[0.5, 1.5]), "must lie from t0 = 0 to T = 1"),
        (lambda: HJB(exercise_dates=3), "needs HJB to have a stopping_payoff"),
        (lambda: solve(Put(), scheme="deep_bsde"), "cannot solve a problem with exercise_dates"),
    ],
)
def test_bad_dates_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_payoff_is_checked_and_one_without_dates_is_noticed():
    class Lopsided(Put):
        def stopping_payoff(self, t, x):
            return torch.relu(1 - x[:, 0, 0])

    with pytest.raises(InputError, match=r"stopping_payoff.*not symmetric"):
        solve(Lopsided())
    # Away from this module, whose code names the method.
    methods = {"stopping_payoff": Put.stopping_payoff, "__module__": "elsewhere"}
    with pytest.warns(UnusedName, match="set exercise_dates"):
        check_spelling(type("Dateless", (HJB,), methods)())
