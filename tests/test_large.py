"""Very large N and the limit, by extrapolation from small clouds."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from support import BRIEF

from meanfield_cli import Check, ControlProblem, FastTraining, InputError, load, solve, solver
from meanfield_cli.methods import large, rounds
from meanfield_cli.problems.hjb import HJB

QUICK = {"N_T": 2, "train": FastTraining(clouds=16, pilots=1), "check": Check(steps=2)}


@pytest.fixture(autouse=True)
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


@pytest.mark.parametrize("N", [10_000, math.inf])
def test_the_term_in_one_over_n_is_extrapolated(N):
    report = solve(Sized(N=N), **QUICK).report
    assert report.value == pytest.approx(0.5 + 100 / N, rel=1e-3)
    assert report.raw_value is not None and report.error_parts.cloud_size < 1e-3


def test_a_slower_term_is_counted_as_an_error():
    report = solve(Sized(N=math.inf, share=10, power=0.5), **QUICK).report
    assert 0.01 < report.value - 0.5 < 2 * report.error_parts.cloud_size
    assert report.status == "suspect"


@dataclass(kw_only=True)
class Restless(Sized):
    """No network follows its quick wiggle, which averages out and leaves noise in the residuals."""

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 + 0.2 * (1e5 * x[..., 0]).sin().sign()


def test_noise_in_the_extrapolation_gets_more_paths_within_max_work(monkeypatch):
    def after_an_exact_round(context, outcome, problem):
        outcome.report.value, outcome.report.value_error = 0.5, 0.0
        return large.at_full_size(context, outcome, problem)

    def report(max_work):
        return solve(Restless(N=math.inf), **QUICK, accuracy=1e-3, max_work=max_work).report

    monkeypatch.setattr(solver, "at_full_size", after_an_exact_round)
    monkeypatch.setattr(rounds, "_affordable", lambda *_: False)
    monkeypatch.setattr(large, "LARGEST_MEASURED", 1024)
    short, enough = report(0.01), report(5)
    assert short.value_error > 5e-4
    assert abs(enough.value - 0.5) < enough.value_error < 5e-4


def test_only_a_mean_field_problem_has_a_limit():
    with pytest.raises(InputError, match=r"mean.field"):
        solve(HJB(N=math.inf))


def test_a_sweep_to_the_limit_opens_and_evaluates(work):
    work.ok("-m", "N=100000,inf", "N_T=3", *BRIEF, "hydra.sweep.dir=s")
    assert pd.read_csv("s/summary.csv")["N"].tolist() == [100_000, math.inf]
    assert load("s/0").simulate().shape == (4, 1, 100_000, 1)
    assert math.inf == load("s/1").problem.N and len(work.runs()) == 3
    np.savetxt("x.csv", np.linspace(-1, 1, 50))
    found = json.loads(work.ok("eval", "s/1", "x.csv", "--t", "0.5", "--json").out)
    assert found["control"][0][0] > 0 > found["control"][0][-1]
