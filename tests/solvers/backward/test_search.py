"""Test the search for a better control or a cheaper region, far from the solver's own answer."""

import pytest
import torch
from scipy.optimize import minimize_scalar
from small_models import QUICK, few_walkers

from meanfield_cli import Check, FastTraining, Line, solve


@pytest.fixture(autouse=True)
def without_a_grid(monkeypatch):
    """A grid's solution would otherwise be the start."""
    monkeypatch.setattr(
        "meanfield_cli.solvers.backward.grid_limit.LimitOnGrid.rough", lambda self: None
    )


def two_wells(a):
    return 1 + a**2 * (a - 3) ** 2 - 0.5 * (a / 3) ** 2


def choosers(cost, **methods):
    """The control only costs, so the value is the least `cost`."""
    own = {
        "drift": lambda self, t, x, a: 0 * a,
        "running_cost": lambda self, t, x, a: cost(a[..., 0]),
    }
    return few_walkers(methods=own | methods)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["semi_lagrangian", "galerkin"])
def test_the_lower_of_two_wells_in_the_control_is_found(scheme):
    solution = solve(choosers(two_wells), scheme=scheme, **QUICK | {"N_T": 2})
    best = minimize_scalar(two_wells, bounds=(2, 4))
    assert solution.report.value == pytest.approx(best.fun, abs=1e-5) and solution.status == "ok"
    assert solution.control(0.5, torch.zeros(4, 1).double()) == pytest.approx(best.x, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (choosers(two_wells, minimiser=lambda self, t, x, p, gamma: 0 * p), {}),
        (
            choosers(lambda a: two_wells(a.mean(1, keepdim=True)) + a.var(1, keepdim=True) + 0 * a),
            {},
        ),
        (choosers(two_wells, minimiser=lambda self, t, x, p, gamma: 0 * p), {"scheme": "galerkin"}),
    ],
    ids=["a local minimiser", "coupled controls", "galerkin"],
)
def test_a_well_that_the_solve_misses_makes_it_suspect(problem, options):
    report = solve(problem, **QUICK | {"N_T": 2} | options).report
    assert report.value == pytest.approx(1) and 0.5 < report.value_error < 1.1
    assert "the Hamiltonian is lower near the control 3" in report.warnings[0].replace("2.9", "3")


def far_well(x):
    return 30 - 28 * (-((x - 6) ** 2) / 2).exp() - (-(x**2) / 2).exp()


def cole_hopf(terminal, sigma):
    """Return the value of `few_walkers` that start at zero."""
    x = torch.linspace(-10, 15, 20_001).double()
    logs = -(x**2 / 2 + terminal(x)) / sigma**2
    return -(sigma**2) * float(logs.logsumexp(0) - (-(x**2) / 2 / sigma**2).logsumexp(0))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"goal": "nash"}], ids=str)
def test_a_solve_starts_again_from_a_cheaper_region(options):
    report = solve(few_walkers(terminal=far_well, std0=0), **QUICK | options).report
    right = cole_hopf(far_well, 0.3)
    assert right < 20 and report.value == pytest.approx(right, rel=0.1)
    assert report.error_parts.search == 0 and "768 constant pushes" in report.searched["region"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dbdp", "galerkin"])
def test_a_scheme_that_cannot_start_again_is_suspect_and_names_the_region(scheme):
    report = solve(few_walkers(terminal=far_well, std0=0), scheme=scheme, **QUICK).report
    assert report.value - cole_hopf(far_well, 0.3) < report.value_error
    assert "leads to x = 5." in report.warnings[0] and "semi_lagrangian" in report.warnings[0]


@pytest.mark.slow
def test_a_region_behind_a_wall_does_not_count():
    walls = {"coordinates": lambda self: {"x": Line(-2, 2)}}
    report = solve(few_walkers(terminal=far_well, std0=0, methods=walls), **QUICK).report
    assert report.status == "ok" and report.value == pytest.approx(29.03, abs=0.02)


@pytest.mark.slow
def test_a_cost_in_three_coordinates_at_once_counts_as_an_error_of_the_fit():
    methods = {
        "coordinates": lambda self: {name: Line(-3, 3) for name in "uvw"},
        "running_cost": lambda self, t, x, a: 1 + a.square().sum(2) / 2 + 3 * x.prod(2),
    }
    options = {"N_T": 2, "check": Check(particles=100), "train": FastTraining(clouds=24, pilots=0)}
    report = solve(few_walkers(methods=methods, std0=0.5, N=24, T=0.3), **QUICK | options).report
    assert report.error_parts.fit > 0.3 * report.bellman_residual / 2 and report.status == "suspect"
