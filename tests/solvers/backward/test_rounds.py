"""Test the rounds of refinement under `accuracy`, and the error bound that every run reports."""

import math
import signal
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from models import CASES, Walkers, plain
from support import GLANCE, finish, wait_for

from meanfield_cli import Check, FastTraining, Net, OutOfReach, Scheme, Settings, load, solve
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.core import deadline
from meanfield_cli.errors import SolveError
from meanfield_cli.events import Round, Step
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.choices import with_check, with_network
from meanfield_cli.solvers.games import method as game
from meanfield_cli.solvers.games.trainer import players_pass
from meanfield_cli.solvers.registry import scheme_for

FEW = Check(particles=3000, steps=8)
# Its first grid is too coarse for this accuracy.
TWO_ROUNDS = ["N=40", "problem.T=4", "accuracy=5e-3", "train.clouds=48", "train.pilots=0"]
TWO_ROUNDS += ["max_work=4", "check.particles=3000"]


def rounds_of(problem, **options):
    rounds = []
    solution = solve(
        problem, listener=lambda e: isinstance(e, Round) and rounds.append(e), **options
    )
    return solution, rounds


def test_the_scheme_follows_the_problem_and_what_is_typed():
    mine = type("Mine", (Systemic,), {})()
    for problem, options, scheme in [
        (Systemic(), {}, "dbdp"),
        (Systemic(), {"accuracy": 1e-3}, "semi_lagrangian"),
        (Systemic(), {"accuracy": 1e-3, "scheme": "second_order"}, "second_order"),
        (Kuramoto(), {}, "semi_lagrangian"),
        (mine, {}, "semi_lagrangian"),
        (mine, {"train": "paper"}, "dbdp"),
        (mine, {"scheme": Scheme(induction=True)}, "dbdp"),
    ]:
        assert scheme_for(problem, Settings(**options)) == scheme


def test_a_config_leaves_open_only_what_nobody_chose():
    def config(*words):
        return make_plan(words).jobs[0].config

    free, fixed = config("accuracy=1e-3"), config("accuracy=1e-3", "N_T=60", "net.features=4")
    assert (free["N_T"], free["net"]["features"]) == (None, None)
    assert (fixed["N_T"], fixed["net"]["features"]) == (60, 4)
    assert (config()["N_T"], config()["net"]["features"]) == (60, 4)
    assert config("problem=kuramoto")["N_T"] == 32


def test_a_layered_deepset_gets_a_feature_for_each_mean_and_one_more():
    def features(d, **net):
        return with_network(Settings(scheme="dbdp", net=Net(**net)), d, False).net.features

    assert [features(d) for d in (1, 3, 5, 40)] == [4, 4, 6, 12] and features(5, features=4) == 4


def test_the_main_job_keeps_the_fingerprint_of_the_first_release():
    assert make_plan([]).jobs[0].fingerprint == "30fcdd3cf6c67e1e"


@pytest.mark.slow
def test_rounds_go_on_until_the_goal_is_met_and_can_be_resumed_and_loaded(work):
    (job,) = make_plan(TWO_ROUNDS).jobs
    unbroken, rounds = rounds_of(job.problem, settings=job.settings)
    report, right = unbroken.report, job.problem.references()[0].value
    assert len(rounds) > 1 and rounds[0].value_error > 5e-3 * right
    assert report.status == "ok" and abs(report.value - right) < report.value_error < 5e-3 * right
    assert unbroken.value(0, np.zeros(40)) == pytest.approx(report.value)

    process = work.fork(*TWO_ROUNDS, "plots=false", "hydra.run.dir=run")
    wait_for(lambda: list(work.path.glob("run/checkpoints/solveofround2-*.safetensors")), process)
    process.send_signal(signal.SIGTERM)
    assert "round 1: N_T" in finish(process).out
    assert "round 2: N_T" in work.ok("resume", "run").out
    result = work.result("run")
    assert (result["value"], result["N_T"]) == (unbroken.report.value, unbroken.settings.N_T)
    assert work.runs()[0].data.metrics["value_error"] == unbroken.report.value_error
    x = unbroken.simulate(2)[5]
    assert load("run").control(0.4, x).equal(unbroken.control(0.4, x))


@pytest.mark.slow
def test_at_the_cap_the_best_answer_is_suspect_and_names_its_limit():
    problem = Systemic(N=40, c=20)
    report = solve(problem, accuracy=1e-5, max_work=0.5, train=FastTraining(clouds=32)).report
    assert abs(report.value - problem.references()[0].value) < report.value_error
    assert report.status == "suspect" and "raise max_work" in report.warnings[0]


