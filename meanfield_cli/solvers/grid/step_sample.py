"""This module samples a few time steps of a solved flow, for checks that call the model again."""

import copy
from dataclasses import replace

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.hamiltonian import Hamiltonian


class StepSample:
    """A stratified sample of the time steps of a solved flow, with the Hamiltonian at those steps.

    The steps are divided into `count` blocks, and one step is drawn from each. `weights` are the
    blocks' total discounted lengths, so a weighted sum over the sample estimates an integral over
    time. If the flow has fewer steps than `count`, each is repeated as often as fits.

    At the sampled steps, `value` is the solved value, `increments` are its changes along the
    chain's moves, `rows` are the model's coefficients, and `H` is the Hamiltonian at the solved
    control. The `hamiltonian` treats no function as quadratic in the control, whatever the solve
    assumed.
    """

    def __init__(
        self, discrete: DiscreteProblem, flow: MeshFlow, count: int, random: np.random.Generator
    ) -> None:
        total, population = discrete.steps.count, flow.induced
        if count < total:
            firsts = np.arange(count) * total // count
            self.steps = random.integers(firsts, np.r_[firsts[1:], total])
            self.weights = np.add.reduceat(discrete.steps.weights, firsts)
        else:
            self.steps = np.arange(total).repeat(count // total)
            self.weights = discrete.steps.weights[self.steps] / (count // total)
        k = self.steps
        adjoints = {name: adjoint[:, k] for name, adjoint in population.adjoints.items()}
        self.population = population._replace(
            mass=population.mass[k],
            control=population.control[:, k],
            adjoints=adjoints,
            cost_field=None,
        )
        self.mean_field = discrete.mean_field(self.population, flow.prices[k])._replace(
            times=discrete.steps.middles[k]
        )
        functions = copy.copy(discrete.functions)
        functions.forms = {name: replace(form, degree=3) for name, form in functions.forms.items()}
        self.hamiltonian = Hamiltonian(
            functions,
            self.mean_field,
            self.population,
            discrete.planner,
            discrete.smoothing.at_steps(k),
        )
        self.hamiltonian.allows_negative_rates = True
        self.value = flow.value.during[k]
        self.rows = self.hamiltonian.rows()
        self.increments = self.hamiltonian.increments(self.rows, self.value)
        self.H = self.hamiltonian.evaluate(self.rows, self.increments)

    def cost_of(self, change: Array) -> Array:
        """Return what a `change` [steps, nodes] of the Hamiltonian adds to the cost.

        The result has the same shape, and its sum is the first-order change of the total cost.
        """
        return self.weights[:, None] * np.nan_to_num(change * self.population.mass)
