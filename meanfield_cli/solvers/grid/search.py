"""The search for a better control far from the solved one, which policy iteration cannot see."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import MfsolveError
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.functions import Form
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.limit import Guess
from meanfield_cli.solvers.grid.sample import Sample

# Each node and step of the sample tries so many random controls, and there are about so many pairs.
TRIALS, PLACES = 4, 2000
# The fewest steps in the sample, and the most if each needs a call of its own.
FEWEST_STEPS, MOST_TIMED_STEPS = 4, 16
# A random control lies between these powers of ten from the solved one, in the control's size.
NEAREST, FARTHEST = -1.3, 3.0
# The local search is begun again at this distance, in the same units.
BESIDE = 0.02
# A finding is passed on to other nodes if it saves this share of the cost's scale where it is.
WORTH_SPREADING = 1e-3


class ControlSearch(NamedTuple):
    """What the `guess` would save. So many random controls were tried, at a `usual_cost`.

    The search took the functions to have the `forms`.
    """

    gain: float
    guess: Guess
    trials: int
    usual_cost: float
    forms: dict[str, Form]


def searched_controls(
    stage: MeshProblem, flow: MeshFlow, random: np.random.Generator
) -> ControlSearch:
    """Try random controls against the solved value, a different one at each node and step.

    A narrow well is then hit at a few places only, so neighbours try each other's findings.
    """
    mesh, forms = stage.mesh, stage.functions.forms.values()
    count = max(PLACES // mesh.size, min(FEWEST_STEPS, stage.steps.count))
    if any(form.timed or form.pairs for form in forms):
        count = min(count, MOST_TIMED_STEPS)
    sample = Sample(stage, flow, count, random)
    hamiltonian, gains, a = sample.hamiltonian, sample.gains, sample.crowd.control
    best, rows, usual = a, sample.rows, 0.0
    trials = [*_random_controls(sample, random), *hamiltonian.minimisers(sample.value)]
    # A model need not be defined at a control that it never meant to be used.
    with suppress(MfsolveError):
        usual = float(np.nanmedian(abs(hamiltonian.rows(trials[0])[COST][0])))
        best, rows = hamiltonian.best_of(a, rows, gains, trials)
        fall = (sample.height - hamiltonian.height(rows, gains)) * (sample.crowd.mass > 1e-9)
        if np.nanmax(fall) * sample.weights.sum() > WORTH_SPREADING * flow.scale:
            for stride in (2**n for n in range(max(*mesh.shape, count).bit_length())):
                best, rows = hamiltonian.best_of(
                    best, rows, gains, hamiltonian.neighbours(best, stride)
                )
        if len(a) > 1:
            best, rows = hamiltonian.best_of(best, rows, gains, [_from_beside(sample, random)])
    best, rows = hamiltonian.improved(best, hamiltonian.rows(best), gains)
    gain = sample.cost_of((sample.height - hamiltonian.height(rows, gains)).clip(0)).sum()
    times, k = np.unique(sample.scene.times, return_index=True)
    crowd = sample.crowd._replace(mass=sample.crowd.mass[k], control=best[:, k], loads={})
    guess = Guess(mesh, times, crowd, sample.scene.prices[k])
    return ControlSearch(
        float(gain), guess, TRIALS * a[0].size, usual * sample.weights.sum(), hamiltonian.forms
    )


def _from_beside(sample: Sample, random: np.random.Generator) -> Array:
    """Return where the local search leads from a nearby control.

    That shows a search that is stuck on a ridge along which several components must move together.
    """
    hamiltonian, a = sample.hamiltonian, sample.crowd.control
    a = (a + BESIDE * hamiltonian.sizes(a) * random.normal(size=a.shape)).clip(*hamiltonian.limits)
    return hamiltonian.improved(a, hamiltonian.rows(a), sample.gains)[0]


def _random_controls(sample: Sample, random: np.random.Generator) -> Iterator[Array]:
    """Yield controls that are uniform between bounds, and otherwise spread over many scales."""
    a, (low, high) = sample.crowd.control, sample.hamiltonian.limits
    for number in range(TRIALS):
        # The solved control may be zero, and then shows no scale.
        size = sample.hamiltonian.sizes(a) if number % 2 else 1.0 + abs(a)
        step = (
            random.choice([-1, 1], a.shape)
            * size
            * 10 ** random.uniform(NEAREST, FARTHEST, a.shape)
        )
        anywhere = low + (high - low) * random.uniform(size=a.shape)
        tried = np.where(np.isfinite(anywhere) & (number > 0), anywhere, (a + step).clip(low, high))
        yield np.where((random.uniform(size=a.shape) < 0.7) | (len(a) == 1), tried, a)
