"""This script compares our solution of Krusell and Smith's economy with their own algorithm.

    python benchmarks/krusell_smith.py [--seeds 0 1] [--folder FOLDER]

Our solve has the default settings, and their algorithm is in `forecasting.py`. Both policies move
the same histogram through the same shocks, so no sampling noise separates them. Finished runs are
kept in `--folder`. The script prints a table and writes it to results/krusell_smith.csv. The first
seed also redraws docs/figures/krusell_smith.png.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from cache import cached, record
from forecasting import DT, Economy, shocks
from matplotlib.figure import Figure

from meanfield_cli import solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.krusell_smith import KrusellSmith

# These are the lengths of the path to which their rule is fitted and of the path on which the two
# policies are compared, and the size of the clouds on which ours is evaluated.
FITTED_QUARTERS, COMPARED_QUARTERS, PARTICLES = 4000, 400, 1500
# These are Krusell and Smith's intercept and slope of the next quarter's log K in the present one,
# in good times and in bad.
PUBLISHED = ((0.095, 0.962), (0.085, 0.965))
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "krusell_smith.png"


def classical(problem, quarters=FITTED_QUARTERS, **mesh):
    """Run their algorithm, and return its rule, its final histogram and its last change."""
    economy = Economy(problem, **mesh)
    mass, change = economy.solve(shocks(problem, int(quarters / DT), 0))
    return {"rule": economy.rule.tolist(), "mass": mass.tolist(), "change": change}


def cloud_of(economy, mass, z, K, u):
    """Turn the histogram `mass` into a cloud [PARTICLES, 3] of (wealth, job, productivity).

    The wealths are the quantiles within each job status, rescaled so that their mean is exactly K.
    """
    counts, parts = (round(u * PARTICLES), PARTICLES - round(u * PARTICLES)), []
    for job, count in enumerate(counts):
        shares = (mass[:, job].cumsum() - mass[:, job] / 2) / mass[:, job].sum()
        parts.append(np.interp((np.arange(count) + 0.5) / count, shares, economy.a))
    wealth, jobs = np.concatenate(parts), np.repeat([0, 1], counts)
    return np.c_[wealth * K / wealth.mean(), jobs, 0 * wealth + economy.p.productivities[z]]


def controls(solution, x):
    """Return our solution's consumption [PARTICLES] on the cloud x."""
    return solution.model.action(0.0, torch.tensor(x)[None]).control[0, :, 0].numpy()


def consume(solution, economy, *state):
    """Return our solution's consumption on the mesh [wealth, job], as `Economy.consume` does."""
    x = cloud_of(economy, *state)
    a, jobs = controls(solution, x), (x[:, 1] == 0, x[:, 1] == 1)
    return np.array([np.interp(economy.a, x[rows, 0], a[rows]) for rows in jobs]).T


def consumption_error(solution, economy, mass, z):
    """Return the root mean square over households of our consumption's relative error."""
    state = mass, z, economy.a @ mass.sum(1), mass[:, 0].sum()
    x, (idle, working) = cloud_of(economy, *state), economy.consume(*state).T
    right = np.where(x[:, 1], *(np.interp(x[:, 0], economy.a, c) for c in (working, idle)))
    return float(np.sqrt(np.mean((controls(solution, x) / right - 1) ** 2)))


def law_of_motion(capital, path):
    """Regress the next quarter's log K on the present one, in good times and in bad.

    Only quarters in which Z does not change are used. The result has the form of `PUBLISHED`.
    """
    logs, states = np.log(capital[:: int(1 / DT)]), path.reshape(-1, int(1 / DT))[:-1]
    steady = [(states == z).all(1) for z in (0, 1)]
    return [np.polyfit(logs[:-1][rows], logs[1:][rows], 1)[::-1].tolist() for rows in steady]


def measured(known, seed, draws):
    """Solve the economy, and return a row that compares it with the result `known` of `classical`.

    The figure is redrawn if `draws` is true.
    """
    problem, started = KrusellSmith(), time.process_time()
    solution = solve(problem, goal="nash", seed=seed, listener=lambda event: None)
    report, seconds, economy = solution.report, time.process_time() - started, Economy(problem)
    economy.rule, mass = np.array(known["rule"]), np.array(known["mass"])
    economy.solve_households()
    path = shocks(problem, int(COMPARED_QUARTERS / DT), 1)
    ours, last = economy.follow(mass, path, partial(consume, solution, economy))
    ours, theirs, errors = ours[:, 0], economy.follow(mass, path)[0][:, 0], []
    for piece in np.split(path, 20):
        mass = economy.follow(mass, piece)[1]
        errors.append(consumption_error(solution, economy, mass, piece[-1]))
    fitted = law_of_motion(ours, path)
    if draws:
        draw(economy.a, last, mass, ours, theirs, fitted)
    return {
        "seed": seed,
        "status": report.status,
        "seconds": seconds,
        "value": report.value,
        "value_error": report.value_error,
        "capital": report.observables["capital"].mean,
        "its half-width": report.observables["capital"].ci95,
        "mean capital %": 100 * (ours.mean() / theirs.mean() - 1),
        "worst on the path %": 100 * abs(ours / theirs - 1).max(),
        "consumption, worst rms %": 100 * max(errors),
        # With log utility, a cost for each unit of time is a share of consumption.
        "Bellman residual, % of consumption": 100 * report.bellman_residual,
        "exploitability, % of consumption": 100 * report.exploitability.mean * problem.discount,
        "good times": "{:.3f} + {:.3f} log K".format(*fitted[0]),
        "bad times": "{:.3f} + {:.3f} log K".format(*fitted[1]),
        "the rule's": "; ".join(f"{a:.3f} + {b:.3f} log K" for a, b in law_of_motion(theirs, path)),
    }


def draw(wealth, mass, other, ours, theirs, fitted):
    """Save the figure: the two laws of wealth, the two paths of capital, and the law of motion."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    law, path, motion = figure.subplots(1, 3)
    styles = ({"label": "mfsolve"}, {"label": "forecasting rule", "ls": "--", "color": "black"})
    for masses, capital, style in zip((mass, other), (ours, theirs), styles, strict=True):
        law.plot(wealth[5:], (masses.sum(1) / np.gradient(wealth))[5:], **style)
        path.plot(DT * np.arange(len(capital)), capital, lw=1, **style)
    K = np.linspace(ours.min(), ours.max())
    for n, name in enumerate(("good", "bad")):
        for (level, slope), source, line in ((fitted[n], "", "-"), (PUBLISHED[n], ", 1998", ":")):
            change = 100 * (level + (slope - 1) * np.log(K))
            motion.plot(K, change, f"C{n}{line}", label=f"{name} times{source}")
    law.set(xlabel="wealth", ylabel="density", xlim=(0, 35))
    path.set(xlabel="quarter", ylabel="capital K")
    motion.set(xlabel="capital K", ylabel="its growth in a quarter, %")
    for axes in (law, motion):
        axes.legend(fontsize="small")
    figure.savefig(FIGURE, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--folder", type=Path, default=Path("outputs/krusell_smith"))
    asked = parser.parse_args()
    known = cached(asked.folder, "classical", partial(classical, KrusellSmith()), shown=False)
    rows = [
        cached(asked.folder, f"seed {seed}", partial(measured, known, seed, not n))
        for n, seed in enumerate(asked.seeds)
    ]
    record("krusell_smith", pd.DataFrame(rows))
    print(markdown_text(pd.DataFrame(rows).T.reset_index()))
