"""This module supplies the coefficients for simulating particles under a grid's solved control."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.calculus import eigen
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.model.events import Event, EventTable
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
    kept: dict[tuple[float, str], Any] = field(default_factory=dict, init=False, compare=False)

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
        table, sizes = self._coefficient_table(t)
        a, cost, *others = self._interpolated(t, table, x).split(sizes, 2)
        x, drift, sigma = x.clone(), torch.zeros_like(x), x.new_zeros(*x.shape, x.shape[2])
        x[..., priced] = x.new_tensor(model.points(t)[0, priced])
        if moving:
            drift[..., moving], places = others[0], torch.tensor(moving)
            sigma[..., places[:, None], places] = _root(others[1])
        counts = self._chosen_regimes
        jumps = others[-1].split(list(counts.values()), 2) if counts else ()
        rates = dict(zip(counts, jumps, strict=True))
        return Coefficients(x, a, drift, sigma, None, cost[..., 0], rates, None)

    def events(self, t: float, a: Tensor, x: Tensor) -> EventTable:
        """Return the jumps and the impulses at the particles x, under the solved control."""
        events, weighted, is_kept = self._event_table(t)
        table = self._interpolated(t, weighted, x)
        rate, own = table[..., 0], table[..., 1:] / table[..., :1].clamp_min(1e-300)
        to = x[:, :, None].repeat(1, 1, len(events), 1)
        indices = [axis.index for axis in self.model.mesh.axes]
        to[..., indices] = to[..., indices].where(is_kept, own[..., 1:])
        return EventTable(events, rate, own[..., 0], to)

    @property
    def _chosen_regimes(self) -> dict[str, int]:
        """The number of values of each regime whose rates come from `switching_rates`."""
        return {
            name: len(kind.values)
            for name, kind in self.problem.named_coordinates.items()
            if isinstance(kind, Regime) and kind.rates is None
        }

    def _coefficient_table(self, t: float) -> tuple[Array, list[int]]:
        """Return the control and the coefficients [nodes, rows] at t, and the rows of each."""
        if (key := (t, "coefficients")) not in self.kept:
            model = self.model
            names = ["running_cost", *["drift", "volatility"] * bool(model.mesh.moving)]
            names += ["switching_rates"] * bool(self._chosen_regimes)
            rows = [model.at(t, model.controls).T, *(model.coefficients(name, t) for name in names)]
            self._keep(key, model.filled_at_absorbing_walls(np.vstack(rows)).T, [*map(len, rows)])
        return self.kept[key]

    def _event_table(self, t: float) -> tuple[list[Event], Array, Tensor]:
        """Return the events at t, their table at the nodes, and the coordinates that each keeps.

        Each cost and destination is weighted by its rate, since it means nothing where that is 0.
        """
        if (key := (t, "events")) not in self.kept:
            events, mesh = self.model.events_at(t), self.model.mesh
            assert events
            rate, cost = events.rate[:, None], events.cost[:, None]
            weighted = rate * np.concatenate([np.ones_like(cost), cost, events.to], 1)
            points = mesh.points[:, [axis.index for axis in mesh.axes]].T[:, None]
            is_kept = torch.from_numpy(((events.to == points) | (rate == 0)).all((2, 3)))
            self._keep(key, list(events.events), np.moveaxis(weighted[:, :, 0], 2, 0), is_kept)
        return self.kept[key]

    def _keep(self, key: tuple[float, str], *parts: Any) -> None:
        """Keep the `parts` under that key, until the simulation has moved on to another time."""
        for old in [each for each in self.kept if each[0] != key[0]]:
            del self.kept[old]
        self.kept[key] = parts

    def _interpolated(self, t: float, table: Array, x: Tensor) -> Tensor:
        """Interpolate a `table` at the nodes to the particles x.

        Between two calls at one time, only the few particles with an event have moved. So the
        others keep their earlier results.
        """
        key = (t, f"result {table.shape}")
        if key in self.kept and self.kept[key][0].shape == x.shape:
            before, found = self.kept[key]
            has_moved, found = (before != x).any(2), found.clone()
            found[has_moved] = self.model.interpolate(table, x[has_moved][None])[0]
        else:
            found = self.model.interpolate(table, x)
        self._keep(key, x, found)
        return found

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
