"""This script measures the accuracy of `scheme=galerkin` on models with known values.

    python benchmarks/confined.py targets|limits [--seeds 0 1] [--only PATTERN]

The models have walls, regimes, common shocks or an infinite horizon. `targets` are solved with
`accuracy=1e-3`. `limits` are further models from `worlds.py` and `classics.py`, and are solved with
`accuracy=1e-2`. Finished runs are kept in `--folder`. The script prints a table. Unless `--only` is
given, it also writes the table to results/confined_FAMILY.csv.
"""

import argparse
import math
import re
import time
from functools import partial
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from cache import cached, record
from chains import epidemic_cost
from classics import CLASSICS
from scipy import integrate
from worlds import WORLDS, Corridor, Forever

from meanfield_cli import ControlProblem, Line, SolveError, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.cournot import Cournot
from meanfield_cli.problems.epidemic import Epidemic


class Capacity(ControlProblem):
    """Firms build capacity, and share a shock to demand."""

    shock = 0.8

    def coordinates(self):
        return {"capacity": Line(), "demand": Line(common=True)}

    def drift(self, t, x, a):
        return torch.cat([a, -x[..., 1:]], -1)

    def volatility(self, t, x, a):
        return [0.2, 0.0]

    def common_volatility(self, t, x):
        return [0.0, self.shock]

    def running_cost(self, t, x, a):
        own, demand = x.unbind(-1)
        return a[..., 0] ** 2 / 2 + own**2 / 2 - own * (1 + demand - own.mean(1, keepdim=True))

    def right(self):
        """Return the value of the game for N infinite, from a matrix Riccati equation.

        A firm's value is y' P y / 2 + c, where y = (own capacity, mean capacity, demand, 1).
        """
        costs = np.array([[1, 1, -1, -1], [1, 0, 0, 0], [-1, 0, 0, 0], [-1, 0, 0, 0]])

        def rate(_, state):
            P, drift = state[:16].reshape(4, 4), np.diag([0.0, 0, -1, 0])
            drift[1] = -np.array([0, P[0, 0] + P[0, 1], P[0, 2], P[0, 3]])
            change = costs + P @ drift + drift.T @ P - np.outer(P[0], P[0])
            return [*change.ravel(), (0.04 * P[0, 0] + self.shock**2 * P[2, 2]) / 2]

        state = integrate.solve_ivp(rate, (0, self.T), np.zeros(17), rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
        return (state[0] * self.std0**2 + state[15]) / 2 + state[16]


class Portfolios(ControlProblem):
    """Investors care about their wealth relative to the mean (Lacker and Zariphopoulou, 2019).

    The coordinates are wealth and a fixed type, the envy, which weighs the mean wealth in the cost.
    The control is the risky position, and it scales the common noise as well as the investor's own.
    """

    d, type_coordinates, control_size = 2, (1,), 1
    mu, own, common, envy = 0.2, 0.3, 0.3, 0.8

    def sample_initial(self, rng, batch):
        wealth, envy = rng.normal(batch, self.N), rng.uniform(batch, self.N, high=self.envy)
        return torch.stack([0.2 * wealth, envy], -1)

    def drift(self, t, x, a):
        return a * x.new_tensor([self.mu, 0.0])

    def volatility(self, t, x, a):
        return a * x.new_tensor([self.own, 0.0])

    def common_volatility(self, t, x, a):
        return a * x.new_tensor([self.common, 0.0])

    def terminal_cost(self, x):
        wealth, envy = x.unbind(-1)
        return torch.exp(envy * wealth.mean(1, keepdim=True) - wealth)

    def position(self, envy):
        """Return the constant equilibrium position of an investor of this type, for N infinite."""
        variance = self.own**2 + self.common**2
        mean = self.mu / (variance - self.common**2 * self.envy / 2)
        return (self.mu + self.common**2 * envy * mean) / variance

    def right(self):
        """Return the equilibrium's expected cost for N infinite, averaged over the types."""

        def cost(envy):
            a = self.position(envy)
            lead = a - envy * self.position(self.envy / 2)
            variance = (self.own * a) ** 2 + (self.common * lead) ** 2
            return math.exp(0.02 + self.T * (variance / 2 - self.mu * lead))

        return integrate.quad(cost, 0, self.envy)[0] / self.envy


class Contagion(ControlProblem):
    """Banks default when their capital reaches zero, and each default drags the others down."""

    def coordinates(self):
        return {"capital": Line(low=0, walls="absorb")}

    def sample_initial(self, rng, batch):
        return 0.2 + 0.8 * rng.uniform(batch, self.N, 1)

    def drift(self, t, x, a):
        return a - (~self.alive(x)).to(x).mean(1)[:, None, None]

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2

    def exit_cost(self, t, x):
        return 0.5 + 0 * x[..., 0]


class Room(Corridor):
    """This model has three independent copies of the corridor, without congestion.

    Its value is therefore three times that of one axis.
    """

    axes = 3

    def coordinates(self):
        return {f"x{n}": Line(0, 1) for n in range(self.axes)}

    def sample_initial(self, rng, batch):
        return rng.uniform(batch, self.N, self.axes, high=0.4)

    def discomfort(self, t, x):
        return 0.0

    def terminal_cost(self, x):
        return (1 - x).sum(2)

    def one_axis(self, t, x):
        """Return one axis's value at (t, x), by the Cole-Hopf transform and a cosine series."""
        y, k = (np.arange(2000) + 0.5) / 2000, np.pi * np.arange(200)[:, None]
        weights = (np.cos(k * y) * np.exp((y - 1) / self.sigma**2)).mean(1, keepdims=True)
        weights *= (2 - (k == 0)) * np.exp((self.sigma * k) ** 2 * (t - self.T) / 2)
        return -(self.sigma**2) * np.log((weights * np.cos(k * x)).sum(0))

    def right(self):
        return self.axes * self.one_axis(0, 0.4 * (np.arange(400) + 0.5) / 400).mean()


def _own(problem, goal):
    """Return a case whose reference is computed by the problem's own method `right`."""
    return problem, goal, problem.right


def _limit(name, problem):
    """Return a case for `problem` with the goal and the reference of `WORLDS[name]`."""
    return problem, WORLDS[name][1], WORLDS[name][2]


def _chain(N, goal):
    """Return a case for the epidemic among N people, with its exact value as the reference."""
    return Epidemic(N=N), goal, partial(epidemic_cost, Epidemic(N=N), goal)


# This is the value of the game `Contagion` for N infinite, as `scheme=grid` gives it.
CONTAGION = 0.0797
# A case is a problem, a goal, and a function that returns the reference value.
TARGETS = {
    "discounted": _own(Forever(N=20, T=inf, discount=0.3, x0=1.0, std0=0.3), "optimum"),
    "ergodic": _own(Forever(N=5, T=inf, x0=1.0, std0=0.3), "optimum"),
    "capacity_game": _own(Capacity(N=inf, T=2, std0=0.2), "nash"),
    "portfolio_game": _own(Portfolios(N=inf), "nash"),
    "epidemic N=20": _chain(20, "optimum"),
    "epidemic_game N=20": _chain(20, "nash"),
    "epidemic_game N=1000": _chain(1000, "nash"),
    "contagion": (Contagion(N=inf), "nash", lambda: CONTAGION),
    # These are compared with the limit, so the two sizes show the gap to it. The gap is larger for
    # N = 250, so `measured` asks for less accuracy there.
    **{f"corridor N={N}": _limit("corridor", Corridor(N=N)) for N in (1000, 250)},
    **{f"cournot_game N={N}": _limit("cournot_game", Cournot(N=N)) for N in (1000, 250)},
}
# These are the remaining models that have no price and fewer than three coordinates.
LIMITS = {"room": _own(Room(N=50), "optimum")} | {
    name: case
    for name, case in (WORLDS | CLASSICS).items()
    if not case[0].price_coordinates and case[0].d < 3 and not any(name in each for each in TARGETS)
}


def measured(name, case, accuracy, seed):
    """Solve one case, and return its status, its errors in percent and its processor time."""
    (problem, goal, right), row, started = case, {"model": name, "seed": seed}, time.process_time()
    accuracy *= 3 if problem.N == 250 else 1
    options = {"goal": goal, "accuracy": accuracy, "seed": seed, "max_seconds": 300}
    try:
        solution = solve(problem, scheme="galerkin", listener=lambda event: None, **options)
    except SolveError:
        return row | {"status": "failed"}
    report, seconds, right = solution.report, round(time.process_time() - started), right()
    return row | {
        "status": report.status,
        "error %": 100 * (report.value - right) / abs(right),
        "value_error %": 100 * report.value_error / abs(right),
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("family", choices=["targets", "limits"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--folder", type=Path, default=Path("outputs/confined"))
    asked = parser.parse_args()
    cases, accuracy = (TARGETS, 1e-3) if asked.family == "targets" else (LIMITS, 1e-2)
    rows = [
        cached(asked.folder, f"{name} {seed}", partial(measured, name, case, accuracy, seed))
        for seed in asked.seeds
        for name, case in cases.items()
        if re.search(asked.only, name)
    ]
    if not asked.only:
        record(f"confined_{asked.family}", pd.DataFrame(rows))
    print(markdown_text(pd.DataFrame(rows)))
