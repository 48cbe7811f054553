"""Paths, laws, moments and observables, against Riccati equations and known laws."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from riccati import Traders, exact_moments
from scipy import integrate, stats
from support import LIGHT
from worlds import WORLDS

from meanfield_cli import Circle, InputError, Line, Regime, Rng, load, solve
from meanfield_cli.numerics.simulation.walls import confined
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.systemic import Systemic

TIMES = [0, 0.13, 0.5, 0.87, 1]


@pytest.fixture(scope="module")
def planner():
    return solve(Traders(N=40), N_T=12, **LIGHT)


@pytest.mark.slow
def test_simulated_moments_are_within_their_intervals_and_those_are_narrow(planner):
    found, right = planner.moments(TIMES), exact_moments(planner.problem, "optimum", TIMES)
    assert list(found.index) == TIMES and found.index.name == "t"
    for name in right:
        assert ((found[name] - right[name]).abs() <= found[f"{name}_ci95"] + 1e-9).all(), name
        assert found[f"{name}_ci95"].max() < 0.04 * right[name].abs().max(), name
    early = planner.moments([0]).loc[0]
    assert early["control_mean_ci95"] == pytest.approx(found["control_mean_ci95"][0], 0.2)


@pytest.mark.slow
def test_observables_are_averages_over_time_and_survive_saving(planner, tmp_path):
    times = np.linspace(0, 1, 21)
    right = integrate.simpson(exact_moments(planner.problem, "optimum", times)["volume"], x=times)
    volume = planner.report.observables["volume"]
    assert abs(volume.mean - right) < volume.ci95 < 0.03 * right
    planner.save(tmp_path / "run")
    again = load(tmp_path / "run")
    assert again.report.observables == planner.report.observables
    pd.testing.assert_frame_equal(again.law(0.3), planner.law(0.3))


@pytest.mark.slow
def test_the_law_is_gaussian_with_the_control_at_each_particle(planner):
    law, right = planner.law(0.5), exact_moments(planner.problem, "optimum", [0.5]).iloc[0]
    assert list(law) == ["x", "mass", "control"] and law["mass"].sum() == pytest.approx(1)
    assert stats.kstest(law["x"], "norm", (right["x_mean"], right["x_std"])).statistic < 0.015
    assert law["control"].std() == pytest.approx(right["control_std"], 0.02)


@pytest.mark.slow
def test_paths_from_a_cloud_of_ones_own_cost_its_value(planner):
    cloud = np.linspace(0.3, 1.3, 40)
    paths = planner.paths(cloud, [0.3, 0.65, 1], t=0.3, paths=200)
    right = planner.problem.exact_value(0.3, torch.tensor(cloud).view(1, -1, 1)).item()
    assert paths.states.shape == paths.controls.shape == (3, 200, 40, 1)
    assert (paths.states[0, :, :, 0] == cloud).all() and not paths.costs[0].any()
    assert paths.costs[-1].mean() == pytest.approx(right, 0.02)
    assert paths.controls[1, 7] == pytest.approx(planner.control(0.65, paths.states[1, 7]))
    row = paths.to_frame().set_index(["t", "path", "particle"]).loc[0.65, 7, 3]
    assert list(row) == [paths.states[1, 7, 3, 0], paths.controls[1, 7, 3, 0], paths.costs[1, 7, 3]]


@pytest.mark.slow
def test_a_common_noise_widens_the_law_of_one_particle():
    problem = Systemic(N=8, rho=0.6, T=0.5)
    found = solve(problem, N_T=8, scheme="semi_lagrangian", **LIGHT).moments([0.5]).iloc[0]

    def rate(t, variance):
        pull = problem.kappa + problem.q + 2 * problem.riccati(t)[0]
        return (1 - 0.36) * 7 / 8 - 2 * pull * variance

    within = integrate.solve_ivp(rate, (0, 0.5), [0.0], rtol=1e-8).y[0, -1]
    right = math.sqrt(within + 0.5 * (0.36 + 0.64 / 8))
    assert abs(found["x_std"] - right) < found["x_std_ci95"] < 0.1 * right


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["optimum", "nash"])
def test_a_grids_moments_at_any_time(goal):
    solution = solve(Traders(N=math.inf), scheme="grid", goal=goal)
    right = exact_moments(solution.problem, goal, TIMES)
    table = solution.moments(TIMES)
    for name, wanted in right.items():
        errors, bars = (table[name] - wanted).abs(), table[f"{name}_ci95"]
        assert (errors <= bars).all(), name
        assert max(errors.max(), bars.median()) < 0.01 * wanted.abs().max(), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corridor", "cournot_game", "epidemic_game", "two_exits"])
def test_particles_with_walls_or_regimes_pay_the_value_and_keep_the_law(name):
    problem, goal, right = WORLDS[name]
    solution = solve(problem, goal=goal)
    paths = solution.paths(times=[problem.T / 2, problem.T])
    for found, wanted in (
        (paths.costs[-1], right()),
        (paths.states[0], solution.moments([problem.T / 2]).iloc[0, 0]),
    ):
        assert abs(found.mean() - wanted) < 3.5 * found.std() / 100 + 3e-3 * abs(wanted)


def one_long_step(kind, start):
    problem = type("Mine", (Traders,), {"coordinates": lambda self: {"x": kind}})(N=math.inf)
    x, rng = torch.full((1, 40_000, 1), start, dtype=torch.float64), Rng(0)
    return confined(problem, x, x + rng.normal(*x.shape), x**0, {}, 1.0, rng).flatten()


def test_one_long_step_has_the_exact_law_at_a_wall_on_a_circle_and_between_regimes():
    absorbed = one_long_step(Line(low=0, walls="absorb"), 0.7) == 0
    assert absorbed.double().mean() == pytest.approx(2 * stats.norm.cdf(-0.7), abs=0.01)
    reflected = -one_long_step(Line(high=0), -0.7)
    assert stats.kstest(reflected, "foldnorm", (0.7,)).statistic < 0.01
    angles = one_long_step(Circle(0, 2 * math.pi), 0.0)
    assert angles.min() >= 0 and angles.cos().mean() == pytest.approx(math.exp(-0.5), abs=0.01)
    switched = one_long_step(Regime((0, 1), [[0, 1], [3, 0]]), 0.0)
    assert switched.mean() == pytest.approx((1 - math.exp(-4)) / 4, abs=0.01)


@pytest.mark.slow
def test_bad_requests_name_their_cause(planner):
    for call, cause in [
        (lambda: planner.moments([0.5, 2]), "t must be at most 1"),
        (lambda: planner.moments([]), "times must list some"),
        (lambda: planner.paths(t=0.5), "needs a cloud"),
        (lambda: planner.paths(np.linspace(0.3, 1.3, 40), [0.2], t=0.5), "from t = 0.5 on"),
        (lambda: planner.plot_law("y"), "unknown coordinate 'y'"),
        (lambda: planner.plot_mean(path="mean.jpg"), "must end in .png, .pdf or .svg"),
        (lambda: solve(HJB(N=2), N_T=2, **LIGHT).law(), "not a control problem"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_an_observable_of_the_wrong_shape_is_refused_before_training():
    mine = type("Mine", (Traders,), {"observables": lambda self, t, x, a: {"all": x}})
    with pytest.raises(InputError, match="observables returned shape"):
        solve(mine(), listener=pytest.fail)


@pytest.mark.slow
def test_figures_draw_the_solution_and_save_their_data(planner, tmp_path):
    right = exact_moments(planner.problem, "optimum", [0.5]).iloc[0]
    planner.plot_policy([0.5], path=tmp_path / "policy.svg")
    curve = pd.read_csv(tmp_path / "policy.csv")
    slope = -right["control_std"] / right["x_std"]
    assert np.polyfit(curve["x"], curve["control"], 1)[0] == pytest.approx(slope, 0.03)
    assert b"<svg" in (tmp_path / "policy.svg").read_bytes()

    planner.plot_law(times=[0.25, 0.5], path=tmp_path / "law.png")
    law = pd.read_csv(tmp_path / "law.csv").query("t == 0.5")
    density = stats.norm.pdf(law["x"], right["x_mean"], right["x_std"])
    assert (law["density"] - density).abs().mean() < 0.03 * density.max()

    (ax,) = planner.plot_mean(times=[0, 0.5], path=tmp_path / "mean.pdf").axes
    band = pd.read_csv(tmp_path / "mean.csv").iloc[1]
    assert band["high"] == pytest.approx(right["x_mean"] + right["x_std"], 0.01)
    assert planner.plot_mean("volume", [0, 1], ax=ax) is ax.figure and len(ax.lines) == 2
