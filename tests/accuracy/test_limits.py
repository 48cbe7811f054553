"""`scheme=grid` against closed forms and an independent solver: values, controls and laws."""

import math
from dataclasses import replace
from math import inf

import games
import numpy as np
import pytest
import torch
from grid import solve_on_grid
from models import CASES, GRIDS, Walkers
from random_models import on_particles, random_model
from scipy import special
from scipy.integrate import solve_ivp
from support import GLANCE, relative
from worlds import STEADY, WORLDS, Buffer, Corridor, Forever

from meanfield_cli import (
    FastTraining,
    Line,
    OutsideTrainedRange,
    Rng,
    Scheme,
    density,
    solve,
)
from meanfield_cli.model.laws import within
from meanfield_cli.model.resizing import with_size
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward import grid_limit as limit

SOLVED = {}


def on_grid(problem, goal="optimum", **options):
    return solve(problem, **{"scheme": "grid", "goal": goal, "accuracy": 1e-3} | options)


def world(name):
    if name not in SOLVED:
        SOLVED[name] = on_grid(*WORLDS[name][:2])
    return SOLVED[name]


def assert_right(solution, right, accuracy=1e-3):
    report = solution.report
    assert report.status == "ok"
    assert abs(report.value - right) < report.value_error < accuracy * abs(right)
    assert report.raw_value == pytest.approx(right, rel=5 * accuracy)


def changed(base, **methods):
    return type("Mine", (base,), {"__module__": __name__, **methods})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::meanfield_cli.OtherEquilibrium")
@pytest.mark.parametrize("name", list(WORLDS)[:-3])
def test_a_model_with_walls_regimes_prices_or_no_end(name):
    assert_right(world(name), WORLDS[name][2]())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_well", "transport"])
def test_value_and_control_agree_with_the_judge(name):
    problem, judge = with_size(CASES[name].problem, inf), solve_on_grid(GRIDS[name])
    solution, (cloud, best) = on_grid(problem), judge.halfway(2000)
    assert_right(solution, judge.value)
    assert relative(solution.control(0.5, cloud), best) < 0.01


@pytest.mark.slow
def test_a_game_that_leaves_each_player_out_of_their_own_sum():
    judge = solve_on_grid(games.GAME_GRIDS["aversion"])
    solution, (cloud, best) = on_grid(games.Aversion(N=inf, std0=0.2), "nash"), judge.halfway(2000)
    assert_right(solution, judge.value)
    assert relative(solution.control(0.5, cloud), best) < 0.01
    assert solution.exploitability().mean < 1e-6


@pytest.mark.slow
def test_the_law_of_the_controls_and_what_a_planners_control_leaves_to_exploit():
    problem = PriceImpact(N=inf)
    planner, game = on_grid(problem), on_grid(problem, "nash")
    assert_right(planner, problem.references()[0].value)
    assert_right(game, problem.equilibrium_references()[-1].value)

    def moving(t, mean):
        return (1 - problem.riccati(t, 1.0)[0]) * mean

    flow = solve_ivp(moving, (0, 1), [1.0], dense_output=True, rtol=1e-8).sol

    def gains(t, state):
        P, Q, mean = problem.riccati(t, 0.0)[0], problem.riccati(t, 1.0)[0], flow(t)[0]
        return [P * state[0] - (Q - 1) * mean, -(((Q - 1 - P) * mean - state[0]) ** 2) / 2]

    right = solve_ivp(gains, (1, 0), [0, 0], rtol=1e-8).y[1, -1]
    assert planner.exploitability().mean == pytest.approx(right, rel=0.01)
    moments = planner.moments([0.25, 1.0])
    np.testing.assert_allclose(moments["x_mean"], flow([0.25, 1.0])[0], rtol=2e-3)
    clouds, times = planner.simulate(), planner.model.times
    np.testing.assert_allclose(clouds.mean((1, 2, 3)), flow(times)[0], atol=0.015)
    t, x = times[len(times) // 2], clouds[len(times) // 2]
    exact = with_size(problem, 10_000).exact_value(t, x)
    torch.testing.assert_close(planner.value(t, x), exact, rtol=2e-3, atol=0)
    with pytest.warns(OutsideTrainedRange, match="the mean of x is"):
        planner.control(t, x + 1)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [MeanVariance(N=inf), Systemic(N=inf)], ids=["noise", "drift"])
