"""This module has models that strain the grid solver, each with an independent value.

They have strong congestion, no noise, mixed strategies, a singular value, a heavy tail or a path of
prices. Each value is a closed form, or comes from ordinary differential equations. `EXTREMES` maps
a name to the problem, its goal, and a function that returns its value.
"""

from dataclasses import dataclass
from math import exp, inf, log, pi, sqrt

import numpy as np
import torch
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.optimize import brentq

from meanfield_cli import ControlProblem, Line, Price, Regime, density, gini, top_share

STATIONARY = {"T": inf, "initial": "stationary"}


@dataclass(kw_only=True)
class Entropic(ControlProblem):
    """Particles pay for the logarithm of the density, so their law stays normal (Guéant, 2009)."""

    N: float = inf
    std0: float = 0.3
    sigma: float = 0.2
    aversion: float = 1.0

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def running_cost(self, t, x, a):
        return (a.square() + x.square()).sum(2) / 2 + self.aversion * density(x).log() + 3 * self.d


def entropic_at_rest(problem, stiffness=1.0):
    """Return the long-run cost, for the value alpha x^2 / 2 and the variance sigma^2 / 2 alpha."""
    variance, ratio = problem.sigma**2, problem.aversion / problem.sigma**2
    alpha = sqrt(ratio**2 + stiffness) - ratio
    return variance * alpha / 2 - problem.aversion / 2 * log(pi * variance / alpha) + 3


def entropic_over_time(problem):
    """Return the cost, from the equations for the value's curvature and the law's variance."""

    def rates(t, state):
        alpha, variance, _ = state
        cost = (alpha**2 + 1) * variance / 2 - problem.aversion * (
            np.log(2 * pi * variance) + 1
        ) / 2
        return [
            alpha**2 - 1 + problem.aversion / variance,
            problem.sigma**2 - 2 * alpha * variance,
            cost + 3,
        ]

    def ends(first, last):
        return [last[0], first[1] - problem.std0**2, first[2]]

    times = np.linspace(0, problem.T, 200)
    guess = np.array([0 * times, problem.std0**2 + times / 2, 0 * times])
    return (
        problem.d * _solved(solve_bvp(rates, ends, times, guess, tol=1e-8, max_nodes=10**5))[2, -1]
    )


def _solved(result):
    assert result.success, result.message
    return result.y


@dataclass(kw_only=True)
class TwoKinds(Entropic):
    """Each of two kinds avoids itself, has a home of its own, and is drawn to the common mean."""

    sigma: float = 0.1
    std0: float = 0.0

    def coordinates(self):
        return {"x": Line(), "home": Regime((-1.0, 2.0), rates=[[0, 0], [0, 0]])}

    def initial_density(self, x):
        return (-x[..., 0].square()).exp() * (1 + 2 * (x[..., 1] > 0))

    def drift(self, t, x, a):
        return torch.cat([a, 0 * a], 2)

    def volatility(self, t, x, a):
        return [self.sigma, 0.0]

    def running_cost(self, t, x, a):
        place, home = x.unbind(2)
        pulls = (place - home) ** 2 + (place - place.mean(1, keepdim=True)) ** 2
        return (a[..., 0] ** 2 + pulls) / 2 + density(x, same="home").log() + 3


def two_kinds(problem):
    """Return the long-run cost. Each kind is centred half way between its home and the mean."""
    shares, homes = np.array([0.25, 0.75]), np.array([-1.0, 2.0])
    return entropic_at_rest(problem, 2.0) + shares @ (
        (homes - shares @ homes) ** 2 / 4 + np.log(shares)
    )


@dataclass(kw_only=True)
class Spreading(ControlProblem):
    """Without noise, a parabolic density stays so (Cardaliaguet, Munoz and Porretta, 2024)."""

    N: float = inf

    def initial_density(self, x):
        return (0.25 - x[..., 0] ** 2).clamp_min(0)

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 + density(x)


def spreading(problem):
    """Return a planner's cost, the least integral of R'^2 / 10 + 3 / (5 R) over the radius R."""

    def rates(t, state):
        return [state[1], -3 / state[0] ** 2, state[1] ** 2 / 10 + 0.6 / state[0]]

    def ends(first, last):
        return [first[0] - 0.5, last[1], first[2]]

    times = np.linspace(0, problem.T, 100)
    guess = np.array([0.5 + times, 1 - times, 0 * times])
    return _solved(solve_bvp(rates, ends, times, guess, tol=1e-9, max_nodes=10**5))[2, -1]


@dataclass(kw_only=True)
class Cake(ControlProblem):
    """An impatient saver with no income runs down a stock for ever (Gale, 1967)."""

    N: float = inf
    T: float = inf
    x0: float = 1.0
    discount: float = 0.1
    interest: float = 0.02

    def coordinates(self):
        return {"wealth": Line(low=0, walls="constrain")}

    def control_bounds(self):
        return 0.0, inf

    def drift(self, t, x, a):
        return self.interest * x - a

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return -a[..., 0].log()


def cake(problem):
    """Return the cost of consuming at the rate `discount` times the wealth."""
    rho = problem.discount
    return -(log(rho * problem.x0) + (problem.interest - rho) / rho) / rho


@dataclass(kw_only=True)
class Merton(Cake):
    """An investor may borrow up to the value of all future income (Merton, 1971)."""

    T: float = 10.0
    x0: float = 0.0
    discount: float = 0.05
    interest: float = 0.04
    income: float = 0.2
    premium: float = 0.05
    sigma: float = 0.2

    control_size = 2

    def coordinates(self):
        return {"wealth": Line(low=-self.income / self.interest, walls="constrain")}

    def control_bounds(self):
        return (0.0, -inf), (inf, inf)

    def drift(self, t, x, a):
        return self.income + self.interest * x + self.premium * a[..., 1:] - a[..., :1]

    def volatility(self, t, x, a):
        return self.sigma * a[..., 1:]

    def running_cost(self, t, x, a):
        return 1 / a[..., 0]


