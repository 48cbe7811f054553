"""This module defines models with walls, circles, regimes, prices or an infinite horizon.

`limits.py` and `confined.py` solve them. A model's method `right` computes its reference value
without the package's solvers. The references that `WORLDS` gives as numbers come from closed forms,
Cole-Hopf sweeps and finite differences that also share no code with the package.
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

# These fields ask for the stationary state of infinitely many particles.
STEADY = {"N": inf, "T": inf, "initial": "stationary"}


class Corridor(Walkers):
    """Walkers cross the interval [0, 1] between reflecting walls, and pay for the density."""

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
    """This game on a circle is built to have the stationary density exp(2 sin 2 pi x) / I0(2).

    It is after Almulla, Ferreira and Gomes (2017).
    """

    sigma = 1.0

    def coordinates(self):
        return {"angle": Circle(0, 1)}

    def discomfort(self, t, x):
        sin, cos = (2 * pi * x[..., 0]).sin(), (2 * pi * x[..., 0]).cos()
        return density(x).log() - 2 * pi**2 * (sin - cos**2) - 2 * sin


class Forever(Walkers):
    """This linear-quadratic problem has an infinite horizon, with or without a discount."""

    sigma = 0.5

    def discomfort(self, t, x):
        return (x**2 + 2 * (x - x.mean(1, keepdim=True)) ** 2)[..., 0] / 2

    def right(self):
        """Return the discounted value, or the long-run average cost if there is no discount.

        The mean and the deviations from it each have a Riccati equation, P^2 + discount P = weight,
        with the weights 1 and 3.
        """
        mean, own = ((math.sqrt(self.discount**2 + 4 * w) - self.discount) / 2 for w in (1, 3))
        own += (mean - own) / self.N  # The mean carries 1/N of a particle's variance.
        noise = self.sigma**2 * own / 2
        if not self.discount:
            return noise
        return (mean * self.x0**2 + own * self.std0**2) / 2 + noise / self.discount


class PriceFormation(Walkers):
    """The price makes the mean rate of charging equal the supply (Gomes and Saude, 2021)."""

    def coordinates(self):
        return {"charge": Line(), "price": Price(-5, 5)}

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 + x[..., 1] * a[..., 0] + (x[..., 0] - 1) ** 2 / 2

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2 / 2

    def excess_demand(self, t, x, a):
        return {"price": a[..., 0].mean(1) - math.cos(2 * t)}

    def price(self, t):
        """Return the equilibrium price at time t, for T = 1 and a mean initial charge of zero."""
        shortfall = 1 - math.sin(2) / 2 + 1 - t + (math.cos(2) - math.cos(2 * t)) / 4
        return shortfall - math.cos(2 * t)

    def right(self):
        """Return the cost of the mean's path plus that of the deviations from it."""

        def cost(t):
            supply = math.cos(2 * t)
            return supply**2 / 2 + self.price(t) * supply + (math.sin(2 * t) / 2 - 1) ** 2 / 2

        means = integrate.quad(cost, 0, 1)[0] + (math.sin(2) / 2 - 1) ** 2 / 2
        return means + (self.std0**2 + self.sigma**2) / 2


class Synchrony(Walkers):
    """This Kuramoto game is above its critical coupling (Carmona, Cormier and Soner, 2023)."""

    sigma = 1.0

    def coordinates(self):
        return {"phase": Circle(-pi, pi)}

    def discomfort(self, t, x):
        return 2 * pair_mean(x, lambda r: 1 - r[..., 0].cos())

    def right(self):
        """Return the long-run average cost of the synchronised equilibrium.

        The square root of the density is the ground state of Mathieu's equation, whose potential
        depends on the mean of cos(x). The cost is the lowest eigenvalue when that mean reproduces
        itself.
        """

        def ground(order):
            waves = np.arange(-20.0, 21)
            levels, states = linalg.eigh_tridiagonal(waves**2 / 2 + 2, np.full(40, -order))
            return levels[0], states[1:, 0] @ states[:-1, 0]

        return ground(optimize.brentq(lambda order: ground(order)[1] - order, 0.1, 1))[0]


class Botnet(ControlProblem):
    """Computers may be defended or not, and infected or not (Kolokoltsov and Bensoussan, 2016).

    The control is the rate at which the defence is switched on or off.
    """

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
        """Return the value from the boundary value problem for the four values and masses."""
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
    """Diagonalise sigma^2 / 2 D^2 - potential / sigma^2, the operator of the Cole-Hopf transform.

    It is discretised on equal cells of [0, length]. `walls` is 1 if the ends reflect, and -1 if
    they absorb. Return the cell centres, the rate of jumps to a neighbouring cell, and the pair of
    eigenvalues and eigenvectors.
    """
    x, rate = (np.arange(cells) + 0.5) * length / cells, (sigma * cells / length) ** 2 / 2
    diagonal = -2 * rate - potential(x) / sigma**2
    diagonal[[0, -1]] += rate * walls
    return x, rate, linalg.eigh_tridiagonal(diagonal, np.full(cells - 1, rate))


