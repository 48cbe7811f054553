"""Changes to a model that must leave its solution as it is."""

from functools import cache

import pytest
import torch
from small_models import QUICK, few_walkers

from meanfield_cli import ControlProblem, Line, Rng, solve
from meanfield_cli.model.minimise import minimise

SOLVERS = {"planner": {}, "game": {"goal": "nash"}, "galerkin": {"scheme": "galerkin", "N_T": 12}}
CLOUD = torch.tensor([[-0.3], [0.0], [0.2], [0.4]]).double()


def herd(constant=0.0, money=1.0, length=1.0, methods=None):
    """The same model for any `constant` in the cost, and in any units of `money` and `length`."""

    def running_cost(self, t, x, a):
        x, a = x / length, a / length
        return money * (a**2 / 2 + x**2 + (x - x.mean(1, keepdim=True)) ** 2)[..., 0] + constant

    own = {"running_cost": running_cost} | (methods or {})
    return few_walkers(sigma=0.3 * length, std0=0.3 * length, methods=own)


@cache
def plain(solver):
    return solve(herd(), **QUICK | SOLVERS[solver])


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constant_and_other_units_change_nothing(solver):
    constant, money, length = 1e3, 1e-3, 100
    first, second = plain(solver), solve(herd(constant, money, length), **QUICK | SOLVERS[solver])
    gap = (second.report.value - constant) / money - first.report.value
    assert abs(gap) <= first.report.value_error < 0.02
    assert second.report.value_error / money < 2 * first.report.value_error
    control = second.control(0.5, length * CLOUD) / length
    assert control == pytest.approx(first.control(0.5, CLOUD), abs=5e-3)


@pytest.mark.slow
def test_a_far_wall_changes_nothing():
    walled = herd(methods={"coordinates": lambda self: {"x": Line(-50, 50)}})
    first, second = plain("planner"), solve(walled, **QUICK | SOLVERS["galerkin"])
    errors = first.report.value_error + second.report.value_error
    assert abs(first.report.value - second.report.value) <= errors < 0.01
    assert second.control(0.5, CLOUD) == pytest.approx(first.control(0.5, CLOUD), abs=0.03)


class Plane(ControlProblem):
    order: tuple[int, int] = (0, 1)

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return x.new_tensor([0.3, 0.5])[list(self.order)]

    def running_cost(self, t, x, a):
        u, v = (x[..., i] for i in self.order)
        return a.square().sum(2) / 2 + (u - 0.5) ** 2 + (u - v) ** 2 / 2


@pytest.mark.slow
def test_the_order_of_the_coordinates_changes_nothing():
    first, second = (
        solve(Plane(N=4, d=2, std0=0.3, order=o), **QUICK | {"N_T": 4}) for o in [(0, 1), (1, 0)]
    )
    errors = first.report.value_error + second.report.value_error
    assert abs(first.report.value - second.report.value) <= errors < 0.02
    cloud = torch.cat([CLOUD, CLOUD.roll(1)], 1)
    swapped = second.control(0.5, cloud.flip(1)).flip(1)
    assert swapped == pytest.approx(first.control(0.5, cloud), abs=0.05)


def test_the_numerical_minimiser_ignores_a_constant():
    p = Rng().normal(3, 20, 1)
    a = minimise(lambda a: 1e6 + (a.cosh() + a * p).sum(2), torch.zeros_like(p), None)
    torch.testing.assert_close(a, -p.asinh(), rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["planner", "galerkin"])
def test_constants_that_cancel_do_not_excuse_a_large_error(solver):
    problem = few_walkers(lambda t, x: 30 * x**2 + 1e4, lambda x: -1e4)
    report = solve(problem, **QUICK | SOLVERS[solver] | {"N_T": 2}).report
    assert report.size < 3 * abs(report.value) and report.status == "suspect"
