"""This script measures the accuracy and the speed of `scheme=grid`.

    python benchmarks/limits.py known
    python benchmarks/limits.py worlds
    python benchmarks/limits.py extremes
    python benchmarks/limits.py choices
    python benchmarks/limits.py random --models $(seq 8000 8052)

`known` has published models and games, `worlds` has the models of `worlds.py` and `classics.py`,
`extremes` and `choices` have those of the modules with these names, and `random` has those of
`random_models.py`. The references are closed forms, or come from solvers such as `grid.py` that
share no code with the package. The column "judge's own %" is the estimated error of the reference.

Each run has `accuracy=1e-3` and one thread, and its seconds are the solve's processor time.
Finished runs are kept in `--folder`. The script prints a table. Unless `--only` is given, it also
writes the table to results/grid_FAMILY.csv.
"""

import argparse
import math
import re
import time
import warnings
from functools import partial
from pathlib import Path

import games
import pandas as pd
import torch
from cache import cached, record
from choices import CHOICES
from classics import CLASSICS
from extremes import EXTREMES
from grid import solve_on_grid
from models import CASES, GRIDS
from random_models import on_particles, random_model
from scipy.integrate import solve_ivp
from worlds import WORLDS

from meanfield_cli import MfsolveError, OtherEquilibrium, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.model.resizing import with_size
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic

# A solve is ended after this many seconds.
MOST_SECONDS = 120


def judged(folder, name, problem, model):
    """Return the problem, its goal, and the reference that `grid.py` finds for `model`.

    The reference has the value, the value's error, and a cloud at T/2 with its controls.
    """

    def solved():
        found = solve_on_grid(model)
        cloud, controls = (part.tolist() for part in found.halfway(4000))
        return {"value": found.value, "error": found.error, "cloud": cloud, "controls": controls}

    goal = "nash" if model.is_game else "optimum"
    return problem, goal, cached(folder / "judge", name, solved, shown=False)


def exact(problem, goal, value):
    """Return the problem, its goal, and a reference from a number or a function that gives it."""
    return problem, goal, {"value": value() if callable(value) else value, "error": 0.0}


def flock_limit(problem):
    """Return the value of `models.Flock` for N infinite.

    The mean of the cloud and the deviations from it each have their own matrix Riccati equation.
    """

    def riccati(damping, weight):
        A, B = torch.tensor([[0, 1], [0, -damping]]).double(), torch.tensor([[0.0], [1]]).double()

        def rates(t, state):
            P = torch.tensor(state[:4]).view(2, 2)
            change = P @ B @ B.T @ P - A.T @ P - P @ A - 2 * weight * torch.eye(2)
            return [*change.flatten(), -(problem.sigma**2) * P[1, 1] / 2]

        *P, noise = solve_ivp(rates, (problem.T, 0), [2, 0, 0, 2, 0], rtol=1e-10).y[:, -1]
        return torch.tensor(P).view(2, 2), noise

    (mean, _), (own, noise) = riccati(0.0, 0), riccati(problem.alignment, 1)
    start = torch.tensor(problem.x0).double()
    return float(start @ mean @ start + problem.std0**2 * own.trace()) / 2 + noise


