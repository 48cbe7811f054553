"""Changes to a model that must change nothing beyond the error bars."""

import math
from functools import cache
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import on_grid, walkers

from meanfield_cli import Line, Regime
from meanfield_cli.problems.aiyagari import Aiyagari

TIMES = [0, 0.3, 0.77, 1]
GOALS = st.sampled_from(["nash", "optimum"])
few = settings(max_examples=3)


def herd(constant=0.0, length=1.0, money=1.0, wall=inf, mood_first=False):
    """Walkers with two moods, who follow the mean, in the given units of length and of money."""
    kinds = {"x": Line(-wall, wall), "mood": Regime((0, 1), [[0, 1], [2, 0]])}
    order = slice(None, None, -1 if mood_first else 1)

    def running_cost(self, t, x, a):
        place, mood = x.unbind(2)[order]
        gap = (place - 0.8 * place.mean(1, keepdim=True)) / length - mood
        return money * ((a[..., 0] / length).cosh() + gap**2) + constant

    return walkers(
        sigma=0.4 * length,
        lives_in=dict(list(kinds.items())[order]),
        methods={"running_cost": running_cost},
        x0=(0.5 * length, 0)[order],
        std0=0.3 * length,
    )


@cache
def plain(goal):
    return on_grid(herd(), goal=goal)


def assert_same(solution, goal, constant=0.0, length=1.0, money=1.0):
    ours, theirs = solution.report, plain(goal).report
    assert ours.status == "ok"
    gap = abs((ours.value - constant) / money - theirs.value)
    assert gap < ours.value_error / money + theirs.value_error
    found, wanted = solution.moments(TIMES), plain(goal).moments(TIMES)
    for name in ("x_mean", "x_std", "control_mean", "control_std"):
        errors = found[f"{name}_ci95"] / length + wanted[f"{name}_ci95"]
        assert ((found[name] / length - wanted[name]).abs() <= errors).all(), name
        assert errors.median() < 0.02, name


@pytest.mark.slow
@few
@given(goal=GOALS, power=st.floats(1, 5), sign=st.sampled_from([-1, 1]))
def test_a_constant_in_the_cost(goal, power, sign):
    assert_same(on_grid(herd(sign * 10**power), goal=goal), goal, constant=sign * 10**power)


@pytest.mark.slow
@few
@given(goal=GOALS, length=st.sampled_from([100.0, 0.01]), money=st.sampled_from([1e-6, 1e6]))
def test_other_units(goal, length, money):
    solution = on_grid(herd(length=length, money=money), goal=goal)
    assert_same(solution, goal, length=length, money=money)


@pytest.mark.slow
@few
@given(goal=GOALS, wall=st.floats(8, 1e4), mood_first=st.booleans())
def test_a_far_wall_and_the_order_of_the_coordinates(goal, wall, mood_first):
    assert_same(on_grid(herd(wall=wall, mood_first=mood_first), goal=goal), goal)


@pytest.mark.slow
def test_a_utility_that_is_nearly_logarithmic_gives_its_interest_rate():
    """Its cost holds the constant 1 / (gamma - 1). Upwind differences give 0.046597 for the log."""
    solution = on_grid(Aiyagari(gamma=1.0001))
    interest, row = solution.report.observables["interest"], solution.moments().iloc[0]
    assert abs(interest.mean - 0.046597) < interest.ci95 < 2e-4
    assert row["capital"] == pytest.approx(row["wealth_mean"], 1e-9)


@pytest.mark.slow
def test_constants_that_cancel_do_not_loosen_the_tolerance():
    problem = walkers(lambda t, x: x[..., 0] ** 2 + 1e6, lambda x: -1e6, std0=0.3)
    report, root = on_grid(problem).report, math.sqrt(2)
    right = 0.09 * np.tanh(root) / root + 0.045 * np.log(np.cosh(root))
    assert abs(report.value - right) < report.value_error < 1e-3 * right
    assert report.zero_scale < 10 * right
