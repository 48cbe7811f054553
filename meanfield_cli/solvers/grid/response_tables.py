"""This module tabulates the moments that an impulse response reports, and their derivatives.

A table has the columns of `GridSolution.moments`: the mean of each coordinate and control, their
standard deviations, and then the prices and the observables.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import interpolate

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.fake_news import Outputs
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.solution import mesh_statistics

# A standard deviation below this share of the mean is rounding, and has no derivative.
ROUNDING = 1e-9


def _values(functions: ModelFunctions, mean_field: MeanField) -> Array:
    """Return the coordinates and the controls at each node, as [steps, columns, nodes]."""
    mesh = mean_field.mesh
    points = torch.from_numpy(mesh.points)[None]
    states = np.concatenate([functions.states(mesh, t, points).mT for t in mean_field.times])
    states[:, functions.priced] = mean_field.prices[..., None]
    return np.concatenate(
        [states, mean_field.control[: functions.size].swapaxes(0, 1) * mesh.alive], 1
    )


def _centred(values: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Return the means [steps, columns], the distances from them, and the standard deviations."""
    means = np.einsum("kcn,kn->kc", values, mass)
    gaps = values - means[..., None]
    deviations = np.sqrt(np.einsum("kcn,kcn,kn->kc", gaps, gaps, mass).clip(0))
    return means, gaps, deviations * (deviations > ROUNDING * abs(means))


def moment_table(functions: ModelFunctions, mean_field: MeanField) -> Array:
    """Return the table [steps, columns] of that mean field."""
    means, _, deviations = _centred(_values(functions, mean_field), mean_field.mass)
    return np.hstack([means, deviations, mesh_statistics(functions, mean_field)])


def moment_outputs(functions: ModelFunctions, at_rest: MeanField) -> Outputs:
    """Return the derivatives of each column of the table, at a stationary mean field."""
    mass, size = at_rest.mass[0], len(at_rest.control)
    _, (gaps,), (deviations,) = _centred(_values(functions, at_rest), at_rest.mass)
    scores = gaps / np.where(deviations > 0, deviations, np.inf)[:, None]
    own = np.eye(len(gaps), size, functions.size - len(gaps))[..., None] * mass * at_rest.mesh.alive
    markets = len(functions.markets)
    parts = [
        Outputs(gaps * (deviations > 0)[:, None], own),
        Outputs(scores * gaps / 2, own * scores[:, None]),
        Outputs(np.zeros((markets, len(mass))), np.zeros((markets, size, len(mass)))),
    ]
    for n, unit in enumerate(np.eye(len(functions.observed))):
        rows, slopes = functions.evaluate(
            "observables", at_rest, None, unit[:, None, None] * mass, True
        )
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)[:, 0]
        parts.append(
            Outputs(np.nan_to_num(rows[n], posinf=0, neginf=0) + slopes[0], slopes[None, 1:])
        )
    return Outputs.joined(parts)


class ResponsePath(NamedTuple):
    """The change of the table over a grid of `times`, as the sum of two parts [steps, columns].

    The `carried` part comes from the change of the law. It is given at the end of each step, and
    starts at zero. The `instant` part is given in the middle of each step, and may jump at a knot.
    """

    times: Array
    carried: Array
    instant: Array

    def at(self, times: Array, knots: list[float]) -> Array:
        """Interpolate the sum to those `times`, by splines between the inner `knots`."""
        middles, times = (self.times[1:] + self.times[:-1]) / 2, times.clip(None, self.times[-1])
        carried, found = (
            np.vstack([0 * self.carried[0], self.carried]),
            np.zeros((len(times), self.carried.shape[1])),
        )
        pieces, edges = (
            np.searchsorted(knots, times, "right"),
            [self.times[0], *knots, self.times[-1]],
        )
        for piece in np.unique(pieces):
            own = pieces == piece
            for places, rows in ((self.times, carried), (middles, self.instant)):
                inside = (places >= edges[piece]) & (places <= edges[piece + 1])
                degree = min(3, inside.sum() - 1)
                found[own] += interpolate.make_interp_spline(
                    places[inside], rows[inside], degree, check_finite=False
                )(times[own])
        return found
