"""This module defines ten classical models with walls, regimes, prices or an infinite horizon.

Each model's method `right` computes its reference value without the package's solvers. `limits.py`
and `confined.py` solve them along with the models of `worlds.py`.
"""

import math
from math import inf, pi

import numpy as np
import torch
from models import Walkers
from scipy import integrate, linalg, optimize, stats

from meanfield_cli import Circle, ControlProblem, Line, Price, Regime, density, pair_mean

# These fields ask for the stationary state of infinitely many particles.
STEADY = {"N": inf, "T": inf, "initial": "stationary"}


class Dividends(ControlProblem):
    """A firm pays dividends at a bounded rate until its ruin (Jeanblanc and Shiryaev, 1995)."""

    def coordinates(self):
        return {"cash": Line(low=0, walls="absorb")}

    def control_bounds(self):
        return 0.0, 1.0

    def drift(self, t, x, a):
        return 0.5 - a

    def volatility(self, t, x, a):
        return 0.8

    def running_cost(self, t, x, a):
        return -a[..., 0]

    def right(self):
        """Return the value from the optimal threshold policy, for a start below the threshold.

        Nothing is paid below the level at which the expected dividends have the slope 1.
        """
        up, down = sorted(np.roots([0.32, 0.5, -self.discount]))[::-1]
        top = 1 / self.discount + 1 / min(np.roots([0.32, -0.5, -self.discount]))

        def shape(x, order=0):
            return up**order * math.exp(up * x) - down**order * math.exp(down * x)

        level = optimize.brentq(lambda x: shape(x) / shape(x, 1) - top, 0, 20)
        assert self.x0 < level
        return -shape(self.x0) / shape(level, 1)


class Investor(ControlProblem):
    """This is Merton's (1969) problem of consumption and investment over an infinite horizon.

    The two controls are the rate of consumption and the risky holding, as shares of wealth.
    """

    control_size = 2

    def coordinates(self):
        return {"wealth": Line(low=0, walls="constrain")}

    def control_bounds(self):
        return (0.01, 0.0), (1.0, 3.0)

    def drift(self, t, x, a):
        return x * (0.02 + 0.04 * a[..., 1:] - a[..., :1])

    def volatility(self, t, x, a):
        return 0.3 * x * a[..., 1:]

    def running_cost(self, t, x, a):
        return -2 * (a[..., 0] * x[..., 0]).sqrt()

    def right(self):
        """Return Merton's closed form, which is proportional to the square root of wealth."""
        return -2 * math.sqrt(self.x0 / (2 * self.discount - 0.02 - (0.04 / 0.3) ** 2))


class Industry(Walkers):
    """Firms adjust their capital, and sell at the clearing price (Lucas and Prescott, 1971)."""

    def coordinates(self):
        return {"capital": Line(), "price": Price(0, 3)}

    def drift(self, t, x, a):
        return a - 0.1 * x

    def running_cost(self, t, x, a):
        capital, price = x.unbind(2)
        return (a[..., 0] ** 2 + capital**2) / 2 - price * capital

    def excess_demand(self, t, x, a):
        return {"price": 2 - x[..., 1].mean(1) - x[..., 0].mean(1)}

    def right(self):
        """Return the discounted cost under the stationary law, which is Gaussian."""
        P = max(np.roots([1, self.discount + 0.2, -1]))
        mean = 2 / (2 + 0.1 * (self.discount + 0.1))
        variance = self.sigma**2 / (2 * (P + 0.1))
        cost = (1.01 * mean**2 + (1 + P**2) * variance) / 2 - (2 - mean) * mean
        return cost / self.discount