def merton(problem):
    """Return annuity^2 / wealth, which is the cost for a relative risk aversion of 2."""
    rate = (problem.discount + problem.interest + (problem.premium / problem.sigma) ** 2 / 4) / 2
    return ((1 - exp(-rate * problem.T)) / rate) ** 2 / (
        problem.x0 + problem.income / problem.interest
    )


@dataclass(kw_only=True)
class Pareto(ControlProblem):
    """Random growth above a barrier has a Pareto law (Gabaix, 2009), here of infinite variance."""

    N: float = inf
    sigma: float = 0.3
    exponent: float = 1.8

    def coordinates(self):
        return {"size": Line(low=1)}

    def drift(self, t, x, a):
        return (1 - self.exponent) * self.sigma**2 / 2 * x

    def volatility(self, t, x, a):
        return self.sigma * x

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 + x[..., 0]

    def observables(self, t, x, a):
        return {"gini": gini(x), "top_tenth": top_share(x, 0.1)}


@dataclass(kw_only=True)
class Patience(ControlProblem):
    """The impatient borrow from the patient, and the interest rate falls (Ramsey, 1928)."""

    N: float = inf
    T: float = 10.0

    def coordinates(self):
        impatience = Regime((0.02, 0.1), rates=[[0, 0], [0, 0]])
        return {"bonds": Line(), "impatience": impatience, "interest": Price(0, 0.2)}

    def sample_initial(self, rng, batch):
        kinds = 0.02 + 0.08 * (rng.uniform(batch, self.N) < 0.5).double()
        return torch.stack([0 * kinds, kinds, 0 * kinds], 2)

    def control_bounds(self):
        return 1e-6, inf

    def drift(self, t, x, a):
        saved = 1 + x[..., 2:] * x[..., :1] - a
        return torch.cat([saved, 0 * saved, 0 * saved], 2)

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return (-x[..., 1] * t).exp() * (1 - a[..., 0].log())

    def terminal_cost(self, x):
        return (-x[..., 1] * self.T).exp() * 10 * (1 - (1 + x[..., 0] / 10).log())

    def excess_demand(self, t, x, a):
        return {"interest": x[..., 0].mean(1)}


def patience(problem):
    """Return the mean cost. Each kind's share of consumption follows its discount factor."""
    rho, T = np.array([0.02, 0.1]), problem.T
    weights = 1 / ((1 - np.exp(-rho * T)) / rho + 10 * np.exp(-rho * T))

    def cost(t):
        wanted = weights * np.exp(-rho * t)
        return np.mean(np.exp(-rho * t) * (1 - np.log(wanted / wanted.mean())))

    return quad(cost, 0, T)[0] + 10 * cost(T)


@dataclass(kw_only=True)
class Migration(ControlProblem):
    """Workers move to a city until it is no better than the country (Harris and Todaro, 1970).

    The cost of moving is linear in its rate, so those who stay behind are indifferent for a while.
    """

    N: float = inf
    T: float = 8.0
    fare: float = 0.8
    leaving: float = 0.5

    def coordinates(self):
        return {"in_city": Regime((0, 1))}

    def control_bounds(self):
        return 0.0, 2.0

    def switching_rates(self, t, x, a):
        return {"in_city": torch.cat([self.leaving * x, a * (1 - x)], 2)}

    def running_cost(self, t, x, a):
        return (1 - x + x * x.mean(1, keepdim=True) + self.fare * a)[..., 0]


def migration(problem):
    """Return the cost. All move at the full rate until the city is full, and later nobody gains."""
    leaving, fare = problem.leaving, problem.fare
    full, limit = 1 - leaving * fare, 2 / (2 + leaving)
    filled = -log(1 - full / limit) / (2 + leaving)

    def last_gain(left):
        return quad(lambda s: exp(-leaving * s) * (1 - full * exp(-leaving * s)), 0, left)[0] - fare

    assert filled + brentq(last_gain, 0, 10) < problem.T

    def rates(t, state):
        gain, city = state[0], limit * (1 - exp(-(2 + leaving) * t))
        return [leaving * gain - (1 - city) + 2 * (gain - fare), 2 * (gain - fare)]

    return problem.T + solve_ivp(rates, (filled, 0), [fare, 0], rtol=1e-10, atol=1e-12).y[1, -1]


def _case(problem, goal, value):
    return problem, goal, lambda: float(value(problem))


EXTREMES = {
    "entropic planner": _case(Entropic(T=2), "optimum", entropic_over_time),
    "entropic plane": _case(Entropic(d=2, sigma=0.5, aversion=0.5), "nash", entropic_over_time),
    "entropic plane at rest": _case(
        Entropic(d=2, sigma=0.3, **STATIONARY), "nash", lambda p: 2 * entropic_at_rest(p)
    ),
    "two kinds": _case(TwoKinds(**STATIONARY), "nash", two_kinds),
    "spreading": _case(Spreading(), "optimum", spreading),
    "endless cake": _case(Cake(), "nash", cake),
    "merton in debt": _case(Merton(), "nash", merton),
    "pareto": _case(Pareto(**STATIONARY), "nash", lambda p: p.exponent / (p.exponent - 1)),
    "patience": _case(Patience(), "nash", patience),
    "migration": _case(Migration(), "nash", migration),
}
