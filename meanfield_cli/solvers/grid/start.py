"""The initial law as weighted points, drawn evenly enough for a grid."""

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

COUNT = 2**16
# Later draws of one cloud are plain random ones.
SOBOL_DIMENSIONS = 8
# So small a share, as of a Gaussian's tail, is moved onto the wall that it has crossed.
STRAYS = 1e-4
# A regime's value is rare if it has less than this share of the mass.
RARE = 1 / 32
# Importance sampling multiplies the log-odds of a uniform draw by this.
STRETCH = 6.0
# The number of points that stand for a rare value after importance sampling.
RARE_POINTS = 1024


class InitialLaw(NamedTuple):
    """The `points` [count, d] have the `masses`. The first `evenly` of them are Sobol' points.

    `doubts` has an entry for each rare value of a regime: a point with that value, and the mass by
    which the sampling may have missed it.
    """

    points: Array
    masses: Array
    evenly: int
    doubts: list[tuple[Array, float]]

    def with_one_more_sample(self) -> "InitialLaw":
        """Return the law with the doubtful mass added to each rare value."""
        points, masses = zip(*self.doubts, strict=True)
        return self._replace(
            points=np.vstack([self.points, *points]), masses=np.r_[self.masses, masses]
        )


class _Sobol(Rng):
    """Each number that a particle draws is from the next dimension of a Sobol' sequence.

    The draws of the `stretched` dimension are moved towards 0 and 1, and `weights` undo that.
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
    """A cloud of the model's own sampler, which has used so many `dimensions` of the sequence."""

    points: Array
    weights: Array
    dimensions: int


def _drawn(problem: ControlProblem, rng: Rng, stretched: int | None = None) -> _Draw:
    caller, source = Caller(sized := with_size(problem, COUNT), rng), _Sobol(rng, stretched)
    x = caller.call("sample_initial", sized.sample_initial, source, 1)
    x = caller.require_shape("sample_initial", x, (1, COUNT, problem.d))
    if stretched is None:
        caller.require_finite("sample_initial", x)
    points, finite = x[0].double().numpy().copy(), x[0].isfinite().all(1).numpy()
    return _Draw(points[finite], source.weights[finite], SOBOL_DIMENSIONS - source.unused.shape[1])


def initial_law(problem: ControlProblem, rng: Rng) -> InitialLaw:
    """Return the law at t0, within the walls. A stationary start is only a guess."""
    is_ours = type(problem).sample_initial is ControlProblem.sample_initial
    if is_ours and isinstance(problem.initial, np.ndarray):
        points = problem.initial.reshape(-1, problem.d).astype(float)
        draw, evenly = _Draw(points, np.full(len(points), 1 / len(points)), 0), 0
        # A table of masses has been rounded to so many equal points. Other samples are exact.
        has_exact_regimes = len(points) != samples.COUNT
    else:
        draw, evenly = _drawn(problem, rng), COUNT
        has_exact_regimes = is_ours and not callable(problem.initial)
    if fault := moved_inside(problem, draw.points, STRAYS):
        raise blame.fault(problem, "the initial law", fault)
    law = InitialLaw(draw.points, draw.weights, evenly, [])
    if has_exact_regimes or problem.starts_stationary:
        return law
    return _with_rare_values(problem, law, draw, rng)


def _with_rare_values(
    problem: ControlProblem, law: InitialLaw, draw: _Draw, rng: Rng
) -> InitialLaw:
    """Measure the mass of each rare value of a regime again, by importance sampling.

    An epidemic's peak depends on the logarithm of the first share who are ill, and that share may
    be far below one sample.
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
            doubt = max(np.ptp(halves) if law.evenly else 0, 1) / len(own)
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
                point, doubt = points[0], weights.max()
            law.doubts.append((point, float(doubt)))
    return law
