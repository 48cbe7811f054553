"""Calibration against Riccati equations, and its search on made-up statistics with no solve."""

import math
import re
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from riccati import Traders, exact_moments
from support import LIGHT

from meanfield_cli import Estimate, InputError, Report, calibrate
from meanfield_cli.analysis.calibration import CalibrationSearch, Goal
from meanfield_cli.analysis.targets import Target
from meanfield_cli.model.fields import with_fields
from meanfield_cli.problems.price_impact import PriceImpact


@pytest.mark.slow
def test_two_fields_from_a_table_of_moments():
    right = {"impact": 0.6, "sigma": 0.8}
    targets = exact_moments(Traders(N=math.inf, **right), "nash", [0.4, 1])[["x_mean", "x_std"]]
    found = calibrate(Traders(N=math.inf), targets, list(right), scheme="grid", goal="nash")
    assert found.status == "ok" and found.fields == pytest.approx(right, 0.005)
    assert found.problem.sigma == found.fields["sigma"] and len(found.trials) <= 3


@pytest.mark.slow
def test_a_field_of_a_deepset(monkeypatch):
    monkeypatch.setattr("meanfield_cli.solvers.statistics.BATCH_SIZE", 500)
    target = exact_moments(Traders(N=60, holding=2.3), "optimum", [0.5])["x_mean"][0.5]
    found = calibrate(PriceImpact(N=60), {("x_mean", 0.5): target}, "holding", N_T=8, **LIGHT)
    assert abs(found.fields["holding"] - 2.3) < min(found.errors["holding"], 0.023)
    assert not found.warnings


@dataclass(kw_only=True)
class Plain(Traders):
    a: float = 1.0
    b: float = 2.0

    def observables(self, t, x, a):
        return dict.fromkeys("uv")


def searched(statistics, targets, fields):
    def solved(values, near):
        problem = with_fields(Plain(), values)
        found = {k: Estimate(v, 1e-5) for k, v in statistics(problem.a, problem.b).items()}
        return SimpleNamespace(problem=problem, report=Report(1.0, observables=found), status="ok")

    return CalibrationSearch(Plain(), Goal.of(Plain(), targets, fields), solved).run()


@given(st.floats(0.2, 6), st.floats(-3, 5))
def test_it_finds_a_root(a, b):
    def statistics(a, b):
        return {"u": a + 0.3 * b + 5, "v": math.exp(b / 4) + 0.1 / (1 + a * a)}

    found = searched(statistics, statistics(a, b), ["a", "b"])
    assert found.status == "ok" and found.fields == pytest.approx({"a": a, "b": b}, 5e-3, 2e-3)


@pytest.mark.parametrize(
    ("statistics", "targets", "fields", "warning"),
    [
        (lambda a, b: {"u": a}, {"u": 3}, {"a": (0, 2)}, "u = 3 is out of reach: .* at a = 2"),
        (lambda a, b: {"u": 1 + (a - 2) ** 2}, {"u": 0.5}, ["a"], "out of reach: .* is 1"),
        (lambda a, b: {"u": a, "v": a}, {"u": 2, "v": 3}, ["a"], "u = 2 is out of reach"),
        (lambda a, b: {"u": a}, {"u": 3}, ["b"], "b: not identified"),
        (
            lambda a, b: {"u": a + b, "v": (a + b) ** 2},
            {"u": 4, "v": 16},
            ["a", "b"],
            "a, b: not",
        ),
    ],
)
def test_it_says_what_is_out_of_reach_or_not_identified(statistics, targets, fields, warning):
    found = searched(statistics, targets, fields)
    assert found.status == "suspect" and re.search(warning, found.warnings[0])


def test_it_steps_back_from_fields_that_the_problem_refuses():
    def statistics(a, b):
        if a <= 0.3:
            raise InputError("a is too small")
        return {"u": math.log(a - 0.3)}

    found = searched(statistics, {"u": -2}, ["a"])
    assert found.fields["a"] == pytest.approx(0.3 + math.exp(-2), 2e-3)
    assert "failed: a is too small" in set(found.trials["status"])


@pytest.mark.parametrize(
    ("targets", "fields", "cause"),
    [
        ({"x_mean": 1}, ["sigma", "impact"], "2 fields are not identified"),
        ({"x_mean@soon": 1}, ["sigma"], "NAME@TIME"),
        ({"x_mean@2": 1}, ["sigma"], "at most 1"),
        ({"x_mean": 1}, {"sigma": (1, 2)}, "sigma starts at 0.5"),
        ({"x_mean": 1}, ["sgima"], "Did you mean 'sigma'"),
        ({"x_maen": 1}, ["sigma"], "Did you mean 'x_mean'"),
        ({}, ["sigma"], "targets must map"),
    ],
)
def test_a_mistake_is_refused_before_any_solve(targets, fields, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(Traders(), targets, fields, listener=pytest.fail)


@given(st.text().filter(lambda name: "@" not in name), st.none() | st.integers(0, 999))
def test_a_target_is_read_as_it_is_written(name, thousandths):
    target = Target(name, thousandths and thousandths / 1000)
    assert Target.of(str(target)) == Target.of(tuple(target)) == target


@pytest.mark.parametrize("size", [1e-7, 1.0, -1e6])
def test_a_field_that_starts_at_zero_reaches_any_size(size):
    def solved(values, near):
        problem = with_fields(Plain(a=0.0), values)
        found = {"u": Estimate(2 + math.atan(problem.a / size), 1e-5)}
        return SimpleNamespace(problem=problem, report=Report(1.0, observables=found), status="ok")

    goal = Goal.of(Plain(a=0.0), {"u": 2 + math.atan(1)}, "a")
    found = CalibrationSearch(Plain(a=0.0), goal, solved).run()
    assert not found.warnings and found.fields["a"] == pytest.approx(size, 2e-3)
