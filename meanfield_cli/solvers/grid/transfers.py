"""This module discretises jumps and impulses, which take a particle to a state between the nodes.

An event with the rate q, the cost c and the destination y adds q (c + v(y) - v) to the Hamiltonian.
Here v(y) is the mean over the nodes around y with the weights of quadratic B-splines, so the chain
jumps to one of those nodes. If a player is reborn, the term v(y) is left out of the value's
equation, but the mass still moves.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.events import Event
from meanfield_cli.solvers.grid.mesh import Mesh

# The slope of the value at a destination is a difference over this share of the box.
NUDGE = 1e-6


class Transfers:
    """The `events` on a mesh, from a function's `rows` [events * (2 + axes), steps, nodes].

    Each event has rows for its `rate`, its `cost`, and its destination `to` along each shown axis.
    `kept` is 1 for an event after which the particle's costs go on, and otherwise 0.
    """

    def __init__(self, mesh: Mesh, events: Sequence[Event], rows: Array, planner: bool) -> None:
        self.mesh, self.events, self.rows, self.planner = mesh, events, rows, planner
        table = rows.reshape(len(events), -1, *rows.shape[1:])
        self.rate, self.cost, self.to = table[:, 0], table[:, 1], table[:, 2:]
        self.kept = np.array([planner or not event.is_reborn for event in events], float)

    def without_deaths(self) -> "Transfers":
        """Return the events as the population sees them, in which a newcomer goes on."""
        return Transfers(self.mesh, self.events, self.rows, True)

    def with_rows(self, rows: Array) -> "Transfers":
        other = Transfers(self.mesh, self.events, rows, self.planner)
        if "_stencils" in vars(self) and np.array_equal(self.to, other.to):
            other._stencils = self._stencils
        return other

    @cached_property
    def _stencils(self) -> list[tuple[Array, Array]]:
        """For each event, the nodes that it leads to and their weights, [steps, nodes, count]."""
        found = []
        for event, to in zip(self.events, self.to, strict=True):
            own = to[:, :1] if (to == to[:, :1]).all() else to
            parts = self.mesh.destinations(own, event.stops)
            nodes, weights = (
                np.broadcast_to(each, (to.shape[1], *each.shape[1:])) for each in parts
            )
            found.append((nodes, weights))
        return found

    def at_destinations(self, values: Array) -> Array:
        """Return `values` [steps, nodes] after each event, as [events, steps, nodes]."""
        steps = np.arange(len(values))[:, None, None]
        found = [
            np.einsum("knc,knc->kn", values[steps, nodes], weights)
            for nodes, weights in self._stencils
        ]
        return self.kept[:, None, None] * np.array(found)

    def changes(self, value: Array) -> Array:
        """Return c + v(y) - v [events, steps, nodes], which is what each event costs in all."""
        return self.cost + self.at_destinations(value) - value

    def hamiltonian(self, value: Array) -> Array:
        return (self.rate * self.changes(value)).sum(0)

    def costates(self, value: Array) -> Array:
        """Return the derivatives of the `hamiltonian` in the `rows`."""
        found = np.zeros((len(self.events), 2 + len(self.mesh.shown), *value.shape))
        found[:, 0], found[:, 1] = self.changes(value), self.rate
        for n, axis in enumerate(self.mesh.shown, 2):
            if axis.moves or axis.is_continuous_type:
                step = np.zeros((*found.shape[:2], 1, 1))
                step[:, n] = nudge = NUDGE * np.ptp(axis.nodes)
                up, down = (
                    self.with_rows(self.rows + sign * step.reshape(-1, 1, 1)) for sign in (1, -1)
                )
                found[:, n] = (
                    self.rate
                    * (up.at_destinations(value) - down.at_destinations(value))
                    / (2 * nudge)
                )
        return found.reshape(self.rows.shape)

    def net_inflow(self, mass: Array) -> Array:
        """Return the rate [steps, nodes] at which the events change the `mass` at each node."""
        offsets = mass.shape[1] * np.arange(len(mass))[:, None, None]
        total = -mass * self.rate.sum(0)
        for rate, (nodes, weights) in zip(self.rate, self._stencils, strict=True):
            flux = (rate * mass)[..., None] * weights
            total += np.bincount((nodes + offsets).ravel(), flux.ravel(), mass.size).reshape(
                mass.shape
            )
        return total

    def generator(self, moves_mass: bool, steps: slice = slice(None)) -> Any:
        """Return the events' part of the generator at those `steps`, as a block diagonal matrix.

        It is that of the law's equation if it `moves_mass`, and otherwise that of the value's.
        """
        leaving = self.rate[:, steps].sum(0)
        own = np.arange(leaving.size).reshape(*leaving.shape, 1)
        columns, entries = [own], [-leaving[..., None]]
        for rate, kept, (nodes, weights) in zip(self.rate, self.kept, self._stencils, strict=True):
            if kept or moves_mass:
                columns.append(nodes[steps] + own[:, :1])
                entries.append(rate[steps, :, None] * weights[steps])
        column, entry = np.concatenate(columns, 2), np.concatenate(entries, 2)
        starts = column.shape[2] * np.arange(leaving.size + 1)
        matrix = sparse.csr_array((entry.ravel(), column.ravel(), starts), (leaving.size,) * 2)
        matrix.eliminate_zeros()
        return matrix
