"""Test the grid on strong congestion, no noise, mixed strategies, singularities and heavy tails."""

import math
import warnings
from math import inf

import numpy as np
import pytest
import torch
from extremes import EXTREMES, Cake, Entropic, entropic_over_time
from scipy import integrate, optimize, stats
from small_models import AT_REST, UNSTEERED, assert_holds, on_grid, walkers

from meanfield_cli import InputError, Line, OtherEquilibrium, Regime, Scheme, density
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.planning import Planning
from meanfield_cli.problems.traffic import Traffic

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["two kinds", "endless cake", "migration"])
def test_a_model_that_best_responses_or_an_even_mesh_cannot_solve(name):
    problem, goal, right = EXTREMES[name]
    assert_holds(on_grid(problem, goal=goal), right())


def test_a_planner_under_strong_congestion():
    problem = Entropic(T=1, sigma=0.15)
    assert_holds(on_grid(problem, goal="optimum", accuracy=1e-2), entropic_over_time(problem))


@pytest.mark.parametrize("problem", [Planning(), Traffic()], ids=["planning", "traffic"])
def test_a_built_in_problem(problem):
    assert_holds(on_grid(problem, accuracy=1e-2), problem.equilibrium_references()[0].value)


def test_the_final_law_and_the_control_of_a_crowd_without_noise():
    """The density stays a parabola, whose radius R solves R'' = -3 / (2 R^2), with R'(T) = 0."""
    methods = {"initial_density": lambda self, x: (1 - x[..., 0] ** 2).clamp_min(0)}
    solution = on_grid(walkers(lambda t, x: density(x), None, 0.0, methods=methods))
    radius = integrate.solve_bvp(
        lambda t, y: [y[1], -1.5 / y[0] ** 2],
        lambda first, last: [first[0] - 1, last[1]],
        np.linspace(0, 1, 9),
        np.ones((2, 9)),
        tol=1e-8,
    ).sol
    for t, row in solution.moments([0.5, 1.0]).iterrows():
        assert abs(row["x_std"] - radius(t)[0] / math.sqrt(5)) < row["x_std_ci95"] < 0.01
    size, speed = radius(0.5)
    x = np.array([-0.5, 0.2, 0.6])[:, None]
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(solution.control(0.5, x), speed / size * x, atol=0.01)


def test_a_wave_of_traffic_that_runs_against_the_cars():
    """At the speed 1 - rho, the tail of a jam is a shock (Lighthill and Whitham, 1955).

    The mean speed at t = 0.5 comes from Godunov's scheme, which converges to the entropy solution.
    """

    class Lighthill(Traffic):
        def running_cost(self, t, x, a):
            return 1 + (1 - self.cars * density(x) - a[..., 0]) ** 2 / 2

    cells = 2000
    rho = 0.05 + 0.9 * np.exp(-(((np.arange(cells) + 0.5) / cells - 0.5) ** 2) / 0.02)
    for _ in range(cells):
        sent, taken = np.minimum(rho, 0.5), np.maximum(np.roll(rho, -1), 0.5)
        flux = np.minimum(sent * (1 - sent), taken * (1 - taken))
        rho = rho - 0.5 * (flux - np.roll(flux, 1))
    row = on_grid(Lighthill(T=0.6)).moments([0.5]).iloc[0]
    assert abs(row["control_mean"] - rho @ (1 - rho) / rho.sum()) < row["control_mean_ci95"] < 0.02


def test_a_mixed_strategy_at_rest_leaves_the_healthy_indifferent():
    contact, recovery, price, discount = 0.81, 0.3, 0.5, 0.05

    def rates(self, t, x, a):
        infection = contact * x.mean(1, keepdim=True) * (1 - a) * (1 - x)
        return {"ill": torch.cat([recovery * x, infection], 2)}

    methods = {
        "switching_rates": rates,
        "running_cost": lambda self, t, x, a: (x + price * a)[..., 0],
        "control_bounds": lambda self: (0.0, 1.0),
        "initial_density": lambda self, x: 2 + x[..., 0],
    }
    problem = walkers(
        lives_in={"ill": Regime((0, 1))}, methods=methods, discount=discount, **AT_REST
    )
    # Staying at home for ever is as good as anything, and costs `price` for each unit of time.
    loss = (1 - price) / (discount + recovery)
    ill = price / (contact * loss)
    solution = on_grid(problem)
    assert_holds(solution, price / discount + ill * loss)
    row = solution.moments([0]).iloc[0]
    assert row["ill_mean"] == pytest.approx(ill, 1e-3)
    assert row["control_mean"] == pytest.approx((1 - ill) - recovery / contact, 1e-3)


