"""Whole solves through the Python API, on small cases with known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from one_asset import price_on_a_grid
from scipy import stats
from scipy.integrate import solve_ivp
from support import GLANCE, LIGHT, SOLVED, relative

from meanfield_cli import (
    Check,
    Explore,
    FastTraining,
    InputError,
    Net,
    PaperTraining,
    Scheme,
    SolveError,
    solve,
)
from meanfield_cli.analysis.truth import exact_gradient
from meanfield_cli.core.devices import threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Step
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.cva import CVA
from meanfield_cli.problems.default_risk import DefaultRisk
from meanfield_cli.problems.different_rates import DifferentRates
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.problems.toy import Toy
from meanfield_cli.solvers.dbdp.algorithm3 import mixture_clouds
from meanfield_cli.solvers.lagrangian.audit import payoff

BRIEF = {
    "train": FastTraining(
        clouds=32, first_iterations=4, iterations=1, pilots=0, level_budget=10_000
    ),
    "check": GLANCE,
    "max_work": 0.01,
}


def gradient_error(solution):
    """Half-way, against the recursion's own U = K Var + constant."""
    problem, t = solution.problem, solution.model.times[4]
    wide, tight = (replace(problem, t0=t, std0=std).recursion_value(4) for std in (1, 0))
    K = (wide - tight) / (problem.d * (1 - 1 / problem.N))
    x = solution.simulate(10)[4]
    return relative(
        solution.model.steps[4].U.gradient(x).detach(), 2 * K * (x - x.mean(1, True)) / problem.N
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Systemic(N=200), {}),
        (Systemic(N=200), {"derivative": "shared", "activation": "tanh", "dtype": "float32"}),
        (Systemic(N=200), {"derivative": "direct", "net": Net(pooling="sum")}),
        (Systemic(N=200), {"activation": "relu", "seed": 1}),
        (Systemic(N=50, rho=0.5, x0=-30, std0=2, sigma=3, c=0.5, t0=0.5), {"activation": "elu"}),
        (Systemic(N=20, d=2), {"derivative": "shared", "net": Net(phi=(48,))}),
    ],
)
def test_dbdp_reaches_its_recursion_value(problem, options):
    solution, right = solve(problem, N_T=8, **SOLVED, **options), problem.recursion_value(8)
    assert solution.report.value == pytest.approx(right, rel=0.005)
    assert solution.report.raw_value == pytest.approx(right, rel=0.03)
    # The slope of a ReLU network is a staircase, and rounding can move its steps.
    assert gradient_error(solution) < (0.15 if options.get("activation") == "relu" else 0.08)


@pytest.mark.slow
def test_the_kinks_of_a_relu_psi_do_not_run_away():
    """With psi's output weights left free, this seed drifts 5% off."""
    problem, train = (
        Systemic(N=100),
        FastTraining(clouds=96, first_iterations=15, level_budget=10**6),
    )
    report = solve(problem, N_T=30, seed=3, activation="relu", train=train, check=GLANCE).report
    assert report.value == pytest.approx(problem.recursion_value(30), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "corrected", "raw"),
    [
        (Toy(N=50, T=0.5), 0.01, 0.03),
        (MeanVariance(N=10), 3e-4, 0.002),
        (MinLQ(N=400, case=2), 0.01, 0.02),
        (HJB(N=20, lam=3, x0=0.5), 0.003, 0.005),
        (HJB(N=1, lam=0.5, x0=2), 0.02, 0.04),
        (Basket(N=2, correlation=0.3), 0.005, 0.03),
        (Basket(N=1, payoff="sum_call"), 0.005, 0.03),
    ],
)
def test_second_order_reaches_the_reference(problem, corrected, raw):
    report = solve(problem, N_T=8, scheme="second_order", **SOLVED).report
    right = problem.references()[0].value
    assert report.value == pytest.approx(right, rel=corrected)
    assert report.raw_value == pytest.approx(right, rel=raw)


@pytest.mark.slow
def test_a_payoff_that_jumps_has_its_deltas():
    problem = Basket(N=10, payoff="binary_sum", strike=110)
    solution = solve(problem, N_T=8, scheme="second_order", **SOLVED)
    moneyness = (math.log(100 / 110) + 0.03) / 0.2
    delta = math.exp(-0.05) * stats.norm.pdf(moneyness) / (0.2 * 100)
    assert solution.report.raw_value == pytest.approx(problem.references()[0].value, rel=0.03)
    assert solution.report.gradient == pytest.approx(delta, rel=0.15)


