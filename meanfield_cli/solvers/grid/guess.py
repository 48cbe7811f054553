"""This module carries a guess of the solution from one mesh to another."""

from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.hamiltonian import Population
from meanfield_cli.solvers.grid.mesh import Mesh, interpolate_in_time


class Guess(NamedTuple):
    """A starting point for a solve: a population on a `mesh`, and its `prices`, at some `times`.

    If the guess is a solution, it has the `value` too, at the `value_times`.
    """

    mesh: Mesh
    times: Array
    population: Population
    prices: Array
    value_times: Array | None = None
    value: Array | None = None

    def interpolated_to(self, discrete: DiscreteProblem) -> tuple[Population, Array]:
        """Return the population and the prices on that problem's mesh and time steps.

        A stationary problem takes those of the last time.
        """
        wanted = self.times[-1:] if discrete.is_stationary else discrete.steps.middles

        def moved(values: Array, is_mass: bool = True) -> Array:
            rows = interpolate_in_time(wanted, self.times, np.moveaxis(values, -2, 0))
            return discrete.mesh.transferred(self.mesh, np.moveaxis(rows, 0, -2), is_mass)

        mass, final, control, adjoints, *_ = self.population
        final = discrete.mesh.transferred(self.mesh, final, True)
        control = moved(control, False).clip(*discrete.functions.control_limits)
        adjoints = {name: moved(adjoint) for name, adjoint in adjoints.items()}
        return Population(moved(mass), final, control, adjoints), interpolate_in_time(
            wanted, self.times, self.prices
        )

    def value_on(self, discrete: DiscreteProblem) -> Array | None:
        """Return the value on that problem's mesh, at the times between its steps."""
        if self.value is None or self.value_times is None:
            return None
        wanted = self.value_times[-1:] if discrete.is_stationary else discrete.steps.times
        return discrete.mesh.transferred(
            self.mesh, interpolate_in_time(wanted, self.value_times, self.value)
        )
