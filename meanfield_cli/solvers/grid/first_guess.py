"""This module chooses the first box, mesh and population, before anything has been solved."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.model.base import covariance
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.coordinates import Circle, Line, Price, Regime
from meanfield_cli.model.events import IMPULSES, JUMPS, impulse_table, jump_table, usual_size
from meanfield_cli.model.laws import within
from meanfield_cli.model.states import first_price
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.grading import BoxLimits, build_mesh, sinh_graded
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import Population
from meanfield_cli.solvers.grid.impulses import duration_of
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.singular_walls import wall_margin
from meanfield_cli.solvers.grid.transfers import Transfers

# For 0, 1 or 2 moving axes, these are a coarse mesh's cells along each, and the distance from the
# initial mean to each end of the first box, in units of the expected spread of the law.
COARSE_CELLS, REACH = (0, 72, 24), (0, 24.0, 12.0)
# With impulses, the box keeps this share of the first one. In a smaller box, an impulse could look
# so good that nobody reached the edge to show the error.
KEPT_SHARE = 0.2
# With one moving axis and an infinite horizon, a coarse mesh has this many cells. On fewer, the
# error of upwinding can stop a law that should drift on for ever.
INFINITE_HORIZON_CELLS = 240
# A type with more than MOST_TYPES values is treated as continuous, and gets TYPE_CELLS cells on a
# coarse mesh.
MOST_TYPES, TYPE_CELLS = 24, 4
# This share of the first population is spread over the whole mesh, so that no density is zero.
SPREAD_SHARE = 0.02
# A drift is negligible below this share of another.
NEGLIGIBLE = 1e-4
# The model is tried on a cloud of this many particles.
PARTICLES = 41


class FirstGuess:
    """The starting point of a solve, from the initial law and the sizes of the coefficients.

    `points` [count, d] is a sample of the initial law. `outline` is a mesh that only describes the
    box and the relative spacing of the nodes, from which meshes of any size are built. `limits`
    gives, for the index of each moving coordinate on a line, the interval beyond which the box may
    never grow, and `spreads` has the expected spread of the law along it. The box never shrinks
    within an interval that is `kept`.
    """

    def __init__(self, functions: ModelFunctions, points: Array, rng: Rng) -> None:
        self.functions, self.points, self.problem = (
            functions,
            points,
            functions.problem_of_size(PARTICLES),
        )
        self.checker = Caller(self.problem, rng)
        self.prices = np.array(
            [
                first_price(market, points[0, i]) if isinstance(market, Price) else points[0, i]
                for i, market in zip(functions.priced, functions.markets.values(), strict=True)
            ]
        )
        self.cloud = points[np.linspace(0, len(points) - 1, PARTICLES).astype(int)]
        self.limits: dict[int, BoxLimits] = {}
        self.spreads: dict[int, float] = {}
        self.kept: dict[int, BoxLimits] = {}
        with within(functions.named):
            self.outline = self._outline()
        self.outline = self.outline.with_flag() if functions.may_stop else self.outline
        self._avoid_singular_walls()
        self._mark_crossed_axes()

    def _call(
        self, name: str, x: Array, a: torch.Tensor | None = None, t: float | None = None
    ) -> torch.Tensor:
        """Call the named function of the model on one cloud x [N, d], at the first prices.

        The control and the time default to the nominal control and t0. An exception or a wrong
        shape is reported as a fault of the model.
        """
        cloud, problem = torch.from_numpy(x.copy())[None], self.functions.problem_of_size(len(x))
        cloud[..., self.functions.priced] = torch.from_numpy(self.prices)
        t = problem.t0 if t is None else t
        if name == "nominal_control":
            nominal = self.checker.call(name, problem.nominal_control, t, cloud)
            return self.checker.require_shape(name, nominal, (1, len(x), problem.control_size))
        a = self._call("nominal_control", x) if a is None else a
        arguments = (cloud,) if name == "terminal_cost" else (t, cloud, a)
        result = torch.as_tensor(self.checker.call(name, getattr(problem, name), *arguments)).to(
            cloud
        )
        if name == "drift" or (name == "volatility" and result.ndim < 4):
            return self.checker.require_shape(name, result, cloud.shape, loose=True)
        return result

    def _outline(self) -> Mesh:
        """Return the first box and its spacing, and fill in `limits`.

        The spread of a coordinate is the largest of its initial standard deviation, the distance
        that the noise covers over the horizon, and a third of the distance that the drift covers.
        The box reaches a multiple of that spread, but stops at walls and where a function is not
        finite.
        """
        problem, axes = self.problem, []
        types = {axis % problem.d for axis in problem.type_coordinates}
        for i, kind in enumerate(self.functions.coordinates):
            if isinstance(kind, Regime):
                axes.append(Axis(i, kind, np.array(kind.values), moves=False))
            elif i in types:
                values = np.unique(self.points[:, i])
                is_continuous = len(values) > MOST_TYPES
                nodes = values[[0, -1]] if is_continuous else values
                axes.append(Axis(i, kind, nodes, moves=False, is_continuous_type=is_continuous))
            elif isinstance(kind, Circle):
                axes.append(Axis(i, kind, np.array([kind.low])))
            elif isinstance(kind, Line) and not kind.common:
                axes.append(Axis(i, kind, np.array([kind.low, kind.high])))
        moving = [axis.index for axis in axes if axis.moves]
        if not moving:
            return Mesh(axes, problem.d)
        self.checker.call(
            "volatility", problem.probe_volatility, torch.from_numpy(self.cloud)[None]
        )
        sigma = self._call("volatility", self.cloud)
        variances = (
            covariance(sigma, torch.from_numpy(self.cloud))
            .diagonal(0, -2, -1)
            .reshape(-1, problem.d)
        )
        horizon = duration_of(self.functions)
        moves = [
            (variances.mean(0) * horizon).sqrt(),
            self._usual_speed() * horizon / 3,
            self._event_reach(horizon),
        ]
        centres, spreads = (
            self.points.mean(0),
            np.fmax.reduce(
                [self.points.std(0), *np.nan_to_num(np.array([m.numpy() for m in moves]), posinf=0)]
            ),
        )
        spreads = np.where(
            spreads > 1e-9 * abs(centres), spreads, np.where(centres != 0, abs(centres) / 3, 1.0)
        )
        for n, axis in enumerate(axes):
            if axis.moves and not axis.period:
                i = axis.index
                reach = REACH[len(moving)] * spreads[i]
                ends = (
                    min(centres[i] - reach, self.points[:, i].min()),
                    max(centres[i] + reach, self.points[:, i].max()),
                )
                self.spreads[i] = spreads[i]
                if IMPULSES in self.functions.events:
                    self.kept[i] = (
                        centres[i] - KEPT_SHARE * reach,
                        centres[i] + KEPT_SHARE * reach,
                    )
                box = [self._within_domain(i, end) for end in np.clip(ends, *axis.nodes)]
                self.limits[i] = tuple(
                    np.where(np.array(box) == np.clip(ends, *axis.nodes), axis.nodes, box)
                )
                axes[n] = sinh_graded(axis, centres[i], spreads[i] / 2, (box[0], box[1]))
        return Mesh(axes, problem.d, correlated=sigma.ndim == 4 and len(moving) > 1)

    def _usual_speed(self) -> torch.Tensor:
        """Return the mean absolute drift [d] under the nominal control.

        That control may be a tiny floor, as on consumption. A drift that is negligible beside the
        one under a control of 1 says nothing about the size of the state, and counts as 0.
        """
        nominal, (low, high) = (
            self._call("nominal_control", self.cloud),
            (each[: self.functions.size] for each in self.functions.control_limits),
        )
        unit = torch.from_numpy(np.ones(1).clip(low, high).ravel()).expand_as(nominal)
        usual, other = (
            self._call("drift", self.cloud, a)[0].abs().mean(0) for a in (nominal, unit)
        )
        return usual.where(usual >= NEGLIGIBLE * other, 0) if nominal.any() else usual

    def _within_domain(self, i: int, end: float) -> float:
        """Return the place nearest to `end` on coordinate i up to which the functions are finite.

        One particle of the cloud is moved there, while the others stay.
        """
        names = ["drift", "volatility", "running_cost"] + ["terminal_cost"] * (
            math.inf > self.problem.T
        )
        line = self.functions.coordinates[i]
        assert isinstance(line, Line)
        if end in (line.low, line.high):
            return end

        def is_finite(place: float) -> bool:
            x = self.cloud.copy()
            x[0, i] = place
            return all(self._call(name, x).isfinite().all() for name in names)

        inside = self.points[:, i].max() if end > self.cloud[0, i] else self.points[:, i].min()
        return (
            end
            if is_finite(end) or not is_finite(inside)
            else _bisect_boundary(is_finite, inside, end)
        )

    def _avoid_singular_walls(self) -> None:
        """Move in each wall at which a cost is infinite, and grade the outline towards it."""
        for n, axis in enumerate(self.outline.axes):
            if axis.index not in self.spreads or not (
                {axis.end(0), axis.end(1)} & {"constrain", "reflect"}
            ):
                continue
            guess, spread = self.guess(), min(self.spreads[axis.index], np.ptp(axis.nodes) / 4)
            low, high = (wall_margin(self.functions, guess, n, side, spread) for side in (0, 1))
            if low or high:
                axis, axes = replace(axis, margins=(low, high)), list(self.outline.axes)
                self.limits[axis.index] = tuple(np.clip(self.limits[axis.index], *axis.walls))
                box = np.clip(axis.nodes[[0, -1]], *axis.walls)
                axes[n] = sinh_graded(
                    axis, self.points[:, axis.index].mean(), spread / 2, (box[0], box[1])
                )
                self.outline = self.outline.with_axes(axes)

    def _mark_crossed_axes(self) -> None:
        """Mark each regime or type that a jump or an impulse changes at some node."""
        functions, axes = self.functions, list(self.outline.axes)
        for name, events in functions.events.items():
            mesh, times, population, prices, *_ = self.guess()
            mean_field = MeanField(mesh, times, prices, population.mass, population.control)
            for tried in (
                population.control,
                (population.control + 1).clip(*functions.control_limits),
            ):
                to = Transfers(
                    mesh, events, functions.evaluate(name, mean_field, tried)[0], True
                ).to
                for axis, own in zip(mesh.shown, to.swapaxes(0, 1), strict=True):
                    if (own != mesh.points[:, axis.index]).any():
                        n = mesh.axes.index(axis)
                        axes[n] = replace(axes[n], is_crossed=True)
        self.outline = self.outline.with_axes(axes)

    def _event_reach(self, horizon: float) -> torch.Tensor:
        """Return the distance [d] over which jumps and impulses may spread the law."""
        x, problem = torch.from_numpy(self.cloud.copy())[None], self.problem
        x[..., self.functions.priced] = torch.from_numpy(self.prices)
        reach = torch.zeros_like(x[0, 0])
        for name in self.functions.events:
            if name == JUMPS:
                table = jump_table(
                    problem, problem.t0, x, self._call("nominal_control", self.cloud)
                )
            else:
                table = impulse_table(problem, problem.t0, x, usual_size(problem, x))
            counts = (table.rate * horizon if name == JUMPS else table.rate / 9)[..., None]
            reach = reach + (counts * (table.to - x[:, :, None]).square()).sum(2).mean((0, 1))
        return reach.sqrt()

    def cells(self) -> list[int]:
        """Return a coarse mesh's cells along each axis, or 0 for an axis of discrete values."""
        mesh = self.outline
        count = COARSE_CELLS[len(mesh.moving)]
        if len(mesh.moving) == 1 and math.isinf(self.problem.T):
            count = INFINITE_HORIZON_CELLS
        return [count if axis.moves else TYPE_CELLS * axis.is_continuous_type for axis in mesh.axes]

    def guess(self) -> Guess:
        """Return a population on a coarse mesh with the initial law and the nominal control."""
        mesh = build_mesh(self.outline, self.cells())
        mass = (1 - SPREAD_SHARE) * mesh.deposit(self.points) + SPREAD_SHARE / mesh.size
        low, high = self.functions.control_limits
        require(bool((low <= high).all()), "control_bounds must be (low, high)")
        with within(self.functions.named):
            control = self._call("nominal_control", mesh.points).numpy().transpose(2, 0, 1)
        control = np.pad(control, ((0, len(low) - len(control)), (0, 0), (0, 0)))
        population = Population(mass[None], mass, control.clip(low, high), {})
        return Guess(mesh, np.array([self.problem.t0]), population, self.prices[None])


def _bisect_boundary(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return a point just short of where `holds` turns false, between `inside` and `outside`."""
    start = inside
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside + 1e-3 * (start - inside)
