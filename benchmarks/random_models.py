"""This module draws mean-field control problems at random, for `accuracy.py` and `limits.py`.

`random_model` returns a model in the form that `grid.py` solves, and `on_particles` turns it into a
problem for mfsolve. A cost is a sum of terms. Each term maps points [..., n, d] and their masses
[..., n] to the cost of that law. Terms are chosen from their sorted names, so renaming one would
change the model that a seed gives.
"""

import math
import random
from dataclasses import dataclass
from typing import Any

import torch
from grid import GridModel, LawCost
from torch import Tensor

from meanfield_cli import ControlProblem


def mean(values: Tensor, mass: Tensor) -> Tensor:
    return (values * mass).sum(-1)


def variance(x: Tensor, mass: Tensor) -> Tensor:
    return mean(x**2, mass) - mean(x, mass) ** 2


def order_parameter(phase: Tensor, mass: Tensor) -> Tensor:
    """Return |mean of exp(i phase)|^2, which is 1 if all the phases agree."""
    return mean(phase.cos(), mass) ** 2 + mean(phase.sin(), mass) ** 2


def quantile_cells(x: Tensor, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sorted points, and the distribution function just below and above each."""
    ordered, order = x.sort(-1)
    above = mass.expand_as(x).gather(-1, order).cumsum(-1)
    return ordered, torch.nn.functional.pad(above[..., :-1], (1, 0)), above


def band_mean(x: Tensor, mass: Tensor, low: float, high: float) -> Tensor:
    """Return the mean of the law's quantiles between the levels `low` and `high`."""
    width = 0.0
    if x.ndim == 1:
        # On a grid, each mass is spread over its cell. Otherwise the quantiles could take only
        # the values of the nodes.
        x, cell = x.unique(return_inverse=True)
        mass, width = x.new_zeros(len(x)).index_add(0, cell, mass), float(x[1] - x[0])
    ordered, below, above = quantile_cells(x, mass)

    def integral(level: float) -> Tensor:
        inside = (level - below).clamp_min(0).minimum(above - below)
        share = inside / (above - below).clamp_min(1e-12)
        return mean(ordered + width * (share - 1) / 2, inside)

    return ((integral(high) if high < 1 else mean(x, mass)) - integral(low)) / (high - low)


def distance_to_uniform(x: Tensor, mass: Tensor, low: float, width: float) -> Tensor:
    """Return the squared Wasserstein distance to the uniform law on [low, low + width]."""
    ordered, below, above = quantile_cells(x, mass)
    return ((low + width * above - ordered) ** 3 - (low + width * below - ordered) ** 3).sum(-1) / (
        3 * width
    )


def state_cost(draw: random.Random, d: int) -> tuple[str, LawCost]:
    """Draw a cost that depends only on the position, and return its name and its function."""
    size, k = draw.uniform(0.3, 2), draw.uniform(1, 4)
    a, b = ([draw.uniform(-1.2, 1.2) for _ in range(d)] for _ in range(2))
    width, step = draw.uniform(0.25, 0.6), draw.uniform(0, 0.3)

    def square(x: Tensor, centre: list[float]) -> Tensor:
        return (x - x.new_tensor(centre)).square().sum(-1)

    costs = {
        "quartic wells": lambda x: ((x[..., 0] - a[0] / 2) ** 2 - 1) ** 2 / (2 + square(x, a) / 4),
        "two targets": lambda x: torch.minimum(square(x, a), square(x, [-c for c in b]) + step),
        "bump": lambda x: 2 * torch.exp(-square(x, a) / (2 * width**2)),
        "pit": lambda x: 1 - torch.exp(-square(x, a) / (2 * width**2)),
        "kink": lambda x: (x - x.new_tensor(a)).abs().sum(-1),
        "ramp": lambda x: 2 * (x.sum(-1) - a[0]).relu(),
        "periodic": lambda x: (1 + (k * x + x.new_tensor(a)).cos().prod(-1)) / 2,
        "target": lambda x: square(x, [1.5 * c for c in a]),
    }
    name = draw.choice(sorted(costs))
    return name, lambda x, mass: size * costs[name](x)


def state_term(draw: random.Random, d: int) -> tuple[str, LawCost]:
    """Draw a term that is the mean of a `state_cost` under the law."""
    name, cost = state_cost(draw, d)
    return name, lambda x, mass: mean(cost(x, mass), mass)


def law_term(draw: random.Random, d: int) -> tuple[str, LawCost]:
    """Draw a term that is a nonlinear function of the law of one coordinate."""
    size, k, goal = draw.uniform(0.3, 2), draw.uniform(1, 2.5), draw.uniform(-1, 1)
    level, width, axis = draw.uniform(0.1, 0.7), draw.uniform(1, 3), draw.randrange(d)
    costs = {
        "attraction": lambda x, m: variance(x, m) / 2,
        "synchrony": lambda x, m: 1 - order_parameter(k * x, m),
        "repulsion": lambda x, m: sum(order_parameter(n * k * x, m) / n for n in (1, 2, 3)) / 2,
        "mean": lambda x, m: (mean(x, m) - goal) ** 2,
        "deviation": lambda x, m: (variance(x, m).clamp_min(1e-12).sqrt() - width / 3) ** 2,
        "skew": lambda x, m: (
            (mean(((x - mean(x, m)[..., None]) / 2).tanh() ** 3, m) * 8 - goal) ** 2
        ),
        "shortfall": lambda x, m: (band_mean(x, m, 1 - level / 2, 1) - goal) ** 2,
        "quantile": lambda x, m: (band_mean(x, m, level, level + 0.2) - goal) ** 2,
        "transport": lambda x, m: distance_to_uniform(x, m, goal - width / 2, width),
    }
    name = draw.choice(sorted(costs))
    return name, lambda x, mass: size * costs[name](x[..., axis], mass)


@dataclass(kw_only=True)
class OnParticles(ControlProblem):
    """This is the problem of N particles whose limit is the `GridModel` in `model`."""

    model: Any

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.model.sigma

    def control_bounds(self):
        return None if self.model.bound == math.inf else (-self.model.bound, self.model.bound)

    def shared(self, cost: LawCost, x: Tensor) -> Tensor:
        """Evaluate `cost` on the empirical law of each cloud, and return it as [batch, N].

        In a planner's problem, all particles of a cloud get the same cost.
        """
        mass = x.new_full(x.shape[1:2], 1 / x.shape[1])
        return cost(x, mass).view(len(x), -1).expand(x.shape[:2])

    def running_cost(self, t, x, a):
        return a.square().sum(2) / 2 + self.shared(self.model.running, x)

    def terminal_cost(self, x):
        return self.shared(self.model.terminal, x)


def on_particles(model: GridModel, N: float = math.inf) -> OnParticles:
    return OnParticles(model=model, N=N, d=len(model.x0), T=model.T, x0=model.x0, std0=model.std0)


def random_model(seed: int) -> tuple[str, GridModel]:
    """Draw a model from `seed`, and return its description and its `GridModel`.

    One seed in four gives a model in two dimensions. Its volatility is then at least 0.25, so that
    a grid of moderate size can resolve it.
    """
    draw = random.Random(seed)
    d = 2 if seed % 4 == 3 else 1

    def spread_over(low: float, high: float) -> float:
        return float(f"{math.exp(draw.uniform(math.log(low), math.log(high))):.2g}")

    sigma, T = spread_over(0.1 if d == 1 else 0.25, 2), spread_over(0.3, 10)
    running, terminal = [], []
    for term in (state_term, law_term, draw.choice([state_term, law_term])):
        draw.choice([running, terminal]).append(term(draw, d))
    bound = round(draw.uniform(0.5, 2), 1) if draw.random() < 0.3 else math.inf
    confinement = draw.uniform(0.02, 0.1)

    def running_cost(x: Tensor, mass: Tensor) -> Tensor:
        return sum((f(x, mass) for _, f in running), confinement * mean(x.square().sum(-1), mass))

    def terminal_cost(x: Tensor, mass: Tensor) -> Tensor:
        return sum((g(x, mass) for _, g in terminal), 0 * mean(x[..., 0], mass))

    x0 = tuple(draw.uniform(-1, 1) for _ in range(d))
    model = GridModel(sigma, T, x0, draw.uniform(0.15, 0.8), running_cost, terminal_cost, bound)
    names = [", ".join(name for name, _ in terms) or "none" for terms in (running, terminal)]
    limit = "" if bound == math.inf else f" bound={bound:g}"
    return f"d={d} sigma={sigma:g} T={T:g}{limit}; running: {names[0]}; final: {names[1]}", model
