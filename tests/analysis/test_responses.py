"""Test impulse responses and transitions from rest against closed forms and another program."""

import math
from dataclasses import dataclass, replace
from functools import cache
from math import inf

import numpy as np
import pytest
import torch
from responses import Neoclassical
from scipy import integrate
from small_models import on_grid

from meanfield_cli import (
    ControlProblem,
    Forward,
    InputError,
    Line,
    Regime,
    Shock,
    calibrate,
    density,
    load,
)
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.hank import Hank
from meanfield_cli.problems.huggett import Huggett

TIMES = np.array([0.0, 0.3, 1.0, 3.0, 8.0])


@dataclass(kw_only=True)
class Followers(ControlProblem):
    """Each wants to be near a `target` plus the share `following` of the mean."""

    N: float = inf
    T: float = inf
    initial: object = "stationary"
    discount: float = 0.2
    following: float = 0.5
    target: float = 1.0
    sigma: float = 0.4
    boom: float = 0.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def running_cost(self, t, x, a):
        place = x[..., 0]
        wanted = self.target + self.boom * math.exp(-t) + self.following * place.mean(1, True)
        return (a.square().sum(2) + (place - wanted) ** 2) / 2

    def observables(self, t, x, a):
        return {"square": x[..., 0].mean(1) ** 2}


def mean_response(times, decay, following=0.5, planner=False, discount=0.2):
    """Solve m'' - discount m' - stiffness m = -push exp(-decay t), from m(0) = 0."""
    push = 1 - following if planner else 1
    stiffness = push * (1 - following)
    rate = math.sqrt(discount**2 / 4 + stiffness) - discount / 2
    size = push / (stiffness - decay**2 - discount * decay)
    return size * (np.exp(-decay * times) - np.exp(-rate * times))


def assert_response(table, name, right, share=0.01):
    """The error bars must hold, and be within that share of the peak."""
    found, errors = table[name].to_numpy(), table[f"{name}_ci95"].to_numpy()
    assert (abs(found - right) <= errors + 1e-9).all(), (found, right, errors)
    assert errors.max() <= share * abs(right).max(), errors


@cache
def followers():
    return on_grid(Followers())


@cache
def hank():
    return on_grid(Hank())


@pytest.mark.parametrize("decay", [0.0, 0.05, 1.0, 12.0])
def test_a_mean_in_a_formula(decay):
    table = followers().impulse_response("target", 0.1, decay, times=TIMES)
    assert list(table.columns) == list(followers().moments().columns)
    assert_response(table, "x_mean", 0.1 * mean_response(TIMES, decay))
    assert_response(table, "square", 0.4 * mean_response(TIMES, decay))
    speed = (mean_response(TIMES + 1e-6, decay) - mean_response(TIMES, decay)) / 1e-6
    assert_response(table, "control_mean", 0.1 * speed, 0.03)


def test_the_nonlinear_response_of_a_square():
    table = followers().impulse_response("target", 0.5, 0.3, times=TIMES, linear=False)
    assert_response(table, "square", (2 + 0.5 * mean_response(TIMES, 0.3)) ** 2 - 4, 0.02)


def test_a_shock_to_the_noise_widens_the_law():
    slope = math.sqrt(1.01) - 0.1
    variance = 2 * 0.4 * (np.exp(-TIMES) - np.exp(-2 * slope * TIMES)) / (2 * slope - 1)
    table = followers().impulse_response("sigma", 1.0, 1.0, times=TIMES)
    assert_response(table, "x_std", variance / (2 * math.sqrt(0.08 / slope)))


def test_an_announced_shock_moves_the_mean_before_it_begins():
    rate, times = math.sqrt(0.51) - 0.1, np.array([1.0, 2.0, 3.0, 6.0])

    def green(s, t):
        faster = rate + 0.2
        free = math.exp(-rate * (t - s) if s < t else -faster * (s - t))
        return (free - math.exp(-rate * t - faster * s)) / (rate + faster)

    right = [integrate.quad(green, 2, 4, (t,), points=[3])[0] for t in times]
    table = followers().impulse_response("target", 1.0, path=lambda t: 2 < t < 4, times=times)
    assert_response(table, "x_mean", np.array(right))


class Traders(Followers):
    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) + (a * a.mean(1, keepdim=True)).sum(2)


def test_a_mean_of_the_controls():
    """The price impact doubles the cost of moving together, as if the stiffness were halved."""
    table = on_grid(Traders()).impulse_response("target", 1, 1, times=TIMES)
    assert_response(table, "x_mean", mean_response(TIMES, 1, following=0.75) / 2)