class Vaccination(ControlProblem):
    """This is the vaccination game of Doncel, Gast and Gaujal (2022), with a convex cost.

    A person is susceptible (0), infected (1) or immune (2), and chooses a rate of vaccination.
    """

    def coordinates(self):
        return {"health": Regime((0, 1, 2))}

    def sample_initial(self, rng, batch):
        return (rng.uniform(batch, self.N, 1) < 0.04).double()

    def control_bounds(self):
        return 0.0, 0.5

    def switching_rates(self, t, x, a):
        well, ill = (x == 0).double(), (x == 1).double()
        return {"health": torch.cat([0 * a, 3 * well * ill.mean(1, True), well * a + ill], 2)}

    def running_cost(self, t, x, a):
        return (a**2 / 2 + 0.1 * a + (x == 1))[..., 0]

    def right(self):
        """Return the value from a two-point boundary value problem.

        The shares who are susceptible and infected run forward, and their values u and v run
        backward.
        """

        def rates(t, y):
            well, ill, u, v = y
            a, risk = (u - 0.1).clip(0, 0.5), 3 * ill
            cost = a**2 / 2 + 0.1 * a - a * u + risk * (v - u)
            return np.array([-(risk + a) * well, risk * well - ill, -cost, v - 1])

        def ends(first, last):
            return np.r_[first[:2] - [0.96, 0.04], last[2:]]

        times = np.linspace(0, self.T, 200)
        guess = np.array([np.exp(-times), 0.1 + 0 * times, 0.4 * np.exp(-times), 1 + 0 * times])
        found = integrate.solve_bvp(rates, ends, times, guess, tol=1e-6, max_nodes=20_000)
        assert found.success
        return found.y[:2, 0] @ found.y[2:, 0]


class Queue(ControlProblem):
    """A server sets its rate for a queue with twenty places (George and Harrison, 2001)."""

    def coordinates(self):
        return {"length": Regime(range(21))}

    def control_bounds(self):
        return 0.0, inf

    def switching_rates(self, t, x, a):
        values = torch.arange(21).to(x)
        return {"length": 1.0 * (values == x + 1) + a * (values == x - 1)}

    def running_cost(self, t, x, a):
        return (a**2 / 2 + 0.3 * x)[..., 0]

    def right(self):
        """Return the long-run average cost, by shooting.

        With d_n = v_n - v_{n-1}, the Bellman equation says that this cost is 0.3 n + d_{n+1} -
        d_n^2 / 2 for every length n. The right cost makes d_21 zero, since a full queue admits
        nobody.
        """

        def last(cost):
            step = cost
            for n in range(1, 21):
                step = np.clip(cost - 0.3 * n + max(step, 0) ** 2 / 2, -99, 99)
            return step

        return optimize.brentq(last, 0, 5, xtol=1e-12)


class Traffic(Walkers):
    """Drivers on a ring road aim at a speed that falls with the density of traffic.

    The model is after Huang, Di, Du and Chen (2020).
    """

    sigma = 0.15

    def coordinates(self):
        return {"place": Circle(0, 1)}

    def running_cost(self, t, x, a):
        return (a[..., 0] - 1 + 0.3 * density(x)) ** 2 / 2 + 0.5

    def right(self):
        """Return the constant part of the cost, since every driver can keep the desired speed."""
        return self.T / 2


class JetLag(Walkers):
    """Each body clock follows the others and the sun (Carmona and Graves, 2020)."""

    sigma = 0.7

    def coordinates(self):
        return {"phase": Circle(-pi, pi)}

    def drift(self, t, x, a):
        return a + 0.3

    def discomfort(self, t, x):
        return 0.5 * (1 - x[..., 0].cos()) + 0.3 * pair_mean(x, lambda r: 1 - r[..., 0].cos())

    def right(self):
        """Return the long-run average cost, by iterating on the mean of exp(ix).

        After the Cole-Hopf transform, the cost is -sigma^2 times the principal eigenvalue of a
        linear operator, and the density is the product of its left and right principal
        eigenfunctions.
        """
        x, waves = 2 * pi * np.arange(63) / 63, np.fft.fftfreq(63, 1 / 63)
        symbol = 0.3j * waves - self.sigma**2 * waves**2 / 2
        motion, order = linalg.circulant(np.fft.ifft(symbol).real), 0.5
        for _ in range(100):
            cost = 0.8 - 0.5 * np.cos(x) - 0.3 * (np.exp(-1j * x) * order).real
            levels, left, right = linalg.eig(motion - np.diag(cost) / self.sigma**2, left=True)
            mass = abs(left * right)[:, levels.real.argmax()]
            order = mass @ np.exp(1j * x) / mass.sum()
        return -(self.sigma**2) * levels.real.max()


class Regulator(ControlProblem):
    """This is a discounted linear-quadratic regulator in the plane, with correlated noise."""

    d = 2
    A, S = np.array([[-0.3, 0.5], [0.0, -0.2]]), np.array([[0.4, 0.0], [0.25, 0.3]])

    def drift(self, t, x, a):
        return x @ x.new_tensor(self.A).T + a

    def volatility(self, t, x, a):
        return self.S

    def running_cost(self, t, x, a):
        return (a**2 + x**2).sum(2) / 2

    def right(self):
        """Return the value from the algebraic Riccati equation."""
        eye, start = np.eye(2), np.array(self.x0)
        P = linalg.solve_continuous_are(self.A - self.discount / 2 * eye, eye, eye, eye)
        return (
            start @ P @ start
            + np.trace(P @ (self.std0**2 * eye + self.S @ self.S.T / self.discount))
        ) / 2


