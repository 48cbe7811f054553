"""This module solves the linear equations for the value and the law of a Markov chain.

For a fixed policy with the generator A, the value solves a backward equation, which is the HJB
equation without its minimum. The law solves the forward (Fokker-Planck) equation, whose matrix is
the transpose of A. One factorisation serves both, so the two discrete equations are exactly
adjoint.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import SolveError
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.transfers import Transfers

# This many steps at each end of the horizon use implicit Euler. They damp the oscillations that a
# kink or a point mass would cause under the Crank-Nicolson rule (Rannacher, 1984).
DAMPED_STEPS = 2
# A generator is singular, so stationary equations get a tiny discount rate. It is this share of a
# typical transition rate.
VANISHING_DISCOUNT = 1e-12
# Even that discount holds back a law that leaks slowly. So the solve for a stationary law is
# repeated, at most this often, until the law changes by less than this in the L1 norm.
MOST_REPEATS, STATIONARY_TOLERANCE = 30, 1e-7
# Up to this bandwidth, a banded factorisation is faster than a sparse one.
WIDEST_BAND = 12
NOT_FINITE = (
    "the transition rates on the grid are not finite: check that drift, volatility and "
    "switching_rates stay finite over the whole state space"
)


@contextmanager
def superlu_errors() -> Iterator[None]:
    """Turn a failed sparse factorisation into a `SolveError` or a `MemoryError`."""
    try:
        yield
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(str(error)) from error
        raise SolveError(NOT_FINITE) from error


class MarkovChain:
    """A continuous-time Markov chain on a mesh, with a generator A_k for each time step k.

    `rates` [moves, steps, nodes] are the rates of the jumps to `mesh.targets`, and the `transfers`
    lead anywhere else. LU factorisations are kept in `factors`, so that later solves reuse them.
    """

    def __init__(self, mesh: Mesh, rates: Array, transfers: Transfers | None = None) -> None:
        self.mesh, self.rates, self.transfers = mesh, rates, transfers
        self.factors: dict[tuple[int, float, bool], Callable[[Array, bool], Array]] = {}
        # If players are reborn, the generator of the law differs from that of the value.
        self.has_deaths = bool(transfers and not transfers.kept.all())

    def is_like(self, other: "MarkovChain") -> bool:
        """Return whether the other chain is the same up to rounding, and could lend its factors."""
        if (
            self.transfers
            and other.transfers
            and not np.array_equal(self.transfers.rows, other.transfers.rows)
        ):
            return False
        return bool(
            abs(self.rates - other.rates).max(initial=0) <= 1e-12 * self.rates.max(initial=0)
        )

    def generator(self, moves_mass: bool) -> Any:
        """Return the generators of all steps as one matrix, as in `Transfers.generator`."""
        matrix = generator_matrix(self.mesh, self.rates)
        return matrix + self.transfers.generator(moves_mass) if self.transfers else matrix

    def resolvent(self, k: int, rate: float, right: Array, transposed: bool = False) -> Array:
        """Return (rate - A_k)^-1 right, with the transpose of A_k if `transposed`.

        `right` is [nodes], or [nodes, count] for several right-hand sides.
        """
        if (key := (k, rate, transposed and self.has_deaths)) not in self.factors:
            is_narrow = (
                not self.transfers
                and len(self.mesh.moving) < 2
                and self.mesh.band.width <= WIDEST_BAND
            )
            self.factors[key] = self._banded(k, rate) if is_narrow else self._sparse(*key)
        return self.factors[key](right, transposed)

    @cached_property
    def _bands(self) -> Array:
        """The matrices -A_k', as [steps, nodes, band].

        The transpose of one step's array is in LAPACK's band storage.
        """
        (order, _, offsets, width), nodes = self.mesh.band, np.arange(self.mesh.size)
        if not np.isfinite(self.rates.sum()):
            raise SolveError(NOT_FINITE)
        bands = np.zeros((*self.rates.shape[1:], 3 * width + 1))
        for offset, rates in zip(offsets, self.rates[..., order], strict=True):
            bands[..., 2 * width] += rates * (offset != 0)
            bands[:, nodes, 2 * width + offset] -= rates * (offset != 0)
        return bands

    def _banded(self, k: int, rate: float) -> Callable[[Array, bool], Array]:
        """Factorise rate - A_k as a banded matrix, and return a function that solves with it.

        It is the transpose that is factorised. Its diagonal dominates each column, so that no rows
        are swapped.
        """
        (order, places, _, width), matrix = self.mesh.band, self._bands[k].copy().T
        matrix[2 * width] += rate
        factors, pivots, failed = lapack.dgbtrf(matrix, width, width, overwrite_ab=True)
        if failed:
            raise SolveError(NOT_FINITE)

        def solve(right: Array, transposed: bool) -> Array:
            return lapack.dgbtrs(factors, width, width, right[order], pivots, not transposed)[0][
                places
            ]

        return solve

    def _sparse(self, k: int, rate: float, moves_mass: bool) -> Callable[[Array, bool], Array]:
        """Factorise rate - A_k with SuperLU, and return a function that solves with it."""
        (rows, starts, fill), rates = self.mesh.pattern, self.rates[:, k]
        entries = fill @ np.concatenate([rate + rates.sum(0), rates.ravel()])
        matrix = sparse.csc_matrix((entries, rows, starts), (self.mesh.size,) * 2)
        order = "MMD_AT_PLUS_A" if len(self.mesh.moving) > 1 else "COLAMD"
        if self.transfers:
            matrix = (matrix - self.transfers.generator(moves_mass, slice(k, k + 1))).tocsc()
        with superlu_errors():
            factors = splu(matrix, order, diag_pivot_thresh=0, panel_size=4, relax=1)
        return lambda right, transposed: factors.solve(right, "T" if transposed else "N")


def generator_matrix(mesh: Mesh, rates: Array) -> Any:
    """Return the generators of all steps for the `rates` [moves, steps, nodes], as one matrix.

    It is sparse and block diagonal, and acts on flattened arrays [steps, nodes].
    """
    moves, steps, nodes = rates.shape
    entries = np.concatenate([rates, -rates.sum(0)[None]]).transpose(1, 2, 0)
    columns = (
        np.vstack([mesh.targets, np.arange(nodes)]).T + nodes * np.arange(steps)[:, None, None]
    )
    starts = (moves + 1) * np.arange(steps * nodes + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (steps * nodes,) * 2)


class TimePath(NamedTuple):
    """A value function or a law over time.

    `during` [steps, nodes] is the point within each step at which the scheme evaluates its
    equation. `at` [steps + 1, nodes] is the function at the times between the steps, with both
    ends.
    """

    during: Array
    at: Array


class TimeSteps:
    """The theta scheme for the backward and forward equations of a Markov chain.

    With the running cost f and the generator A, one step of the value is

        (v_k - v_{k+1}) / dt = f + (A - discount) v,    v = theta v_k + (1 - theta) v_{k+1}.

    theta is about 1/2, which is the Crank-Nicolson rule and of second order. It is 1, which is
    implicit Euler, in the first and last steps, and in all steps if the scheme must be `monotone`.

    The adjoint step of the law, scaled to keep its total mass, is

        (1 / (theta dt) + discount) (m - m_k) = A' m,    m = (1 - phi) m_k + phi m_{k+1},

    where phi equals theta if there is no discount.

    The discounted cost of a flow of laws is the sum of `weights` [steps] times its mean running
    costs, plus `final_weight` times its mean terminal cost. `discount_factors` [steps + 1] are the
    scheme's approximations of exp(-discount (t - t0)).
    """

    def __init__(self, times: Sequence[float] | Array, discount: float, monotone: bool) -> None:
        self.times, self.discount = np.asarray(times), discount
        self.lengths, self.count = np.diff(self.times), len(times) - 1
        self.middles = self.times[:-1] + self.lengths / 2
        # The law is divided by the discount factor, so oscillations must decay faster than that
        # factor does. This needs theta a little above 1/2.
        self.theta = ((1 + discount * self.lengths) / 2).clip(1 if monotone else 0.5, 1)
        self.theta[:DAMPED_STEPS] = self.theta[-DAMPED_STEPS:] = 1
        self.implicit_rate = 1 / (self.theta * self.lengths)
        kept = self.implicit_rate / (self.implicit_rate + discount)
        self.discount_factors = np.r_[1, np.cumprod(1 + (kept - 1) / self.theta)]
        self.phi = (self.theta + kept - 1) / kept
        self.weights, self.final_weight = (
            self.lengths * kept * self.discount_factors[:-1],
            self.discount_factors[-1],
        )

    def value_path(self, at: Array) -> TimePath:
        """Return the value with those entries [steps + 1, nodes] at the times between the steps."""
        return TimePath(at[1:] - (self.theta * np.diff(at, axis=0).T).T, at)

    def law_path(self, at: Array) -> TimePath:
        """Return the law with those entries [steps + 1, nodes] at the times between the steps."""
        return TimePath(at[:-1] + (self.phi * np.diff(at, axis=0).T).T, at)

    def decay_terms(self, value: TimePath, law: TimePath) -> tuple[Array, Array]:
        """Return what f + A v and A' m must equal in each step, both as [steps, nodes]."""
        rate = self.implicit_rate[:, None]
        return (
            (rate + self.discount) * value.during - rate * value.at[1:],
            (rate + self.discount) * (law.during - law.at[:-1]),
        )

    def solve_backward(
        self, chain: MarkovChain, costs: Array, final: Array, start: Array
    ) -> TimePath:
        """Return the value for the running `costs` [steps, nodes] and the `final` cost [nodes].

        For several problems at once, both have a further axis at the end. The initial
        law `start` is used only by the stationary subclass.
        """
        during, at = np.empty_like(costs), np.repeat(final[None], self.count + 1, 0)
        for k in reversed(range(self.count)):
            implicit_rate = self.implicit_rate[k]
            during[k] = chain.resolvent(
                k, implicit_rate + self.discount, costs[k] + implicit_rate * at[k + 1]
            )
            at[k] = at[k + 1] + (during[k] - at[k + 1]) / self.theta[k]
        return TimePath(during, at)

    def solve_forward(self, chain: MarkovChain, start: Array) -> TimePath:
        """Return the flow of laws from the initial law `start` [nodes]. Each law sums to 1."""
        path = self.law_change(chain, np.zeros((self.count, len(start))), start)
        return TimePath(*(part / part.sum(1, keepdims=True) for part in path))

    def law_change(self, chain: MarkovChain, sources: Array, start: Array) -> TimePath:
        """Solve the forward equation with `sources` added to A' m, from the masses `start`.

        The shapes are those of the costs in `solve_backward`. The sources of a step sum to zero.
        """
        during, at = np.empty_like(sources), np.repeat(start[None], self.count + 1, 0)
        for k in range(self.count):
            rate = self.implicit_rate[k] + self.discount
            during[k] = chain.resolvent(k, rate, rate * at[k] + sources[k], transposed=True)
            at[k + 1] = at[k] + (during[k] - at[k]) / self.phi[k]
        return TimePath(during, at)


