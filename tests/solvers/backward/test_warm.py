"""A solve that starts from a solution of a nearby problem."""

import math
from dataclasses import replace

import pytest
from riccati import exact_value
from support import GLANCE, LIGHT

from meanfield_cli import InputError, Scheme, solve
from meanfield_cli.events import Stage
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic


def solved(problem, **options):
    events = []
    solution = solve(problem, listener=events.append, **options)
    return solution, sum(isinstance(e, Stage) and e.name.startswith("pilot") for e in events)


@pytest.fixture(scope="module")
def first():
    return solve(PriceImpact(N=50), N_T=8, **LIGHT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options", "iterates"),
    [
        ({"impact": 1.1, "T": 1.1, "N": 60}, {}, False),
        ({"holding": 2.2}, {"scheme": "second_order"}, False),
        ({"x0": -3.0}, {}, True),
    ],
)
def test_a_near_start_saves_policy_iteration_and_a_far_one_does_no_harm(
    first, change, options, iterates
):
    problem = replace(first.problem, **change)
    solution, passes = solved(problem, start=first, N_T=8, **LIGHT, **options)
    report, right = solution.report, exact_value(problem, "optimum")
    assert first.status == "ok" and bool(passes) == iterates
    assert abs(report.value - right) < report.value_error < 0.02 * right
    assert report.raw_value == pytest.approx(right, 0.02)


@pytest.mark.slow
def test_a_game_starts_from_a_grid_and_then_from_a_folder(tmp_path):
    start = solve(PriceImpact(N=math.inf), goal="nash", scheme="grid")
    for holding in (2.0, 2.2):
        problem = PriceImpact(N=2, holding=holding)
        solution, passes = solved(problem, goal="nash", start=start, N_T=8, **LIGHT)
        assert (
            abs(solution.report.value - exact_value(problem, "nash")) < solution.report.value_error
        )
        solution.save(start := tmp_path / str(holding))
    assert solution.status == "ok" and not passes


@pytest.mark.slow
def test_a_grid_agrees_with_a_cold_solve_in_fewer_replies():
    start, counts, reports = solve(Aiyagari(), goal="nash"), [], []
    for near in (start, None):
        events, problem = [], Aiyagari(discount=0.055, incomes=(1.0, 2.1))
        reports.append(solve(problem, goal="nash", start=near, listener=events.append).report)
        counts.append(len(events))
    assert (
        abs(reports[0].value - reports[1].value) < reports[0].value_error + reports[1].value_error
    )
    assert counts[0] < counts[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (Systemic(), {}, "it solves PriceImpact, not Systemic"),
        (PriceImpact(), {"goal": "nash"}, "its goal is optimum, and not nash"),
        (PriceImpact(), {"dtype": "float32"}, "its dtype is float64"),
        (PriceImpact(N=math.inf), {"scheme": "grid"}, "scheme=grid cannot use"),
        (PriceImpact(), {"scheme": Scheme(name="deep_bsde")}, "neither takes a start"),
    ],
)
def test_a_start_that_does_not_fit_is_refused_by_name(first, problem, options, cause):
    with pytest.raises(InputError, match=f"start does not fit: .*{cause}"):
        solve(problem, start=first, check=GLANCE, listener=pytest.fail, **options)