def test_a_planner_responds_as_the_closed_form_does():
    table = on_grid(Followers(), goal="optimum").impulse_response("target", 1, 1, times=TIMES)
    assert_response(table, "x_mean", mean_response(TIMES, 1, planner=True))


class Crowded(Followers):
    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) + 0.1 * density(x)


def test_congestion_does_not_change_the_response_of_the_mean():
    table = on_grid(Crowded()).impulse_response("target", 1, 1, times=TIMES)
    assert_response(table, "x_mean", mean_response(TIMES, 1))


def test_variances_and_autocorrelations():
    def covariance(lag):
        product = lambda t: mean_response(t, 0.3) * mean_response(t + lag, 0.3)  # noqa: E731
        return 2 * 0.3 * 0.05**2 * integrate.quad(product, 0, inf)[0]

    row = followers().fluctuations({"target": (0.05, 0.3)}, lags=[2]).loc["x_mean"]
    assert abs(row["variance"] - covariance(0)) < row["variance_ci95"] < 0.01 * covariance(0)
    error = abs(row["autocorrelation@2"] - covariance(2) / covariance(0))
    assert error < row["autocorrelation@2_ci95"] < 0.02


def test_calibration_finds_a_shock_and_a_field_from_their_response():
    times = np.array([0.5, 2.0, 6.0])
    wanted = 0.2 * mean_response(times, 0.4, following=0.6)
    targets = {f"x_mean@{t}": each for t, each in zip(times, wanted, strict=True)} | {"x_mean": 2.5}
    fields = ["following", "shock.size", "shock.decay"]
    shock = Shock("target", 0.1, 0.3)
    found = calibrate(Followers(), targets, fields, shock=shock, goal="nash", accuracy=1e-3)
    assert found.status == "ok"
    assert list(found.fields.values()) == pytest.approx([0.6, 0.2, 0.4], 5e-3)


@dataclass(kw_only=True)
class Workers(ControlProblem):
    """Nobody chooses anything. `assets` discounts the mean wage, and `debt` accumulates it."""

    N: float = inf
    T: float = inf
    initial: object = "stationary"
    discount: float = 0.1
    wages: tuple = (1.0, 3.0)
    rates: tuple = (0.3, 0.2)
    interest: float = 0.5
    repayment: float = 0.25

    def coordinates(self):
        wage = Regime(self.wages, [[0, self.rates[0]], [self.rates[1], 0]])
        return {"wage": wage, "assets": Forward(), "debt": Line(common=True)}

    def drift(self, t, x, a):
        wage, assets, debt = x.unbind(2)
        mean = wage.mean(1, keepdim=True)
        return torch.stack(
            [0 * wage, self.interest * assets - mean, mean - self.repayment * debt], 2
        )

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 + x[..., 2] - x[..., 1] - x[..., 0]


@pytest.mark.parametrize("linear", [True, False])
def test_forward_and_predetermined_aggregates(linear):
    solution = on_grid(Workers())
    assert solution.report.observables["assets"].mean == pytest.approx(2.2 / 0.5, 1e-5)
    table = solution.impulse_response("wages[1]", 1.0, 1.0, times=TIMES, linear=linear)
    assert_response(table, "wage_mean", 0.6 * np.exp(-TIMES), 0.02)
    assert_response(table, "assets", 0.4 * np.exp(-TIMES), 0.02)
    assert_response(table, "debt", 0.8 * (np.exp(-0.25 * TIMES) - np.exp(-TIMES)), 0.02)


def test_a_permanent_change_of_a_regime_rate():
    solution = on_grid(Workers())
    table = solution.impulse_response("rates[0]", 0.5, 0.0, times=TIMES, linear=False)
    assert_response(table, "wage_mean", 0.4 * (1 - np.exp(-TIMES)), 0.02)
    moved = on_grid(Workers(rates=(0.8, 0.2), initial=solution)).moments(TIMES)
    assert_response(moved, "assets", 5.2 - 0.4 / 1.5 * np.exp(-TIMES))
    debt = 10.4 - 0.4 / 0.75 * (4 * np.exp(-0.25 * TIMES) - np.exp(-TIMES))
    assert_response(moved, "debt", debt)


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"interest": -0.5}, "many bounded paths"), ({"repayment": -0.25}, "no bounded path")],
)
def test_an_economy_without_exactly_one_path_says_which(fields, message):
    solution = on_grid(Workers(**fields))
    with pytest.raises(InputError, match=message):
        solution.impulse_response("wages[1]", 1.0, 1.0)
    with pytest.raises(InputError, match=message):
        on_grid(Workers(**fields, rates=(0.8, 0.2), initial=solution))


