"""This script times impulse responses beside sequence-jacobian, and checks them against Galerkin.

    python benchmarks/responses.py peer
    python benchmarks/responses.py variance

`peer` installs sequence-jacobian in a temporary folder with pip. It runs that package's own
examples with 7 income states, 500 nodes and 300 periods, and our two economies with 7 income
states. Our error is measured against the response of a solve at accuracy=1e-4. Each time is the
best of three.

`variance` compares the variance of capital from `fluctuations` with that of a simulation under
`scheme=galerkin`, in which productivity switches between two values with the same autocovariance.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from cache import record
from scipy import signal, stats
from studies import timed

from meanfield_cli import Price, Regime, solve
from meanfield_cli.events import ignore
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.hank import Hank

PEER, PERIODS, REPEATS = "sequence-jacobian==1.0.0", 300, 3
TIMES = np.array([0.25, 0.5, 1, 2, 5, 10, 20, 40])
solved = partial(solve, goal="nash", threads=1, device="cpu", listener=ignore)


def seven_skills():
    """Return Rouwenhorst's chain, whose logarithm has the deviation 0.5 and the decay 0.14."""
    steps = np.arange(7)
    skills = np.exp(0.5 * (steps - 3) / 1.5**0.5)
    rates = np.diag(0.07 * (6 - steps[:-1]), 1) + np.diag(0.07 * steps[1:], -1)
    return Regime((skills / (skills @ stats.binom.pmf(steps, 6, 0.5))).tolist(), rates.tolist())


class WideHank(Hank):
    income = seven_skills()


@dataclass(kw_only=True)
class Neoclassical(Aiyagari):
    """This is Aiyagari's economy with a `Price`, and with the same households as `WideHank`."""

    x0: float = 0.0
    discount: float = 0.04
    gamma: float = 2.0
    productivity: float = 1.0
    share: float = 0.36
    depreciation: float = 0.08

    income = seven_skills()

    def coordinates(self):
        return super().coordinates() | {"interest": Price(0.0, 0.0399)}

    def capital(self, interest):
        ratio = self.share * self.productivity / (interest + self.depreciation)
        return ratio ** (1 / (1 - self.share))

    def drift(self, t, x, a):
        wealth, skill, interest = x.split(1, 2)
        wage = (1 - self.share) * self.productivity * self.capital(interest) ** self.share
        return wage * skill + interest * wealth - a

    def excess_demand(self, t, x, a):
        return {"interest": (self.capital(x[..., 2]) - x[..., 0]).mean(1)}

    def observables(self, t, x, a):
        return {}


OURS = {
    "neoclassical": (Neoclassical(), ("productivity", 0.01, 0.2), "wealth_mean"),
    "HANK": (WideHank(), ("tightening", -0.01, 0.6), "output"),
}


def our_rows(economy):
    problem, (field, size, decay), name = OURS[economy]
    judge, rows = solved(problem, accuracy=1e-4), []
    works = {
        "first linear": (decay, True),
        "further linear": (0.8 * decay, True),
        "nonlinear": (decay, False),
    }
    for _ in range(REPEATS):
        solution = solved(problem, accuracy=1e-3)
        for work, (rate, linear) in works.items():
            table, seconds = timed(
                solution.impulse_response, field, size, rate, times=TIMES, linear=linear
            )
            # The judge's own nonlinear path would take minutes, so its linear one stands in for it.
            right = judge.impulse_response(field, size, rate, times=TIMES)[name]
            peak = right.abs().max() / 100
            error = (table[name] - right).abs().max() / peak if linear else np.nan
            bar = table[f"{name}_ci95"].max() / peak
            rows.append(
                {
                    "economy": economy,
                    "work": work,
                    "seconds": seconds,
                    "error %": error,
                    "error bar %": bar,
                }
            )
    return rows


