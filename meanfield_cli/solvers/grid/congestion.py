"""This module linearises the dependence on the local density, and factorises the equations with it.

The density couples the value and the law most strongly at the scale of the mesh, so an iteration
between the two equations slows down as the mesh is refined. The coupling is also sparse. So both
equations are solved at once, in space and time, as in Achdou and Capuzzo-Dolcetta (2010). That
would take too much memory with two moving axes and time, where the coupling is left to GMRES.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.chain import (
    StationarySteps,
    TimePath,
    generator_matrix,
    superlu_errors,
)
from meanfield_cli.solvers.grid.coupled import Sources
from meanfield_cli.solvers.grid.mesh import Mesh

if TYPE_CHECKING:
    from meanfield_cli.solvers.grid.linearisation import Linearisation

# The finite difference adds the share NUDGE of a node's mass, as if that were at least LEAST_MASS.
# With no moving axis, it adds the mass STATE_NUDGE.
NUDGE, LEAST_MASS, STATE_NUDGE = 1e-4, 1e-8, 1e-7
# The dissection ends at rectangles of this many steps times places.
LEAF = 12
# In the count of work, a factorisation in space and time equals this many steps of a best response.
FACTORISATION_WORK = 16

Solve = Callable[[Array], Array]


class Congestion:
    """The derivatives of the residuals in the masses at the same place and step.

    `costs`, `final`, `flows` and `control` are sparse matrices, which map a flattened change of the
    mass to those parts of the `Sources`. With no moving axis, all states are at the same place.
    """

    def __init__(self, linear: "Linearisation") -> None:
        self.discrete, self.prices = linear.discrete, linear.equations.point.prices
        self.chain, self.steering, self.inverse = (
            linear.chain,
            linear.steering,
            linear.response.inverse,
        )
        self.population = population = linear.equations.population
        mesh, masses = self.discrete.mesh, np.vstack([population.mass, population.final])
        is_banded = len(mesh.moving) < 2 and not self.chain.transfers
        self.is_factorised = is_banded or (
            self.discrete.is_stationary and not self.chain.has_deaths
        )
        parts = []
        for partners in _partners(mesh):
            nudges = (
                NUDGE * (masses[:, partners] + LEAST_MASS)
                if mesh.moving
                else STATE_NUDGE + 0 * masses
            )
            added = nudges * (partners == np.arange(mesh.size))
            crowded = population._replace(crowding=added)
            if not mesh.moving:
                crowded = population._replace(
                    mass=population.mass + added[:-1], final=population.final + added[-1]
                )
            change, final = linear.change_among(crowded, self.prices, linear.coupled)
            moved = _gathering(population.mass / nudges[:-1], partners)
            parts.append(
                [
                    _gathering(change.H / nudges[:-1], partners),
                    _gathering(final / nudges[-1:], partners),
                    generator_matrix(mesh, change.rates).T @ moved,
                    sparse.vstack(
                        [_gathering(each / nudges[:-1], partners) for each in change.control]
                    ),
                ]
            )
        self.costs, self.final, self.flows, self.control = (
            sum(each[1:], each[0]) for each in zip(*parts, strict=True)
        )

    def control_change(self, mass: Array) -> Array:
        """Return the control's direct response to a change of the `mass` [steps, nodes, ...]."""
        return (self.control @ mass.reshape(self.costs.shape[0], -1)).reshape(-1, *mass.shape)

    def sources_of(self, law: TimePath) -> Sources:
        """Return the changes of the residuals for that change of the `law`."""
        costs, flows = (
            (each @ law.during.ravel()).reshape(law.during.shape)
            for each in (self.costs, self.flows)
        )
        return Sources(
            costs,
            self.final @ law.at[-1],
            flows,
            self.control_change(law.during),
            0 * self.prices,
            {},
        )

    def solve(self, sources: Sources) -> tuple[TimePath, TimePath]:
        """Return the changes of the value and of the law for those `sources`."""
        steps = self.discrete.steps
        value, law = (self._solve_at_rest if self.discrete.is_stationary else self._solve_in_time)(
            sources
        )
        return steps.value_path(value), steps.law_path(law)

    def _operators(self) -> tuple[Any, Any, Any]:
        """Return the identity, the generator A, and F' m W F, by which the value moves the law."""
        A, F = (
            self.chain.generator(True),
            sparse.vstack(self.steering, format="csr"),
        )
        weights = self.inverse * self.population.mass
        W = sparse.block_array(
            [[sparse.diags_array(each.ravel()) for each in row] for row in weights]
        )
        return sparse.eye_array(A.shape[0]), A, F.T @ (W @ F)

    @cached_property
    def _factors_at_rest(self) -> Any:
        """The LU factors of the stationary system, bordered to make it invertible.

        Each group keeps its mass. Without a discount, its long-run cost is a further unknown, and
        the mean of its value stays the same.
        """
        (one, A, steered), steps = self._operators(), self.discrete.steps
        assert isinstance(steps, StationarySteps)
        rate, groups = (
            steps.vanishing_discount(self.chain),
            sparse.csr_array(1.0 * self.discrete.mesh.groups),
        )
        # Small entries keep these dense rows from being chosen as pivots, which would fill the
        # factors.
        laws, totals = rate * groups * (self.population.final + LEAST_MASS), rate * groups
        blocks = [
            [(steps.discount or rate) * one - A, -self.costs, None, groups.T],
            [steered, rate * one - A.T - self.flows, laws.T, None],
            [None, totals, None, None],
            [laws, None, None, None],
        ]
        size = 3 if steps.discount else 4
        with superlu_errors():
            return splu(sparse.block_array([row[:size] for row in blocks[:size]], format="csc"))

    def _solve_at_rest(self, sources: Sources) -> tuple[Array, Array]:
        factors, n = self._factors_at_rest, self.discrete.mesh.size
        right = np.zeros((factors.shape[0], *sources.final.shape[1:]))
        right[:n], right[n : 2 * n] = sources.costs[0], sources.flows[0]
        found = factors.solve(right)
        return found[None, :n], found[None, n : 2 * n]

    @cached_property
    def _factors_in_time(self) -> tuple[Solve, Any]:
        """The solver of the system in space and time, and the columns of the terminal value.

        The unknowns are the value at the start of each step, and then the law at its end.
        """
        (one, A, steered), steps, n = (
            self._operators(),
            self.discrete.steps,
            self.discrete.mesh.size,
        )
        self.discrete.count_work(FACTORISATION_WORK)

        def blend(earlier: Array, later: Array) -> Any:
            """Return the matrix that combines a function at the two ends of each step."""
            shape = (A.shape[0], A.shape[0] + n)
            return sparse.diags_array(
                [earlier.repeat(n), later.repeat(n)], offsets=[0, n], shape=shape
            ).tocsc()

        rate = (steps.implicit_rate + steps.discount) * steps.phi
        V, M = blend(steps.theta, 1 - steps.theta), blend(1 - steps.phi, steps.phi)[:, n:]
        backward = blend(1 / steps.lengths, -1 / steps.lengths) + (steps.discount * one - A) @ V
        forward = blend(-rate, rate)[:, n:] - (A.T + self.flows) @ M
        of_value = sparse.vstack([backward, steered @ V], format="csc")
        of_law, last = sparse.vstack([-self.costs @ M, forward], format="csc"), of_value[:, -n:]
        columns = [of_value[:, :-n], of_law[:, :-n], of_law[:, -n:] + last @ self.final]
        order = _dissection_order(self.discrete.mesh, steps.count)
        matrix, places = sparse.hstack(columns, format="csc")[order][:, order], np.argsort(order)
        with superlu_errors():
            factors = splu(matrix, "NATURAL", 0, options={"SymmetricMode": True, "Equil": False})
        return lambda right: factors.solve(right[order])[places], last

    def _solve_in_time(self, sources: Sources) -> tuple[Array, Array]:
        (solve, last), shape = self._factors_in_time, sources.costs.shape
        right = np.concatenate([sources.costs, sources.flows]).reshape(last.shape[0], -1)
        value, law = solve(right - last @ sources.final.reshape(shape[1], -1)).reshape(2, *shape)
        final = sources.final + self.final @ law[-1]
        return np.concatenate([value, [final]]), np.concatenate([0 * law[:1], law])


