"""Test that the grid clears a market to within its reported error, or refuses the model."""

import pytest
from small_models import AT_REST, assert_holds, on_grid, walkers

from meanfield_cli import InputError, Price, Regime, Scheme


def market(excess, high=3.0, **fields):
    """Each particle buys the amount p, and pays p for each unit of time."""
    methods = {
        "running_cost": lambda self, t, x, a: (a[..., 0] - x[..., 1]) ** 2 + x[..., 1],
        "excess_demand": lambda self, t, x, a: {"p": excess(a[..., 0].mean(1))},
    }
    kinds = {"kind": Regime((0,), [[0]]), "p": Price(0, high)}
    return walkers(lives_in=kinds, methods=methods, discount=1.0 * bool(fields), **fields)


@pytest.mark.parametrize("fields", [AT_REST, {}], ids=["at rest", "path"])
def test_a_needlessly_wide_range_costs_no_accuracy(fields):
    solution = on_grid(
        market(lambda a: 1e-3 - a**3, 1e6, **fields), scheme=Scheme(name="grid"), N_T=32
    )
    assert_holds(solution, 0.1)
    price = solution.report.observables["p"]
    assert abs(price.mean - 0.1) < price.ci95 < 1e-4


@pytest.mark.parametrize(
    "excess", [lambda a: 1 / (a - 1.1), lambda a: 0.5 - 2.0 * (a > 0.4)], ids=["pole", "jump"]
)
def test_a_change_of_sign_is_no_root(excess):
    with pytest.raises(InputError, match="by a jump or a pole"):
        on_grid(market(excess, **AT_REST))
    assert on_grid(market(excess), N_T=16).status == "suspect"


def test_a_small_step_in_the_excess_demand_counts_in_the_error_of_the_price():
    solution = on_grid(market(lambda a: 1 - a + 0.004 * (0.5 - 1.0 * (a > 1)), **AT_REST))
    assert 0.002 <= solution.report.observables["p"].ci95 < 0.05
    assert "a market that does not clear" in solution.report.warnings[0]