@pytest.mark.slow
def test_what_is_typed_is_kept():
    options = {"N_T": 8, "net": Net(features=2), "train": FastTraining(clouds=24, pilots=1)}
    solution = solve(Kuramoto(N=50), accuracy=1e-3, max_work=0.3, check=FEW, **options)
    assert len(solution.model.steps) == 8
    assert solution.model.steps[4].U.directions.shape[1] == 2
    assert solution.status == "suspect" and "leave out" in solution.report.warnings[0]


@pytest.mark.slow
def test_a_typed_explicit_scheme_is_refined_past_its_stability_limit():
    problem, train = Systemic(N=20, c=20), FastTraining(clouds=64, iterations=2, pilots=0)
    options = {"scheme": "dbdp", "derivative": "shared", "max_work": 4, "check": FEW}
    solution = solve(problem, accuracy=0.02, train=train, **options)
    assert solution.settings.scheme.name == "dbdp" and solution.settings.N_T > 16
    assert abs(solution.report.value - problem.references()[0].value) < solution.report.value_error


@pytest.mark.slow
def test_the_bound_is_the_time_error_of_dbdp_and_its_advice_works():
    problem, train = Systemic(N=100), FastTraining(clouds=64, iterations=3, level_budget=300_000)
    report = solve(problem, N_T=8, train=train, check=FEW).report
    error = abs(report.value - problem.references()[0].value)
    assert error < report.value_error < 2 * error
    assert "use scheme=semi_lagrangian, and set accuracy=0.02 in place of N_T" in report.warnings[0]
    assert solve(problem, scheme="semi_lagrangian", accuracy=0.02, train=train).status == "ok"


@pytest.mark.slow
def test_the_gap_finds_a_poor_control_that_agrees_with_its_value():
    (problem, right, _), train = (
        CASES["double_well"],
        FastTraining(clouds=48, iterations=0, pilots=1, level_budget=10**5),
    )
    report = solve(replace(problem, N=500), N_T=16, check=FEW, max_work=0.01, train=train).report
    loss = report.value - right
    assert loss > 5 * abs(report.policy_cost.mean - report.value)
    assert loss / 2 < report.optimality_gap.mean < 3 * loss
    assert report.value_error > loss and report.status == "suspect"


@pytest.mark.slow
def test_the_gap_sees_what_a_tightly_clipped_hessian_costs():
    problem, right, _ = CASES["merton"]
    report = solve(problem, N_T=8, accuracy=5e-3, scheme=Scheme(truncation=0.7), max_work=1).report
    assert 5e-3 * right < report.value - right < 1.5 * report.value_error
    assert report.status == "suspect" and "leave out scheme.truncation" in report.warnings[0]


@pytest.mark.slow
def test_a_free_control_of_the_volatility_of_few_particles_is_within_its_bound():
    problem = plain(MeanVariance(N=3))
    check = Check(steps=8, particles=20_000)
    report = solve(problem, accuracy=3e-3, N_T=8, max_work=10, check=check).report
    right = problem.references()[0].value
    assert abs(report.value - right) < report.value_error < 0.02 * abs(right)


@pytest.mark.slow
def test_a_control_problem_is_judged_against_its_value_and_not_against_its_payoff():
    class Strict(Walkers):
        def terminal_cost(self, x):
            return 300 * x[..., 0] ** 2

    train = FastTraining(clouds=32, pilots=1, level_budget=100_000)
    report = solve(Strict(N=2, sigma=1.0), N_T=4, max_work=0.01, train=train, check=FEW).report
    assert abs(report.value / (np.log(601) / 2) - 1) > 0.02 and report.status == "suspect"


@pytest.mark.slow
def test_a_global_method_gets_a_bound_too():
    problem = PriceImpact(N=10)
    scheme = Scheme(name="global_policy", iterations=3)
    report = solve(problem, N_T=5, scheme=scheme, check=FEW, max_work=0.01).report
    error = report.value - problem.references()[0].value
    assert 0.02 < error < report.value_error < 1.2 * error
    assert report.optimality_gap.mean == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_the_check_of_two_assets_that_move_nearly_as_one():
    problem = Basket(N=2, correlation=0.9, sigma=0.3)
    report = solve(problem, N_T=20, train=FastTraining(clouds=500, level_budget=10**6)).report
    error = problem.references()[0].value - report.value
    assert abs(report.residual.mean - error) < 2 * report.residual.ci95 and report.status == "ok"


