"""Test the Galerkin solver on walls, regimes, common noise and T=inf, against known answers."""

import math
from dataclasses import replace
from math import inf

import numpy as np
import pytest
import torch
from chains import epidemic_cost
from confined import CONTAGION, Capacity, Contagion, Portfolios, Room
from controls import true_error
from small_models import walkers
from support import Memory
from worlds import Forever, Synchrony, TwoExits

from meanfield_cli import Check, FastTraining, Line, Rng, load, solve
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.solvers.galerkin import passes, preparation


@pytest.fixture(autouse=True)
def small_clouds(monkeypatch):
    monkeypatch.setattr(preparation, "CLOUD_SIZE", 48)
    monkeypatch.setattr(passes, "LARGEST_CLOUD", 128)
    monkeypatch.setattr(passes, "FLOW_PARTICLES", 1000)


def brief(problem, steps=8, clouds=120, **options):
    """One round."""
    settings = {"train": FastTraining(clouds=clouds), "check": Check(particles=1500), "N_T": steps}
    return solve(problem, scheme="galerkin", max_work=0.01, **settings | options)


def relative(found, right):
    return abs(found / right - 1)


def check(solution, right, within, status="ok"):
    report = solution.report
    assert relative(report.value, right) < within and report.status == status
    assert abs(report.value - right) < 1.5 * report.value_error
    assert report.raw_value is None or relative(report.raw_value, right) < 4 * within


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["optimum", "nash"])
def test_an_epidemic_among_a_few_is_the_exact_chain(goal):
    problem = Epidemic(N=8, first=0.25, T=4)
    right, other = (
        epidemic_cost(problem, each) for each in (goal, {"nash": "", "optimum": "nash"}[goal])
    )
    check(brief(problem, 16, 300, goal=goal), right, 4e-3)
    assert relative(other, right) > 0.04


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.3, 0.0])
def test_without_an_end_the_value_the_control_and_the_law_are_riccatis(discount, tmp_path):
    problem, steps = Forever(N=5, T=inf, discount=discount, x0=1.0, std0=0.3), Memory()
    solution = brief(problem, clouds=300, checkpoints=steps)
    check(solution, problem.right(), 1e-3)
    mean, own = ((math.sqrt(discount**2 + 4 * w) - discount) / 2 for w in (1, 3))
    x = np.linspace(0, 0.8, 5)
    assert solution.control(7.0, x) == pytest.approx(-own * (x - 0.4) - mean * 0.4, abs=3e-3)
    states = solution.paths(times=[1.0], paths=300).states
    assert states.mean() == pytest.approx(math.exp(-mean), abs=0.03)
    solution.save(tmp_path / "run")
    assert load(tmp_path / "run").value(0, x) == pytest.approx(solution.value(0, x), 1e-12)
    if discount:
        assert brief(problem, clouds=300, checkpoints=steps).report.value == solution.report.value
        right = (replace(problem, sigma=0.501).right() - problem.right()) / 0.001
        assert solution.sensitivities("sigma")["sigma"] == pytest.approx(right, 0.01)


@pytest.mark.slow
def test_reflecting_walls_in_three_dimensions():
    problem = Room(N=4, T=0.4)
    solution = brief(problem, train=FastTraining(clouds=700, pilots=2))
    check(solution, problem.right(), 0.01)
    x = np.linspace(0.1, 0.6, 4)
    right = (problem.one_axis(0.2, x - 1e-4) - problem.one_axis(0.2, x + 1e-4)) / 2e-4
    assert solution.control(0.2, np.c_[x, x[::-1], x])[:, 0] == pytest.approx(right, abs=0.12)


@pytest.mark.slow
def test_absorbing_walls_with_a_cost_of_leaving():
    # So brief a solve is unstable, and then suspect, for the seeds 1 to 4.
    problem = TwoExits(N=30, x0=0.3)
    solution = brief(problem, 16, goal="nash", check=Check(particles=40_000))
    check(solution, problem.right(), 5e-3)
    paths = solution.paths(times=[1.0], paths=100)
    gone = np.isin(paths.states[..., 0], (0, 1))
    assert gone.mean() > 0.5 and not paths.controls[gone].any()
    assert paths.costs.mean() == pytest.approx(problem.right(), 0.03)


@pytest.mark.slow
def test_a_start_on_a_reflecting_wall_is_within_its_error_on_few_steps():
    # The cost is even, so the value is that of the whole line: sigma^2 log(cosh(sqrt(2) T)) / 2.
    problem = walkers(lambda t, x: x[..., 0] ** 2, None, 0.3, {"x": Line(0)}, N=20, x0=0, std0=0)
    report = brief(problem, goal="optimum", check=Check(particles=20_000)).report
    right = 0.3**2 * math.log(math.cosh(2**0.5)) / 2
    assert abs(report.value - right) < report.value_error < 2e-3 * right
    assert relative(report.raw_value, right) < 0.02


@pytest.mark.slow
def test_the_layer_at_a_costly_exit_is_fitted():
    report = brief(Contagion(N=50), 32, 200, goal="nash", check=Check(particles=5000)).report
    assert abs(report.value - CONTAGION) < report.value_error < 0.03 * CONTAGION
    assert relative(report.raw_value, CONTAGION) < 0.02


@pytest.mark.slow
def test_a_common_line():
    problem = Capacity(N=inf, T=1, std0=0.2)
    solution = brief(problem, 12, goal="nash", absolute_accuracy=5e-4)
    assert abs(solution.report.value - problem.right()) < min(solution.report.value_error, 1e-3)
    assert relative(replace(problem, shock=0.0).right(), problem.right()) > 0.05


@pytest.mark.slow
def test_a_control_of_the_common_noise():
    problem = Portfolios(N=inf, T=0.3)
    solution = brief(problem, 4, 200, goal="nash")
    check(solution, problem.right(), 2e-3)
    x = Portfolios(N=300).sample_initial(Rng(1), 1)
    error = solution.control(0.15, x)[..., 0] / problem.position(x[..., 1]) - 1
    assert error.square().mean().sqrt() < 0.04


@pytest.mark.slow
def test_a_constraint_and_a_stationary_law_are_the_grids():
    problem = Aiyagari(discount=0.3, rates=(0.3, 0.3), productivity=0.5, x0=(0.6, 1.0))
    grid = solve(problem, goal="nash")
    solution = brief(problem, goal="nash", check=Check(particles=3000))
    check(solution, grid.report.value, 0.015)
    capital = solution.report.observables["capital"].mean
    assert capital == pytest.approx(grid.report.observables["capital"].mean, 0.02)
    x = grid.simulate()[0, :1, :2000]
    ours, right = solution.control(0, x), grid.control(0, x)
    assert (ours / right - 1).square().mean().sqrt() < 0.02


@pytest.mark.slow
def test_a_circle_and_the_exploitability_of_a_planners_control():
    problem = Synchrony(N=inf, T=1, std0=0.5)
    game, planner = (solve(problem, goal=goal) for goal in ("nash", "optimum"))
    solution = brief(problem)
    check(solution, planner.report.value, 0.01, status="suspect")
    # So few clouds give the value, but not the control, and the run must say so.
    error = true_error(solution, planner)
    assert 0.1 < error < solution.report.control_error < 4 * error
    assert relative(game.report.value, planner.report.value) > 0.02
    gain = solution.exploitability().mean
    assert gain == pytest.approx(planner.exploitability().mean, 0.3)
    assert torch.isfinite(solution.simulate()).all()
