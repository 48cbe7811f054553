"""Test that a solve works on its own copy of the model, for any N and in any units."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from support import GLANCE

from meanfield_cli import ControlProblem, FastTraining, InputError, SemilinearPDE, solve

QUICK = {
    "N_T": 6,
    "train": FastTraining(clouds=32, pilots=2, level_budget=50_000),
    "check": GLANCE,
    "max_work": 0.01,
}
RIGHT = 1 / 4 + math.log(2) / 8


@dataclass(kw_only=True)
class Steering(ControlProblem):
    x0: float = 1.0
    target: float = 0.0
    quartic: float = 0.0
    unit: float = 1.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return self.unit * (a**2 / 2 + self.quartic * a**4).sum(2)

    def terminal_cost(self, x):
        return self.unit * (x - self.target).square().sum(2) / 2


@pytest.mark.slow
def test_a_field_that_changes_between_solves_changes_only_the_later_one():
    problem, cloud = Steering(N=20), np.ones(20)
    first = solve(problem, **QUICK)
    control = first.control(0.5, cloud)
    problem.quartic = 5.0
    changed, fresh = solve(problem, **QUICK), solve(Steering(N=20, quartic=5.0), **QUICK)
    assert changed.report.value == fresh.report.value > 1.2 * first.report.value
    assert (first.control(0.5, cloud) == control).all()
    assert control == pytest.approx(-cloud / 1.5, rel=0.02)


class Weighted(Steering):
    def __post_init__(self):
        super().__post_init__()
        self.weight = 1 / self.N

    def terminal_cost(self, x):
        return super().terminal_cost(x) + 2 * (self.weight * x.sum(1) - 2) ** 2


@pytest.mark.slow
def test_an_attribute_that_is_made_from_n_follows_the_size_of_the_clouds():
    # The mean goes to 3 / 2, at a cost of 7 / 4, and the spread costs what it did.
    right = 7 / 4 + math.log(2) / 8
    assert solve(Weighted(N=1000), **QUICK).report.raw_value == pytest.approx(right, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (Steering(N=20, unit=1e-14), 1e-14 * RIGHT),
        (Steering(N=20, x0=1e6 + 1, target=1e6, std0=0.3), RIGHT + 0.3**2 / 4),
    ],
    ids=["tiny costs", "a distant start"],
)
def test_units_do_not_matter(problem, right):
    assert solve(problem, **QUICK).report.value == pytest.approx(right, rel=0.01, abs=0)


def test_unlike_assets_as_particles_are_shown_the_way():
    class Spread(SemilinearPDE):
        def volatility(self, t, x):
            return torch.tensor([[0.1], [0.3]]).to(x)

        def terminal(self, x):
            return x.mean((1, 2))

    for build in (lambda: solve(Spread(N=2)), lambda: Spread(N=2, x0=[1.0, 2.0])):
        with pytest.raises(InputError, match=r"N=1, d=2.*type_coordinates"):
            build()
