"""This script compares Nash equilibria with Riccati equations, and with the solver of `grid.py`.

    python benchmarks/games.py known --seeds 0 1 2
    python benchmarks/games.py known --seeds 1 --scheme galerkin
    python benchmarks/games.py random --models 100 110

Each run has `accuracy=1e-3` and one thread, and its seconds are processor time. Finished runs are
kept in `--folder`. The script prints the errors of the value and of the control, and the
exploitability. Unless `--only` is given, it also writes them to results/games_FAMILY.csv.

A *case* below is a problem, its reference value, clouds x [batch, N, d] at T/2, and the reference
controls on those clouds.
"""

import argparse
import math
import random
import re
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from cache import cached, record
from grid import GridModel, solve_on_grid
from models import GRIDS, Walkers
from random_models import mean, on_particles, state_cost, variance
from scipy.integrate import solve_ivp

from meanfield_cli import ControlProblem, Rng, SolveError, pair_mean, solve
from meanfield_cli.io.display.tabular import markdown_text
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic


class Aversion(Walkers):
    """Each player walks to the point 1, and pays for being near the other players."""

    def discomfort(self, t, x):
        N, near = x.shape[1], pair_mean(x, lambda r: torch.exp(-12.5 * r.square().sum(-1)))
        return (N * near - 1) / (N - 1)

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2


@dataclass(kw_only=True)
class TwoGroups(ControlProblem):
    """This linear-quadratic model has two groups of equal size, labelled 0 and 1.

    A member of group g has the running cost a^2 / 2 + weight_g (x - lead_g m)^2 / 2, where m is the
    other group's mean, and the terminal cost x^2 / 2. The second coordinate holds the label.
    """

    d: int = 2
    weight: tuple[float, float] = (1.0, 3.0)
    lead: tuple[float, float] = (1.0, -0.5)
    start: tuple[float, float] = (1.0, -0.5)
    sigma: float = 0.4
    std0: float = 0.3

    type_coordinates = (1,)
    control_size = 1

    def sample_initial(self, rng, batch):
        group = torch.arange(self.N, device=rng.device) % 2
        x = rng.tensor(self.start)[group] + self.std0 * rng.normal(batch, self.N)
        return torch.stack([x, group.to(x).expand_as(x)], 2)

    def drift(self, t, x, a):
        return a * x.new_tensor([1.0, 0.0])

    def volatility(self, t, x, a):
        return x.new_tensor([self.sigma, 0.0])

    def running_cost(self, t, x, a):
        x, label = x.unbind(2)
        assert ((label == 0) | (label == 1)).all(), "a label takes only its own values"
        group = label.long()
        means = torch.stack([(2 * x * (group == g)).mean(1) for g in (1, 0)], 1).gather(1, group)
        weight, lead = (x.new_tensor(pair)[group] for pair in (self.weight, self.lead))
        return (a[..., 0] ** 2 + weight * (x - lead * means) ** 2) / 2

    def terminal_cost(self, x):
        return x[..., 0] ** 2 / 2

    def limit(self, goal, t=0.0):
        """Solve the limit of large N, and return the mean cost, and the gains P and K at time t.

        With m the vector of the two means, the control in group g is -P_g (x - m_g) - (K m)_g.
        Under both goals, P solves the Riccati equation dP/dt = P^2 - weight.

        Let W = diag(weight), and let M m = m - lead * (the other group's mean). The means then have
        a running cost proportional to |K m|^2 + (M m)' W (M m).
        A planner's K solves dK/dt = K^2 - M' W M. In the game it solves dK/dt = K^2 - W M, because
        no single player can move a mean.
        """
        W, M = np.diag(self.weight), np.eye(2) - np.diag(self.lead)[:, ::-1]

        def rates(t, state):
            P, K, C = state[:2], state[2:6].reshape(2, 2), state[6:10].reshape(2, 2)
            pull = (M.T if goal == "optimum" else np.eye(2)) @ W @ M
            cost = K.T @ C + C @ K - K.T @ K - M.T @ W @ M
            return [*(P**2 - self.weight), *(K @ K - pull).flat, *cost.flat, -P.sum()]

        end = [1, 1, *np.eye(2).flat, *np.eye(2).flat, 0]
        first, then = (solve_ivp(rates, (self.T, s), end, rtol=1e-10).y[:, -1] for s in (0, t))
        noise = self.std0**2 * first[:2].sum() + self.sigma**2 * first[10]
        value = (self.start @ first[6:10].reshape(2, 2) @ self.start + noise) / 4
        return value, then[:2], then[2:6].reshape(2, 2)


