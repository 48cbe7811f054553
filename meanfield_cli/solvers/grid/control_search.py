"""This module searches for a better control far from the solved one.

Policy iteration takes mostly local steps, so it can end in a local minimum of the Hamiltonian.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import MfsolveError
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.functions import FunctionalForm
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.step_sample import StepSample

# The sample has about PLACES pairs of a node and a time step, and each tries TRIALS random
# controls.
TRIALS, PLACES = 4, 2000
# The sample has at least FEWEST_STEPS time steps, and at most MOST_TIMED_STEPS if a function reads
# t or builds N x N arrays.
FEWEST_STEPS, MOST_TIMED_STEPS = 4, 16
# A random control's distance from the solved one lies between these powers of ten, in units of the
# control's scale.
NEAREST, FARTHEST = -1.3, 3.0
# The local search is started again at about this distance, in the same units.
BESIDE = 0.02
# Nodes try each other's controls if the largest fall of the Hamiltonian, kept up over the whole
# horizon, would save this share of the cost's scale.
WORTH_SPREADING = 1e-3


class ControlSearch(NamedTuple):
    """The result of the search for better controls.

    `guess` holds the best controls that were found, and `gain` is the cost that they would save, to
    first order. `trials` counts the random controls. `usual_cost` is the median size of the running
    cost under a random control, times the discounted length of the horizon.

    `forms` says what each of the model's functions depends on, with none marked as quadratic in the
    control. The solver adopts these forms if it starts again from `guess`.
    """

    gain: float
    guess: Guess
    trials: int
    usual_cost: float
    forms: dict[str, FunctionalForm]


def search_controls(
    discrete: DiscreteProblem, flow: MeshFlow, random: np.random.Generator
) -> ControlSearch:
    """Try random controls in the Hamiltonian of the solved value, and return what they would save.

    At a sample of the time steps, each node tries its own random controls, and the result of the
    problem's `minimiser` method if it defines one. Only a few nodes will hit a narrow minimum. So
    if the saving is large enough, each node then tries the best controls of other nodes and steps.
    A local step of policy improvement refines the result.
    """
    mesh, forms = discrete.mesh, discrete.functions.forms.values()
    count = max(PLACES // mesh.size, min(FEWEST_STEPS, discrete.steps.count))
    if any(form.uses_time or form.pairs for form in forms):
        count = min(count, MOST_TIMED_STEPS)
    sample = StepSample(discrete, flow, count, random)
    hamiltonian, increments, a = sample.hamiltonian, sample.increments, sample.population.control
    best, rows, usual = a, sample.rows, 0.0
    trials = [*_random_controls(sample, random), *hamiltonian.model_minimiser(sample.value)]
    # A model need not be defined at a control that it never meant to be used.
    with suppress(MfsolveError):
        usual = float(np.nanmedian(abs(hamiltonian.rows(trials[0])[COST][0])))
        best, rows = hamiltonian.best_of(a, rows, increments, trials)
        fall = (sample.H - hamiltonian.evaluate(rows, increments)) * (sample.population.mass > 1e-9)
        if np.nanmax(fall) * sample.weights.sum() > WORTH_SPREADING * flow.scale:
            for stride in (2**n for n in range(max(*mesh.shape, count).bit_length())):
                best, rows = hamiltonian.best_of(
                    best, rows, increments, hamiltonian.neighbouring_controls(best, stride)
                )
        if len(a) > 1:
            best, rows = hamiltonian.best_of(best, rows, increments, [_from_beside(sample, random)])
    best, rows = hamiltonian.improved(best, hamiltonian.rows(best), increments)
    gain = sample.cost_of((sample.H - hamiltonian.evaluate(rows, increments)).clip(0)).sum()
    times, k = np.unique(sample.mean_field.times, return_index=True)
    population = sample.population._replace(
        mass=sample.population.mass[k], control=best[:, k], adjoints={}
    )
    guess = Guess(mesh, times, population, sample.mean_field.prices[k])
    return ControlSearch(
        float(gain), guess, TRIALS * a[0].size, usual * sample.weights.sum(), hamiltonian.forms
    )


def _from_beside(sample: StepSample, random: np.random.Generator) -> Array:
    """Return the result of one policy improvement from a slightly perturbed control.

    This reveals a search that is stuck on a ridge, along which several components must move
    together.
    """
    hamiltonian, a = sample.hamiltonian, sample.population.control
    a = (a + BESIDE * hamiltonian.control_scales(a) * random.normal(size=a.shape)).clip(
        *hamiltonian.limits
    )
    return hamiltonian.improved(a, hamiltonian.rows(a), sample.increments)[0]


def _random_controls(sample: StepSample, random: np.random.Generator) -> Iterator[Array]:
    """Yield TRIALS arrays of random controls, with an independent draw at each node and step.

    A bounded component is uniform between its bounds, except in the first trial. Otherwise its
    distance from the solved control is log-uniform. If there are several components, each keeps its
    solved value with the probability 0.3.
    """
    a, (low, high) = sample.population.control, sample.hamiltonian.limits
    for number in range(TRIALS):
        # The solved control may be zero, and then shows no scale.
        size = sample.hamiltonian.control_scales(a) if number % 2 else 1.0 + abs(a)
        step = (
            random.choice([-1, 1], a.shape)
            * size
            * 10 ** random.uniform(NEAREST, FARTHEST, a.shape)
        )
        anywhere = low + (high - low) * random.uniform(size=a.shape)
        tried = np.where(np.isfinite(anywhere) & (number > 0), anywhere, (a + step).clip(low, high))
        yield np.where((random.uniform(size=a.shape) < 0.7) | (len(a) == 1), tried, a)
