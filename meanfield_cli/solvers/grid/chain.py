"""Values and laws of a Markov chain with given rates: over time steps, or at rest.

One factorisation serves the step back and the step forward, so each is the other's adjoint.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import SolveError
from meanfield_cli.solvers.grid.mesh import Mesh

# Steps of implicit Euler at each end, which damp what a kink or a point mass would leave ringing
# under Crank and Nicolson's rule (Rannacher, 1984).
DAMPED_STEPS = 2
# A discount that stands for none, as a share of a typical rate of the chain.
VANISHING = 1e-12
# That discount still holds back a law that leaks slowly, so it is applied again, at most so often,
# until the law changes by less than this.
MOST_REPEATS, AT_REST = 30, 1e-7
# Up to this bandwidth, a banded factorisation is faster than a sparse one.
WIDEST_BAND = 12
NOT_FINITE = "the rates on the grid are not finite"


class Chain:
    """`rates` [moves, steps, nodes] lead to the mesh's targets."""

    def __init__(self, mesh: Mesh, rates: Array) -> None:
        self.mesh, self.rates = mesh, rates
        self.factors: dict[tuple[int, float], Callable[[Array, bool], Array]] = {}

    def solved(self, k: int, rate: float, right: Array, transposed: bool = False) -> Array:
        """Return (rate - A_k)^-1 right, for the generator A_k of step k or for its transpose."""
        if (k, rate) not in self.factors:
            is_narrow = len(self.mesh.moving) < 2 and self.mesh.band.width <= WIDEST_BAND
            self.factors[k, rate] = (self._banded if is_narrow else self._sparse)(k, rate)
        return self.factors[k, rate](right, transposed)

    @cached_property
    def _bands(self) -> Array:
        """The matrices -A_k' [steps, nodes, band], whose transposes have LAPACK's band storage."""
        (order, _, offsets, width), nodes = self.mesh.band, np.arange(self.mesh.size)
        if not np.isfinite(self.rates.sum()):
            raise SolveError(NOT_FINITE)
        bands = np.zeros((*self.rates.shape[1:], 3 * width + 1))
        for offset, rates in zip(offsets, self.rates[..., order], strict=True):
            bands[..., 2 * width] += rates * (offset != 0)
            bands[:, nodes, 2 * width + offset] -= rates * (offset != 0)
        return bands

    def _banded(self, k: int, rate: float) -> Callable[[Array, bool], Array]:
        """Factorise the transpose, whose diagonal dominates each column, so that no rows swap."""
        (order, places, _, width), matrix = self.mesh.band, self._bands[k].copy().T
        matrix[2 * width] += rate
        factors, pivots, failed = lapack.dgbtrf(matrix, width, width, overwrite_ab=True)
        if failed:
            raise SolveError(NOT_FINITE)

        def solved(right: Array, transposed: bool) -> Array:
            return lapack.dgbtrs(factors, width, width, right[order], pivots, not transposed)[0][
                places
            ]

        return solved

    def _sparse(self, k: int, rate: float) -> Callable[[Array, bool], Array]:
        (rows, starts, fill), rates = self.mesh.pattern, self.rates[:, k]
        entries = fill @ np.concatenate([rate + rates.sum(0), rates.ravel()])
        matrix = sparse.csc_matrix((entries, rows, starts), (self.mesh.size,) * 2)
        order = "MMD_AT_PLUS_A" if len(self.mesh.moving) > 1 else "COLAMD"
        try:
            factors = splu(matrix, order, diag_pivot_thresh=0, panel_size=4, relax=1)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise MemoryError(str(error)) from error
            raise SolveError(NOT_FINITE) from error
        return lambda right, transposed: factors.solve(right, "T" if transposed else "N")


class Path(NamedTuple):
    """A value or a law `during` each step, [steps, nodes], and `at` each time."""

    during: Array
    at: Array


class Steps:
    """(v_k - v_{k+1}) / dt = f + (A - discount) v, at v = theta v_k + (1 - theta) v_{k+1}.

    theta is about 1/2, which is of second order; or 1 in damped steps, and in all if they must be
    `monotone`. The cost of a flow is the sum of `weights` times its running costs, plus `last`
    times its final one. `factors` discount from each time.
    """

    def __init__(self, times: Sequence[float] | Array, discount: float, monotone: bool) -> None:
        self.times, self.discount = np.asarray(times), discount
        self.lengths, self.count = np.diff(self.times), len(times) - 1
        self.middles = self.times[:-1] + self.lengths / 2
        # What rings must fade faster than the discount factor, by which the law is divided.
        self.theta = ((1 + discount * self.lengths) / 2).clip(1 if monotone else 0.5, 1)
        self.theta[:DAMPED_STEPS] = self.theta[-DAMPED_STEPS:] = 1
        self.inertia = 1 / (self.theta * self.lengths)
        kept = self.inertia / (self.inertia + discount)
        self.factors = np.r_[1, np.cumprod(1 + (kept - 1) / self.theta)]
        self.weights, self.last = self.lengths * kept * self.factors[:-1], self.factors[-1]

    def values(self, chain: Chain, costs: Array, final: Array, start: Array) -> Path:
        during, at = np.empty_like(costs), np.tile(final, (self.count + 1, 1))
        for k in reversed(range(self.count)):
            inertia = self.inertia[k]
            during[k] = chain.solved(k, inertia + self.discount, costs[k] + inertia * at[k + 1])
            at[k] = at[k + 1] + (during[k] - at[k + 1]) / self.theta[k]
        return Path(during, at)

    def laws(self, chain: Chain, start: Array) -> Path:
        during, at = np.empty((self.count, len(start))), np.tile(start, (self.count + 1, 1))
        for k in range(self.count):
            inertia = self.inertia[k]
            mass = chain.solved(k, inertia + self.discount, inertia * at[k], transposed=True)
            later = at[k] + (mass - at[k]) / self.theta[k]
            during[k], at[k + 1] = mass / mass.sum(), later / later.sum()
        return Path(during, at)


class Stationary(Steps):
    """discount v = f + A v, and A' m = 0. Without a discount f is less its long-run mean, which is
    then the cost.
    """

    def __init__(self, t: float, discount: float) -> None:
        self.times = self.middles = np.array([t])
        self.discount, self.count, self.last, self.factors = discount, 1, 0.0, np.ones(1)
        self.weights = self.lengths = np.array([1 / (discount or 1)])

    def _vanishing(self, chain: Chain) -> float:
        return VANISHING * (float(np.median(abs(chain.rates).sum(0))) or 1.0)

    def values(self, chain: Chain, costs: Array, final: Array, start: Array) -> Path:
        if not self.discount:
            costs = costs - costs[0] @ self.laws(chain, start).at[0]
        value = chain.solved(0, self.discount or self._vanishing(chain), costs[0])[None]
        return Path(value, value)

    def laws(self, chain: Chain, start: Array) -> Path:
        """Where the law `start` ends up. If several laws are stationary, that tells which."""
        mass, rate = start, self._vanishing(chain)
        for _ in range(MOST_REPEATS):
            before, mass = mass, chain.solved(0, rate, mass, transposed=True)
            mass = mass / mass.sum()
            if not abs(mass - before).sum() > AT_REST:
                break
        return Path(mass[None], mass[None])
