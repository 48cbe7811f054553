"""Test jumps and rebirths against Riccati equations, on the grid and under Galerkin's method."""

import math
import warnings
from math import inf

import numpy as np
import pytest
import torch
from choices import CHOICES
from scipy import integrate
from small_models import AT_REST, UNSTEERED, assert_holds, on_grid, walkers

from meanfield_cli import FastTraining, Jump, solve
from meanfield_cli.problems.life_cycle import LifeCycle

pytestmark = pytest.mark.slow

RATE, SHRINK, SHIFT, FEE, SIGMA, X0, STD0 = 0.8, 0.5, -0.6, 0.3, 0.3, 1.0, 0.3
PLACES = np.array([0.3, 0.7, 1.1])[:, None]
SCHEMES = pytest.mark.parametrize("scheme", ["grid", "galerkin"])


def jumping(jump, scheme, **methods):
    """Return walkers with that jump and the terminal cost x^2 / 2."""
    methods["jumps"] = lambda self, t, x, a: {"shock": jump(x, a)}
    N = inf if scheme == "grid" else 3
    return walkers(None, lambda x: x[..., 0] ** 2 / 2, SIGMA, None, methods, N=N, x0=X0, std0=STD0)


def solved(problem, scheme, goal="nash"):
    if scheme == "grid":
        return on_grid(problem, goal=goal)
    one_round = {"N_T": 16, "max_work": 0.01, "train": FastTraining(clouds=120)}
    return solve(problem, scheme=scheme, goal=goal, listener=lambda event: None, **one_round)


def control_at(solution, t):
    with warnings.catch_warnings(action="ignore"):
        return solution.control(t, PLACES)


def riccati(goes_on):
    """Return (P, q, r) over time, for the value P x^2 / 2 + q x + r."""

    def rates(t, y):
        P, q, r = y
        after = [P * SHRINK**2, SHRINK * (P * SHIFT + q), P * SHIFT**2 / 2 + q * SHIFT + r]
        steering = [P**2, P * q, q**2 / 2 - SIGMA**2 * P / 2 - RATE * FEE]
        return np.array(steering) - RATE * (goes_on * np.array(after) - y)

    return integrate.solve_ivp(rates, (1, 0), [1, 0, 0], rtol=1e-10, dense_output=True).sol


@SCHEMES
@pytest.mark.parametrize(("goal", "goes_on"), [("optimum", True), ("nash", False)])
def test_a_planner_counts_the_newcomers_and_a_player_does_not(scheme, goal, goes_on):
    problem = jumping(lambda x, a: Jump(RATE, SHRINK * x + SHIFT, FEE, reborn=True), scheme)
    solution, right = solved(problem, scheme, goal), riccati(goes_on)
    P, q, r = right(0)
    value = P * (X0**2 + STD0**2) / 2 + q * X0 + r
    assert_holds(solution, value)
    assert solution.report.observables["shock_rate"].mean == pytest.approx(RATE)
    np.testing.assert_allclose(
        control_at(solution, 0.5), -right(0.5)[0] * PLACES - right(0.5)[1], atol=0.02
    )

    def drift(t, mean):
        return -right(t)[0] * mean - right(t)[1] + RATE * ((SHRINK - 1) * mean + SHIFT)

    mean = integrate.solve_ivp(drift, (0, 1), [X0], rtol=1e-9).y[0, -1]
    if scheme == "grid":
        row = solution.moments([1.0]).iloc[0]
        assert abs(row["x_mean"] - mean) < row["x_mean_ci95"] < 0.01
    paths = solution.paths(times=[0.0, 1.0], paths=1 if scheme == "grid" else 1500)
    assert paths.states[-1].mean() == pytest.approx(mean, abs=0.03)
    assert paths.costs[-1].mean() == pytest.approx(value, rel=0.05)


@SCHEMES
def test_a_destination_that_the_control_chooses(scheme):
    """The value is P x^2 / 2 + r, and the best jump is -RATE P x / (1 + RATE P)."""
    solution = solved(jumping(lambda x, a: Jump(RATE, x + a), scheme, **UNSTEERED), scheme)
    right = integrate.solve_ivp(
        lambda t, y: [(RATE * y[0]) ** 2 / (1 + RATE * y[0]), -(SIGMA**2) * y[0] / 2],
        (1, 0),
        [1, 0],
        rtol=1e-10,
        dense_output=True,
    ).sol
    assert_holds(solution, right(0) @ [(X0**2 + STD0**2) / 2, 1])
    gain = RATE * right(0.5)[0]
    np.testing.assert_allclose(control_at(solution, 0.5), -gain / (1 + gain) * PLACES, atol=0.02)


def test_a_rate_that_the_control_chooses():
    problem, goal, right = CHOICES["job search"]
    assert_holds(on_grid(problem, goal=goal), right())


def test_a_few_players_who_pay_to_end_their_waiting():
    """Waiting costs 1, and the rate a costs a^2 / 2. So V' = V^2 / 2 - 1, and a = V."""
    methods = UNSTEERED | {
        "jumps": lambda self, t, x, a: {"served": Jump(a[..., 0], x, reborn=True)},
        "control_bounds": lambda self: (0.0, 5.0),
    }
    solution = solved(walkers(lambda t, x: 1, methods=methods, N=3, std0=0.3), "galerkin")
    assert solution.report.value == pytest.approx(math.sqrt(2) * math.tanh(1 / math.sqrt(2)), 5e-4)
    np.testing.assert_allclose(
        control_at(solution, 0.5), math.sqrt(2) * math.tanh(0.5 / math.sqrt(2)), 0.02
    )


@SCHEMES
def test_the_lives_under_way_in_a_stationary_population(scheme):
    """Each life is a Brownian motion from 0 that ends at the rate 1, and pays x^2."""
    methods = UNSTEERED | {"jumps": lambda self, t, x, a: {"death": Jump(1.0, 0.0, reborn=True)}}
    fields = AT_REST | {"N": inf if scheme == "grid" else 20, "discount": 0.5}
    problem = walkers(lambda t, x: torch.square(x[..., 0]), None, 1.0, None, methods, **fields)
    assert_holds(solved(problem, scheme), 1 / 1.5 + 1 / 1.5**2)


def test_overlapping_generations_clear_their_market():
    """The right values are those of `benchmarks/choice_references.py`."""
    solution = on_grid(LifeCycle())
    assert_holds(solution, LifeCycle().equilibrium_references()[0].value)
    interest, deaths = (solution.report.observables[name] for name in ("interest", "death_rate"))
    assert abs(interest.mean - 0.0285874) < interest.ci95
    assert deaths.mean == pytest.approx(1 / 56, rel=1e-4)
