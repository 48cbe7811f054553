"""This module estimates the error from jumps and kinks that lie between the nodes or time steps.

A solve sees the model's functions only at its nodes and times. `smoothness.py` gives a residual R
that is negligible where a function is smooth, and of the size of the jump next to a jump. Here R is
weighted by its effect on the Hamiltonian, and integrated over the law. That gives the part of the
error that extrapolation in the mesh size does not remove.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.hamiltonian import COST, EXIT, TERMINAL
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.smoothness import residual_at_nodes, residual_in_time
from meanfield_cli.solvers.grid.step_sample import StepSample
from meanfield_cli.solvers.grid.subcells import hat_rule

# This many time steps are probed: usually, for a function of pairs of particles, and at most.
STEPS, PAIRED_STEPS, MOST_STEPS = 8, 2, 32
# A sum of signed errors is multiplied by this, because it comes from a single sample or a single
# finer rule.
MARGIN = 3.0
# Averaging assumes that the density is linear across a cell. This share of its relative curvature
# counts as error.
CURVATURE_SHARE = 0.25


class Roughness(NamedTuple):
    """The errors that come from functions which are not smooth between the nodes or time steps.

    `in_space` and `in_time` have the error of the cost, by the name of the function. `by_node`
    [nodes] shows where the errors in space arise. For "observables" and "excess_demand", `rows` has
    the error of each of their components.
    """

    in_space: dict[str, float]
    in_time: dict[str, float]
    by_node: Array
    rows: dict[str, Array]

    @property
    def total(self) -> float:
        return sum(self.in_space.values()) + sum(self.in_time.values())


def roughness(
    discrete: DiscreteProblem, flow: MeshFlow, pieces: int, random: np.random.Generator
) -> Roughness:
    """Probe every function along a solved flow, and return the errors that its roughness causes.

    `pieces` is the number of intervals between abrupt changes in time. More time steps are probed
    if there are many.
    """
    functions, mesh = discrete.functions, discrete.mesh
    found = Roughness({}, {}, np.zeros(mesh.size), {})
    count = min(max(STEPS, 2 * pieces), MOST_STEPS, discrete.steps.count)
    last = discrete.mean_field(flow.induced, flow.prices).at_the_end(
        discrete.steps.times[-1], flow.induced.final
    )
    samples = {count: StepSample(discrete, flow, count, random)}
    for name, form in functions.forms.items():
        if name == IMPULSES:
            continue  # Their rates change within a cell by design.
        steps = min(PAIRED_STEPS, count) if form.has_pairs else count
        if steps not in samples:
            samples[steps] = StepSample(discrete, flow, steps, random)
        sample = samples[steps]
        mean_field = last if name == TERMINAL else sample.mean_field
        if form.uses_time:
            lengths = discrete.steps.lengths[sample.steps]
            in_time = residual_in_time(functions, name, mean_field, lengths, random)
        bound, noise = _spatial_residuals(functions, name, mean_field, random)
        if name == "observables":
            given = len(bound) - len(functions.events.get(IMPULSES, ()))
            bound[given:] = noise[given:] = 0
        if name in ("observables", "excess_demand"):
            each = [part * mean_field.mass / len(mean_field.mass) for part in (abs(bound), noise)]
            errors = each[0].sum((1, 2)) + _size_of_sum(each[1].sum(1))
            time_error = abs((in_time * mean_field.mass).sum(2)).mean(1) if form.uses_time else 0.0
            found.rows[name] = errors + time_error
            continue
        effect = partial(_effect, sample, name)
        if name == TERMINAL:
            effect = partial(
                np.multiply, discrete.steps.final_weight * mean_field.mass * mesh.alive
            )
            bound, noise = bound[0], noise[0]
        largest, signed = abs(effect(bound)).sum(0), effect(noise).sum(0)
        found.in_space[name] = float(largest.sum() + _size_of_sum(signed))
        found.by_node[:] += largest + abs(signed)
        if form.uses_time:
            found.in_time[name] = float(abs(effect(in_time).sum(1)).sum())
    return found


def _size_of_sum(terms: Array) -> Array:
    """Return a likely bound for the sum over the last axis of errors that may partly cancel."""
    return MARGIN * abs(terms.sum(-1)) + np.sqrt((terms**2).sum(-1))


def _effect(sample: StepSample, name: str, residual: Array) -> Array:
    """Return what it would cost at each step and node to add the `residual` to that function."""
    hamiltonian, mesh = sample.hamiltonian, sample.mean_field.mesh
    residual = residual * (mesh.absorbed if name == EXIT else mesh.alive)
    if name == COST or not residual.any():
        change = residual[0] + 0 * sample.H
    else:
        changed = sample.rows[name] + residual
        changed = changed.clip(0) if name == "switching_rates" else changed
        rows = sample.rows | {name: changed}
        change = hamiltonian.evaluate(rows, hamiltonian.increments(rows, sample.value)) - sample.H
    return sample.cost_of(change)


def _spatial_residuals(
    functions: ModelFunctions, name: str, mean_field: MeanField, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return a function's errors in space, as two arrays [rows, steps, nodes].

    The first has errors that add up in absolute value, and the second has errors that may cancel. A
    node that is not averaged has the residual R. It goes into the second array for a function of
    pairs of particles, where it is mostly noise. An averaged node has a term for the curvature of
    the density in the first array, and its difference from a finer quadrature rule in the second.
    """
    mesh, residual = mean_field.mesh, residual_at_nodes(functions, name, mean_field, random)
    is_noise = functions.forms[name].has_pairs
    bound, noise = residual * (not is_noise), residual * is_noise
    if (cells := functions.averaged.get(mesh, {}).get(name)) is None:
        return bound, noise
    counts = np.bincount(cells.nodes)
    finer = hat_rule(mesh, counts > 1, 2 * counts.max() + 1)
    values = functions.sampled(name, mean_field, cells)[0]
    used = functions.average(name, cells, values)
    missed = functions.average(name, finer, functions.sampled(name, mean_field, finer)[0]) - used
    deviation = cells.averaged(abs(values - used[..., cells.nodes]))
    # The harmonic mean already allows for the jump of the density.
    is_harmonic = name == "volatility" and not functions.forms[name].degree
    curved = CURVATURE_SHARE * deviation * _curvature(mesh, mean_field.mass) * (not is_harmonic)
    return np.where(counts > 1, np.nan_to_num(curved), bound), np.where(
        counts > 1, np.nan_to_num(missed), noise
    )


def _curvature(mesh: Mesh, mass: Array) -> Array:
    """Return the second difference of the density as a share of itself, but no more than 1."""
    density, largest = mass / mesh.volumes, 0 * mass
    for n in range(len(mesh.moving)):
        sides = density[:, mesh.targets[2 * n : 2 * n + 2]].sum(1)
        largest = np.maximum(largest, abs(sides - 2 * density) / (density + 1e-300))
    return largest.clip(None, 1)