class StationarySteps(TimeSteps):
    """The stationary equations, behind the interface of a scheme with a single time step.

    The value solves discount v = f + A v, and the law solves A' m = 0. Without a discount, the cost
    is the long-run mean of f. That mean is then subtracted from f within each group, and v is the
    relative value function.
    """

    def __init__(self, t: float, discount: float) -> None:
        self.times = self.middles = np.array([t])
        self.discount, self.count, self.final_weight, self.discount_factors = (
            discount,
            1,
            0.0,
            np.ones(1),
        )
        self.weights = self.lengths = np.array([1 / (discount or 1)])

    def vanishing_discount(self, chain: MarkovChain) -> float:
        """Return a rate that is negligible for this chain, but makes rate - A invertible."""
        totals = abs(chain.rates).sum(0)
        return VANISHING_DISCOUNT * (float(np.median(totals[totals > 0])) if totals.any() else 1.0)

    def solve_backward(
        self, chain: MarkovChain, costs: Array, final: Array, start: Array
    ) -> TimePath:
        """Return the stationary value for the running `costs` [1, nodes]. `final` is not used."""
        if not self.discount:
            costs = chain.mesh.centred(costs[0], self.solve_forward(chain, start).at[0])[None]
        value = chain.resolvent(0, self.discount or self.vanishing_discount(chain), costs[0])[None]
        return TimePath(value, value)

    def solve_forward(self, chain: MarkovChain, start: Array) -> TimePath:
        """Return the stationary law that the chain reaches from `start`, by inverse iteration.

        The start matters only if the chain has several stationary laws.
        """
        mass, rate = start, self.vanishing_discount(chain)
        for _ in range(MOST_REPEATS):
            before, mass = mass, chain.resolvent(0, rate, mass, transposed=True)
            mass = mass / mass.sum()
            if not abs(mass - before).sum() > STATIONARY_TOLERANCE:
                break
        return TimePath(mass[None], mass[None])

    def value_path(self, at: Array) -> TimePath:
        return TimePath(at, at)

    def law_path(self, at: Array) -> TimePath:
        return TimePath(at, at)

    def decay_terms(self, value: TimePath, law: TimePath) -> tuple[Array, Array]:
        return self.discount * value.during, 0 * law.during

    def law_change(self, chain: MarkovChain, sources: Array, start: Array) -> TimePath:
        """Solve A' m + sources = 0 for a change m that moves no mass between closed classes."""
        rate = self.vanishing_discount(chain)
        change = chain.resolvent(0, rate, sources[0], transposed=True)
        # The tiny rate magnifies the rounding error in the sum of the sources, which this removes.
        change = change - chain.resolvent(0, rate, rate * change, transposed=True)
        return TimePath(change[None], change[None])
