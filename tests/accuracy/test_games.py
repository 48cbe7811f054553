"""Nash equilibria, against Riccati equations and a grid."""

import json
import math
from dataclasses import dataclass, replace

import games
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import Walkers
from scipy.integrate import solve_ivp
from support import BRIEF, GLANCE, relative

from meanfield_cli import (
    Check,
    ControlProblem,
    Estimate,
    FastTraining,
    InputError,
    Rng,
    Scheme,
    load,
    solve,
)
from meanfield_cli.events import Step
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.io.display.terminal import rounded
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.iteration import Iterate
from meanfield_cli.solvers.backward.networks.snapshot import Terminal
from meanfield_cli.solvers.backward.sizes import PlayerSizes
from meanfield_cli.solvers.games import method as game
from meanfield_cli.solvers.games.fit import PlayerFit
from meanfield_cli.solvers.games.stage_game import StageGame
from meanfield_cli.solvers.games.trapezoid import balanced_increments, cubature_increments
from meanfield_cli.solvers.lagrangian.greedy import Greedy

QUICK = {
    "goal": "nash",
    "N_T": 6,
    "train": FastTraining(clouds=64),
    "check": Check(particles=4000, steps=4),
    "max_work": 0.01,
}
# For a test that reads neither the error bound nor the exploitability.
SOLVED = QUICK | {"check": GLANCE}


@dataclass(kw_only=True)
class Entangled(ControlProblem):
    """Linear-quadratic. Controls move the others, enter their costs, and add noise."""

    x0: float = 1.0
    std0: float = 0.4
    T: float = 0.5
    discount: float = 0.5
    spill: float = 0.8
    impact: float = 1.0
    shake: float = 0.5
    wind: float = 0.2

    def drift(self, t, x, a):
        return a + self.spill * a.mean(1, keepdim=True)

    def volatility(self, t, x, a):
        return (0.16 + (self.shake * a) ** 2).sqrt() if self.shake else 0.4

    def common_volatility(self, t, x):
        return self.wind or None

    def nominal_control(self, t, x):
        return 0 * x

    def running_cost(self, t, x, a):
        return (a * a / 2 + x * x - self.impact * x * a.mean(1, keepdim=True))[..., 0]

    def terminal_cost(self, x):
        return (x - x.mean(1, keepdim=True) / 2)[..., 0] ** 2

    def exact(self, t):
        """The first player's value x' P x / 2 + c, and K of all the controls -K x."""
        N, first, ones = self.N, np.eye(self.N)[0], np.ones(self.N)
        B = np.eye(N) + self.spill / N

        def gain(P):
            row = (B[:, 0] @ P - self.impact * first / N) / (1 + self.shake**2 * P[0, 0])
            return row[1] + (row[0] - row[1]) * np.eye(N)

        def rates(t, state):
            P, K = state[1:].reshape(N, N), gain(state[1:].reshape(N, N))
            half = self.impact * np.outer(first, K.mean(0)) - P @ B @ K + np.outer(first, first)
            change = half + half.T + K.T @ np.diag(first + self.shake**2 * P.diagonal()) @ K
            noise = 0.16 * P.trace() + self.wind**2 * ones @ P @ ones
            return self.discount * state - np.r_[noise / 2, change.flat]

        end = 2 * np.outer(first - 0.5 / N, first - 0.5 / N)
        c, *P = solve_ivp(rates, (self.T, t), np.r_[0, end.flat], rtol=1e-9).y[:, -1]
        P = np.reshape(P, (N, N))
        return c, torch.tensor(P), torch.tensor(gain(P))

    @property
    def right(self):
        c, P, _ = self.exact(0)
        return c + float(self.x0**2 * P.sum() + self.std0**2 * P.trace()) / 2


@pytest.mark.slow
def test_the_references_are_the_known_values_and_those_of_the_matrix_equations():
    for N, value in ((2, 0.154323), (3, 0.199563), (10, 0.263741)):
        assert Systemic(N=N).equilibrium_references()[0].value == pytest.approx(value, abs=1e-6)
    assert PriceImpact().equilibrium_references()[1].value == pytest.approx(1.314639, abs=1e-6)
    _, value, _, _ = games.on_grid(Kuramoto(), games.GAME_GRIDS["kuramoto"], steps=10)
    assert value == pytest.approx(Kuramoto().equilibrium_references()[0].value, rel=3e-4)


@pytest.fixture(scope="module")
def two_banks():
    return solve(Systemic(N=2, std0=0.3), **QUICK | {"train": FastTraining(clouds=300)})