def their_rows(economy):
    from sequence_jacobian.examples import hank, krusell_smith

    at_rest, state, model, unknowns, targets, _ = (
        hank if economy == "HANK" else krusell_smith
    ).dag()
    sizes = dict(state) | {"nS": 7, "nA": 500}
    if economy == "HANK":
        free, cleared, shock = {"beta": 0.986, "vphi": 0.8}, {"asset_mkt": 0, "NE": 1}, "rstar"
        state = model.steady_state(
            at_rest.solve_steady_state(sizes, free, cleared, solver="broyden_custom")
        )
    else:
        free, shock = {"beta": (0.98 / 1.01, 0.999 / 1.01)}, "Z"
        state = at_rest.solve_steady_state(sizes, free, {"asset_mkt": 0}, solver="brentq")
    path = {
        shock: (-0.0025 if economy == "HANK" else 0.01 * state["Z"]) * 0.8 ** np.arange(PERIODS)
    }
    works = {
        "first linear": model.solve_impulse_linear,
        "nonlinear": partial(model.solve_impulse_nonlinear, verbose=False),
    }
    return [
        {
            "economy": economy,
            "work": work,
            "their seconds": timed(call, state, unknowns, targets, path)[1],
        }
        for _ in range(REPEATS)
        for work, call in works.items()
    ]


def peer():
    with tempfile.TemporaryDirectory() as folder:
        install = ["install", "--quiet", "--no-deps", "--target", folder, PEER]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        sys.path.append(folder)
        rows = [row for each in OURS for row in (*our_rows(each), *their_rows(each))]
    return pd.DataFrame(rows).groupby(["economy", "work"], sort=False).min().reset_index()


@dataclass(kw_only=True)
class Cycles(Aiyagari):
    """Productivity is `swing` above or below its mean, and switches at half the rate `decay`."""

    x0: tuple = (0.3, 1.0, 1.0)
    swing: float = 0.002
    decay: float = 0.3

    def coordinates(self):
        rates = [[0, self.decay / 2], [self.decay / 2, 0]]
        return super().coordinates() | {"boom": Regime((-1.0, 1.0), rates, common=True)}

    def prices(self, x):
        interest, wage = super().prices(x[..., :2])
        factor = 1 + self.swing / self.productivity * x[:, :1, 2:]
        return factor * (interest + self.depreciation) - self.depreciation, factor * wage

    def drift(self, t, x, a):
        interest, wage = self.prices(x)
        saved = wage * x[..., 1:2] + interest * x[..., :1] - a
        return torch.cat([saved, 0 * saved, 0 * saved], 2)


def variance():
    """Return both variances. A regression on past shocks removes the noise of a finite cloud."""
    problem, step = Cycles(), 0.25
    shocks = {"productivity": (problem.swing, problem.decay)}
    linear = solved(Aiyagari(), accuracy=1e-3).fluctuations(shocks).loc["capital"]
    paths = solved(problem, scheme="galerkin").paths(times=np.arange(0, 300, step), paths=8)
    capital, boom = paths.states[..., 0].mean(2), paths.states[..., 0, 2]
    kept = np.exp(-step * np.array([0.03, 0.1, 0.3, 1.0, 3.0]))
    filtered = [signal.lfilter([1], [1, -each], boom, 1)[:, 240:].ravel() for each in kept]
    design = np.c_[np.transpose(filtered), np.ones(len(filtered[0]))]
    weights = np.linalg.lstsq(design, capital[:, 240:].ravel())[0][:-1]
    lags = np.arange(2000)
    kernel = weights @ kept[:, None] ** lags
    simulated = kernel @ np.exp(-problem.decay * step * abs(lags - lags[:, None])) @ kernel
    row = {
        "linear": linear["variance"],
        "its error": linear["variance_ci95"],
        "galerkin": simulated,
    }
    return pd.DataFrame([row | {"ratio": simulated / linear["variance"]}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["peer", "variance"])
    part = parser.parse_args().part
    warnings.simplefilter("ignore")
    found = peer() if part == "peer" else variance()
    record(f"responses_{part}", found)
    print(markdown_text(found))