class Hotelling(ControlProblem):
    """Mines extract their reserves without noise, at the clearing price (Hotelling, 1931)."""

    def coordinates(self):
        return {"reserves": Line(low=0, walls="constrain"), "price": Price(0, 2)}

    def sample_initial(self, rng, batch):
        return rng.uniform(batch, self.N, 1) * rng.tensor([1.0, 0.0]) + rng.tensor([0.0, 0.7])

    def control_bounds(self):
        return 0.0, inf

    def drift(self, t, x, a):
        return -a

    def volatility(self, t, x, a):
        return 0.0

    def running_cost(self, t, x, a):
        return a[..., 0] ** 2 / 2 - x[..., 1] * a[..., 0]

    def excess_demand(self, t, x, a):
        return {"price": 1 - x[..., 1].mean(1) - a[..., 0].mean(1)}

    def right(self):
        """Return the mean cost, by iterating on the path of the price.

        A mine extracts at a rate equal to the price less a rent, and that rent grows at the rate of
        discount. Each mine's initial rent is the one at which it uses no more than its reserves.
        """
        times, reserves = self.T * (np.arange(400) + 0.5) / 400, (np.arange(400) + 0.5) / 400
        growth, rents, price = (
            np.exp(self.discount * times),
            np.linspace(1, 0, 2000),
            0.7 + 0 * times,
        )
        for _ in range(60):
            used = self.T * (price - rents[:, None] * growth).clip(0).mean(1)
            a = (price - np.interp(reserves, used, rents)[:, None] * growth).clip(0)
            price = (price + 1 - a.mean(0)) / 2
        return self.T * ((a**2 / 2 - price * a) / growth).mean()


class Banks(Walkers):
    """A bank fails when its reserves reach zero, and each failure raises the others' costs.

    The model is after Campi and Fischer (2018).
    """

    sigma = 0.6

    def coordinates(self):
        return {"reserves": Line(low=0, walls="absorb")}

    def discomfort(self, t, x):
        return 1 - self.alive(x).double().mean(1, keepdim=True)

    def exit_cost(self, t, x):
        return 0.7 + 0 * x[..., 0]

    def right(self):
        """Return the value, by iterating on the share of banks that have failed by each time.

        By the Cole-Hopf transform, the optimal law of the time of failure is that of an
        uncontrolled Brownian motion, reweighted by exp(-cost / sigma^2).
        """
        dt, failed = self.T / 4000, 0.0
        times = dt * (np.arange(4000) + 0.5)
        chances = dt * stats.levy.pdf(times, scale=(self.x0 / self.sigma) ** 2)
        for _ in range(50):
            burden = np.cumsum(dt * failed + 0 * times)
            weights = chances * np.exp(-(burden + 0.7) / self.sigma**2)
            total = weights.sum() + (1 - chances.sum()) * math.exp(-burden[-1] / self.sigma**2)
            failed = np.cumsum(weights) / total
        return -(self.sigma**2) * math.log(total)


def _known(problem, goal="nash"):
    return problem, goal, problem.right


# Each entry has the problem, the goal, and a function that returns the reference value.
CLASSICS = {
    "dividends": _known(Dividends(N=inf, T=inf, discount=0.1, x0=1.0), "optimum"),
    "investor": _known(Investor(N=inf, T=inf, discount=0.1, x0=1.0), "optimum"),
    "industry": _known(Industry(**STEADY, discount=0.1, x0=(1.0, 1.0))),
    "vaccination": _known(Vaccination(N=inf, T=6)),
    "queue": _known(Queue(**STEADY), "optimum"),
    "traffic": _known(Traffic(N=inf, T=2, x0=0.3, std0=0.1)),
    "jet_lag": _known(JetLag(**STEADY, std0=1.0)),
    "regulator": _known(Regulator(N=inf, T=inf, discount=0.4, x0=(1.0, -0.5), std0=0.3), "optimum"),
    "hotelling": _known(Hotelling(N=inf, T=3, discount=0.3)),
    "banks": _known(Banks(N=inf, x0=0.4)),
}
