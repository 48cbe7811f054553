"""References against the PDE itself, published figures and plain Monte Carlo."""

import math

import pytest
import torch

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import covariance, scaled_noise
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.cva import CVA
from meanfield_cli.problems.default_risk import DefaultRisk
from meanfield_cli.problems.different_rates import DifferentRates
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.problems.toy import Toy


class FullHessian:
    def __init__(self, matrix):
        self.diagonal = torch.einsum("iaib->iab", matrix)[None]


@pytest.mark.parametrize(
    "problem",
    [
        Systemic(N=5),
        Systemic(N=3, d=2, rho=0.6, kappa=0.1, q=0.5, c=0.7, eta=3, sigma=1.3, T=2),
        Systemic(N=2, kappa=0, q=0, eta=0),
        MeanVariance(N=4, risk_aversion=2.5),
        Toy(N=6, T=1.5),
        PriceImpact(N=4, impact=0.7, T=1.5),
    ],
)
def test_closed_forms_solve_their_pde(problem):
    t, h, x = 0.4, 1e-5, Rng(0).normal(1, problem.N, problem.d)

    def v(cloud):
        return problem.exact_value(t, cloud[None])[0]

    z = torch.autograd.functional.jacobian(v, x[0])[None]
    matrix = torch.autograd.functional.hessian(v, x[0])
    hessian = FullHessian(matrix)
    residual = (problem.exact_value(t + h, x) - problem.exact_value(t - h, x)) / (2 * h)
    residual += (problem.forward_drift(t, x) * z).sum()
    residual += (covariance(problem.forward_volatility(t, x), x) * hessian.diagonal).sum() / 2
    if (common := problem.common_volatility(t, x)) is not None:
        for unit in torch.eye(problem.d).double():
            loading = scaled_noise(common, unit).expand_as(x[0])
            residual += torch.einsum("ia,iajb,jb", loading, matrix, loading) / 2
    given = hessian if problem.fully_nonlinear else None
    residual += problem.nonlinearity(t, x, v(x[0])[None], z, given)
    assert abs(residual) < 1e-7
    torch.testing.assert_close(problem.exact_value(problem.T, x), problem.terminal(x))


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (Systemic(), 0.292150),
        (Systemic(N=10), 0.263199),
        (MeanVariance(N=10), -1.056600),
        (MeanVariance(N=100), -1.050964),
        (Toy(), 0.927206),
        (HJB(), 4.590162),
        (HJB(lam=10), 4.492929),
        (Basket(N=5, dividend=0.1, T=3), 23.0516),
        (Basket(), 67.3397),
        (Basket(correlation=0.3), 55.2919),
    ],
)
def test_references_match_known_figures(problem, value):
    assert problem.references()[0].value == pytest.approx(value, rel=3e-6)


def test_the_papers_limit_belongs_to_eta_one():
    assert Systemic().references()[1].value == pytest.approx(0.29244, abs=5e-6)
    assert Systemic().recursion_value(60) == pytest.approx(0.291274, abs=1e-6)
    assert Systemic().recursion_value(10**5) == pytest.approx(0.292150, abs=2e-6)


@pytest.mark.parametrize(
    ("case", "value"), [(1, 0.225417), (2, 0.208406), (3, 0.173235), (4, 0.227412)]
)
def test_min_lq_limit(case, value):
    assert MinLQ(case=case).references()[0].value == pytest.approx(value, rel=5e-5)


def test_min_lq_limit_with_one_target_is_two_riccati_equations():
    from scipy.integrate import solve_ivp

    p = MinLQ(targets=[0.0], A=-0.4, A_bar=0.7, B=1.3, Q=0.5, Q_bar=2, S=0.4, R=0.8, sigma=0.6)

    def backward(_, state):
        spread, mean, _ = state
        gain = 2 * p.B**2 / p.R
        return [
            2 * p.A * spread - gain * spread**2 + (p.Q + p.Q_bar) / 2,
            2 * (p.A + p.A_bar) * mean - gain * mean**2 + (p.Q + p.Q_bar * (1 - p.S) ** 2) / 2,
            p.sigma**2 * spread,
        ]

    spread, mean, constant = solve_ivp(backward, (0, p.T), [1, 1, 0], rtol=1e-9).y[:, -1]
    exact = spread * p.std0**2 + mean * p.x0**2 + constant
    assert p.references()[0].value == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("payoff", ["max_call", "sum_call", "binary_sum"])
@pytest.mark.parametrize(("N", "correlation"), [(1, 0), (5, 0.3), (20, 0), (3, 1)])
def test_basket_prices_match_monte_carlo(payoff, N, correlation):
    problem, rng, paths = (
        Basket(N=N, payoff=payoff, correlation=correlation, dividend=0.02),
        Rng(0),
        200_000,
    )
    x = problem.step(
        0, problem.sample_initial(rng, paths), 1, rng.normal(paths, N, 1), rng.normal(paths, 1, 1)
    )
    payoffs = math.exp(-problem.r) * problem.terminal(x)
    assert abs(payoffs.mean() - problem.references()[0].value) < 4 * payoffs.std() / paths**0.5


@pytest.mark.parametrize("kind", [CVA, DifferentRates, DefaultRisk])
def test_a_stored_constant_applies_to_its_own_parameters_only(kind):
    assert kind().references()
    assert (
        kind(sigma=0.21).references() == kind(N=99).references() == kind(t0=0.1).references() == []
    )


def test_optimal_wealth_attains_the_value():
    problem = MeanVariance()
    wealth = problem.optimal_wealth(problem.T, Rng(0), (1, 400_000, 1))
    assert problem.terminal(wealth) == pytest.approx(problem.references()[1].value, abs=1e-3)
