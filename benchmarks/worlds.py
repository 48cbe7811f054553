"""Models with walls, circles, regimes, prices or no end, each with a value found another way.

The right values of the first few are from closed forms, Cole-Hopf sweeps and upwind differences
that share no code with the solver. The others compute their own.
"""

import math
from dataclasses import dataclass
from math import inf, pi

import numpy as np
import torch
from models import Walkers
from scipy import integrate, linalg, optimize

from meanfield_cli import Circle, ControlProblem, Line, Price, Regime, density, pair_mean
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.cournot import Cournot
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.problems.evacuation import Evacuation
from meanfield_cli.problems.huggett import Huggett

STEADY = {"N": inf, "T": inf, "initial": "stationary"}


class Corridor(Walkers):
    sigma = 0.4

    def coordinates(self):
        return {"position": Line(0, 1)}

    def sample_initial(self, rng, batch):
        return rng.uniform(batch, self.N, 1, high=0.4)

    def discomfort(self, t, x):
        return 0.2 * density(x)

    def terminal_cost(self, x):
        return 1 - x[..., 0]


class Torus(Walkers):
    """After Almulla, Ferreira and Gomes (2017). The density is exp(2 sin 2 pi x) / I0(2)."""

    sigma = 1.0

    def coordinates(self):
        return {"angle": Circle(0, 1)}

    def discomfort(self, t, x):
        sin, cos = (2 * pi * x[..., 0]).sin(), (2 * pi * x[..., 0]).cos()
        return density(x).log() - 2 * pi**2 * (sin - cos**2) - 2 * sin


class Forever(Walkers):
    sigma = 0.5

    def discomfort(self, t, x):
        return (x**2 + 2 * (x - x.mean(1, keepdim=True)) ** 2)[..., 0] / 2

    def right(self):
        """The mean and the deviations from it each solve P^2 + discount P = weight."""
        mean, own = ((math.sqrt(self.discount**2 + 4 * w) - self.discount) / 2 for w in (1, 3))
        own += (mean - own) / self.N  # that share of a particle's variance is the mean's
        noise = self.sigma**2 * own / 2
        if not self.discount:
            return noise
        return (mean * self.x0**2 + own * self.std0**2) / 2 + noise / self.discount


class PriceFormation(Walkers):
    """Gomes and Saude (2021): the price makes the mean rate of charging equal the supply."""

    def coordinates(self):
        return {"charge": Line(), "price": Price(-5, 5)}

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 + x[..., 1] * a[..., 0] + (x[..., 0] - 1) ** 2 / 2

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2 / 2

    def excess_demand(self, t, x, a):
        return {"price": a[..., 0].mean(1) - math.cos(2 * t)}

    def price(self, t):
        shortfall = 1 - math.sin(2) / 2 + 1 - t + (math.cos(2) - math.cos(2 * t)) / 4
        return shortfall - math.cos(2 * t)

    def right(self):
        def cost(t):
            supply = math.cos(2 * t)
            return supply**2 / 2 + self.price(t) * supply + (math.sin(2 * t) / 2 - 1) ** 2 / 2

        means = integrate.quad(cost, 0, 1)[0] + (math.sin(2) / 2 - 1) ** 2 / 2
        return means + (self.std0**2 + self.sigma**2) / 2


class Synchrony(Walkers):
    """The Kuramoto game of Carmona, Cormier and Soner (2023), above its critical coupling."""

    sigma = 1.0

    def coordinates(self):
        return {"phase": Circle(-pi, pi)}

    def discomfort(self, t, x):
        return 2 * pair_mean(x, lambda r: 1 - r[..., 0].cos())

    def right(self):
        """The root of the density is the ground state of Mathieu's equation."""

        def ground(order):
            waves = np.arange(-20.0, 21)
            levels, states = linalg.eigh_tridiagonal(waves**2 / 2 + 2, np.full(40, -order))
            return levels[0], states[1:, 0] @ states[:-1, 0]

        return ground(optimize.brentq(lambda order: ground(order)[1] - order, 0.1, 1))[0]


