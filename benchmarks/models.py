"""Models from the literature, written as a user would write them, with their right values.

Sources: Riccati equations and closed forms, exact at that N; finite differences where the PDE
reduces to one dimension; `grid.py` for N infinite. The two clusters are Soner, Teichmann and Yan's
case, whose value comes from one Fourier iteration and has had no second check.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from grid import GridModel
from random_models import distance_to_uniform, mean, order_parameter, variance

from meanfield_cli import ControlProblem, FullyNonlinearPDE, SemilinearPDE, pair_mean
from meanfield_cli.model.base import Problem
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.obstacle import Obstacle
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic


def centred(x):
    return x - x.mean(1, keepdim=True)


@dataclass(kw_only=True)
class Walkers(ControlProblem):
    """The control is the velocity, and costs half its square."""

    sigma: float = 0.3

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def discomfort(self, t, x):
        return 0.0

    def running_cost(self, t, x, a):
        return (a * a).sum(-1) / 2 + self.discomfort(t, x)


class DoubleWell(Walkers):
    def discomfort(self, t, x):
        return 0.2 * centred(x)[..., 0] ** 2

    def terminal_cost(self, x):
        return (x[..., 0] ** 2 - 1) ** 2


class Transport(Walkers):
    """Twice the squared Wasserstein distance to the uniform law on [0, 3]."""

    def terminal_cost(self, x):
        places = 3 * (torch.arange(x.shape[1], device=x.device, dtype=x.dtype) + 0.5) / x.shape[1]
        return 2 * (x[..., 0] - places[x[..., 0].argsort(1).argsort(1)]) ** 2


class Aversion(Walkers):
    def discomfort(self, t, x):
        nearness = torch.exp(-12.5 * (x - x.mT) ** 2)
        return (nearness.sum(2) - 1) / (x.shape[1] - 1)

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2


class ManyAverse(Aversion):
    def discomfort(self, t, x):
        nearness = pair_mean(x, lambda r: torch.exp(-12.5 * r.square().sum(-1)))
        return (x.shape[1] * nearness - 1) / (x.shape[1] - 1)


class Cosine(Walkers):
    """The running cost is made so that v = exp(T - t) |mean of exp(ix)|^2."""

    def drift(self, t, x, a):
        return a - centred(x)

    def harmonics(self, x):
        """The means over j of cos(x_i - x_j) and of sin(x_i - x_j)."""
        cos, sin = x[..., 0].cos(), x[..., 0].sin()
        real, imaginary = cos.mean(1, keepdim=True), sin.mean(1, keepdim=True)
        return cos * real + sin * imaginary, sin * real - cos * imaginary

    def discomfort(self, t, x):
        even, odd = (math.exp(self.T - t) * part for part in self.harmonics(x))
        return (1 + self.sigma**2) * even + 2 * odd * (odd - centred(x)[..., 0])

    def terminal_cost(self, x):
        return self.harmonics(x)[0]


class Clusters(Kuramoto):
    """Two bands of phases, and a cost less its constant."""

    def sample_initial(self, rng, batch):
        within, band = (rng.uniform(batch, self.N, 1) for _ in range(2))
        return math.pi / 4 * (2 + within + 3 * (band < 0.5))

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) - self.coupling / 2


@dataclass(kw_only=True)
class CuckerSmale(ControlProblem):
    """Positions, then velocities. Noise and control act on the velocities."""

    sigma: float = 0.1
    alignment: float = 0.0

    @property
    def control_size(self):
        return self.d // 2

    def drift(self, t, x, a):
        velocity = x[..., self.control_size :]
        return torch.cat([velocity, a - self.alignment * centred(velocity)], -1)

    def volatility(self, t, x, a):
        return x.new_tensor([0.0, self.sigma]).repeat_interleave(self.control_size)

    def running_cost(self, t, x, a):
        return (a * a / 2 + centred(x[..., self.control_size :]) ** 2).sum(-1)


class Flock(CuckerSmale):
    def running_cost(self, t, x, a):
        return (a * a).sum(-1) / 2 + (centred(x) ** 2).sum(-1)

    def terminal_cost(self, x):
        return (x * x).sum(-1)


class Merton(ControlProblem):
    """The control is the share of wealth in the risky asset; the risk aversion is 3."""

    def drift(self, t, x, a):
        return 0.08 * a * x

    def volatility(self, t, x, a):
        return 0.2 * a * x

    def control_bounds(self):
        return 0.0, 2.0

    def terminal_cost(self, x):
        return 0.5 / x[..., 0] ** 2


class AllenCahn(SemilinearPDE):
    def volatility(self, t, x):
        return 2**0.5

    def generator(self, t, x, y, z):
        return y * (1 - y * y)

    def terminal(self, x):
        return 2.5 / (5 + (x * x).sum((1, 2)))


class SineGordon(AllenCahn):
    def generator(self, t, x, y, z):
        return torch.sin(y)


@dataclass(kw_only=True)
class Burgers(SemilinearPDE):
    """Solved by sigmoid(t + slope * sum of x)."""

    sigma: float
    slope: float

    def volatility(self, t, x):
        return self.sigma

    def generator(self, t, x, y, z):
        speed = self.sigma**2 * self.slope * (y - 0.5) - 1 / (self.slope * self.N)
        return speed * z.sum((1, 2))

    def terminal(self, x):
        return torch.sigmoid(self.T + self.slope * x.sum((1, 2)))


class Barenblatt(SemilinearPDE):
    def sample_initial(self, rng, batch):
        return rng.tensor([1.0, 0.5]).repeat(batch, self.N // 2)[..., None]

    def volatility(self, t, x):
        return 0.4 * x

    def generator(self, t, x, y, z):
        return 0.05 * ((x * z).sum((1, 2)) - y)

    def terminal(self, x):
        return (x * x).sum((1, 2))


class UncertainVolatility(FullyNonlinearPDE):
    """The highest price when each particle's volatility may be anywhere from 0.5 to 1."""

    def volatility(self, t, x):
        return 0.75

    def generator(self, t, x, y, z, hessian):
        bend = hessian.diagonal.sum((2, 3))
        return (torch.maximum(bend, 0.25 * bend) - 0.75**2 * bend).sum(1) / 2

    def terminal(self, x):
        return (2 * x).tanh().mean((1, 2))