class Buffer(Walkers):
    """This is the drift control of a queue in heavy traffic (Ata, Harrison and Shepp, 2005)."""

    sigma = 0.8

    def coordinates(self):
        return {"backlog": Line(low=0)}

    def discomfort(self, t, x):
        return x[..., 0]

    def right(self):
        """Return the long-run average cost, which is -sigma^2 times the principal eigenvalue."""
        return -(self.sigma**2) * _heat(self.sigma, lambda x: x, 6, 1)[2][0][-1]


class TwoExits(Walkers):
    """This is an exit problem in which the nearer door costs more (after Holland, 1977)."""

    sigma = 0.5

    def coordinates(self):
        return {"place": Line(0, 1, walls="absorb")}

    def discomfort(self, t, x):
        return 1.0

    def exit_cost(self, t, x):
        return 0.5 * (x[..., 0] < 0.5)

    def right(self):
        """Return the value, by the Cole-Hopf transform and an expansion in eigenfunctions."""
        x, rate, (levels, states) = _heat(self.sigma, np.ones_like, 1, -1)
        source = 2 * rate * (math.exp(-0.5 / self.sigma**2) * states[0] + states[-1])
        modes = np.exp(levels * self.T) * (states.sum(0) + source / levels) - source / levels
        return -(self.sigma**2) * math.log(np.interp(self.x0, x, states @ modes))


class Ramsey(ControlProblem):
    """This is Ramsey's model of growth, without noise.

    The risk aversion equals capital's share of output, so the optimal consumption is linear in
    capital and the value has a closed form.
    """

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
    """Heaters follow a target that switches at random (after Kizilkale and Malhame, 2014)."""

    def coordinates(self):
        return {"heat": Line(), "target": Regime((-1, 1), rates=[[0, 0.5], [0.5, 0]])}

    def discomfort(self, t, x):
        return (x[..., 0] - x[..., 1]) ** 2 / 2

    def right(self):
        """Return the expected value, which has the form P x^2 / 2 - S x target + a constant."""
        P = (math.sqrt(self.discount**2 + 4) - self.discount) / 2
        S, (x, target) = 1 / (self.discount + P + 1), self.x0
        noise = (1 - S**2 + self.sigma**2 * P) / (2 * self.discount)
        return P * (x**2 + self.std0**2) / 2 - S * x * target + noise


class TwoGoods(ControlProblem):
    """This exchange economy has quasi-linear utility, two markets, and tastes that switch."""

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
        """Return the long-run average cost at the clearing prices, which are 1/2 and 3."""
        return 2.5 - math.log(2) - 0.75 * math.log(1 / 3)


class Town(Walkers):
    """People like to live near each other, and the stationary law is Gaussian (Gueant, 2009)."""

    sigma = 0.8

    def discomfort(self, t, x):
        return x[..., 0] ** 2 / 2 - 0.5 * density(x).log()

    def right(self):
        """Return the discounted cost under the stationary law, where the control is -P x."""
        P = optimize.brentq(lambda P: P**2 + self.discount * P - 1 - P / self.sigma**2, 0, 9)
        variance = self.sigma**2 / (2 * P)
        cost = (P**2 + 1) * variance / 2 + math.log(2 * pi * math.e * variance) / 4
        return cost / self.discount


class Tournament(Walkers):
    """Each player's prize is their rank at the final time (Bayraktar and Zhang, 2016)."""

    sigma = 0.8

    def terminal_cost(self, x):
        return -x[..., 0].argsort(1).argsort(1) / x.shape[1]

    def right(self):
        """Return the value for N infinite, in closed form by the Cole-Hopf transform."""
        return self.sigma**2 * math.log(self.sigma**2 * (1 - math.exp(-1 / self.sigma**2)))


@dataclass(kw_only=True)
class Workers(Aiyagari):
    """These households of Aiyagari's economy also choose their hours of work.

    So the borrowing limit constrains two controls at once.
    """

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
    """This is Aiyagari's economy with a skill that follows a reflected diffusion.

    It is after Achdou, Han, Lasry, Lions and Moll (2022).
    """

    def coordinates(self):
        return {"wealth": Line(low=0, walls="constrain"), "skill": Line(1, 2)}

    control_size = 1

    def drift(self, t, x, a):
        return torch.cat([super().drift(t, x, a), 0.1 * (1.5 - x[..., 1:])], 2)

    def volatility(self, t, x, a):
        return x.new_tensor([0.0, 0.2])


def _known(problem, goal="nash"):
    return problem, goal, problem.right


# Each entry has the problem, the goal, and a function that returns the reference value, or NaN if
# none is known.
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