class Botnet(ControlProblem):
    """After Kolokoltsov and Bensoussan (2016). The control is the rate of switching defence."""

    def coordinates(self):
        return {"defended": Regime((0, 1)), "infected": Regime((0, 1))}

    def control_bounds(self):
        return 0.0, 2.0

    def switching_rates(self, t, x, a):
        defended, infected = x.split(1, 2)
        attack = (0.2 + infected.mean(1, keepdim=True)) * (1 - 0.7 * defended)
        return {"defended": a, "infected": torch.cat([0.4 + 0.3 * defended, attack], 2)}

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 + 0.2 * x[..., 0] + x[..., 1]

    def right(self):
        defended, infected = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
        switch, turn = [2, 3, 0, 1], [1, 0, 3, 2]

        def rates(t, y):
            v, m = y[:4], y[4:]
            a, attack = (v - v[switch]).clip(0, 2), (0.2 + m[1] + m[3]) * (1 - 0.7 * defended)
            rate = np.where(infected, 0.4 + 0.3 * defended, attack)
            cost = a**2 / 2 + 0.2 * defended + infected + a * (v[switch] - v) + rate * (v[turn] - v)
            return np.vstack([-cost, (a * m)[switch] + (rate * m)[turn] - (a + rate) * m])

        def ends(first, last):
            return np.r_[last[:4], first[4:] - [1, 0, 0, 0]]

        times = np.linspace(0, self.T, 50)
        return integrate.solve_bvp(rates, ends, times, np.zeros((8, 50)), tol=1e-6).y[0, 0]


def _heat(sigma, potential, length, walls, cells=1000):
    """Cell centres, and sigma^2 / 2 D2 - potential / sigma^2 there: Cole and Hopf's operator."""
    x, rate = (np.arange(cells) + 0.5) * length / cells, (sigma * cells / length) ** 2 / 2
    diagonal = -2 * rate - potential(x) / sigma**2
    diagonal[[0, -1]] += rate * walls
    return x, rate, linalg.eigh_tridiagonal(diagonal, np.full(cells - 1, rate))


class Buffer(Walkers):
    """Drift control of a queue in heavy traffic (Ata, Harrison and Shepp, 2005)."""

    sigma = 0.8

    def coordinates(self):
        return {"backlog": Line(low=0)}

    def discomfort(self, t, x):
        return x[..., 0]

    def right(self):
        return -(self.sigma**2) * _heat(self.sigma, lambda x: x, 6, 1)[2][0][-1]


class TwoExits(Walkers):
    """Holland's exit problem (1977): the nearer door is the dearer one."""

    sigma = 0.5

    def coordinates(self):
        return {"place": Line(0, 1, walls="absorb")}

    def discomfort(self, t, x):
        return 1.0

    def exit_cost(self, t, x):
        return 0.5 * (x[..., 0] < 0.5)

    def right(self):
        x, rate, (levels, states) = _heat(self.sigma, np.ones_like, 1, -1)
        source = 2 * rate * (math.exp(-0.5 / self.sigma**2) * states[0] + states[-1])
        modes = np.exp(levels * self.T) * (states.sum(0) + source / levels) - source / levels
        return -(self.sigma**2) * math.log(np.interp(self.x0, x, states @ modes))


class Ramsey(ControlProblem):
    """Growth with no noise. Where the risk aversion is capital's share, consumption is linear."""

    def coordinates(self):
        return {"capital": Line(low=0.05, walls="constrain")}

    def control_bounds(self):
        return 1e-6, inf

    def drift(self, t, x, a):
        return x**0.5 - 0.1 * x - a

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return -2 * a[..., 0] ** 0.5

    def right(self):
        return -(2 * self.x0**0.5 + 1 / self.discount) / math.sqrt(2 * self.discount + 0.1)


class Heaters(Walkers):
    """Loads that follow a target which switches (after Kizilkale and Malhame, 2014)."""

    def coordinates(self):
        return {"heat": Line(), "target": Regime((-1, 1), rates=[[0, 0.5], [0.5, 0]])}

    def discomfort(self, t, x):
        return (x[..., 0] - x[..., 1]) ** 2 / 2

    def right(self):
        """v = P x^2 / 2 - S x target + c."""
        P = (math.sqrt(self.discount**2 + 4) - self.discount) / 2
        S, (x, target) = 1 / (self.discount + P + 1), self.x0
        noise = (1 - S**2 + self.sigma**2 * P) / (2 * self.discount)
        return P * (x**2 + self.std0**2) / 2 - S * x * target + noise


class TwoGoods(ControlProblem):
    """Tastes switch, and two markets clear: an exchange economy with quasi-linear utility."""

    control_size = 2

    def coordinates(self):
        taste = Regime((1, 3), rates=[[0, 1], [3, 0]])
        return {"taste": taste, "bread": Price(0.1, 10), "wine": Price(0.1, 10)}

    def control_bounds(self):
        return 1e-6, inf

    def running_cost(self, t, x, a):
        return (x[..., 1:] * a).sum(2) - a[..., 0].log() - x[..., 0] * a[..., 1].log()

    def excess_demand(self, t, x, a):
        return {"bread": a[..., 0].mean(1) - 2, "wine": a[..., 1].mean(1) - 0.5}

    def right(self):
        """The prices are 1/2 and 3."""
        return 2.5 - math.log(2) - 0.75 * math.log(1 / 3)


