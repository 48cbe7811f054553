"""This module has models with jumps and impulses, each with an independent value.

`CHOICES` maps a name to the problem, its goal, and a function that returns its value. Each value is
a closed form, or the optimum of a closed form over a few thresholds.
"""

from dataclasses import dataclass
from math import exp, inf, sqrt

import numpy as np
import torch
from scipy import integrate, optimize

from meanfield_cli import ControlProblem, Impulse, Jump, Line, Regime


@dataclass(kw_only=True)
class Geometric(ControlProblem):
    """The first coordinate is a geometric Brownian motion, and there is no control."""

    N: float = inf
    T: float = inf
    x0: object = 1.0
    discount: float = 0.08
    growth: float = 0.0
    sigma: float = 0.2

    def coordinates(self):
        return {"level": Line(low=0)}

    def drift(self, t, x, a):
        return self.growth * x

    def volatility(self, t, x, a):
        return self.sigma * x

    def powers(self):
        """Return the two powers of the level whose discounted mean is constant, in order."""
        half = self.sigma**2 / 2
        return np.sort(np.roots([half, self.growth - half, -self.discount]))


@dataclass(kw_only=True)
class Leland(Geometric):
    """Shareholders earn the level less a coupon, and may default (Leland, 1994)."""

    coupon: float = 0.9

    def running_cost(self, t, x, a):
        return self.coupon - x[..., 0]

    def impulses(self, t, x, size):
        return {"default": Impulse()}


def leland(problem):
    power, debt = problem.powers()[0], problem.coupon / problem.discount
    assets, at_default = (
        problem.x0 / (problem.discount - problem.growth),
        debt * power / (power - 1),
    )
    return debt - assets - (debt - at_default) * (assets / at_default) ** power


@dataclass(kw_only=True)
class Investment(Geometric):
    """A firm may pay `outlay` for a project worth the level (McDonald and Siegel, 1986)."""

    outlay: float = 1.0

    def impulses(self, t, x, size):
        return {"invest": Impulse(cost=self.outlay - x[..., 0])}


def investment(problem):
    power = problem.powers()[1]
    trigger = problem.outlay * power / (power - 1)
    return (problem.outlay - trigger) * (problem.x0 / trigger) ** power


@dataclass(kw_only=True)
class Hysteresis(Geometric):
    """A plant sells at the level and has a unit cost. It may open and close (Dixit, 1989)."""

    x0: object = (1.0, 0.0)
    opening: float = 2.0
    closing: float = 0.5

    def coordinates(self):
        return {"level": Line(low=0), "open": Regime((0, 1), [[0, 0], [0, 0]])}

    def running_cost(self, t, x, a):
        return x[..., 1] * (1 - x[..., 0])

    def impulses(self, t, x, size):
        level, is_open = x.unbind(2)
        cost = self.opening + (self.closing - self.opening) * is_open
        return {"switch": Impulse(cost=cost, to=torch.stack([level, 1 - is_open], 2))}


def hysteresis(problem):
    down, up = problem.powers()

    def mismatch(unknowns):
        (idle, active), levels = unknowns[:2], np.exp(unknowns[2:])
        gain = active * levels**down + (levels - 1) / problem.discount - idle * levels**up
        slope = active * down * levels**down + levels / problem.discount - idle * up * levels**up
        return [*(gain - [-problem.closing, problem.opening]), *slope]

    found = optimize.root(mismatch, [2.0, 2.0, -0.4, 0.5], tol=1e-12)
    assert found.success
    return -found.x[0]


@dataclass(kw_only=True)
class Inventory(ControlProblem):
    """Demand is a Brownian motion, and each order has a fixed cost (Bather, 1966)."""

    N: float = inf
    T: float = inf
    initial: object = "stationary"
    demand: float = 1.0
    sigma: float = 0.5
    ordering: float = 1.0
    backlog: float = 3.0

    def drift(self, t, x, a):
        return -self.demand

    def volatility(self, t, x, a):
        return self.sigma

    def running_cost(self, t, x, a):
        return x[..., 0].maximum(-self.backlog * x[..., 0])

    def impulse_bounds(self):
        return 0.0, 6.0

    def impulses(self, t, x, size):
        return {"order": Impulse(cost=self.ordering + 0.2 * size[..., 0], to=x + size)}


def inventory(problem):
    """Under an (s, S) rule, the stock is a uniform variable on (s, S) plus an exponential one."""
    mean = problem.sigma**2 / 2 / problem.demand

    def holding(y):
        short = -y - mean + mean * exp(y / mean) if y < 0 else 0.0
        return y + mean + (1 + problem.backlog) * short

    def cost(levels):
        held = integrate.quad(holding, *levels, points=[0])[0]
        return (problem.ordering * problem.demand + held) / (levels[1] - levels[0])

    return optimize.minimize(cost, [-0.5, 1.0], tol=1e-10).fun + 0.2 * problem.demand


@dataclass(kw_only=True)
class Dividends(ControlProblem):
    """A firm pays dividends at a fixed cost until ruin (Jeanblanc-Picqué and Shiryaev, 1995)."""

    N: float = inf
    T: float = inf
    x0: float = 0.5
    discount: float = 0.1
    profit: float = 0.2
    sigma: float = 0.4
    fee: float = 0.05

    def coordinates(self):
        return {"cash": Line(low=0, walls="absorb")}

    def drift(self, t, x, a):
        return self.profit

    def volatility(self, t, x, a):
        return self.sigma

    def impulse_bounds(self):
        return 0.0, 3.0

    def impulses(self, t, x, size):
        return {"payout": Impulse(cost=self.fee - size[..., 0], to=x - size)}


def dividends(problem):
    low, high = np.sort(np.roots([problem.sigma**2 / 2, problem.profit, -problem.discount]))

    def scale(x):
        return exp(high * x) - exp(low * x)

    def cost(levels):
        return (problem.fee - levels[1] + levels[0]) / (scale(levels[1]) - scale(levels[0]))

    return optimize.minimize(cost, [0.7, 1.8], tol=1e-12).fun * scale(problem.x0)


@dataclass(kw_only=True)
class Search(ControlProblem):
    """The unemployed choose how hard to search, and draw one of three wages (Mortensen, 1977)."""

    N: float = inf
    T: float = inf
    discount: float = 0.05
    wages: tuple = (0.8, 1.0, 1.5)
    layoff: float = 0.1

    def coordinates(self):
        return {"wage": Line(0, 2)}

    def control_bounds(self):
        return 0.0, inf

    def drift(self, t, x, a):
        return 0.0

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return 5 * a[..., 0] ** 2 - x[..., 0]

    def jumps(self, t, x, a):
        effort = a[..., 0] * (x[..., 0] < 0.4)
        offers = [Jump(rate=effort / 3, to=wage) for wage in self.wages]
        return {"offer": offers, "layoff": Jump(rate=self.layoff, to=0.0)}


def search(problem):
    """With the gain g from a job, the unemployed's flow of value is g^2 / 20."""
    wage, rate = np.mean(problem.wages), problem.discount + problem.layoff
    gain = 10 * (sqrt(rate**2 + wage / 5) - rate)
    return -(gain**2) / 20 / problem.discount


def _case(problem, value):
    return problem, "nash", lambda: float(value(problem))


CHOICES = {
    "default": _case(Leland(), leland),
    "investment": _case(Investment(), investment),
    "hysteresis": _case(Hysteresis(), hysteresis),
    "inventory": _case(Inventory(), inventory),
    "dividends": _case(Dividends(), dividends),
    "job search": _case(Search(), search),
}
