"""Test the grid on models where successive meshes agree with each other but are all wrong."""

import math
from math import inf

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate
from scipy.linalg import eigh_tridiagonal
from scipy.stats import norm
from small_models import AT_REST, UNSTEERED, assert_holds, on_grid, walkers

from meanfield_cli import Line, OutsideTrainedRange, pair_mean
from meanfield_cli.model import timing
from meanfield_cli.problems.epidemic import Epidemic


def drifting(ending, **fields):
    """The final law is Gaussian, with the mean 0.2 and the deviation 0.5."""
    return walkers(None, ending, 0.4, methods=UNSTEERED, x0=0.2, std0=0.3, **fields)


def paying(cost, **methods):
    """The control moves nothing, and the running cost is cost(t, x, a)."""
    own = {"running_cost": lambda self, t, x, a: cost(t, x[..., 0], a[..., 0])}
    return walkers(methods=UNSTEERED | own | methods, std0=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "right"),
    [
        (lambda t, x: 50 * (0.3 < t < 0.3004), 0.02),
        (lambda t, x: 100 * ((0 * x + t - 0.41).abs() < 0.002), 0.4),
        (lambda t, x: 100 * math.exp(-(((t - 0.37) / 0.003) ** 2)), 0.3 * math.sqrt(math.pi)),
        (lambda t, x: 8 * t % 1 > 0.7, 0.3),
    ],
    ids=["window", "window in a tensor", "pulse", "pattern"],
)
def test_a_brief_cost_is_paid(pattern, right):
    assert_holds(on_grid(paying(lambda t, x, a: 1 + a**2 + pattern(t, x))), 1 + right)


@pytest.mark.slow
def test_a_pattern_that_the_steps_miss_is_seen_at_new_times(monkeypatch):
    monkeypatch.setattr(timing, "MOST_KNOTS", 0)
    report = on_grid(paying(lambda t, x, a: 1 + a**2 + (97 * t % 1 > 0.7)), max_work=0.01).report
    assert report.status == "suspect" and abs(report.value - 1.3) < report.error_parts.coefficients


@pytest.mark.slow
@pytest.mark.parametrize(("low", "width", "height"), [(0.45, 0.125, 3), (0.6125, 0.0025, 200)])
def test_a_fence_has_its_true_width(low, width, height):
    """By Cole and Hopf, exp(-v / sigma^2) solves a linear equation, here on cells that fit."""
    cells = 4000
    x = (np.arange(cells) + 0.5) / cells
    coupling, killing = 0.125 * cells**2, 4.0 * height * ((x > low) & (x < low + width))
    diagonal = coupling * np.r_[1, np.full(cells - 2, 2), 1] + killing
    rates, modes = eigh_tridiagonal(diagonal, np.full(cells - 1, -coupling), False, "i", (0, 40))
    tilted = modes @ (np.exp(-0.2 * rates) * (np.exp(-8 * (1 - x) ** 2) @ modes))
    right = -0.25 * np.log(tilted[(x > 0.3) & (x < 0.5)]).mean()
    problem = walkers(
        lambda t, x: height * ((x > low) & (x < low + width))[..., 0],
        lambda x: 2 * (1 - x[..., 0]) ** 2,
        0.5,
        {"x": Line(0, 1)},
        T=0.2,
        initial=lambda rng, shape: rng.uniform(*shape, low=0.3, high=0.5),
    )
    assert_holds(on_grid(problem), right)


@pytest.mark.slow
@pytest.mark.parametrize("reduced", [lambda y: y, lambda y: y.mean(1, True)], ids=["own", "law"])
def test_a_threshold_lies_between_the_nodes(reduced):
    assert_holds(on_grid(drifting(lambda x: reduced(1.0 * (x[..., 0] > 0.37)))), norm.sf(0.34))


@pytest.mark.slow
def test_a_threshold_that_moves():
    right = integrate.quad(lambda t: norm.sf(t / math.sqrt(0.09 + 0.09 * t)), 0, 1)[0]
    assert_holds(on_grid(paying(lambda t, x, a: a**2 + (x > t))), right)


@pytest.mark.slow
def test_a_volatility_that_jumps():
    """The stationary density is in proportion to 1 / sigma^2."""
    methods = UNSTEERED | {"volatility": lambda self, t, x, a: 0.5 + 0.5 * (x > 0.371)}
    problem = walkers(lambda t, x: x[..., 0], None, 0, {"x": Line(0, 1)}, methods, **AT_REST)
    assert_holds(on_grid(problem), (1 + 3 * 0.371**2) / (2 + 6 * 0.371))


@pytest.mark.slow
def test_the_error_of_a_thin_ring_is_counted():
    def ring(gaps):
        return ((gaps.abs() > 0.5) & (gaps.abs() < 0.55))[..., 0].double()

    report = on_grid(drifting(lambda x: pair_mean(x, ring)), max_work=0.01).report
    right = 2 * (norm.cdf(0.55 * math.sqrt(2)) - norm.cdf(0.5 * math.sqrt(2)))
    assert report.status == "suspect" and abs(report.value - right) < report.value_error