@pytest.mark.slow
def test_two_players_mind_their_effect_on_each_other(two_banks):
    problem, right, x, best = games.systemic(N=2, std0=0.3)
    report = two_banks.report
    assert right > 1.04 * problem.references()[0].value
    assert abs(report.value - right) < min(report.value_error, 0.005 * right)
    assert relative(two_banks.control(0.5, x[:, :, 0] / 2), best[..., 0] / 2) < 0.02
    assert report.exploitability.mean < 1e-3 * right and report.law_movement < 0.12
    assert two_banks.simulate(3).shape == (7, 3, 2, 1)


@pytest.mark.slow
@given(st.integers(0, 1000), st.floats(0, 1))
def test_values_follow_their_players_and_the_gradient_is_each_ones_own(two_banks, seed, t):
    x, model = 0.2 * Rng(seed).normal(3, 2, 1), two_banks.model
    values = model.player_values(t, x)
    torch.testing.assert_close(model.player_values(t, x.flip(1)), values.flip(1))
    torch.testing.assert_close(values.mean(1), model.value(t, x))
    step, players = x.new_tensor([[1e-6], [0.0]]), model.players(t)
    slope = (players.values(x + step) - players.values(x - step))[:, 0] / 2e-6
    torch.testing.assert_close(model.player_gradients(t, x)[:, 0, 0], slope, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_controls_that_steer_the_others_and_the_noise():
    problem = Entangled(N=3)
    solution = solve(problem, **SOLVED | {"N_T": 4, "train": FastTraining(clouds=150, pilots=2)})
    c, P, K = problem.exact(0.25)
    x = 0.7 + 0.3 * Rng(1).normal(50, 3)
    assert solution.report.value == pytest.approx(problem.right, rel=0.004)
    assert relative(solution.control(0.25, x), -x @ K.T) < 0.015
    assert relative(solution.player_value(0.25, x)[:, 0], c + (x @ P * x).sum(1) / 2) < 0.015


class Quadratic:
    """Players' values given by one matrix."""

    def __init__(self, P):
        self.P = P

    def values(self, x):
        swaps = [[i, *(j for j in range(x.shape[1]) if j != i)] for i in range(x.shape[1])]
        seen = x[:, swaps, 0]
        return (seen @ self.P * seen).sum(2) / 2

    def own_gradients(self, x):
        return (self.P[0, 0] - self.P[0, 1]) * x + self.P[0, 1] * x.sum(1, keepdim=True)

    def own_hessians(self, x):
        return self.P[0, 0].expand(*x.shape, 1)


@pytest.mark.parametrize("N", [2, 12, 13, 40])
def test_each_players_share_in_the_law_of_the_controls(N):
    problem, x = Entangled(N=N, impact=3), 1 + Rng(N).normal(4, N, 1)
    _, P, K = problem.exact(0.3)
    stage = StageGame(problem, 0.3, x, Quadratic(P))
    assert relative(stage.equilibrium(), -K @ x) < 5e-4
    assert stage.best_response(-K @ x)[1].abs().max() < 1e-6 < -stage.best_response(0 * x)[1].mean()


@pytest.mark.parametrize(("N", "rho"), [(3, 0.5), (50, 0.0)])
def test_the_points_of_a_label_have_gaussian_moments(N, rho):
    rng = Rng(0)
    own = cubature_increments(
        Dynamics.of(Systemic(N=N, rho=rho), rng), rng.normal(1, N, 1), 1.0, rng
    ).own
    for power, moment in enumerate([0, 1, 0, 3, 0], 1):
        assert (own**power).mean(0).flatten().tolist() == pytest.approx([moment] * N, abs=1e-12)
    assert N > 16 or (own[:, 0] * own[:, 1:].transpose(0, 1)).mean(1).abs().max() < 1e-12


def test_balanced_points_leave_no_noise_in_a_clouds_mean_and_variance():
    rng = Rng(0)
    dynamics = Dynamics.of(Systemic(N=20), rng)
    own = balanced_increments(
        dynamics, cubature_increments(dynamics, rng.normal(1, 20, 1), 1.0, rng), 1.0, rng
    ).own
    assert float(own.var(1).mean()) == pytest.approx(1)
    assert float(own.mean(1).square().mean()) == pytest.approx(1 / 20)


@pytest.mark.slow
def test_a_crowd_agrees_with_a_grid_and_its_limit_is_reached():
    _, right, x, best = games.on_grid(Kuramoto(), games.GAME_GRIDS["kuramoto"], steps=10)
    solution = solve(Kuramoto(N=math.inf), **SOLVED | {"N_T": 8})
    assert solution.report.value == pytest.approx(right, rel=0.003)
    assert relative(solution.control(1.0, x), best) < 0.04


@pytest.mark.slow
def test_a_bounded_game_without_a_potential():
    _, model = games.random_game(1)
    model = replace(model, bound=0.5, T=1.0)
    problem, right, x, best = games.on_grid(games.on_particles(model, 500), model, steps=10)
    solution = solve(problem, **SOLVED)
    assert best.abs().max() == 0.5
    assert solution.report.value == pytest.approx(right, rel=0.01)
    assert relative(solution.control(0.5, x), best) < 0.05


@pytest.mark.slow
def test_the_planners_control_can_be_exploited():
    """Against the planner's mean flow, the best response is a one-player problem."""
    problem = PriceImpact(N=256)
    options = QUICK | {"goal": "optimum", "scheme": "semi_lagrangian", "N_T": 12}
    gain = solve(problem, **options).exploitability()

    def rates(t, state):
        mean, _ = state
        return [-(problem.riccati(t, 1.0)[0] - 1) * mean, 0]

    flow = solve_ivp(rates, (0, 1), [1, 0], dense_output=True, rtol=1e-8).sol

    def gains(t, state):
        (P, _), (Q, _), mean = problem.riccati(t, 0.0), problem.riccati(t, 1.0), flow(t)[0]
        slope, _ = state
        return [P * slope - (Q - 1) * mean, -(((Q - 1 - P) * mean - slope) ** 2) / 2]

    right = solve_ivp(gains, (1, 0), [0, 0], rtol=1e-8).y[1, -1]
    assert right > 0.05 and gain.mean == pytest.approx(right, rel=0.1)


@pytest.mark.slow
def test_a_starved_run_is_exploitable_and_says_what_to_change():
    train = FastTraining(clouds=32, iterations=0)
    report = solve(PriceImpact(N=32), **QUICK | {"train": train, "N_T": 4}).report
    assert report.exploitability.mean > 0.05 * report.value
    assert "train.iterations" in report.warnings[-1]


@pytest.mark.slow
def test_passes_that_do_not_settle_are_not_ok():
    """All want to be ahead of the crowd. Without policy iteration, the law is still on its way."""

    class Race(games.Aversion):
        def terminal_cost(self, x):
            return (x - x.mean(1, keepdim=True) - 0.6)[..., 0] ** 2

    train, check = FastTraining(clouds=24, pilots=0), Check(particles=500, steps=2, tolerance=1e3)
    options = QUICK | {"train": train, "check": check, "N_T": 8}
    report = solve(Race(N=32, std0=0.2), **options).report
    assert "cycle or drift" in report.warnings[0] and "train.pilots" in report.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["optimum", "nash"])