def test_a_controlled_volatility_and_a_law_in_the_drift(problem):
    assert_right(on_grid(problem), problem.references()[0].value)


@pytest.mark.slow
def test_two_types():
    problem = games.TwoGroups(N=inf)
    assert_right(on_grid(problem, "nash"), problem.limit("nash")[0])


@pytest.mark.slow
def test_correlated_noise_in_the_plane():
    """Only x1 + x2 matters. It has the variance 3 / 4, and two controls move it."""
    plane = changed(
        Walkers,
        volatility=lambda s, t, x, a: x.new_tensor([[0.5, 0.0], [0.25, 0.1875**0.5]]),
        terminal_cost=lambda s, x: x.sum(2) ** 2 / 2,
    )
    solution = on_grid(plane(N=inf, d=2, x0=0.5, std0=0.3), accuracy=5e-3)
    assert_right(solution, (1 + 0.18) / 6 + 0.1875 * math.log(3), 5e-3)


@pytest.mark.slow
def test_an_announced_jump_in_time():
    late = changed(Walkers, discomfort=lambda s, t, x: (t > 0.37) * x[..., 0] ** 2 / 2)
    P = math.tanh(0.63)
    right = P / (1 + 0.37 * P) / 2 + 0.045 * math.log(math.cosh(0.63) * (1 + 0.37 * P))
    assert_right(on_grid(late(N=inf, x0=1.0)), right)


@pytest.mark.slow
def test_a_cost_with_a_kink_in_the_control():
    """Below a slope of 1/2 it does not pay to move, and the value is linear in x."""

    def solved(slope):
        methods = {
            "running_cost": lambda s, t, x, a: (a**2 / 2 + a.abs() / 2)[..., 0],
            "terminal_cost": lambda s, x: 2 + slope * x[..., 0],
        }
        return on_grid(changed(Walkers, **methods)(N=inf))

    assert_right(solved(0.4), 2)
    assert_right(solved(1.5), 1.5)


@pytest.mark.slow
def test_the_box_grows_until_it_holds_the_law():
    far = changed(Walkers, sigma=0.5, terminal_cost=lambda s, x: (x[..., 0] - 40) ** 2 / 2)
    assert_right(on_grid(far(N=inf), accuracy=1e-2), 400 + math.log(2) / 8, 1e-2)


@pytest.mark.slow
def test_typed_sizes_are_kept_and_their_error_is_owned_up_to():
    solution = solve(Kuramoto(N=inf), scheme=Scheme(name="grid", nodes=21), N_T=8, accuracy=1e-4)
    report = solution.report
    assert (len(solution.law(0)), len(solution.model.times)) == (21, 9)
    assert abs(report.value - 2.14175) < report.value_error
    assert "leave out scheme.nodes, N_T" in report.warnings[0]


@pytest.mark.slow
def test_the_density_and_the_control_on_a_torus():
    law = world("torus_game").law(0)
    angle = 2 * np.pi * law["angle"]
    np.testing.assert_allclose(law["mass"] * len(law), np.exp(2 * np.sin(angle)) / np.i0(2), 1e-3)
    np.testing.assert_allclose(law["control"], 2 * np.pi * np.cos(angle), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "interest"), [("aiyagari", 0.046597), ("huggett", 0.03610)])
