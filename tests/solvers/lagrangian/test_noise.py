"""Test the methods that reduce the sampling noise in the estimate of the error."""

import statistics
from unittest import mock

import pytest
import torch
from support import GLANCE

from meanfield_cli import FastTraining, solve
from meanfield_cli.core.forks import forks_allowed
from meanfield_cli.core.rng import Rng
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.problems.toy import Toy
from meanfield_cli.solvers.lagrangian.audit import method as base
from meanfield_cli.solvers.lagrangian.audit import recombine, residual
from meanfield_cli.solvers.lagrangian.audit.extrapolated_value import Audit

TRAIN = FastTraining(clouds=96, pilots=1, level_budget=0)
QUICK = {"scheme": "semi_lagrangian", "train": TRAIN, "check": GLANCE, "max_work": 0.01}


def trained(problem, N_T):
    """The time grid, and the networks as they reach the check."""
    with mock.patch.object(base, "ValueEstimator", wraps=base.ValueEstimator) as estimator:
        solve(problem, N_T=N_T, **QUICK)
    grid, _, timeline, *_ = estimator.call_args.args
    return grid, timeline


@pytest.fixture(scope="module")
def toy():
    return trained(Toy(N=100), 8)


def clouds_of(problem, t, deviations):
    """Of the toy problem at t, with sums so many standard deviations from their mean."""
    noise = Rng(1).normal(len(deviations), problem.N, 1) * (t / problem.N) ** 0.5
    sums = 0.2 * t + noise.new_tensor(deviations) * t**0.5
    return problem.x0 + noise - noise.mean(1, keepdim=True) + sums[:, None, None] / problem.N


@pytest.mark.slow
def test_within_the_first_step_the_value_is_read_to_second_order(toy):
    grid, timeline = toy
    t = grid.times[1] / 2
    x = clouds_of(grid.problem, t, [-1.5, 0.0, 1.5])
    error = timeline.along_paths(t).value(x) - grid.problem.exact_value(t, x)
    assert error.abs().max() < 0.012


@pytest.mark.slow
def test_grids_that_share_the_mean_payoff_state_their_noise_rightly(monkeypatch):
    monkeypatch.setattr(recombine, "POOL_PARTICLES", 200)
    monkeypatch.setattr(recombine, "USES", 1)
    problem = Basket(N=3)
    grid, timeline = trained(problem, 2)
    found = []
    for seed in range(60):
        audit = Audit(grid, timeline, None, {}, Rng(seed), 500)
        audit.sharpen(4000, 0.0)
        assert audit.fine.shared_noise(audit.coarse) > 0
        found.append(audit.residual)
    stated = statistics.mean(each.ci95 for each in found) / 2
    assert statistics.stdev(each.mean for each in found) == pytest.approx(stated, rel=0.2)


@pytest.mark.slow
def test_a_second_core_draws_other_paths_and_changes_no_bit(monkeypatch):
    grid, timeline = trained(Systemic(N=40), 2)
    monkeypatch.setattr(residual, "SHARED_WORK", 1)

    def drawn(forks):
        sweep = Audit(grid, timeline, None, {}, Rng(0), 500).fine
        with forks_allowed(forks):
            return torch.cat([sweep.draw(6), sweep.draw(6)])

    alone, shared = drawn(False), drawn(True)
    assert torch.equal(alone, shared) and len(alone[:, 0].unique()) == 12