class Town(Walkers):
    """Gueant (2009): people like to live near each other, and the stationary law is Gaussian."""

    sigma = 0.8

    def discomfort(self, t, x):
        return x[..., 0] ** 2 / 2 - 0.5 * density(x).log()

    def right(self):
        P = optimize.brentq(lambda P: P**2 + self.discount * P - 1 - P / self.sigma**2, 0, 9)
        variance = self.sigma**2 / (2 * P)
        cost = (P**2 + 1) * variance / 2 + math.log(2 * pi * math.e * variance) / 4
        return cost / self.discount


class Tournament(Walkers):
    """Bayraktar and Zhang (2016): the prize is one's rank at the end."""

    sigma = 0.8

    def terminal_cost(self, x):
        return -x[..., 0].argsort(1).argsort(1) / x.shape[1]

    def right(self):
        return self.sigma**2 * math.log(self.sigma**2 * (1 - math.exp(-1 / self.sigma**2)))


@dataclass(kw_only=True)
class Workers(Aiyagari):
    """They also choose their hours, so two controls meet the borrowing limit."""

    control_size = 2

    def drift(self, t, x, a):
        consumption, hours = a.split(1, 2)
        capital, labour = x[..., :1].mean(1, True), (x[..., 1:] * hours).mean(1, True)
        ratio = capital / labour.clamp_min(0.1)
        interest, wage = 0.033 * ratio**-0.67 - 0.05, 0.067 * ratio**0.33
        return wage * x[..., 1:] * hours + interest * x[..., :1] - consumption

    def nominal_control(self, t, x):
        return x.new_tensor([0.05, 1.0]).expand_as(x)

    def running_cost(self, t, x, a):
        return a[..., 1] ** 2 / 2 - a[..., 0].log()

    def observables(self, t, x, a):
        return {"capital": x[..., 0], "labour": x[..., 1] * a[..., 1]}


class Diffusing(Aiyagari):
    """Skill is a reflected diffusion, as in Achdou, Han, Lasry, Lions and Moll (2022)."""

    def coordinates(self):
        return {"wealth": Line(low=0, walls="constrain"), "skill": Line(1, 2)}

    control_size = 1

    def drift(self, t, x, a):
        return torch.cat([super().drift(t, x, a), 0.1 * (1.5 - x[..., 1:])], 2)

    def volatility(self, t, x, a):
        return x.new_tensor([0.0, 0.2])


def _known(problem, goal="nash"):
    return problem, goal, problem.right


# By name: the problem, the goal, and what gives its right value, if anything does.
WORLDS = {
    "corridor": (Corridor(N=inf), "optimum", lambda: 0.693216),
    "corridor_game": (Corridor(N=inf), "nash", lambda: 0.695896),
    "torus_game": (Torus(**STEADY), "nash", lambda: -math.log(np.i0(2))),
    "cournot_game": (Cournot(), "nash", lambda: -0.216899),
    "aiyagari": (Aiyagari(), "nash", lambda: 52.870),
    "huggett": (Huggett(), "nash", lambda: 134.872),
    "epidemic": (Epidemic(), "optimum", lambda: 2.352253),
    "epidemic_game": (Epidemic(), "nash", lambda: 3.173174),
    "discounted": _known(Forever(N=inf, T=inf, discount=0.3, x0=1.0, std0=0.3), "optimum"),
    "ergodic": _known(Forever(N=inf, T=inf, x0=1.0, std0=0.3), "optimum"),
    "price_formation": _known(PriceFormation(N=inf, std0=0.4)),
    "synchrony": _known(Synchrony(**STEADY, std0=0.5)),
    "botnet": _known(Botnet(N=inf, T=4)),
    "buffer": _known(Buffer(**STEADY), "optimum"),
    "two_exits": _known(TwoExits(N=inf, x0=0.3), "optimum"),
    "ramsey": _known(Ramsey(N=inf, T=inf, discount=0.1, x0=1.0), "optimum"),
    "heaters": _known(Heaters(N=inf, T=inf, discount=0.2, x0=(0.5, -1), std0=0.2)),
    "two_goods": _known(TwoGoods(**STEADY)),
    "town": _known(Town(**STEADY, discount=0.3, std0=0.5)),
    "tournament": _known(Tournament(N=inf)),
    "evacuation": (Evacuation(), "nash", lambda: math.nan),
    "workers": (Workers(), "nash", lambda: math.nan),
    "diffusing": (Diffusing(x0=(0.3, 1.5)), "nash", lambda: math.nan),
}
