"""Very large N and the limit, by extrapolation from small clouds."""

import json
import math
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import BRIEF

from meanfield_cli import Check, ControlProblem, FastTraining, InputError, load, solve
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.solvers.lagrangian.audit import large_n as large

QUICK = {"N_T": 2, "train": FastTraining(clouds=16, pilots=1), "check": Check(steps=2)}


@pytest.fixture
def little_sampling(monkeypatch):
    monkeypatch.setattr(large, "SIZE_WORK", 20_000)


@dataclass(kw_only=True)
class Sized(ControlProblem):
    """The part `share` / N of the cost is as large as a test needs. The rest has the value 1/2."""

    x0: float = 1.0
    share: float = 100.0
    power: float = 1.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.01

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 + self.share / x.shape[1] ** self.power

    def terminal_cost(self, x):
        return x[..., 0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize("N", [10_000, math.inf])
def test_the_term_in_one_over_n_is_extrapolated(N, little_sampling):
    report = solve(Sized(N=N), **QUICK).report
    assert report.value == pytest.approx(0.5 + 100 / N, rel=1e-3)
    assert report.raw_value is not None and report.error_parts.cloud_size < 1e-3


@pytest.mark.slow
def test_a_slower_term_is_counted_as_an_error(little_sampling):
    report = solve(Sized(N=math.inf, share=10, power=0.5), **QUICK).report
    assert 0.01 < report.value - 0.5 < 2 * report.error_parts.cloud_size
    assert report.status == "suspect"


@dataclass(kw_only=True)
class Restless(Sized):
    """No network follows its quick wiggle, which averages out and leaves noise in the residuals."""

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 + 0.2 * (1e5 * x[..., 0]).sin().sign()


@pytest.mark.slow
def test_noise_in_the_extrapolation_gets_more_paths_within_max_work(monkeypatch, little_sampling):
    def noise(max_work):
        """What the extrapolation adds to the error of one and the same solve."""
        method.settings = replace(method.settings, max_work=max_work)
        accuracy = (outcome.report.value_error + 5e-4) / outcome.report.size
        report = large.at_full_size(method, outcome, problem, accuracy, Journal()).report
        assert abs(report.value - 0.5) < report.value_error
        return report.error_parts.cloud_size

    monkeypatch.setattr(large, "LARGEST_MEASURED", 1024)
    with mock.patch.object(large, "at_full_size", wraps=large.at_full_size) as extrapolation:
        solve(Restless(N=math.inf), **QUICK, max_work=0.01)
    method, outcome, problem, *_ = extrapolation.call_args.args
    assert noise(5) < 5e-4 < noise(0.01)


def test_only_a_mean_field_problem_has_a_limit():
    with pytest.raises(InputError, match=r"mean.field"):
        solve(HJB(N=math.inf))


@pytest.mark.slow
def test_a_sweep_to_the_limit_opens_and_evaluates(work, little_sampling):
    work.ok("-m", "N=100000,inf", "N_T=3", *BRIEF, "hydra.sweep.dir=s")
    assert pd.read_csv("s/summary.csv")["N"].tolist() == [100_000, math.inf]
    assert load("s/0").simulate().shape == (4, 1, 100_000, 1)
    assert math.inf == load("s/1").problem.N and len(work.runs()) == 3
    np.savetxt("x.csv", np.linspace(-1, 1, 50))
    found = json.loads(work.ok("eval", "s/1", "x.csv", "--t", "0.5", "--json").out)
    assert found["control"][0][0] > 0 > found["control"][0][-1]
