"""Test stopping, switching and resetting against closed forms, and what follows such a solve."""

import numpy as np
import pandas as pd
import pytest
from choice_references import menu_cost
from choices import CHOICES
from small_models import assert_holds, on_grid

from meanfield_cli import SizeAtBound, load
from meanfield_cli.problems.bank_run import BankRun
from meanfield_cli.problems.hopenhayn import Hopenhayn
from meanfield_cli.problems.menu_cost import MenuCost

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def prices():
    return on_grid(MenuCost())


@pytest.mark.parametrize("name", ["default", "investment", "hysteresis", "inventory"])
def test_a_model_with_a_closed_form(name):
    problem, goal, right = CHOICES[name]
    assert_holds(on_grid(problem, goal=goal), right())


def test_a_planner_orders_as_each_firm_would():
    problem, _, right = CHOICES["inventory"]
    assert_holds(on_grid(problem, goal="optimum"), right())


def test_free_entry_leaves_the_entrants_indifferent():
    """The right values are the closed forms of Luttmer (2007)."""
    solution = on_grid(Hopenhayn())
    assert_holds(solution, -1.10253)
    for name, right in {"price": 1.360372, "entry_rate": 0.033395, "exit_rate": 0.033395}.items():
        found = solution.report.observables[name]
        assert abs(found.mean - right) < found.ci95
    assert solution.moments([0.0])["active_mean"].item() == pytest.approx(0.322957, rel=1e-3)


def test_those_who_stop_stay_where_they_are_and_pay_no_more():
    """The right values are those of `benchmarks/choice_references.py`."""
    solution = on_grid(BankRun(), accuracy=1e-2)
    assert_holds(solution, -1.1454)
    withdrawn = solution.report.observables["withdrawn"]
    assert abs(withdrawn.mean - 0.10666) < withdrawn.ci95
    stopped = solution.law(1.5)["stopped"].sum()
    paths = solution.paths(times=[0.0, 1.5, 2.0], paths=1)
    assert solution.moments([1.5])["withdrawn"].item() == pytest.approx(stopped, rel=0.1)
    is_still = paths.states[1, ..., 0] == paths.states[2, ..., 0]
    assert is_still.mean() == pytest.approx(stopped, abs=0.03)
    np.testing.assert_array_equal(paths.costs[1][is_still], paths.costs[2][is_still])
    assert paths.costs[2].mean() == pytest.approx(-1.1454, rel=0.03)
    legends = filter(None, (ax.get_legend() for ax in solution.plot().axes))
    assert "withdrawal" in [text.get_text() for legend in legends for text in legend.texts]


def test_the_band_of_inaction_and_the_rate_of_resets(prices):
    right, law = menu_cost(MenuCost()), prices.law(0.0)
    assert_holds(prices, right["value"])
    resets = prices.report.observables["reset_rate"]
    assert abs(resets.mean - right["reset_rate"]) < resets.ci95
    idle = law["gap"][law["reset_rate"] == 0]
    assert np.ptp(idle) == pytest.approx(right["band"], rel=0.03)
    assert np.ptp(law["reset_to_gap"].dropna()) < 1e-3
    assert abs(prices.paths(times=[0.0, 2.0]).states[1]).max() < 0.8 * right["band"]


def test_the_figure_shades_both_sides_of_the_band(prices):
    ax = prices.plot_policy().axes[0]
    left, right = sorted(ax.patches, key=lambda patch: patch.get_x())
    band = right.get_x() - left.get_x() - left.get_width()
    assert band == pytest.approx(menu_cost(MenuCost())["band"], rel=0.03)


def test_a_saved_solution_keeps_its_impulses(prices, tmp_path):
    prices.save(tmp_path / "run")
    pd.testing.assert_frame_equal(load(tmp_path / "run").law(0.0), prices.law(0.0))


def test_the_sensitivity_to_the_fixed_cost(prices):
    up, down = (menu_cost(MenuCost(menu_cost=0.01 + step))["value"] for step in (1e-5, -1e-5))
    found = prices.sensitivities("menu_cost")
    assert abs(found["menu_cost"] - (up - down) / 2e-5) < found.ci95["menu_cost"] < 0.2


@pytest.mark.parametrize("field", ["sigma", "menu_cost"])
def test_a_permanent_shock_leads_to_the_new_rate_of_resets(prices, field):
    old = getattr(MenuCost(), field)
    up, down = (menu_cost(MenuCost(**{field: old * k}))["reset_rate"] for k in (1.001, 0.999))
    response = prices.impulse_response(field, 0.002 * old, decay=0, times=[10.0])
    assert response["reset_rate"].item() == pytest.approx(up - down, 0.03)


def test_a_size_on_its_bound_gets_a_warning():
    with pytest.warns(SizeAtBound, match="often 1, which is one of the impulse_bounds"):
        on_grid(Small(), accuracy=1e-2)


class Small(type(CHOICES["inventory"][0])):
    def impulse_bounds(self):
        return 0.0, 1.0