def test_a_monetary_shock():
    """The values are from a separate program, with upwind differences and implicit time steps."""
    table = hank().impulse_response("tightening", -0.01, 0.6, times=[0.5, 1, 2])
    assert table["output"][[0.5, 2]].tolist() == pytest.approx([0.006628, 0.002864], 3e-3)
    assert table["inflation"][1] == pytest.approx(0.000884, 3e-3)
    assert (table["output_ci95"] < 0.005 * 0.009).all() and abs(table["wealth_mean"]).max() < 1e-5


def test_a_passive_taylor_rule_is_indeterminate():
    with pytest.raises(InputError, match="passive Taylor rule"):
        on_grid(Hank(taylor=0.5)).impulse_response("tightening", -0.01, 0.6)


@pytest.mark.slow
def test_a_shock_to_the_discount_rate_is_a_weight_on_the_costs():
    class Weighted(Huggett):
        def running_cost(self, t, x, a):
            return math.exp(0.01 * math.exp(-0.5 * t) / 0.5) * super().running_cost(t, x, a)

    before, times = on_grid(Huggett()), TIMES[1:]
    whole = on_grid(Weighted(initial=before), accuracy=3e-3).moments(times)
    change = whole["interest"] - before.report.observables["interest"].mean
    for linear in (True, False):
        table = before.impulse_response("discount", 0.01, 0.5, times=times, linear=linear)
        assert (abs(table["interest"] - change) < 1.5e-4).all() and change.max() > 5e-3


@pytest.mark.slow
def test_an_economy_that_starts_at_rest_stays_there(tmp_path):
    on_grid(Aiyagari()).save(tmp_path / "before")
    after = on_grid(Aiyagari(initial=load(tmp_path / "before")))
    after.save(tmp_path / "after")
    for each in (after, on_grid(load(tmp_path / "after").problem)):
        capital = each.moments([0, 10, 60])["capital"]
        assert np.ptp(capital) < 2e-5 * capital.mean()


def test_a_stored_start_is_not_taken_for_that_of_an_edited_model(tmp_path):
    on_grid(Followers(initial=followers())).save(tmp_path / "run")

    class Edited(Followers):
        def running_cost(self, t, x, a):
            return super().running_cost(t, x + 0.5, a)

    means = on_grid(Edited(initial=load(tmp_path / "run").problem.initial)).moments([0, 50])
    assert means["x_mean"].tolist() == pytest.approx([2.0, 1.5], 2e-3)


def test_coefficients_that_settle_need_no_horizon():
    table = on_grid(Followers(boom=0.5, initial=followers())).moments(TIMES)
    assert_response(table, "x_mean", 2 + 0.5 * mean_response(TIMES, 1.0), 2e-3)


class Seasons(Followers):
    def drift(self, t, x, a):
        return a + math.sin(t)


@dataclass(kw_only=True)
class Taxed(Followers):
    threshold: float = 2.0

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) + 0.1 * (x[..., 0] > self.threshold)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: on_grid(Followers(boom=0.1)), "which initial=stationary does not allow"),
        (lambda: on_grid(Seasons(initial=None)), "does not settle"),
        (lambda: Hank(T=10, initial=None), "inflation is Forward"),
        (lambda: followers().impulse_response("targte", 1, 1), "target"),
        (lambda: followers().impulse_response("target", 1), "either a decay"),
        (lambda: followers().impulse_response("target", 1, -1), "decay"),
        (lambda: followers().impulse_response("x0", 1, 1), "only the start"),
        (lambda: followers().impulse_response("target", 1, 1, times=[-1]), "a time"),
        (lambda: followers().impulse_response("target", 1, path=math.sin), "must settle"),
        (lambda: followers().impulse_response("target", 1, path=math.log), "must give a number"),
        (lambda: followers().fluctuations({"target": 0.1}), "the shock to target"),
        (lambda: on_grid(Huggett()).impulse_response("limit", 0.01, 1), "moves an end of wealth"),
        (lambda: on_grid(Taxed()).impulse_response("threshold", 0.1, 1), "functions jumps"),
        (
            lambda: on_grid(replace(Followers(), T=1, initial=None)).impulse_response(
                "sigma", 1, 1
            ),
            "starts from a stationary state",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_convergence_that_is_fast_by_accident_does_not_narrow_the_error():
    # On its first three meshes this response seems to converge at nearly the second order. Meshes
    # of 640 and 1280 cells show the first order, and give this limit.
    table = on_grid(Neoclassical()).impulse_response("productivity", 0.01, 0.2, times=[10.0])
    (found,), (error,) = table["wealth_mean"], table["wealth_mean_ci95"]
    assert abs(found - 0.04179) < error < 0.005 * found
