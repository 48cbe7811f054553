"""A few time steps of a solved flow, on which the model's functions are called again."""

import copy
from dataclasses import replace

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.hamiltonian import Hamiltonian


class Sample:
    """One random step from each of `count` blocks of steps, with the `weights` of the blocks.

    If there are fewer steps than that, each is repeated. The `hamiltonian` takes no function to be
    a parabola in the control, whatever the solve has assumed.
    """

    def __init__(
        self, stage: MeshProblem, flow: MeshFlow, count: int, random: np.random.Generator
    ) -> None:
        total, crowd = stage.steps.count, flow.caused
        if count < total:
            firsts = np.arange(count) * total // count
            self.steps = random.integers(firsts, np.r_[firsts[1:], total])
            self.weights = np.add.reduceat(stage.steps.weights, firsts)
        else:
            self.steps = np.arange(total).repeat(count // total)
            self.weights = stage.steps.weights[self.steps] / (count // total)
        k = self.steps
        loads = {name: load[:, k] for name, load in crowd.loads.items()}
        self.crowd = crowd._replace(
            mass=crowd.mass[k], control=crowd.control[:, k], loads=loads, potential=None
        )
        self.scene = stage.scene(self.crowd, flow.prices[k])._replace(times=stage.steps.middles[k])
        functions = copy.copy(stage.functions)
        functions.forms = {name: replace(form, degree=3) for name, form in functions.forms.items()}
        self.hamiltonian = Hamiltonian(functions, self.scene, self.crowd, stage.planner)
        self.hamiltonian.allows_negative_rates = True
        self.value = flow.value.during[k]
        self.rows = self.hamiltonian.rows()
        self.gains = self.hamiltonian.gains(self.rows, self.value)
        self.height = self.hamiltonian.height(self.rows, self.gains)

    def cost_of(self, change: Array) -> Array:
        """Return what a `change` [steps, nodes] of the Hamiltonian costs at each step and node."""
        return self.weights[:, None] * np.nan_to_num(change * self.crowd.mass)