def _partners(mesh: Mesh) -> Iterator[Array]:
    """For each value of the regimes and types, yield the nodes with that value at each place."""
    fixed = [n for n, axis in enumerate(mesh.axes) if not axis.moves]
    for values in np.ndindex(*(mesh.shape[n] for n in fixed)):
        nodes = np.arange(mesh.size).reshape(mesh.shape)
        for n, k in zip(fixed, values, strict=True):
            nodes = nodes.take([k], n)
        yield np.broadcast_to(nodes, mesh.shape).ravel()


def _gathering(factors: Array, partners: Array) -> Any:
    """Return the matrix that takes each node's partner at the same step, times the `factors`."""
    columns = partners + len(partners) * np.arange(len(factors))[:, None]
    entries = factors.ravel(), columns.ravel(), np.arange(factors.size + 1)
    return sparse.csr_array(entries, (factors.size,) * 2)


def _dissection_order(mesh: Mesh, steps: int) -> Array:
    """Return a nested dissection (George, 1973) of the unknowns [2, steps, nodes].

    A rectangle of steps and places is cut in two, by one step or by two places, since an equation
    reaches that far. Its halves are numbered first, and the cut last. A circle is first cut open.
    """
    numbers = np.arange(2 * steps * mesh.size).reshape(2, steps, *mesh.shape)
    along = [2 + mesh.axes.index(axis) for axis in mesh.moving] or [2]
    table = np.moveaxis(numbers, [1, *along], [0, 1])

    def ordered(part: Array) -> list[Array]:
        times, places = part.shape[:2]
        if times * places <= LEAF:
            return [part.ravel()]
        if 2 * times > places:
            k = times // 2
            return [*ordered(part[:k]), *ordered(part[k + 1 :]), part[k].ravel()]
        i = places // 2 - 1
        return [*ordered(part[:, :i]), *ordered(part[:, i + 2 :]), part[:, i : i + 2].ravel()]

    seam = 2 * any(axis.period > 0 for axis in mesh.moving)
    return np.concatenate([*ordered(table[:, seam:]), table[:, :seam].ravel()])