def known(folder):
    """Return the cases of the family `known` by name, each as a function without arguments."""
    limits = {name: with_size(case.problem, math.inf) for name, case in CASES.items()}
    own = {name: limits[name] for name in ("price_impact", "long_horizon")}
    own |= {"systemic": Systemic(N=math.inf), "mean_variance": MeanVariance(N=math.inf)}
    own["min_lq"] = MinLQ(N=math.inf, case=3)
    values = {name: CASES[name].value for name in ("clusters", "merton")}
    values |= {"cosine": math.exp(0.4 - 0.25), "flock": flock_limit(limits["flock"])}
    riccati_games = {"systemic": Systemic(N=math.inf), "price_impact": PriceImpact(N=math.inf)}
    grid_games = {"kuramoto": limits["kuramoto"], "aversion": games.Aversion(N=math.inf, std0=0.2)}
    groups = games.TwoGroups(N=math.inf)
    return {
        **{name: partial(judged, folder, name, limits[name], GRIDS[name]) for name in GRIDS},
        **{k: partial(exact, p, "optimum", p.references()[0].value) for k, p in own.items()},
        **{k: partial(exact, limits[k], "optimum", value) for k, value in values.items()},
        **{
            f"{k} game": partial(exact, p, "nash", p.equilibrium_references()[-1].value)
            for k, p in riccati_games.items()
        },
        **{
            f"{k} game": partial(judged, folder, f"{k} game", p, games.GAME_GRIDS[k])
            for k, p in grid_games.items()
        },
        "two groups game": partial(exact, groups, "nash", groups.limit("nash")[0]),
        **drawn(folder, games.random_game, range(200, 210), "game "),
    }


def drawn(folder, draw, seeds, prefix=""):
    """Return a case for the model that `draw` makes from each seed, with `grid.py` as reference."""
    cases = {}
    for seed in seeds:
        description, model = draw(seed)
        name = f"{prefix}{seed}: {description.removeprefix(f'{seed}: ')}"
        cases[name] = partial(judged, folder, f"{prefix}{seed}", on_particles(model), model)
    return cases


def measured(name, case):
    """Solve the problem that `case()` returns, and return a row of errors in percent."""
    problem, goal, right = case()
    moving = sum(
        type(kind).__name__ in ("Line", "Circle") for kind in problem.coordinates().values()
    )
    row, started = {"model": name, "d": moving - len(problem.type_coordinates)}, time.process_time()
    try:
        options = {"accuracy": 1e-3, "max_seconds": MOST_SECONDS, "listener": lambda event: None}
        solution = solve(problem, scheme="grid", goal=goal, **options)
    except MfsolveError as error:
        return row | {"status": f"failed: {error}"}
    report, seconds = solution.report, time.process_time() - started
    row |= {
        "value": report.value,
        "error %": 100 * (report.value - right["value"]) / abs(report.value),
        "judge's own %": 100 * right["error"] / abs(report.value),
        "value_error %": 100 * report.value_error / abs(report.value),
        "seconds": seconds,
        "status": report.status,
    }
    if "cloud" in right:
        cloud, best = (torch.tensor(right[key]).double() for key in ("cloud", "controls"))
        with warnings.catch_warnings(action="ignore"):
            control = solution.control(problem.T / 2, cloud)
        row["control %"] = 100 * float((control - best).norm() / best.norm())
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("family", choices=["known", "worlds", "extremes", "choices", "random"])
    parser.add_argument("--models", type=int, nargs="+", default=range(8000, 8053))
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--folder", type=Path, default=Path("outputs/limits"))
    asked = parser.parse_args()
    warnings.simplefilter("ignore", OtherEquilibrium)
    cases = {
        "known": partial(known, asked.folder),
        "worlds": lambda: {k: partial(exact, *case) for k, case in (WORLDS | CLASSICS).items()},
        "extremes": lambda: {k: partial(exact, *case) for k, case in EXTREMES.items()},
        "choices": lambda: {k: partial(exact, *case) for k, case in CHOICES.items()},
        "random": partial(drawn, asked.folder, random_model, asked.models),
    }[asked.family]()
    # This first solve keeps the loading of PyTorch's modules out of the timings.
    solve(with_size(CASES["kuramoto"].problem, math.inf), scheme="grid", listener=lambda _: None)
    rows = pd.DataFrame(
        cached(asked.folder / asked.family, name[:40], partial(measured, name, case))
        for name, case in cases.items()
        if re.search(asked.only, name)
    )
    if not asked.only:
        record(f"grid_{asked.family}", rows)
    print(markdown_text(rows.drop(columns="value")))
    print(rows.groupby("d")["seconds"].agg(["count", "median", "max"]))