def test_savers_have_their_interest_rate_and_a_point_mass_at_the_limit(name, interest):
    solution = world(name)
    law, moments = solution.law(0), solution.moments().iloc[0]
    assert moments["interest"] == pytest.approx(interest, abs=1e-4)
    assert moments["wealth_mean"] == pytest.approx(0.30192 * (name == "aiyagari"), abs=3e-4)
    poor, rich = law[law["wealth"] == law["wealth"].min()].itertuples(index=False)
    assert poor.mass > 0.005 > rich.mass and law["mass"].sum() == pytest.approx(1)
    income = moments.get("wage", 1) * poor[1] + moments["interest"] * poor.wealth
    assert poor.control == pytest.approx(income, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wealth", [0.02, 2.0])
def test_a_poor_first_guess_finds_the_same_economy(wealth):
    assert_right(on_grid(Aiyagari(x0=(wealth, 1.0)), "nash"), 52.870)


@pytest.mark.slow
def test_the_path_of_a_price():
    solution, times = world("price_formation"), [0.2, 0.5, 0.8]
    right = [solution.problem.price(t) for t in times]
    np.testing.assert_allclose(solution.moments(times)["price"], right, atol=2e-3)


@pytest.mark.slow
def test_a_transition_from_another_problems_law():
    """The mean decays at the root of P^2 + discount P = 1."""
    shifted = changed(Forever, discomfort=lambda s, t, x: Forever.discomfort(s, t, x - 1))
    before = on_grid(shifted(**STEADY, discount=0.3))
    after = on_grid(Forever(N=inf, T=inf, discount=0.3, initial=before))
    spread = before.moments()["x_std"].iloc[0]
    assert_right(after, replace(after.problem, x0=1.0, std0=spread).right())
    times, rate = np.array([0, 0.5, 2, inf]), (math.sqrt(4.09) - 0.3) / 2
    np.testing.assert_allclose(after.moments(times)["x_mean"], np.exp(-rate * times), atol=3e-3)


@pytest.mark.slow
def test_particles_are_absorbed_as_the_law_is():
    solution = world("cournot_game")
    alive = solution.problem.alive(solution.simulate()[-1]).double().mean()
    law = solution.law(3)
    assert law["mass"][0] == pytest.approx(1 - solution.moments()["open"].iloc[-1], abs=0.01)
    assert 1 - alive == pytest.approx(law["mass"][0], abs=0.03) and law["control"][0] == 0


@pytest.mark.slow
def test_particles_switch_as_the_law_does():
    solution = world("epidemic_game")
    ill = solution.simulate().mean((1, 2, 3))
    np.testing.assert_allclose(ill, solution.moments()["ill_mean"], atol=0.04)


@pytest.mark.slow
def test_a_reflected_law_is_airys():
    law = on_grid(Buffer(**STEADY)).law(0)
    shape = special.airy(law["backlog"] * (2 / 0.8**4) ** (1 / 3) + special.ai_zeros(1)[1])[0] ** 2
    weights = shape * np.gradient(law["backlog"])
    assert law["mass"] @ law["backlog"] == pytest.approx(
        weights @ law["backlog"] / weights.sum(), 3e-3
    )


@pytest.mark.slow
def test_a_clouds_density_respects_a_wall_and_a_width_smooths_the_grids():
    x = Rng(0).uniform(1, 3000, 1)
    with within({"x": Line(0, 1)}):
        assert density(x, 0.1)[x[..., 0] < 0.03].mean() == pytest.approx(1, abs=0.1)
    blurred = changed(Corridor, discomfort=lambda s, t, x: 0.2 * density(x, 0.02))
    assert 1e-5 < 0.693216 - on_grid(blurred(N=inf)).report.value < 3e-3


@pytest.mark.slow
def test_a_deepset_gets_the_limit_as_a_reference_and_is_suspect_if_it_disagrees(monkeypatch):
    monkeypatch.setattr(limit, "CHECK_SHARE", 10)
    monkeypatch.setattr("meanfield_cli.solvers.lagrangian.audit.large_n.SIZE_WORK", 50_000)
    mine = changed(Walkers, terminal_cost=lambda s, x: x[..., 0] ** 2 / 2)(N=inf, x0=1.0)
    options = {
        "N_T": 4,
        "train": FastTraining(clouds=24, pilots=1, level_budget=10**5),
        "check": GLANCE,
        "max_work": 0.01,
    }
    report, right = solve(mine, **options).report, 0.25 + 0.045 * math.log(2)
    assert abs(report.limit.mean - right) < report.limit.ci95 and report.status == "ok"
    monkeypatch.setattr(limit, "with_size", lambda problem, N: replace(mine, x0=1.1))
    assert "beyond both errors" in solve(mine, **options).report.warnings[0]


@pytest.mark.slow
def test_three_coarse_meshes_of_a_plane_that_show_the_second_order_by_accident():
    """Finer meshes, and the benchmark's judge, put this model's value at 10.701."""
    problem = on_particles(random_model(9003)[1])
    assert solve(problem, scheme="grid", accuracy=1e-3, max_work=0.01).status == "suspect"


@pytest.mark.slow
def test_a_law_that_rings_gives_a_suspect_answer_whose_error_covers_it():
    """A long horizon and a strong drift. The benchmark's judge finds 3.031."""
    report = solve(on_particles(random_model(9016)[1]), scheme="grid", accuracy=1e-3).report
    assert report.status == "suspect" and abs(report.value - 3.031) < report.value_error
