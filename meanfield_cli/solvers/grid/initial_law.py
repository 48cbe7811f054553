"""This module represents the initial law by weighted points, accurately enough for a grid.

The model's own sampler is fed with Sobol' points in place of random numbers, which makes its
sampling error much smaller. Rare values of a regime are measured again by importance sampling.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.model import samples
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.states import moved_inside

# This is the number of Sobol' points.
COUNT = 2**16
# This many of the random numbers that each particle draws are Sobol' coordinates. Any further ones
# are pseudo-random.
SOBOL_DIMENSIONS = 8
# Up to this share of the points may lie beyond a wall, as a Gaussian's tail does, and is moved onto
# it. A larger share is an error.
STRAYS = 1e-4
# A regime's value is rare if it has less than this share of the mass.
RARE = 1 / 32
# Importance sampling multiplies the log-odds of a uniform draw by this.
STRETCH = 6.0
# The number of points that stand for a rare value after importance sampling.
RARE_POINTS = 1024


class InitialLaw(NamedTuple):
    """The initial law, as `points` [count, d] with `masses` [count].

    The first `sobol_count` points come from the Sobol' sequence. `uncertain_masses` has a pair for
    each rare value of a regime: a point with that value, and the amount by which the sampled mass
    of that value may be wrong.
    """

    points: Array
    masses: Array
    sobol_count: int
    uncertain_masses: list[tuple[Array, float]]

    def with_one_more_sample(self) -> "InitialLaw":
        """Return the law with each rare value's uncertain mass added, to measure its effect."""
        points, masses = zip(*self.uncertain_masses, strict=True)
        return self._replace(
            points=np.vstack([self.points, *points]), masses=np.r_[self.masses, masses]
        )


class _Sobol(Rng):
    """A random stream that gives COUNT particles the coordinates of a scrambled Sobol' sequence.

    Each number that a particle draws uses the next dimension. For importance sampling, the draws of
    the `stretched` dimension are pushed towards 0 and 1. `weights` [COUNT] are then the likelihood
    ratios, divided by COUNT.
    """

    def __init__(self, rng: Rng, stretched: int | None) -> None:
        super().__init__(rng.name)
        seed = int(Rng(rng.name).integers(2**31))
        engine = SobolEngine(SOBOL_DIMENSIONS, scramble=True, seed=seed)
        with torch.device("cpu"):
            self.unused = engine.draw(COUNT, dtype=torch.float64) + 2.0**-31
        self.weights = np.full(COUNT, 1 / COUNT)
        if stretched is not None:
            even = self.unused[:, stretched]
            odds = STRETCH * even.logit()
            self.weights *= (
                STRETCH * odds.sigmoid() * (-odds).sigmoid() / (even - even**2)
            ).numpy()
            self.unused[:, stretched] = odds.sigmoid().clamp_max(1 - 2.0**-53)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Return Sobol' coordinates if the shape has an axis of COUNT and dimensions are left."""
        count = int(np.prod(shape)) // COUNT
        if COUNT not in shape or count > self.unused.shape[1]:
            return super().uniform(*shape, low=low, high=high)
        draws, self.unused = self.unused[:, :count], self.unused[:, count:]
        others = [size for n, size in enumerate(shape) if n != shape.index(COUNT)]
        return low + (high - low) * draws.reshape(COUNT, *others).movedim(0, shape.index(COUNT))

    def normal(self, *shape: int) -> Tensor:
        return torch.special.ndtri(self.uniform(*shape))

    def integers(self, count: int, *shape: int) -> Tensor:
        return (count * self.uniform(*shape)).long()


class _Draw(NamedTuple):
    """A sample from the model's own sampler, which used that many Sobol' `dimensions`."""

    points: Array
    weights: Array
    dimensions: int