def test_two_populations(goal):
    problem, right, x, best = games.two_groups(goal, N=100)
    train = FastTraining(clouds=32, pilots=1, level_budget=5000)
    solution = solve(problem, goal=goal, N_T=4, train=train, check=GLANCE, max_work=0.01)
    assert problem.limit("nash")[0] > 1.03 * problem.limit("optimum")[0]
    assert solution.report.value == pytest.approx(right, rel=0.01)
    assert relative(solution.control(0.5, x), best) < 0.05
    assert solution.simulate()[-1, 0, :, 1].tolist() == [0, 1] * 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"scheme": "dbdp", "explore": "gaussian"}, {"explore": "mixture"}]
)
def test_a_label_keeps_its_values_wherever_clouds_are_drawn(options):
    train = FastTraining(clouds=12, first_iterations=1, iterations=1, pilots=1, level_budget=500)
    brief = {"N_T": 4, "train": train, "check": GLANCE, "max_work": 0.01}
    assert math.isfinite(solve(games.TwoGroups(N=8), **brief, **options).report.value)


class Drifting(games.TwoGroups):
    def volatility(self, t, x, a):
        return 0.4


class Contagious(Entangled):
    def volatility(self, t, x, a):
        return (1 + a.mean(1, keepdim=True) ** 2).sqrt()


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (HJB(), {}, "needs a control problem"),
        (Systemic(), {"scheme": "dbdp"}, "use scheme=semi_lagrangian"),
        (Systemic(), {"train": "paper"}, "use train=fast with scheme=semi_lagrangian"),
        (Systemic(), {"net": "pointnet"}, "spline network"),
        (Systemic(), {"goal": "nsah"}, "nash"),
        (Contagious(N=4), {}, "other players' controls"),
        (Drifting(N=4), {}, r"volatility.*x.new_tensor\(\[1, 0\]\)"),
    ],
)
def test_what_cannot_work_is_refused(problem, options, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **{"goal": "nash"} | options)


