"""This module defines 18 published models as a user would write them, with reference values.

The references come from Riccati equations and closed forms, which are exact for the given N, from
finite differences where the PDE reduces to one dimension, and from `grid.py` for N infinite. The
model `Clusters` is a case of Soner, Teichmann and Yan. Its reference comes from one Fourier
iteration, and has not been checked by a second method.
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
    """This is the base of the models with dX = a dt + sigma dW.

    The running cost is |a|^2 / 2 plus `discomfort(t, x)`, which a subclass supplies.
    """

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
    """The particles prefer to stay together, and should each end at -1 or at 1."""

    def discomfort(self, t, x):
        return 0.2 * centred(x)[..., 0] ** 2

    def terminal_cost(self, x):
        return (x[..., 0] ** 2 - 1) ** 2


class Transport(Walkers):
    """The terminal cost is twice the squared Wasserstein distance to the uniform law on [0, 3]."""

    def terminal_cost(self, x):
        places = 3 * (torch.arange(x.shape[1], device=x.device, dtype=x.dtype) + 0.5) / x.shape[1]
        return 2 * (x[..., 0] - places[x[..., 0].argsort(1).argsort(1)]) ** 2


class Aversion(Walkers):
    """The particles walk to 1, and pay for being near each other, by a sum over all pairs."""

    def discomfort(self, t, x):
        nearness = torch.exp(-12.5 * (x - x.mT) ** 2)
        return (nearness.sum(2) - 1) / (x.shape[1] - 1)

    def terminal_cost(self, x):
        return (x[..., 0] - 1) ** 2


class ManyAverse(Aversion):
    """This is `Aversion` with the fast convolution of `pair_mean`, which suits a large N."""

    def discomfort(self, t, x):
        nearness = pair_mean(x, lambda r: torch.exp(-12.5 * r.square().sum(-1)))
        return (x.shape[1] * nearness - 1) / (x.shape[1] - 1)


class Cosine(Walkers):
    """The running cost is chosen so that v = exp(T - t) |mean of exp(ix)|^2 for N infinite."""

    def drift(self, t, x, a):
        return a - centred(x)

    def harmonics(self, x):
        """Return the means over j of cos(x_i - x_j) and of sin(x_i - x_j), each as [batch, N]."""
        cos, sin = x[..., 0].cos(), x[..., 0].sin()
        real, imaginary = cos.mean(1, keepdim=True), sin.mean(1, keepdim=True)
        return cos * real + sin * imaginary, sin * real - cos * imaginary

    def discomfort(self, t, x):
        even, odd = (math.exp(self.T - t) * part for part in self.harmonics(x))
        return (1 + self.sigma**2) * even + 2 * odd * (odd - centred(x)[..., 0])

    def terminal_cost(self, x):
        return self.harmonics(x)[0]


class Clusters(Kuramoto):
    """These Kuramoto oscillators start in two opposite bands of phases.

    The constant `coupling` / 2 is subtracted from the running cost.
    """

    def sample_initial(self, rng, batch):
        within, band = (rng.uniform(batch, self.N, 1) for _ in range(2))
        return math.pi / 4 * (2 + within + 3 * (band < 0.5))

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) - self.coupling / 2


@dataclass(kw_only=True)
class CuckerSmale(ControlProblem):
    """This is a linear model of flocking, in which particles pay for differences in velocity.

    The first half of the coordinates are positions, and the second half are velocities. The noise
    and the control act only on the velocities.
    """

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
    """This flock also pays for differences in position, and should end at rest at the origin."""

    def running_cost(self, t, x, a):
        return (a * a).sum(-1) / 2 + (centred(x) ** 2).sum(-1)

    def terminal_cost(self, x):
        return (x * x).sum(-1)


class Merton(ControlProblem):
    """This is Merton's portfolio problem, with a relative risk aversion of 3.

    The control is the share of wealth that is held in the risky asset.
    """

    def drift(self, t, x, a):
        return 0.08 * a * x

    def volatility(self, t, x, a):
        return 0.2 * a * x

    def control_bounds(self):
        return 0.0, 2.0

    def terminal_cost(self, x):
        return 0.5 / x[..., 0] ** 2


class AllenCahn(SemilinearPDE):
    """This is the Allen-Cahn equation v_t + Laplacian(v) + v - v^3 = 0."""

    def volatility(self, t, x):
        return 2**0.5

    def generator(self, t, x, y, z):
        return y * (1 - y * y)

    def terminal(self, x):
        return 2.5 / (5 + (x * x).sum((1, 2)))


class SineGordon(AllenCahn):
    """This is the sine-Gordon equation v_t + Laplacian(v) + sin(v) = 0."""

    def generator(self, t, x, y, z):
        return torch.sin(y)


@dataclass(kw_only=True)
class Burgers(SemilinearPDE):
    """This equation of Burgers' type has the solution sigmoid(t + slope * sum of x)."""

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
    """This is the Black-Scholes-Barenblatt equation, with the terminal condition |x|^2."""

    def sample_initial(self, rng, batch):
        return rng.tensor([1.0, 0.5]).repeat(batch, self.N // 2)[..., None]

    def volatility(self, t, x):
        return 0.4 * x

    def generator(self, t, x, y, z):
        return 0.05 * ((x * z).sum((1, 2)) - y)

    def terminal(self, x):
        return (x * x).sum((1, 2))


class UncertainVolatility(FullyNonlinearPDE):
    """This is the highest price when each particle's volatility may be anywhere from 0.5 to 1."""

    def volatility(self, t, x):
        return 0.75

    def generator(self, t, x, y, z, hessian):
        curvature = hessian.diagonal.sum((2, 3))
        return (torch.maximum(curvature, 0.25 * curvature) - 0.75**2 * curvature).sum(1) / 2

    def terminal(self, x):
        return (2 * x).tanh().mean((1, 2))


class Case(NamedTuple):
    """This holds a problem and its reference value.

    `allowance` is how far, in percent, the reference may be from the true value for the problem's
    N.
    """

    problem: Problem
    value: float
    allowance: float = 0.0


def _free(x, mass):
    """Return a cost of zero that can still be differentiated in the masses."""
    return 0 * mass.sum()


def _crowding(x, mass):
    """Return the running cost of `Aversion` for a law on the grid."""
    return mass @ torch.exp(-12.5 * (x - x.T) ** 2) @ mass


def _hill(x, mass):
    """Return the running cost of the default `Obstacle` for a law on the grid."""
    spread = variance(x[:, 0], mass) + variance(x[:, 1], mass)
    return mean(5 * torch.exp(-(x * x).sum(1) / 0.32), mass) + 0.2 * spread


# These are the limits of five of the models, in the form that `grid.py` solves.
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
    """Return a built-in problem as a user would write it, without its hand-written aids.

    Its minimiser, forward process and exact step are replaced by the defaults of its base class.
    """
    base = ControlProblem if isinstance(problem, ControlProblem) else SemilinearPDE
    aids = ("minimiser", "nominal_control", "forward_drift", "step", "fully_nonlinear")
    methods = {name: getattr(base, name) for name in aids if hasattr(base, name)}
    stripped = object.__new__(type("Plain", (type(problem),), methods))
    vars(stripped).update(vars(problem))
    return stripped
