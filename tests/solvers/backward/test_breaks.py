"""Jumps and narrow features in time, under every solver but the grid."""

import math
from itertools import pairwise

import pytest
from scipy.integrate import solve_ivp
from small_models import QUICK, few_walkers

from meanfield_cli import Check, ControlProblem, InputError, Rng, SemilinearPDE, solve
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.solvers.backward.pieces import times_through


def riccati(weight, constant=lambda t: 0.0):
    """Return the value of `few_walkers` for the running cost weight(t) x^2 + constant(t)."""

    def rates(t, state):
        return [2 * state[0] ** 2 - weight(t), -constant(t) - 0.09 * state[0]]

    P, rest = solve_ivp(rates, (1, 0), [0, 0], max_step=1e-3, rtol=1e-9, atol=1e-11).y[:, -1]
    return 0.09 * P + rest


@pytest.mark.parametrize(
    ("running", "jumps"),
    [
        (lambda t, x: x**2 + 100 * (0.5 < t < 0.5001), [0.5, 0.5001]),
        (lambda t, x: 1 + (4 * t % 1 >= 0.7), [0.175, 0.25, 0.425, 0.5, 0.675, 0.75, 0.925]),
        (lambda t, x: 1e3 * math.sin(t) * x**2 + 0.01 * (t > 0.3), [0.3]),
        (lambda t, x: (x > 3) * (0.2 < t < 0.21), [0.2, 0.21]),
    ],
    ids=["short window", "periodic", "small beside a smooth term", "only far away"],
)
def test_jumps_in_time_are_located(running, jumps):
    assert breaks_of(few_walkers(running), Rng()).jumps == pytest.approx(jumps, abs=1e-8)


@pytest.mark.parametrize(
    "running", [lambda t, x: x**2, lambda t, x: math.exp(t) * x**2, lambda t, x: 1.0 * (x > t)]
)
def test_a_smooth_model_and_a_moving_barrier_need_no_knots(running):
    assert breaks_of(few_walkers(running), Rng()).knots == ()


@pytest.mark.parametrize("steps", [7, 16, 30])
def test_twice_the_steps_keep_every_time_and_every_knot(steps):
    problem = few_walkers(lambda t, x: x**2 * (0.3 < t < 0.31) + (t > 0.8))
    breaks = breaks_of(problem, Rng())
    coarse, fine = (times_through(problem, breaks, n, 1.5) for n in (steps, 2 * steps))
    assert len(coarse) == steps + 1 and all(a < b for a, b in pairwise(fine))
    assert fine[::2] == pytest.approx(coarse) and len({*breaks.knots} & {*coarse}) == 3


def test_a_pattern_that_no_grid_can_follow_is_refused():
    with pytest.raises(InputError, match="running_cost depends on t too quickly"):
        solve(few_walkers(lambda t, x: x**2 + (t % 0.0015 > 0.001)), **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"scheme": "second_order"}, {"goal": "nash"}, {"scheme": "galerkin", "N_T": 16}],
    ids=str,
)
def test_a_short_window_and_a_jump_at_the_end_are_paid_in_full(options):
    def weight(t):
        return 1 + 100 * (0.5 < t < 0.51)

    problem = few_walkers(lambda t, x: weight(t) * x**2 + (0 < t < 1))
    report, right = solve(problem, **QUICK | options).report, riccati(weight) + 1
    assert abs(report.value - right) < report.value_error < 0.03
    assert report.raw_value == pytest.approx(right, abs=0.01) and "time" in report.searched


@pytest.mark.slow
def test_a_narrow_smooth_pulse_is_paid_in_full():
    problem = few_walkers(lambda t, x: 100 * math.exp(-(((t - 0.37) / 0.002) ** 2)))
    report = solve(problem, **QUICK | {"check": Check(particles=200, steps=6)}).report
    assert abs(report.value - 0.2 * math.sqrt(math.pi)) < report.value_error < 0.1


class Toll(ControlProblem):
    onset: float = 0.5

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.3

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 + x[..., 0] ** 2 + (1 + 8 * x[..., 0] ** 2) * (t > self.onset)


class Storm(SemilinearPDE):
    onset: float = 0.5

    def volatility(self, t, x):
        return 0.3 + 0.5 * (t > self.onset)

    def terminal(self, x):
        return x.square().mean((1, 2))


def toll(onset):
    return riccati(lambda t: 1 + 8 * (t > onset), lambda t: float(t > onset))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (Toll(N=4, std0=0.3), lambda: (toll(0.51) - toll(0.49)) / 0.02),
        (Storm(N=4), lambda: 0.3**2 - 0.8**2),
    ],
    ids=["control", "pde"],
)
def test_the_sensitivity_to_the_time_of_a_jump(problem, right):
    found = solve(problem, **QUICK).sensitivities("onset")
    assert abs(found["onset"] - right()) < found.ci95["onset"] < 0.1


@pytest.mark.slow
def test_an_option_earns_a_coupon_that_is_paid_between_its_dates():
    class Coupon(SemilinearPDE):
        def volatility(self, t, x):
            return 0.3

        def generator(self, t, x, y, z):
            return 0 * y + 100 * (0.52 < t < 0.53)

        def stopping_payoff(self, t, x):
            return x.square().mean((1, 2))

    report = solve(Coupon(N=2, exercise_dates=2), **QUICK).report
    assert abs(report.value - 1.09) < report.value_error + 1e-6 < 0.02
