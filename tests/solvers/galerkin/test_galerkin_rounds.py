"""Galerkin's method refines its answer until it reaches the `accuracy` that was asked for."""

import math
from itertools import pairwise

import pytest
from small_models import few_walkers

from meanfield_cli import Check, FastTraining, solve
from meanfield_cli.events import Round


@pytest.mark.slow
def test_further_rounds_lower_the_error_and_each_error_bar_holds():
    """For the terminal cost x^2, the value is x^2 / (3 - 2 t) + sigma^2 log(3 - 2 t) / 2."""
    problem = few_walkers(terminal=lambda x: x**2, x0=1.0)
    right = (1 + problem.std0**2) / 3 + 0.3**2 * math.log(3) / 2
    accuracy, events = 1e-2, []
    # With check.steps=2 the first round has four time steps, which are too few for that accuracy.
    options = {"train": FastTraining(clouds=200), "check": Check(steps=2), "max_work": 30}
    report = solve(
        problem, scheme="galerkin", accuracy=accuracy, seed=3, listener=events.append, **options
    ).report

    rounds = [event for event in events if isinstance(event, Round)]
    assert len(rounds) > 1 and rounds[0].value_error > accuracy * right
    assert rounds[-1].steps > rounds[0].steps and report.refinements == len(rounds) - 1
    assert all(later.value_error < earlier.value_error for earlier, later in pairwise(rounds))
    assert all(abs(each.value - right) < each.value_error for each in rounds)
    assert abs(report.value - right) < abs(rounds[0].value - right)
    assert report.status == "ok" and abs(report.value - right) < report.value_error
    assert report.value_error < accuracy * report.value