def _drawn(problem: ControlProblem, rng: Rng, stretched: int | None = None) -> _Draw:
    """Run `sample_initial` on Sobol' points, with importance sampling in a `stretched` dimension.

    Stretching may give points that are not finite, and those are dropped.
    """
    caller, source = Caller(sized := with_size(problem, COUNT), rng), _Sobol(rng, stretched)
    x = caller.call("sample_initial", sized.sample_initial, source, 1)
    x = caller.require_shape("sample_initial", x, (1, COUNT, problem.d))
    if stretched is None:
        caller.require_finite("sample_initial", x)
    points, finite = x[0].double().numpy().copy(), x[0].isfinite().all(1).numpy()
    return _Draw(points[finite], source.weights[finite], SOBOL_DIMENSIONS - source.unused.shape[1])


def initial_law(problem: ControlProblem, rng: Rng) -> InitialLaw:
    """Return the problem's law at t0, with all points inside the walls.

    An array given as `initial` is used as it is, and anything else is sampled. For a problem that
    starts in its stationary state, this law is only the first guess.
    """
    is_ours = type(problem).sample_initial is ControlProblem.sample_initial
    if is_ours and isinstance(problem.initial, np.ndarray):
        points = np.array(problem.initial, float).reshape(-1, problem.d)
        draw, sobol_count = _Draw(points, np.full(len(points), 1 / len(points)), 0), 0
        # A table of masses has been rounded to so many equal points. Other samples are exact.
        has_exact_regimes = len(points) != samples.COUNT
    else:
        draw, sobol_count = _drawn(problem, rng), COUNT
        has_exact_regimes = is_ours and not (
            callable(problem.initial) or problem.has_initial_density
        )
    if fault := moved_inside(problem, draw.points, STRAYS):
        raise blame.fault(problem, "the initial law", fault)
    law = InitialLaw(draw.points, draw.weights, sobol_count, [])
    if has_exact_regimes and (draw.points == draw.points[0]).all():
        return InitialLaw(draw.points[:1], np.ones(1), 0, [])
    if has_exact_regimes or problem.starts_stationary:
        return law
    return _with_rare_values(problem, law, draw, rng)


def _with_rare_values(
    problem: ControlProblem, law: InitialLaw, draw: _Draw, rng: Rng
) -> InitialLaw:
    """Return the law with each rare value of a regime measured again by importance sampling.

    Each Sobol' dimension is stretched in turn, and the one that hits the value most often is used
    if it more than quadruples the hits. The remaining uncertainty of each rare value's mass is
    recorded.

    This matters because an epidemic's peak depends on the logarithm of the share who start ill, and
    that share may be far below one sample.
    """

    @cache
    def stretched(dimension: int) -> _Draw:
        other = _drawn(problem, rng, dimension)
        moved_inside(problem, other.points, strays=1.0)
        return other

    for i, kind in enumerate(problem.named_coordinates.values()):
        for value in kind.values if isinstance(kind, Regime) else ():
            own = draw.points[:, i] == value
            if own.mean() >= RARE:
                continue
            point = draw.points[own.argmax()].copy()
            point[i], halves = value, own.reshape(2, -1).sum(1)
            uncertainty = max(np.ptp(halves) if law.sobol_count else 0, 1) / len(own)
            others = [stretched(n) for n in range(draw.dimensions)]
            best = max(others, key=lambda each: (each.points[:, i] == value).sum(), default=draw)
            hits = best.points[:, i] == value
            if hits.sum() > 4 * own.sum():
                weights = best.weights[hits]
                levels = weights.sum() * (np.arange(RARE_POINTS) + 0.5) / RARE_POINTS
                points = best.points[hits][np.searchsorted(weights.cumsum(), levels)]
                kept = law.masses * (law.points[:, i] != value)
                masses = np.r_[
                    kept * (1 - weights.sum()) / kept.sum(),
                    np.full(RARE_POINTS, weights.sum() / RARE_POINTS),
                ]
                law = law._replace(points=np.vstack([law.points, points]), masses=masses)
                point, uncertainty = points[0], weights.max()
            law.uncertain_masses.append((point, float(uncertainty)))
    return law
