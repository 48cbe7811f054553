"""Test the estimate of the control's error against closed forms, under each kind of solver."""

import math
from dataclasses import replace

import pytest
import torch
from support import GLANCE

from meanfield_cli import Check, ControlProblem, FastTraining, Line, Rng, Scheme, solve
from meanfield_cli.numerics.controller import Controller, FinishedRound, Size
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.report import ErrorParts, Report
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.problems.systemic import Systemic, gap
from meanfield_cli.solvers.control_error import Comparison, control_error


class Steered(ControlProblem):
    power = 1.0

    def drift(self, t, x, a):
        return self.power * a

    def volatility(self, t, x, a):
        return 1.0

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2

    def terminal_cost(self, x):
        return x[..., 0] ** 2


class Powerless(Steered):
    power = 0.0


class Absorbed(Steered):
    def coordinates(self):
        return {"x": Line(low=0, walls="absorb")}

    def terminal_cost(self, x):
        return 0 * x[..., 0]

    def exit_cost(self, t, x):
        return torch.ones_like(x[..., 0])


def compared(problem, first, second, x=None):
    """Return the error of the control `first` against `second`, on a standard normal cloud."""
    x = Rng(0).normal(1, problem.N, 1) if x is None else x
    own, other = Feedback(problem, first), Feedback(problem, second)
    return control_error(own, [Comparison(1.0, own, other)], [(0.0, x), (1.0, x)])


def test_the_error_is_a_discounted_relative_root_mean_square():
    problem = Steered(N=2000, discount=math.log(3))
    assert compared(problem, lambda t, x: x, lambda t, x: 1.2 * x) == pytest.approx(0.2)
    assert compared(problem, lambda t, x: x, lambda t, x: (1 + t) * x) == pytest.approx(0.5)
    assert compared(problem, lambda t, x: x, lambda t, x: math.nan * x) == math.inf


def test_a_control_near_zero_is_judged_against_one_that_moves_the_particles_by_a_hundredth():
    found = compared(Steered(N=2000), lambda t, x: 1e-9 * x, lambda t, x: 1e-4 * x)
    assert found == pytest.approx(0.01, rel=0.01)
    assert compared(Steered(N=5), lambda t, x: 0 * x, lambda t, x: 0 * x) == 0


def test_a_control_that_changes_nothing_has_no_error():
    assert compared(Powerless(N=50), lambda t, x: x, lambda t, x: -x) == 0
    x = Rng(0).normal(1, 50, 1).relu()
    assert compared(Absorbed(N=50, x0=1), lambda t, x: x, lambda t, x: x + (x == 0), x) == 0


def test_rounds_go_on_for_the_control_if_the_steps_are_free():
    report = Report(1.0, value_error=1e-3, error_parts=ErrorParts(1e-3, 0, 0), control_error=0.2)
    free, rounds = Controller(0.01, True, math.inf, tolerance=0.01), [FinishedRound(Size(8, 0), 1)]
    assert free.next([rounds[0]._replace(report=report)], 0) == Size(16, 1)
    assert replace(free, free_steps=False).next([rounds[0]._replace(report=report)], 0) is Stop.DONE
    report.control_error = 0.05
    assert free.next([rounds[0]._replace(report=report)], 0) is Stop.DONE


def true_error(solution, weight=1.0):
    """Return the error of the control of `Systemic`, from its Riccati equation."""
    problem = solution.problem
    N = min(problem.N, 200)
    own = 1 - 1 / problem.N if solution.settings.is_game else 1
    variance, errors, sizes, normal = problem.std0**2, 0, 0, Rng(1).normal(4, N, 1)
    for t in ((k + 0.5) / 20 for k in range(20)):
        gain = problem.q + 2 * own * problem.riccati(t, weight)[0]
        variance += (1 - 2 * (problem.kappa + gain) * variance) / 20
        x = math.sqrt(variance) * -gap(normal)
        errors += (solution.model.control(t, x) - gain * gap(x)).square().sum()
        sizes += (gain * gap(x)).square().sum()
    return float(errors / sizes) ** 0.5


class Burdened(Systemic):
    """A large constant in the cost makes any control good enough for the value."""

    def terminal_cost(self, x):
        return super().terminal_cost(x) + 100


@pytest.mark.slow
def test_a_poor_control_is_suspect_although_its_value_is_accurate_and_the_advice_works():
    problem, train = Burdened(N=20, std0=0.5), FastTraining(clouds=64, level_budget=10**5)
    poor = solve(problem, scheme="dbdp", N_T=8, train=train, check=Check(particles=4000, steps=8))
    (warning,) = poor.report.warnings
    assert "the control may be off" in warning and "use scheme=semi_lagrangian" in warning
    assert 0.1 < true_error(poor) < poor.report.control_error < 4 * true_error(poor)
    good = solve(problem, scheme="semi_lagrangian", accuracy=0.02, train=train)
    assert good.status == "ok" and true_error(good) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("N", "options"),
    [
        (math.inf, {"scheme": "grid"}),
        (10, {"goal": "nash", "N_T": 8, "max_work": 0.01, "check": replace(GLANCE, steps=4)}),
        (10, {"scheme": Scheme(name="global_policy", iterations=3), "N_T": 8, "check": GLANCE}),
    ],
    ids=["grid", "game", "baseline"],
)
def test_the_estimate_is_near_the_true_error(N, options):
    solution = solve(Systemic(N=N, std0=0.5), **options)
    error = true_error(solution, 1 - 1 / N**2 if solution.settings.is_game else 1)
    assert 0.8 * error < solution.report.control_error < 4 * error


def test_a_grids_control_keeps_its_size_up_to_an_absorbing_wall():
    """By Cole and Hopf, a = D log E exp(-cost), and the chance of exit is erfc(x / sqrt(2))."""
    solution = solve(Absorbed(N=math.inf, x0=0.5, std0=0.1), scheme="grid", goal="nash")
    right = (math.e - 1) * math.sqrt(2 / math.pi)
    found = solution.model.control(0.0, torch.tensor([[[1e-6], [0.0]]], dtype=torch.float64))
    assert found[0, :, 0].tolist() == pytest.approx([right, 0], rel=0.05)