def halfway_clouds(problem, spread=0.5, centre=0.0):
    """Return Gaussian clouds, of about 2000 particles in all, on which to compare controls."""
    return centre + spread * Rng(7).normal(max(2000 // problem.N, 1), problem.N, 1)


def systemic(**parameters):
    """Return the case of the systemic risk game, from its Riccati equation for N players."""
    problem = Systemic(**parameters)
    x, N = halfway_clouds(problem), problem.N
    e = 2 * problem.riccati(problem.T / 2, 1 - 1 / N**2)[0]
    best = (problem.q + (1 - 1 / N) * e) * (x.mean(1, keepdim=True) - x)
    return problem, problem.equilibrium_references()[0].value, x, best


def price_impact(N):
    """Return the case of the price impact game, from its Riccati equations for N players."""
    problem = PriceImpact(N=N)
    x, (P, S, R, _) = halfway_clouds(problem, 0.3, 0.45), problem.equilibrium(problem.T / 2, N)
    best = -(P + (S - problem.impact) / N) * x - (S + R / N) * x.mean(1, keepdim=True)
    return problem, problem.equilibrium_references()[0].value, x, best


def two_groups(goal, N=2000):
    """Return the case of `TwoGroups` under `goal`, from its limit of large N."""
    problem = TwoGroups(N=N)
    value, P, K = problem.limit(goal, 0.5)
    means, steps = np.array(problem.start), 20
    for k in range(steps):
        means = means - 0.5 / steps * problem.limit(goal, 0.5 * k / steps)[2] @ means
    x = replace(problem, start=tuple(means)).sample_initial(Rng(7), 1)
    group, m = x[0, :, 1].long(), x[0, :, 0].view(-1, 2).mean(0)
    best = -torch.tensor(P)[group] * (x[0, :, 0] - m[group]) - (torch.tensor(K) @ m)[group]
    return problem, value, x, best[None, :, None]


def on_grid(problem, model, steps=None):
    """Return the case of `problem`, from the solution of the `GridModel` of its limit."""
    grid = solve_on_grid(model, steps)
    x, best = grid.halfway(min(problem.N, 4000))
    return problem, grid.value, x[None], best[None]


def _discord(x, mass, lag=0.0):
    """Return the mean of 1 - cos(x + lag - y) over the points y with these masses, for each x."""
    cos, sin = (mean(wave(x), mass)[..., None] for wave in (torch.cos, torch.sin))
    return 1 - (x + lag).cos() * cos - (x + lag).sin() * sin


# These are the limits of two games, with each player's own cost, in the form that `grid.py` solves.
GAME_GRIDS = {
    "kuramoto": replace(
        GRIDS["kuramoto"], running=lambda x, m: 1.5 * _discord(x[:, 0], m), is_game=True
    ),
    "aversion": replace(
        GRIDS["aversion"],
        running=lambda x, m: torch.exp(-12.5 * (x - x.T) ** 2) @ m,
        terminal=lambda x, m: (x[:, 0] - 1) ** 2,
        is_game=True,
    ),
}
SCHEMES = ("semi_lagrangian", "galerkin")
KNOWN = {
    **{f"systemic N={N}": partial(systemic, N=N) for N in (2, 3, 10, 1000)},
    **{f"systemic N={N} rho=0.5": partial(systemic, N=N, rho=0.5) for N in (10, 1000)},
    "price_impact N=2000": partial(price_impact, 2000),
    "kuramoto N=2000": lambda: on_grid(Kuramoto(), GAME_GRIDS["kuramoto"]),
    "aversion N=2000": lambda: on_grid(Aversion(N=2000, std0=0.2), GAME_GRIDS["aversion"]),
}


def non_potential_cost(draw):
    """Draw a cost that a player at x pays for the law, and return its name and its function.

    None of these costs is the first variation of a function of the law. So the games are not
    potential games, and cannot be solved as a planner's problem.
    """
    size, k, lag = draw.uniform(0.3, 1.2), draw.uniform(1, 2.5), draw.uniform(0.3, 1.2)
    goal = draw.uniform(-1, 1)
    # The choice is made from the sorted names, so renaming a cost would change the games.
    costs = {
        "phase lag": lambda x, m: _discord(k * x, m, lag),
        "crowd ahead": lambda x, m: sum((2 - _discord(n * k * x, m, n * lag)) / n for n in (1, 2)),
        "follow the spread": lambda x, m: (x - goal - lag * variance(x, m)[..., None].sqrt()) ** 2,
        "mean sets the price": lambda x, m: (1 + mean(x, m)[..., None].tanh()) * (x - goal) ** 2,
        "wave of the mean": lambda x, m: 1 + (k * x - 2 * lag * mean(x, m)[..., None]).sin(),
    }
    name = draw.choice(sorted(costs))
    return name, lambda x, mass: size * costs[name](x[..., 0], mass)


def random_game(seed):
    """Draw a one-dimensional game, and return its description and its `GridModel`."""
    draw = random.Random(seed)
    sigma, T = (
        float(f"{math.exp(draw.uniform(*map(math.log, ends))):.2g}")
        for ends in ((0.25, 1.5), (0.4, 3))
    )
    running, terminal = [non_potential_cost(draw)], []
    for term in (state_cost(draw, 1), draw.choice([non_potential_cost(draw), state_cost(draw, 1)])):
        draw.choice([running, terminal]).append(term)
    bound = round(draw.uniform(0.5, 2), 1) if draw.random() < 0.3 else math.inf

    def total(terms, weight):
        return lambda x, mass: sum((f(x, mass) for _, f in terms), weight * x[..., 0] ** 2)

    start, costs = (
        ((draw.uniform(-1, 1),), draw.uniform(0.2, 0.8)),
        (total(running, 0.05), total(terminal, 0)),
    )
    model = GridModel(sigma, T, *start, *costs, bound, is_game=True)
    names = [", ".join(name for name, _ in terms) or "none" for terms in (running, terminal)]
    limit = "" if bound == math.inf else f" bound={bound:g}"
    return f"{seed}: sigma={sigma:g} T={T:g}{limit}; running: {names[0]}; final: {names[1]}", model


def measured(name, case, seed, scheme):
    """Solve the game that `case()` returns, and return a row of errors in percent."""
    (problem, right, x, best), started = case(), time.process_time()
    try:
        options = {"scheme": scheme, "accuracy": 1e-3, "seed": seed}
        solution = solve(problem, goal="nash", listener=lambda _: None, **options)
    except SolveError:
        return {"game": name, "seed": seed, "status": "failed"}
    report, seconds = solution.report, round(time.process_time() - started)
    control = solution.model.action(problem.T / 2, x).control
    return {
        "game": name,
        "seed": seed,
        "error %": 100 * (report.value / right - 1),
        "value_error %": 100 * report.value_error / abs(right),
        "control %": 100 * float((control - best).norm() / best.norm()),
        "exploitability %": 100 * report.exploitability.mean / abs(right),
        "its half-width %": 100 * report.exploitability.ci95 / abs(right),
        "seconds": seconds,
        "status": report.status,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("family", choices=["known", "random"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--models", type=int, nargs=2, default=[0, 4], help="a range of seeds")
    parser.add_argument("--scheme", choices=SCHEMES, default=SCHEMES[0])
    parser.add_argument("--only", default="", help="a pattern for the names")
    parser.add_argument("--folder", type=Path, default=Path("outputs/games"))
    asked, cases = parser.parse_args(), KNOWN
    if asked.family == "random":
        games = map(random_game, range(*asked.models))
        cases = {name: partial(on_grid, on_particles(model), model) for name, model in games}
    rows = [
        cached(
            asked.folder,
            f"{name[:40]} {seed} {asked.scheme}",
            partial(measured, name, case, seed, asked.scheme),
        )
        for seed in asked.seeds
        for name, case in cases.items()
        if re.search(asked.only, name)
    ]
    if not asked.only:
        suffix = "" if asked.scheme == SCHEMES[0] else f"_{asked.scheme}"
        record(f"games_{asked.family}{suffix}", pd.DataFrame(rows))
    print(markdown_text(pd.DataFrame(rows)))