def defaulting(x, y, delta):
    return -(0.02 + (0.9 - 0.88 * ((y - 60) / 40).clip(0, 1)) / 2) * y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "generator"),
    [
        (CVA(N=1, beta=0.5, strikes=(80, 120), shift=25), lambda x, y, _: 0.5 * (-y).clip(0)),
        (
            DifferentRates(N=1, r=0.0, R=0.3, strikes=(80, 100)),
            lambda x, y, delta: -0.3 * np.minimum(y, x * delta),
        ),
        (DefaultRisk(N=1, thresholds=(60, 100), intensity_high=0.9, recovery=0.5), defaulting),
    ],
    ids=["cva", "different rates", "default risk"],
)
def test_a_strongly_nonlinear_price_and_its_delta_agree_with_finite_differences(problem, generator):
    train = replace(LIGHT["train"], clouds=700, level_budget=0, pilots=1)
    report = solve(problem, N_T=12, scheme="second_order", train=train, check=GLANCE).report
    price, delta = price_on_a_grid(problem, generator)
    assert report.raw_value == pytest.approx(price, rel=0.01, abs=0.15)
    assert report.gradient == pytest.approx(delta, rel=0.05)


@pytest.mark.slow
def test_a_price_that_the_worst_of_a_hundred_assets_decides():
    train = replace(LIGHT["train"], clouds=500, level_budget=1_000_000, pilots=0)
    report = solve(DefaultRisk(), N_T=6, train=train, derivative="shared", check=GLANCE).report
    assert report.value == pytest.approx(57.3, rel=0.003)
    assert report.raw_value == pytest.approx(57.3, rel=0.01)
    # Scaling all assets scales the price, and lowers the default intensity by 0.009 a unit.
    scaled = 57.3 * math.exp(0.009 / 3 * 57.3)
    assert 100 * 100 * report.gradient == pytest.approx(scaled, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dbdp", "second_order"])
def test_each_scheme_has_the_order_it_declares(name):
    problem, steps = Systemic(N=300, std0=0, kappa=0, q=0, eta=0, c=1), [4, 8, 16]
    if name == "second_order":
        problem, steps = Systemic(N=300, T=0.5, c=0), [4, 8, 16]
    exact = problem.references()[0].value
    options = {"scheme": Scheme(name=name, grading=1), "derivative": "shared", **SOLVED}
    errors = [abs(solve(problem, N_T=n, **options).report.raw_value - exact) for n in steps]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(
        SCHEMES[name].order, abs=0.35
    )


@pytest.mark.slow
def test_the_printed_loss_converges_on_a_small_case():
    problem = Systemic(N=3, T=0.3)
    train = PaperTraining(
        first_iterations=900, iterations=400, first_rate=0.02, rate=0.005, final_rate=1e-4
    )
    net = Net(phi=(12,), psi=(12,))
    report = solve(problem, N_T=3, train=train, net=net, check=BRIEF["check"]).report
    assert report.value == pytest.approx(problem.recursion_value(3), rel=0.08)


@pytest.mark.slow
def test_the_printed_loss_runs_algorithm_two():
    problem = MeanVariance(N=4, beta=0.2, nu=0.25, risk_aversion=0.5, T=0.5)
    train = PaperTraining(
        batch=50, first_iterations=600, iterations=200, first_rate=0.02, rate=0.003
    )
    options = {"activation": "relu", "z_activation": "tanh", "check": BRIEF["check"]}
    report = solve(problem, N_T=2, train=train, net=Net(phi=(12,), psi=(12,)), **options).report
    assert report.raw_value == pytest.approx(problem.references()[0].value, rel=0.03)


@pytest.mark.slow
def test_a_seed_fixes_the_value_and_nothing_global_changes():
    state, dtype = torch.get_rng_state(), torch.get_default_dtype()
    first, again, other = (
        solve(HJB(N=3), N_T=2, seed=seed, **BRIEF).report.value for seed in (0, 0, 1)
    )
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state) and torch.get_default_dtype() == dtype


@pytest.mark.slow
def test_a_solve_takes_one_thread_and_gives_the_others_back():
    seen = set()
    with threads(2):
        solve(HJB(N=3), N_T=2, listener=lambda _: seen.add(torch.get_num_threads()), **BRIEF)
        assert (seen, torch.get_num_threads()) == ({1}, 2)


@pytest.mark.slow
@pytest.mark.parametrize("net", ["pointnet", "feedforward"])
@pytest.mark.parametrize("derivative", ["ad", "direct"])
def test_other_networks_solve_a_small_case(net, derivative):
    problem = HJB(N=2, T=0.3, x0=1, lam=2)
    report = solve(problem, N_T=3, net=net, derivative=derivative, **SOLVED).report
    assert report.raw_value == pytest.approx(problem.references()[0].value, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [Systemic, MeanVariance, MinLQ, Toy, CVA, DifferentRates, DefaultRisk]
)
def test_the_smallest_clouds(kind, monkeypatch):
    monkeypatch.setattr(payoff, "FIRST_POOLS", 2)
    for N in (2,) if kind is MeanVariance else (1, 2):
        report = solve(kind(N=N), N_T=3, **BRIEF | {"check": replace(GLANCE)}).report
        assert math.isfinite(report.value)
        assert (kind, N) != (Systemic, 1) or abs(report.value) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("explore", ["gaussian", "mixture"])