class Cancelling(Walkers):
    """With sigma = 1, the value of x^2 / 2 from zero is ln(2) / 2."""

    def terminal_cost(self, x):
        return (x[..., 0] ** 2 - np.log(2)) / 2


@pytest.mark.slow
def test_a_value_of_zero_is_judged_against_the_size_of_the_costs():
    options = {"accuracy": 1e-2, "train": FastTraining(clouds=32, pilots=1), "max_work": 20}
    problem = Cancelling(N=40, sigma=1.0, std0=0.0)
    solution, rounds = rounds_of(problem, **options)
    report = solution.report
    assert abs(report.value) < report.value_error < 1e-2 * report.zero_scale < 0.01
    assert report.status == "ok" and len(rounds) <= 2
    strict = solve(problem, **options | {"absolute_accuracy": 1e-7, "max_work": 0.01}).report
    assert strict.status == "suspect"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Kuramoto(), {}),
        (Kuramoto(), {"goal": "nash"}),
        (Kuramoto(N=math.inf), {}),
        (Systemic(), {"scheme": "dbdp", "N_T": 500}),
        (Systemic(), {"scheme": "deep_bsde"}),
        (Basket(N=2, exercise_dates="any"), {}),
    ],
)
def test_a_solve_with_no_time_gives_an_answer_that_is_suspect(problem, options):
    solution = solve(problem, max_seconds=1e-3, check=GLANCE, **options)
    assert math.isfinite(solution.report.value) and solution.status == "suspect"
    assert "max_seconds=0.001" in solution.report.warnings[-1]


@pytest.mark.slow
def test_at_the_time_limit_the_best_round_so_far_is_the_answer(monkeypatch):
    rounds, clock = [], mock.Mock(return_value=0.0)

    def listen(event):
        if isinstance(event, Round):
            rounds.append(event)
        if rounds and isinstance(event, Step):
            clock.return_value = 1e9

    monkeypatch.setattr(deadline, "time", mock.Mock(monotonic=clock))
    options = {"train": FastTraining(clouds=24, pilots=1), "check": GLANCE, "max_seconds": 100}
    report = solve(Kuramoto(N=40), accuracy=1e-5, listener=listen, **options).report
    assert [(done.value, done.value_error) for done in rounds] == [
        (report.value, report.value_error)
    ]
    assert "max_seconds=100" in report.warnings[0]


def test_an_accuracy_beyond_reach_is_said_to_be_so_before_any_training():
    with warnings.catch_warnings(action="error"), pytest.raises(OutOfReach, match="beyond reach"):
        solve(Systemic(), accuracy=1e-12, listener=pytest.fail)


@pytest.mark.slow
def test_a_loose_accuracy_starts_on_few_steps_unless_more_are_typed():
    problem = PriceImpact(N=20)
    solution, rounds = rounds_of(problem, accuracy=1e-2)
    right, report = problem.references()[0].value, solution.report
    assert [done.steps for done in rounds] == [8] and report.status == "ok"
    assert abs(report.value - right) < report.value_error
    assert report.raw_value == pytest.approx(right, rel=5e-3)
    typed = Settings(accuracy=1e-2, check=Check(steps=16))
    assert with_check(typed).check.steps == with_check(Settings(accuracy=1e-3)).check.steps == 16


@pytest.mark.slow
@pytest.mark.parametrize("diverges", [False, True])
def test_a_games_solve_that_goes_astray_is_made_once_more(monkeypatch, diverges):
    def astray(task):
        if diverges and task.journal.name == "solve":
            raise SolveError("the loss is diverging")
        model = players_pass(task)
        for step in model.steps if task.journal.name == "solve" else ():
            step.U.own = step.U.own + torch.linspace(0, 20, len(step.U.own))
        return model

    monkeypatch.setattr(game, "players_pass", astray)
    problem = Systemic(N=2)
    report = solve(problem, goal="nash", accuracy=1e-2).report
    assert report.status == "ok" and report.refinements == 0
    assert report.raw_value == pytest.approx(problem.equilibrium_references()[0].value, rel=1e-2)


@pytest.mark.slow
def test_a_round_that_runs_out_of_memory_leaves_the_earlier_one_as_the_answer():
    rounds = []

    def listen(event):
        if isinstance(event, Round):
            rounds.append(event)
        if rounds and isinstance(event, Step):
            torch.empty(2**58)

    options = {"train": FastTraining(clouds=24, pilots=0), "check": GLANCE, "listener": listen}
    report = solve(PriceImpact(N=4), accuracy=1e-5, **options).report
    assert [done.value for done in rounds] == [report.value] and "memory" in report.warnings[0]