class Case(NamedTuple):
    """`allowance` is how far, in %, `value` may be from that of these N particles."""

    problem: Problem
    value: float
    allowance: float = 0.0


def _free(x, mass):
    return 0 * mass.sum()


def _crowding(x, mass):
    return mass @ torch.exp(-12.5 * (x - x.T) ** 2) @ mass


def _hill(x, mass):
    spread = variance(x[:, 0], mass) + variance(x[:, 1], mass)
    return mean(5 * torch.exp(-(x * x).sum(1) / 0.32), mass) + 0.2 * spread


GRIDS = {
    "kuramoto": GridModel(
        1.0, 2.0, (0.0,), 1.2, lambda x, m: 1.5 * (1 - order_parameter(x[:, 0], m)), _free
    ),
    "double_well": GridModel(
        *(0.3, 1.0, (0.1,), 0.3),
        lambda x, m: 0.2 * variance(x[:, 0], m),
        lambda x, m: mean((x[:, 0] ** 2 - 1) ** 2, m),
    ),
    "transport": GridModel(
        0.3, 1.0, (0.0,), 0.3, _free, lambda x, m: 2 * distance_to_uniform(x[:, 0], m, 0, 3)
    ),
    "obstacle": GridModel(
        *(0.5, 1.0, (-1.5, 0.1), 0.2, _hill),
        lambda x, m: 2 * mean((x[:, 0] - 1.5) ** 2 + x[:, 1] ** 2, m),
    ),
    "aversion": GridModel(
        0.3, 1.0, (0.0,), 0.2, _crowding, lambda x, m: mean((x[:, 0] - 1) ** 2, m)
    ),
}
CASES = {
    "kuramoto": Case(Kuramoto(), 2.14175, 0.1),
    "clusters": Case(Clusters(T=10, discount=1.0), -0.26986, 0.6),
    "double_well": Case(DoubleWell(N=1000, x0=0.1, std0=0.3), 0.401218, 0.05),
    "transport": Case(Transport(N=4000, std0=0.3), 1.00168, 0.05),
    "obstacle": Case(Obstacle(), 5.30196, 0.05),
    "price_impact": Case(PriceImpact(), 1.174648),
    "long_horizon": Case(Systemic(N=200, T=20), 1.464198),
    "uncertain_volatility": Case(UncertainVolatility(), 0.134877),
    "burgers": Case(Burgers(N=20, sigma=20.0, slope=0.05), 0.5),
    "steep_burgers": Case(Burgers(N=100, sigma=1.0, slope=0.5), 0.5),
    "aversion": Case(Aversion(std0=0.2), 0.848842, 0.5),
    "cosine": Case(Cosine(N=500, sigma=1.0, T=0.4, std0=0.5), 1.163478),
    "flock": Case(Flock(d=2, sigma=0.3, alignment=0.5, T=2, x0=(1.0, 0.5), std0=0.4), 1.414281),
    "cucker_smale": Case(CuckerSmale(d=6, x0=(0, 0, 0, 1, 1, 1), std0=1.0), 1.877266),
    "merton": Case(Merton(x0=1.0), 0.474032),
    "allen_cahn": Case(AllenCahn(T=0.3), 0.052781),
    "sine_gordon": Case(SineGordon(N=1000, T=0.3), 0.00558863),
    "barenblatt": Case(Barenblatt(), 77.1049),
}


def plain(problem: Problem) -> Problem:
    """A built-in problem as a user would write it: no minimiser, forward control or exact step."""
    base = ControlProblem if isinstance(problem, ControlProblem) else SemilinearPDE
    aids = ("minimiser", "nominal_control", "forward_drift", "step", "fully_nonlinear")
    methods = {name: getattr(base, name) for name in aids if hasattr(base, name)}
    stripped = object.__new__(type("Plain", (type(problem),), methods))
    vars(stripped).update(vars(problem))
    return stripped
