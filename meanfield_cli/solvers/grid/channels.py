"""This module finds the few aggregates through which the law enters a model's formulas.

A model may compute its prices from means, such as that of wealth. The derivative of its functions
in the law then has a low rank. Each direction of that derivative is called a channel, and acts like
a price that must equal a linear function of the law and of the controls.
"""

from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.coupled import Sources
from meanfield_cli.solvers.grid.fake_news import Outputs
from meanfield_cli.solvers.grid.linearisation import NUDGE, Linearisation

# There are fewer channels than this. A direction below the share NEGLIGIBLE of the first is
# dropped.
MOST_CHANNELS, NEGLIGIBLE = 12, 1e-5
# The channels must explain the effect of a random change of the population, to this share.
UNEXPLAINED = 1e-3


class Channels(NamedTuple):
    """The `outputs` that the channels measure, and the `sources` that a unit of each one causes."""

    outputs: Outputs
    sources: list[Sources]


def channels_of(linear: Linearisation) -> Channels | None:
    """Return the channels around a stationary state, or None if a few of them do not suffice.

    That is so for the local density, for narrow kernels, and for a planner's externality. The
    channels span the gradients of random combinations of the functions (Halko, Martinsson and
    Tropp, 2011), in the inner product of the stationary law.
    """
    equations, discrete = linear.equations, linear.discrete
    mass, a = equations.population.final, equations.a[:, 0]
    if not linear.coupled:
        return Channels(Outputs(np.zeros((0, len(mass))), np.zeros((0, *a.shape))), [])
    if discrete.planner or discrete.functions.uses_density:
        return None
    random = np.random.default_rng(0)
    # A change of the mass is measured relative to itself, and one of the control in its own scale.
    units = np.vstack([mass, equations.hamiltonian.control_scales(equations.a)[:, 0]])
    gradients = sum(_gradients(linear, name, units / mass, random) for name in linear.coupled)
    left, sizes, _ = np.linalg.svd((gradients * np.sqrt(mass)).reshape(MOST_CHANNELS, -1), False)
    if (rank := int((sizes > NEGLIGIBLE * sizes[0]).sum())) == MOST_CHANNELS:
        return None
    directions = np.tensordot((left[:, :rank] / sizes[:rank]).T, gradients, 1)
    sources = [_sources_along(linear, units * each) for each in directions]
    # The trial is a smooth wave across the mesh, with another phase for the mass and each control.
    places = np.indices(discrete.mesh.shape).reshape(-1, len(mass)).T / discrete.mesh.shape
    trial = np.cos(
        places @ random.uniform(2, 5, places.shape[1]) + random.normal(size=(len(units), 1))
    )
    trial[0] -= trial[0] @ mass
    missed = found = _sources_along(linear, units * trial)
    for share, each in zip((directions * trial).sum(1) @ mass, sources, strict=True):
        missed = missed.plus(-share, each)
    error, size = (linear.norm(linear.first_step(each)) for each in (missed, found))
    if not error <= UNEXPLAINED * size + NEGLIGIBLE:
        return None
    slopes = directions * mass / units
    return Channels(Outputs(slopes[:, 0], slopes[:, 1:]), sources)


def _gradients(
    linear: Linearisation, name: str, units: Array, random: np.random.Generator
) -> Array:
    """Return gradients [MOST_CHANNELS, 1 + control_size, nodes] of random sums of that function.

    They are in the mass and the controls, times the `units`, and have the norm 1 together.
    """
    market, mass = linear.equations.market, linear.equations.population.final
    mean_field = market.repeated(MOST_CHANNELS)
    count = len(linear.response.parabolas[name].at(0 * market.control)) - 1
    adjoint = np.sqrt(mass) * random.normal(size=(count, MOST_CHANNELS, len(mass)))
    slopes = linear.discrete.functions.evaluate(
        name, mean_field, mean_field.control, adjoint, True
    )[1]
    found = np.nan_to_num(np.swapaxes(slopes, 0, 1) * units)
    found[:, 1:] *= linear.discrete.functions.forms[name].uses_control_law
    found[:, 0] -= (found[:, 0] @ mass)[:, None]
    return found / (np.sqrt((found**2 * mass).sum()) + 1e-300)


def _sources_along(linear: Linearisation, change: Array) -> Sources:
    """Return the sources for a `change` [1 + control_size, nodes] of the mass and the controls."""
    population = linear.equations.population
    nearby = population._replace(
        mass=population.mass + NUDGE * change[0],
        control=population.control + NUDGE * change[1:, None] * linear.uses_control_law,
    )
    return linear.sources_among(nearby, linear.equations.point.prices, linear.coupled, NUDGE)
