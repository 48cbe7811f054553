"""This script compares Bermudan and American prices with independent references.

    python benchmarks/stopping.py --seeds 0 1 2

A Bermudan call on the maximum is compared with published intervals and with the regression of
Longstaff and Schwartz. For two assets, its delta is also compared with a grid. An American put on
the product of the assets is compared with a binomial tree.

Each run has the default settings and one thread, and its seconds are processor time. Finished runs
are kept in `--folder`. The script prints two tables. Unless `--only` is given, it also writes them
to results/stopping_call.csv and results/stopping_put.csv.
"""

import argparse
import math
import re
import time
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from cache import cached, record

from meanfield_cli import Rng, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.basket import Basket

# These are the 95% intervals of Becker, Cheridito and Jentzen, Deep optimal stopping (2019), from a
# transcription of their table. Those for N = 100 and 500 were not checked against it.
PUBLISHED = {
    2: (13.880, 13.910),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
    100: (83.357, 83.862),
    500: (116.239, 116.733),
}
# These prices of the puts of Huré, Pham and Warin (2020) are from a binomial tree on the product.
TREE = {1: 0.06090, 5: 0.10737, 10: 0.12996, 20: 0.15107, 40: 0.16800}


def max_call(N, **others):
    return Basket(**{"N": N, "dividend": 0.1, "T": 3.0, "exercise_dates": 9} | others)


def product_put(N, **others):
    return Basket(**{"N": N, "payoff": "product_put", "x0": 1.0, "exercise_dates": "any"} | others)


def two_assets_on_grid(problem, points=601):
    """Return the price of a Bermudan max call on two independent assets, and one asset's delta.

    The method is dynamic programming on a uniform grid in the logarithms of the prices.
    """
    dt = problem.horizon / problem.exercise_dates
    logs = np.linspace(-6, 6, points) * problem.sigma * math.sqrt(problem.horizon)
    gaps = logs - logs[:, None] - (problem.growth - problem.sigma**2 / 2) * dt
    step = np.exp(-(gaps**2) / (2 * problem.sigma**2 * dt))
    step *= math.exp(-problem.r * dt / 2) / step.sum(1, keepdims=True)
    prices = problem.x0 * np.exp(logs)
    payoff = (np.maximum(prices, prices[:, None]) - problem.K).clip(0)
    value, mid = 0 * payoff, points // 2
    for _ in range(problem.exercise_dates):
        value = step @ np.maximum(value, payoff) @ step.T
    rise = value[mid + 1, mid] - value[mid - 1, mid]
    return value[mid, mid], rise / (prices[mid + 1] - prices[mid - 1])


def longstaff_schwartz(problem, seed, fitted=50_000, priced=400_000):
    """Return Longstaff and Schwartz's lower bound for a max call, and its 95% half-width.

    The value of continuing is regressed on `fitted` paths, and the resulting rule is applied to
    `priced` fresh ones. The basis has the monomials up to degree three in the three highest prices,
    and the next five prices with their squares.
    """
    rng, dates = Rng(seed), problem.exercise_dates
    dt, N = problem.horizon / dates, problem.N

    def highest(paths):
        """Simulate paths, and return their highest prices over K as [dates, paths, up to 8]."""
        x, found = problem.sample_initial(rng, paths), []
        for _ in range(dates):
            x = problem.step(0.0, x, dt, math.sqrt(dt) * rng.normal(*x.shape), x.new_zeros(()))
            found.append(x[..., 0].topk(min(N, 8)).values / problem.K)
        return torch.stack(found)

    def basis(top):
        first = [torch.ones_like(top[:, 0]), *top[:, :3].T]
        cubics = [a * b * c for a, b, c in combinations_with_replacement(first, 3)]
        return torch.cat([torch.stack(cubics, 1), top[:, 3:], top[:, 3:] ** 2], 1)

    def walk(paths, weights):
        """Return each new path's discounted payoff, and fit the `weights` that are missing."""
        tops = torch.cat([highest(2000) for _ in range(paths // 2000)], 1)
        cash = (tops[-1, :, 0] - 1).relu()
        for date in reversed(range(dates - 1)):
            cash, payoff = math.exp(-problem.r * dt) * cash, tops[date, :, 0] - 1
            rows = basis(tops[date])
            if date not in weights:
                paying = payoff > 0
                weights[date] = torch.linalg.lstsq(rows[paying], cash[paying], driver="gelsd")[0]
            cash = payoff.where((payoff > 0) & (payoff > rows @ weights[date]), cash)
        return problem.K * math.exp(-problem.r * dt) * cash

    walk(fitted, weights := {})
    cash = walk(priced, weights)
    return float(cash.mean()), 1.96 * float(cash.std()) / math.sqrt(priced)


def _solved(problem, seed):
    """Solve `problem`, and return its report and a row with our interval for the price."""
    started = time.process_time()
    solution = solve(problem, seed=seed, listener=lambda event: None)
    report, seconds = solution.report, round(time.process_time() - started)
    low = report.lower_bound.mean - report.lower_bound.ci95
    high = report.upper_bound.mean + report.upper_bound.ci95
    row = {"N": problem.N, "seed": seed, "from": low, "to": high}
    return report, row | {"seconds": seconds, "status": report.status}


def call_row(N, seed):
    """Return the row that compares the max call on N assets with its references."""
    report, row = _solved(max_call(N), seed)
    low, high = PUBLISHED[N]
    row["width %"] = round(100 * (row["to"] - row["from"]) / report.value, 3)
    row["published width %"] = round(100 * (high - low) / report.value, 3)
    row["overlaps"] = row["from"] <= high and low <= row["to"]
    if N == 2:
        row["delta %"] = round(100 * (report.gradient / two_assets_on_grid(max_call(2))[1] - 1), 2)
    if seed == 0:
        started = time.process_time()
        row["regression"] = "{:.3f} +- {:.3f}".format(*longstaff_schwartz(max_call(N), seed))
        row["its seconds"] = round(time.process_time() - started)
    return row


def put_row(N, seed):
    """Return the row that compares the American put on N assets with the binomial tree."""
    report, row = _solved(product_put(N), seed)
    error, bound = report.value / TREE[N] - 1, report.value_error / TREE[N]
    return row | {"error %": round(100 * error, 3), "value_error %": round(100 * bound, 3)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", default="", help="a pattern for names such as 'call 50'")
    parser.add_argument("--folder", type=Path, default=Path("outputs/stopping"))
    asked = parser.parse_args()
    for kind, sizes, measure in (("call", PUBLISHED, call_row), ("put", TREE, put_row)):
        rows = [
            cached(asked.folder, f"{kind} {N} {seed}", partial(measure, N, seed))
            for seed in asked.seeds
            for N in sizes
            if re.search(asked.only, f"{kind} {N}")
        ]
        if not asked.only:
            record(f"stopping_{kind}", pd.DataFrame(rows))
        if rows:
            print(markdown_text(pd.DataFrame(rows).sort_values(["N", "seed"])))