def test_one_training_serves_many_laws(explore):
    problem, rng = Systemic(N=150), Rng(5)
    solution = solve(problem, N_T=16, scheme="second_order", explore=explore, **SOLVED)
    t, x = 0.5, mixture_clouds(Explore(), rng, 20, 150, 1)
    if explore == "gaussian":
        t, x = 0.0, torch.cat([m + s * rng.normal(5, 150, 1) for m, s in ((-0.8, 0.3), (0.8, 0.9))])
    torch.testing.assert_close(solution.value(t, x), problem.exact_value(t, x), rtol=0.015, atol=0)
    exact = exact_gradient(problem, t, x)
    assert (solution.gradient(t, x) - exact).norm() < 0.04 * exact.norm()


def test_mixtures_have_the_stated_moments():
    x = mixture_clouds(Explore(mean_max=2, std_max=1.5), Rng(0), 4000, 50, 1)
    assert x.square().mean() == pytest.approx(4 / 3 + 1.5**2 / 2, rel=0.03)
    assert x.mean(1).std() > 0.7


@pytest.mark.slow
def test_forward_induction_reaches_the_optimal_law():
    problem, stages = Systemic(N=200), set()
    scheme = Scheme(name="second_order", induction=True, induction_stride=3)
    listener = lambda event: isinstance(event, Step) and stages.add(event.stage)  # noqa: E731
    solution = solve(
        problem, N_T=10, scheme=scheme, derivative="shared", listener=listener, **SOLVED
    )
    assert {"induction 1", "induction 4", "induction 7"} <= stages

    def growth(t, variance):
        return 1 - 2 * (problem.kappa + problem.q + 2 * problem.riccati(t)[0]) * variance

    times = solution.model.times
    exact = solve_ivp(growth, (0, 1), [0.0], t_eval=times, rtol=1e-8).y[0]
    reached = solution.simulate(paths=100).var(2).mean((1, 2))
    np.testing.assert_allclose(reached[1:], exact[1:], rtol=0.04)


@pytest.mark.slow
def test_a_later_start_from_a_sampled_law():
    whole = MeanVariance(N=50)
    problem = replace(
        whole, t0=0.5, initial=lambda rng, shape: whole.optimal_wealth(0.5, rng, shape)
    )
    solution, x = solve(problem, N_T=5, **SOLVED), problem.sample_initial(Rng(3), 200)
    assert problem.references() == []
    assert solution.report.value == pytest.approx(
        float(problem.exact_value(0.5, x).mean()), rel=0.003
    )
    optimal = (
        -whole.beta
        / whole.nu**2
        * (x - x.mean(1, keepdim=True) - math.exp(0.5 * (0.15 / 0.35) ** 2) / 2)
    )
    assert (solution.control(0.5, x) - optimal).norm() < 0.06 * optimal.norm()


@pytest.mark.slow
def test_the_check_catches_undertraining_and_stays_quiet_on_a_good_run():
    problem, options = Systemic(N=200), {"N_T": 20, "derivative": "shared", "check": LIGHT["check"]}
    good = solve(problem, train=LIGHT["train"], **options).report
    assert good.status == "ok"
    assert good.policy_cost.mean == pytest.approx(problem.references()[0].value, rel=0.004)
    poor = solve(
        problem, train=replace(LIGHT["train"], first_iterations=1, iterations=0), **options
    ).report
    assert poor.status == "suspect" and "train.iterations" in poor.warnings[0]
    assert poor.policy_cost.mean > good.policy_cost.mean + good.policy_cost.ci95


@pytest.mark.slow
def test_the_residual_estimates_the_error_of_a_coarse_grid():
    problem, check = HJB(N=100, lam=10), Check(tolerance=0.002, particles=8000, steps=8)
    report = solve(problem, N_T=8, train=LIGHT["train"], check=check).report
    error = problem.references()[0].value - report.value
    assert report.residual.mean == pytest.approx(error, rel=0.2)
    assert report.status == "suspect" and "N_T" in report.warnings[0]


@pytest.mark.slow
def test_a_step_that_is_too_coarse_is_refused():
    with pytest.raises(SolveError, match=r"time step 4 .*too coarse.*scheme=semi_lagrangian"):
        solve(Systemic(N=20, c=50), N_T=5, **BRIEF)


@pytest.mark.slow
def test_a_diverging_loss_names_its_step():
    train = PaperTraining(batch=8, first_iterations=20, iterations=20, first_rate=1e-3, rate=1e3)
    with pytest.raises(SolveError, match=r"time step \d+ .*(diverging|not finite|too coarse)"):
        solve(Toy(N=3), N_T=8, train=train)


@pytest.mark.parametrize(
    ("derivative", "advice"), [("ad", "activation.z=tanh"), ("shared", "activation=tanh")]
)
def test_relu_is_refused_where_the_hessian_matters(derivative, advice):
    with pytest.raises(InputError, match=advice):
        solve(MeanVariance(), activation="relu", derivative=derivative)
