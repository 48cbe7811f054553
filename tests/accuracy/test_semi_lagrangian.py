"""The semi-Lagrangian scheme: one small case for each way in which explicit schemes fail."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from grid import GridModel, solve_on_grid
from models import CASES, GRIDS, Merton, UncertainVolatility, Walkers, plain
from random_models import mean, on_particles
from scipy.integrate import solve_ivp
from support import GLANCE, relative

from meanfield_cli import Check, FastTraining, Net, Scheme, SemilinearPDE, SlowOptimizer, solve
from meanfield_cli.analysis.truth import exact_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Stage
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic

# One round, and a brief check.
QUICK = {
    "scheme": "semi_lagrangian",
    "train": FastTraining(clouds=64, pilots=3, level_budget=150_000),
    "check": GLANCE,
    "max_work": 0.01,
}


def free(x, mass):
    return 0 * mean(x[..., 0], mass)


@cache
def on_grid(name):
    return solve_on_grid(GRIDS[name], steps=10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kuramoto", "transport", "obstacle"])
def test_the_grid_solver_finds_the_stored_limits(name):
    assert on_grid(name).value == pytest.approx(CASES[name].value, rel=3e-4)


@pytest.mark.slow
def test_the_grid_solver_with_a_bound_that_always_binds():
    model = GridModel(0.4, 1.0, (0.0,), 0.3, free, lambda x, m: mean(2 * x[:, 0], m), bound=0.5)
    assert solve_on_grid(model, steps=10).value == pytest.approx(0.5**2 / 2 - 1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_well", "kuramoto", "transport", "obstacle"])
def test_value_and_control_agree_with_a_grid(name):
    problem, right, _ = CASES[name]
    solution = solve(replace(problem, N=1000), N_T=12, **QUICK)
    assert solution.report.value == pytest.approx(right, rel=0.004)
    assert solution.report.raw_value == pytest.approx(right, rel=0.015)
    cloud, best = on_grid(name).halfway(1000)
    assert relative(solution.control(problem.T / 2, cloud), best) < 0.04


class Shaken(Walkers):
    """v = P x^2 + Q x + c for each particle."""

    def volatility(self, t, x, a):
        return 0.5 + 0.3 * a

    def terminal_cost(self, x):
        return 2 * x[..., 0] ** 2


class Riccati(SemilinearPDE):
    """v = tanh(2 (T - t)) mean(x^2) + a function of time."""

    mean_field = True

    def volatility(self, t, x):
        return 1.0

    def generator(self, t, x, y, z):
        return (2 * x * x - (x.shape[1] * z) ** 2 / 2).mean((1, 2))

    def terminal(self, x):
        return 0 * x.sum((1, 2))


def shaken_value():
    def riccati(t, y):
        P, Q, _ = y
        curvature, slope = 1 + 0.18 * P, Q + 0.3 * P
        return [
            -2 * P * P / curvature,
            -2 * P * slope / curvature,
            0.25 * P - slope**2 / (2 * curvature),
        ]

    return solve_ivp(riccati, (0, 1), [2, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (PriceImpact(N=40), None),
        (Riccati(N=40, x0=1.0), math.tanh(2) + math.log(math.cosh(2)) / 2),
        (Shaken(N=40, x0=1.0), shaken_value()),
    ],
    ids=["control", "semilinear", "controlled volatility"],
)
def test_the_error_falls_as_the_square_of_the_step(problem, right):
    right, steps = (
        right or problem.references()[0].value,
        [4, 8, 16] if isinstance(problem, Shaken) else [2, 4, 8],
    )
    options = QUICK | {"scheme": Scheme(name="semi_lagrangian", grading=1)}
    options["train"] = FastTraining(
        clouds=100, pilots=2, level_budget=300_000, level_tolerance=3e-5
    )
    errors = [abs(solve(problem, N_T=n, **options).report.value - right) for n in steps]
    assert 1.6 < -np.polyfit(np.log(steps), np.log(errors), 1)[0] < 2.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [Systemic(N=40, c=500), Systemic(N=40, T=20), Systemic(N=40, kappa=60)]
)
def test_no_step_is_too_long_and_the_error_is_owned_up_to(problem):
    report, right = (
        solve(problem, N_T=4, **QUICK | {"check": Check(particles=1000, steps=8)}).report,
        problem.references()[0].value,
    )
    assert abs(report.value - right) <= report.value_error and report.value < 100 * right
    assert report.status == "suspect"


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        PriceImpact(N=50),
        plain(Systemic(N=3, rho=0.6, std0=0.5)),
        plain(MeanVariance(N=20, std0=0.2)),
    ],
    ids=["the mean of the controls", "common noise", "controlled volatility"],
)
def test_value_and_gradient_agree_with_a_closed_form(problem):
    solution = solve(
        problem, N_T=16, **QUICK | {"train": FastTraining(clouds=150, pilots=2, level_budget=0)}
    )
    assert solution.report.raw_value == pytest.approx(problem.references()[0].value, rel=0.01)
    x = solution.simulate(10)[6]
    t = solution.model.times[6]
    assert relative(solution.gradient(t, x), exact_gradient(problem, t, x)) < 0.02


@pytest.mark.slow
def test_controls_that_pay_for_their_mean_and_for_straying_from_it():
    class Convoy(Walkers):
        def running_cost(self, t, x, a):
            usual = a.mean(1, keepdim=True)
            return (a * a / 2 + 4 * usual**2 + (a - usual) ** 2).sum(-1)

        def terminal_cost(self, x):
            return x.square().sum(-1)

    # The mean's control costs 9/2 times its square, and a deviation's 3/2 times.
    solution, N = solve(Convoy(N=30, x0=1, std0=0.5), N_T=6, **QUICK), 30
    shared = (1 + 0.25 / N) / (1 + 2 / 9) + 0.09 / N * 4.5 * math.log(1 + 2 / 9)
    own = (1 - 1 / N) * (0.25 / (1 + 2 / 3) + 0.09 * 1.5 * math.log(1 + 2 / 3))
    assert solution.report.raw_value == pytest.approx(shared + own, rel=0.002)
    x = solution.problem.sample_initial(Rng(0), 5)
    centre = x.mean(1, keepdim=True)
    assert relative(solution.control(0, x), -2 * centre / 11 - 2 * (x - centre) / 5) < 0.01


def test_a_joint_minimum_within_bounds():
    class Congested(Walkers):
        def control_bounds(self):
            return -1.0, 0.5

        def running_cost(self, t, x, a):
            return (a.cosh() + 3 * a.mean(1, keepdim=True) ** 2 + a.mean(1, keepdim=True)).sum(-1)

    problem, (x, p) = Congested(N=12), Rng(0).normal(2, 3, 12, 1)
    a = problem.feedback(0, x, p, None)
    settled = torch.asinh(-(p + 6 * a.mean(1, keepdim=True) + 1)).clamp(-1, 0.5)
    torch.testing.assert_close(a, settled, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_a_discount():
    class Patient(Walkers):
        def discomfort(self, t, x):
            return x[..., 0] ** 2

    def riccati(t, y):
        return [1 - 2 * y[0] ** 2 - 1.5 * y[0], 0.09 * y[0] - 1.5 * y[1]]

    curvature, level = solve_ivp(riccati, (0, 2), [0, 0], rtol=1e-9).y[:, -1]
    report = solve(
        Patient(N=40, T=2, x0=1, discount=1.5), N_T=16, **QUICK | {"check": Check(particles=1000)}
    ).report
    assert report.raw_value == pytest.approx(curvature + level, rel=0.02)
    assert abs(report.value - curvature - level) < report.value_error < 0.02 * report.value


@pytest.mark.slow
def test_a_bounded_control_of_the_volatility():
    solution = solve(Merton(N=40, x0=1.0), N_T=6, **QUICK)
    assert solution.report.raw_value == pytest.approx(CASES["merton"].value, rel=0.002)
    share = solution.control(0.5, solution.simulate(3)[2])
    assert float(share.median()) == pytest.approx(0.08 / (3 * 0.2**2), rel=0.03)


@pytest.mark.slow
def test_a_generator_with_a_kink_in_the_hessian():
    options = QUICK | {"train": FastTraining(pilots=1, level_budget=150_000)}
    report = solve(UncertainVolatility(), N_T=12, **options).report
    assert report.raw_value == pytest.approx(CASES["uncertain_volatility"].value, rel=0.02)


@pytest.mark.slow
def test_a_deeper_valley_beyond_the_reach_of_the_noise():
    def ends(x, mass):
        return mean(torch.minimum(x[..., 0] ** 2 + 1.5, 3 * (x[..., 0] - 2) ** 2), mass)

    problem = on_particles(GridModel(0.1, 2.0, (0.0,), 0.15, free, ends), N=100)
    report = solve(problem, N_T=8, **QUICK | {"train": FastTraining(clouds=48)}).report
    assert report.value == pytest.approx(3 * (4 + 0.15**2) / 13 + 0.005 * math.log(13), rel=0.01)


@pytest.mark.slow
def test_the_ridge_between_two_wells_moves_towards_the_shallow_one():
    def wells(x, mass):
        return mean((x[..., 0] ** 2 - 1) ** 2 + 0.15 * x[..., 0] + 0.2, mass)

    model = GridModel(0.1, 4.0, (0.3,), 0.4, wells, free)
    options = QUICK | {"train": FastTraining(clouds=64, pilots=4, level_budget=150_000)}
    report = solve(on_particles(model, N=100), N_T=24, **options).report
    assert report.value == pytest.approx(solve_on_grid(model).value, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"net": Net(phi=(32,))}, {"derivative": "direct"}], ids=["layers", "DeepDerSet"]
)
def test_layered_networks_serve_too(options):
    problem = HJB(N=10, lam=2, x0=0.5)
    solution = solve(
        problem, N_T=6, **QUICK | {"train": FastTraining(pilots=2, level_budget=0)}, **options
    )
    assert solution.settings.net.basis == "layers"
    assert solution.report.raw_value == pytest.approx(problem.references()[0].value, rel=0.01)


@pytest.mark.slow
def test_a_network_too_large_for_gauss_newton_says_so_and_keeps_its_pilots():
    stages, train = [], FastTraining(clouds=8, first_iterations=1, iterations=1, level_budget=0)
    with pytest.warns(SlowOptimizer, match="L-BFGS"):
        solve(
            Systemic(N=3),
            N_T=3,
            net=Net(features=64),
            train=train,
            check=GLANCE,
            listener=lambda event: isinstance(event, Stage) and stages.append(event.name),
        )
    assert "pilot 1" in stages


@pytest.mark.slow
def test_a_geometric_motion_gets_its_exact_step():
    problem = Basket(N=2, correlation=0.9, sigma=0.3)
    report = solve(plain(problem), N_T=3, check=Check(particles=20_000, steps=3)).report
    assert (
        abs(report.value - problem.references()[0].value) < report.value_error < 0.01 * report.value
    )
