"""This module supplies the coefficients for simulating particles under a grid's solved control."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.calculus import eigen
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.model.events import EventTable, event_methods
from meanfield_cli.numerics.simulation.feedback import Feedback

if TYPE_CHECKING:
    from meanfield_cli.solvers.grid.solution import GridSolution


@dataclass(frozen=True)
class MeanFieldFeedback(Feedback):
    """The dynamics of independent particles that each interact with the solved law.

    The coefficients are interpolated from the nodes of the mesh. The simulated particles do not
    interact with each other, so a cloud may have any size and any distribution.
    """

    model: "GridSolution"

    def common_factors(self, x: Tensor, rng: Rng) -> int:
        """Return 0, because a grid's problem has no common noise."""
        return 0

    def at(self, t: float, x: Tensor) -> Coefficients:
        """Return the control and the coefficients at the particles x [batch, N, d].

        In the state that is returned with them, the prices are the solved ones at t.
        """
        model, named = self.model, self.problem.named_coordinates
        moving = [axis.index for axis in model.mesh.moving]
        priced = [i for i, name in enumerate(named) if name in self.problem.aggregate_coordinates]
        counts = {
            name: len(kind.values)
            for name, kind in named.items()
            if isinstance(kind, Regime) and kind.rates is None
        }
        names = ["running_cost", *["drift", "volatility"] * bool(moving)]
        names += ["switching_rates"] * bool(counts)
        rows = [model.at(t, model.controls).T, *(model.coefficients(name, t) for name in names)]
        interpolated = model.interpolate(model.filled_at_absorbing_walls(np.vstack(rows)).T, x)
        a, cost, *others = interpolated.split([len(part) for part in rows], 2)
        x, drift, sigma = x.clone(), torch.zeros_like(x), x.new_zeros(*x.shape, x.shape[2])
        x[..., priced] = x.new_tensor(model.points(t)[0, priced])
        if moving:
            drift[..., moving], places = others[0], torch.tensor(moving)
            sigma[..., places[:, None], places] = _root(others[1])
        jumps = others[-1].split(list(counts.values()), 2) if counts else ()
        rates = dict(zip(counts, jumps, strict=True))
        events = self.events(t, a, x) if event_methods(self.problem) else None
        return Coefficients(x, a, drift, sigma, None, cost[..., 0], rates, events)

    def events(self, t: float, a: Tensor, x: Tensor) -> EventTable:
        """Return the jumps and the impulses at the particles x, under the solved control."""
        model, indices = self.model, [axis.index for axis in self.model.mesh.axes]
        events = model.events_at(t)
        assert events
        points = model.mesh.points[:, indices].T[:, None]
        # Each cost and destination is weighted by its rate, since it means nothing where that is 0.
        weighted = events.rate[:, None] * np.concatenate(
            [1 + 0 * events.cost[:, None], events.cost[:, None], events.to], 1
        )
        table = model.interpolate(np.moveaxis(weighted[:, :, 0], 2, 0), x)
        rate, own = table[..., 0], table[..., 1:] / table[..., :1].clamp_min(1e-300)
        to = x[:, :, None].repeat(1, 1, len(events.events), 1)
        is_kept = torch.from_numpy(
            ((events.to == points) | (events.rate[:, None] == 0)).all((2, 3))
        )
        to[..., indices] = to[..., indices].where(is_kept, own[..., 1:])
        return EventTable(list(events.events), rate, own[..., 0], to)

    def lump_sum(self, name: str, t: float, x: Tensor) -> Tensor:
        """Return the named terminal or exit cost at the particles x, as [batch, N]."""
        return self.model.interpolate(self.model.coefficients(name, t)[0], x)


def _root(halves: Tensor) -> Tensor:
    """Return a volatility matrix [..., n, n], as the symmetric square root of the covariance.

    `halves` has the entries of sigma sigma' / 2: entry 11 for n = 1, and 11, 22 and 12 for n = 2.
    """
    entries = halves[..., [[0, 2], [2, 1]]] if halves.shape[-1] > 1 else halves[..., None]
    variances, axes = eigen(2 * entries)
    return axes * variances.relu().sqrt()[..., None, :] @ axes.mT