@pytest.mark.slow
@pytest.mark.parametrize("count", [97, 193, 600])
def test_a_quadrature_may_have_the_length_of_a_cloud(count):
    shifts = (torch.arange(count).double() + 0.5) / count
    assert_holds(on_grid(drifting(lambda x: (x + shifts).mean(2) + x.mean(1))), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "width", "methods"),
    [
        (lambda x: 3 + 0 * x, 0.3, {}),
        (lambda x: -400 + 0 * x, 30.0, {}),
        (lambda x: 20 + 5 * x, 1.0, {}),
        (lambda x: 20 + 5 * x, 1e-3, {"minimiser": lambda self, t, x, p, gamma: 20 + 5 * x}),
    ],
    ids=["near", "far", "moving", "known"],
)
def test_a_deeper_well_in_the_control_is_found(centre, width, methods):
    problem = paying(
        lambda t, x, a: 2 + (a**2).minimum(((a - centre(x)) / width) ** 2 - 0.5), **methods
    )
    solution = on_grid(problem)
    assert_holds(solution, 1.5)
    law = solution.law(0.5).query("mass > 1e-3")
    np.testing.assert_allclose(law["control"], centre(law["x"]), atol=0.1)
    assert "random controls" in solution.report.searched["control"]


@pytest.mark.slow
def test_a_cheaper_place_far_beyond_the_box_is_found():
    """Near its bottom the far well is k x^2, whose long-run cost is sigma^2 sqrt(k / 200)."""

    def cost(self, t, x, a):
        return (a**2 / 200 + 3 - (-(x**2) / 4).exp() - 2.5 * (-((x + 40) ** 2) / 16).exp())[..., 0]

    solution = on_grid(walkers(sigma=0.5, methods={"running_cost": cost}, discount=0.05, **AT_REST))
    assert solution.report.value == pytest.approx(20 * (0.5 + 0.25 * (2.5 / 3200) ** 0.5), 1e-4)
    assert solution.moments()["x_mean"].iloc[0] == pytest.approx(-40, abs=1e-3)
    with pytest.warns(OutsideTrainedRange, match="lies beyond the grid"):
        solution.paths([0.0], times=[0.1])


@pytest.mark.slow
def test_two_controls_move_together_along_a_curved_constraint():
    """With no income to spare, c + d^2 = 1, and 1 / c - d is least where 2 d = c^2."""
    methods = {
        "drift": lambda self, t, x, a: 1 - a[..., :1] - a[..., 1:] ** 2,
        "running_cost": lambda self, t, x, a: 1 / a[..., 0] - a[..., 1],
        "control_bounds": lambda self: ((0.01, 0.0), (inf, inf)),
        "control_size": 2,
    }
    wall = {"wealth": Line(0, 1, walls="constrain")}
    solution = on_grid(walkers(None, None, 0.0, wall, methods, discount=0.5, **AT_REST))
    c = max(np.roots([0.25, 0, 0, 1, -1]).real)
    assert_holds(solution, 2 * (1 / c - c**2 / 2))
    assert solution.moments()["control1_mean"].iloc[0] == pytest.approx(c, 1e-3)


@pytest.mark.slow
def test_a_lognormal_tail_is_followed():
    methods = UNSTEERED | {"volatility": lambda self, t, x, a: x}
    solution = on_grid(
        walkers(None, lambda x: x[..., 0], methods=methods, x0=1, T=5), accuracy=None
    )
    assert_holds(solution, 1.0)
    last = solution.moments([5]).iloc[0]
    assert abs(last["x_mean"] - 1) < last["x_mean_ci95"]
    assert abs(last["x_std"] - math.sqrt(math.exp(5) - 1)) < last["x_std_ci95"]


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "status"), [(0.25, "ok"), (0.15, "suspect")])
def test_a_law_that_crosses_a_barrier_rarely(sigma, status):
    methods = {"drift": lambda self, t, x, a: 2 * x * (1 - x**2) - 0.05 + 0 * a}
    problem = walkers(lambda t, x: 2 + x[..., 0], None, sigma, methods=methods, T=inf, x0=1.0)
    report, x = on_grid(problem, accuracy=None).report, np.linspace(-3, 3, 6001)
    right = 2 + np.average(x, weights=np.exp((2 * x**2 - x**4 - 0.1 * x) / sigma**2))
    assert report.status == status and abs(report.value - right) < report.value_error


class Unchecked(Epidemic):
    """Nobody stays at home, so the share who are ill follows a logistic curve."""

    def control_bounds(self):
        return 1.0, 1.0


@pytest.mark.slow
@pytest.mark.parametrize(("first", "T"), [(1e-3, 8), (1e-7, 13)])
def test_a_first_infection_that_is_rarer_than_one_sample(first, T):
    right = 0.75 * math.log(1 + first / 0.75 * (math.exp(1.5 * T) - 1))
    assert_holds(on_grid(Unchecked(first=first, T=T), accuracy=3e-3), right)


@pytest.mark.slow
def test_a_table_whose_rare_mass_was_rounded_away_is_suspect():
    table = pd.DataFrame({"ill": [0.0, 1.0], "mass": [1, 1e-7]})
    assert (
        "initial law" in on_grid(Unchecked(initial=table, T=13), max_work=0.01).report.warnings[0]
    )