def test_a_pareto_tail_and_its_inequality():
    problem, _, right = EXTREMES["pareto"]
    solution = on_grid(problem)
    assert_holds(solution, right())
    for name, share in {"gini": 1 / 2.6, "top_tenth": 0.1 ** (1 - 1 / 1.8)}.items():
        found = solution.report.observables[name]
        assert abs(found.mean - share) < found.ci95 < 1e-3 * share


class Eater(Cake):
    def running_cost(self, t, x, a):
        return 1 / a[..., 0]


def test_a_cake_is_eaten_along_one_path():
    problem = Eater(T=10)
    solution, rate = on_grid(problem, accuracy=3e-3), (problem.discount + problem.interest) / 2
    annuity = (1 - math.exp(-10 * rate)) / rate
    assert_holds(solution, annuity**2)
    row = solution.moments([5]).iloc[0]
    left = math.exp((problem.interest - rate) * 5) * (1 - math.exp(-5 * rate)) / rate / annuity
    assert abs(row["wealth_mean"] - left) < row["wealth_mean_ci95"] < 0.02 * left
    law = solution.law(5)
    assert law["mass"] @ (law["wealth"] - row["wealth_mean"]).abs() < 0.05 * left


def test_a_cost_that_diverges_at_a_wall_which_particles_reach_is_suspect():
    problem = walkers(
        lambda t, x: 1 / x[..., 0], None, 1.0, {"x": Line(0, 1)}, UNSTEERED, **AT_REST
    )
    assert "the value may be infinite" in on_grid(problem).report.warnings[0]


def savers(income, interest=0.03, floor=0.0, limit=0.0):
    methods = {
        "drift": lambda self, t, x, a: x[..., 1:] + interest * x[..., :1] - a,
        "running_cost": lambda self, t, x, a: 1 / a[..., 0],
        "control_bounds": lambda self: (floor, inf),
    }
    kinds = {"wealth": Line(limit, walls="constrain"), "income": Regime(income, [[0, 1], [1, 0]])}
    return walkers(None, None, 0.0, kinds, methods, discount=0.05, **AT_REST)


def test_a_natural_borrowing_limit_is_the_same_as_an_income_of_zero():
    """Borrowing against a sure income of 0.1 only shifts wealth, and a tiny floor is harmless."""
    indebted, floored = (
        on_grid(savers((0.1, 0.2), limit=-0.1 / 0.03)),
        on_grid(savers((0.0, 0.1), floor=1e-7)),
    )
    assert indebted.status == "ok"
    assert_holds(floored, indebted.report.value)
    first, second = (each.moments([0]).iloc[0]["wealth_mean"] for each in (indebted, floored))
    assert first + 0.1 / 0.03 == pytest.approx(second, 2e-3)


def test_savers_as_patient_as_the_interest_rate_have_no_stationary_law():
    with pytest.raises(InputError, match="no stationary law"):
        on_grid(savers((0.1, 0.2), interest=0.05, floor=1e-6))


def test_a_stationary_economy_needs_no_first_guess():
    assert_holds(on_grid(Aiyagari(x0=0.0)), 52.870)


def test_another_equilibrium_is_noted_and_can_be_chosen():
    """Players like to be near tanh(3 mean) + 0.1, so the mean has two stable fixed points."""

    def discomfort(t, x):
        return (x[..., 0] - (3 * x.mean(1)).tanh() - 0.1) ** 2 / 2 + 1 + 0.1 * x.mean(1)

    problem = walkers(discomfort, None, 0.5, x0=0.2, std0=0.3, **AT_REST)
    means = [
        optimize.brentq(lambda m: math.tanh(3 * m) + 0.1 - m, *ends)
        for ends in ((0.5, 2), (-2, -0.5))
    ]
    values = [0.125 + 1 + 0.1 * mean for mean in means]
    with pytest.warns(OtherEquilibrium, match=rf"about {values[1]:.3g}\. .*scheme.equilibrium=2"):
        assert_holds(on_grid(problem), values[0])
    with pytest.warns(OtherEquilibrium, match="scheme.equilibrium=1"):
        other = on_grid(problem, scheme=Scheme(name="grid", equilibrium=2))
    assert_holds(other, values[1])
    law = other.law(0)
    assert law["mass"] @ (law["x"] < means[1] + 0.3) == pytest.approx(
        stats.norm.cdf(0.3 / math.sqrt(0.125)), abs=0.01
    )
    with pytest.raises(InputError, match="finds only 2"):
        on_grid(problem, scheme=Scheme(name="grid", equilibrium=3))
    with warnings.catch_warnings(action="error", category=OtherEquilibrium):
        assert_holds(on_grid(problem, start=other, scheme=other.settings.scheme), values[1])