@pytest.mark.slow
def test_a_sweep_over_the_goal_and_its_runs(work):
    words = ["problem=price_impact", "N=20", "N_T=3", *BRIEF, "train.pilots=2"]
    out = work.ok("-m", *words, "goal=optimum,nash", "plots=true", "hydra.sweep.dir=s").out
    planner, game = (work.result(f"s/{n}") for n in (0, 1))
    row = pd.read_csv("s/summary.csv").iloc[1]
    ratio, error = row["nash_over_optimum"], row["nash_over_optimum_error"]
    assert error > game["value_error"] / planner["value"] and f"{rounded(ratio, error)} ok" in out
    assert "nash_over_optimum" in out and ratio == pytest.approx(game["value"] / planner["value"])
    assert ratio > 1.02 and game["rel_error"] < 0.02 and planner["exploitability"] is None
    assert (work.path / "s/1/plots/law.png").exists() and not game["notes"]
    solution, cloud = load("s/1"), np.linspace(0.3, 1.1, 20)
    assert solution.report.exploitability.ci95 == game["exploitability"]["ci95"]
    np.savetxt("x.csv", cloud)
    found = json.loads(work.ok("eval", "s/1", "x.csv", "--t", "0.2", "--json").out)
    np.testing.assert_allclose(found["player_value"][0], solution.player_value(0.2, cloud))
    assert np.mean(found["player_value"]) == pytest.approx(found["value"][0])
    with pytest.raises(InputError, match="nash"):
        load("s/0").player_value(0.2, cloud)


@pytest.mark.slow
def test_a_stopped_game_goes_on_to_the_same_value(tmp_path):
    class Stop(Exception):
        pass

    def stop(event):
        if isinstance(event, Step) and event.stage == "solve" and event.index == 2:
            raise Stop

    train, check = FastTraining(clouds=24, pilots=1), Check(particles=200, steps=2)
    options = QUICK | {"train": train, "check": check, "N_T": 4, "explore": "gaussian"}
    problem, kept = Systemic(N=20, rho=0.5), FileCheckpoints(tmp_path)
    with pytest.raises(Stop):
        solve(problem, **options, checkpoints=kept, listener=stop)
    resumed = solve(problem, **options, checkpoints=kept).report
    assert resumed.value == solve(problem, **options).report.value


def test_players_are_not_lured_beyond_the_fitted_range():
    x = Rng(0).uniform(40, 30, 1, low=-1)
    fit = PlayerFit(x, x.new_ones(40), PlayerSizes(16, False, 4, 3, 2, 1.0), False, None)
    network, _ = fit.fitted(-x[..., 0])
    cloud = torch.cat([x[:1, 2:], x.new_tensor([[[-3.0], [3.0]]])], 1)
    assert network.values(cloud)[0, -2:].tolist() == pytest.approx([3, -3], abs=0.01)
    assert network.penalised_values(cloud)[0, -2:].tolist() == pytest.approx([3, -1.08], abs=0.02)


@dataclass(kw_only=True)
class Wells(Walkers):
    """Nobody minds the others. The left well is the deeper by `depth`."""

    depth: float = 2.0

    def terminal_cost(self, x):
        return (
            1 + torch.minimum(4 * (x - 1) ** 2, 4 * (x + 1) ** 2 - self.depth)[..., 0] + self.depth
        )


@pytest.mark.slow
def test_explorers_lead_a_crowd_out_of_the_wrong_well(monkeypatch):
    problem = Wells(N=64, sigma=0.3, std0=0.1, depth=0.5)
    monkeypatch.setattr(game, "POOR_FIT_LOSS", -1)
    astray = Iterate(Greedy(lambda t: Terminal(Right(N=64))))
    monkeypatch.setattr(game.Game, "_planners_start", lambda *_: astray)

    class Right(Wells):
        def terminal_cost(self, x):
            return 4 * (x[..., 0] - 1.5) ** 2

    solution = solve(problem, **SOLVED | {"N_T": 8})
    assert solution.simulate(5)[-1].mean() < -0.65


@pytest.mark.slow
def test_an_exploitability_that_could_not_be_measured_is_not_ok(monkeypatch):
    monkeypatch.setattr(game, "best_response_gain", lambda *_: Estimate(0.0, 1e6))
    train, check = FastTraining(clouds=24, pilots=1), Check(particles=200, steps=2, tolerance=0.5)
    report = solve(Systemic(N=2), **QUICK | {"train": train, "check": check, "N_T": 8}).report
    assert report.value_error > 1e6 and report.status == "suspect"


@pytest.mark.slow
def test_the_exploitability_of_a_global_policy():
    scheme = Scheme(name="global_policy", iterations=2)
    solution = solve(PriceImpact(N=16), N_T=3, scheme=scheme, check=GLANCE, max_work=0.01)
    assert solution.exploitability().mean > 0.01
