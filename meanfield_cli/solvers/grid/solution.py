"""What a grid leaves behind: the law, the control and the value at its nodes and times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Step
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.coordinates import Price, Regime
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.solvers.grid.flows import masses as normalised
from meanfield_cli.solvers.grid.functions import Functions, Scene
from meanfield_cli.solvers.grid.hamiltonian import control_limits
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.mesh import Axis, Mesh, at_times
from meanfield_cli.solvers.grid.particles import MeanField
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LEAST_STEPS, Action, LawOnMesh, LossCurve, SolvedModel

# A cloud is far from the law if its mean or its deviation is off by this share of the law's
# deviation, beyond so many of its own standard errors.
FAR, STANDARD_ERRORS = 0.25, 4
# Walls and regimes leave a simulation of first order, so it takes at least this many steps. They
# are cheap, since the coefficients are read from the nodes.
CONFINED_STEPS = 400


def statistics(functions: Functions, scene: Scene) -> Array:
    """[times, count]: the prices, and the means of the problem's observables."""
    if not functions.observed:
        return scene.prices
    rows = np.where(scene.mass > 0, functions.evaluate("observables", scene)[0], 0)
    return np.hstack([scene.prices, (rows * scene.mass).sum(2).T])


def observed(solved: MeshSolve) -> Array:
    """Return the means over time of the prices and observables, or the stationary ones."""
    stage, flow = solved.parts[-1].stage, solved.parts[-1].flow
    lengths = stage.steps.lengths
    return (
        lengths @ statistics(stage.functions, stage.scene(flow.caused, flow.prices)) / lengths.sum()
    )


@dataclass
class GridSolution(SolvedModel):
    """Arrays have a row for each of the `instants`. Beyond the last, nothing changes.

    `values` are those of one particle: a player's own, or for a planner the first variation, with
    its constant such that its mean is the cost to go. `statistics` has the prices, and then the
    observables, which `names` lists. All of these are the finest mesh's own.

    `moments` has the mean of each coordinate and control, then their standard deviations, and then
    the statistics. They are extrapolated to mesh size zero, and have the errors `moment_errors`.
    Both are empty if there was no extrapolation.
    """

    problem: ControlProblem
    mesh: Mesh
    instants: Array
    masses: Array
    controls: Array
    values: Array
    statistics: Array
    names: Array
    moments: Array = field(default_factory=lambda: np.zeros(0))
    moment_errors: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, solved: MeshSolve, value: float) -> Self:
        """Collect the arrays of a solved flow, whose value at the start is set to `value`."""
        stage, flow, steps = solved.stage, solved.flow, solved.stage.steps
        functions, times, values = stage.functions, steps.times, flow.value.at
        masses = normalised(flow.law.at)
        paid = np.r_[steps.weights, steps.last] * flow.costs
        to_go = (paid[::-1].cumsum()[::-1][: len(times)] / steps.factors.clip(1e-300))[:, None]
        fading = np.linspace(1, 0, len(times))[:, None] if math.inf > functions.problem.T else 1
        if solved.valued is not solved:
            to_go = 0 * to_go + solved.valued.flow.cost
        to_go = to_go + (value - to_go[0]) * fading
        values = values + to_go - (values * masses).sum(1, keepdims=True)
        # A damped step decides at its start.
        decided = (
            steps.middles if stage.is_stationary else times[:-1] + (1 - steps.theta) * steps.lengths
        )
        controls = (
            at_times(times, decided, np.moveaxis(flow.caused.control, 0, 2))
            * stage.mesh.alive[:, None]
        )
        if math.inf > functions.problem.T and steps.count > 1:
            # No step decides at T, so the last two are followed on.
            ahead = (controls[-2] - controls[-3]) * steps.lengths[-1] / steps.lengths[-2]
            low, high = (end[:, 0, 0] for end in control_limits(functions))
            controls[-1] = (controls[-2] + ahead).clip(low, high) * stage.mesh.alive[:, None]
        prices = at_times(times, steps.middles, flow.prices)
        if solved.rest:
            rest = solved.rest.flow
            masses[-1], prices[-1] = rest.caused.final, rest.prices[0]
            controls[-1] = rest.caused.control[:, 0].T * stage.mesh.alive[:, None]
        scene = Scene(stage.mesh, times, prices, masses, np.moveaxis(controls, 2, 0))
        found = statistics(functions, scene)
        names = "\n".join([*functions.markets, *functions.observed]).encode()
        return cls(
            functions.problem,
            stage.mesh,
            times,
            masses,
            controls,
            values,
            found,
            np.frombuffer(names, np.uint8),
        )

    def state(self) -> dict[str, Tensor]:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        arrays |= {f"axis{axis.index}": axis.nodes for axis in self.mesh.axes}
        return {
            name: torch.from_numpy(np.array(array, order="C")) for name, array in arrays.items()
        }

    @classmethod
    def restored(cls, problem: ControlProblem, state: dict[str, Tensor]) -> Self:
        """Rebuild the solution of that problem from its `state`."""
        types = {axis % problem.d for axis in problem.type_coordinates}
        axes = [
            Axis(i, kind, state[f"axis{i}"].numpy(), not (isinstance(kind, Regime) or i in types))
            for i, kind in enumerate(problem.named_coordinates.values())
            if not isinstance(kind, Price)
        ]
        arrays = {each.name: state[each.name].numpy() for each in fields(cls) if each.name in state}
        return cls(problem, Mesh(axes, problem.d), **arrays)

    def __post_init__(self) -> None:
        self.times = self.instants.tolist()

    @property
    def statistic_names(self) -> list[str]:
        return self.names.tobytes().decode().split("\n") if len(self.names) else []

    @property
    def column_count(self) -> int:
        """The number of coordinates and of entries of the control."""
        return self.mesh.d + self.controls.shape[2]

    @cached_property
    def raw_moments(self) -> Array:
        """The mesh's own `moments`, with variances in place of the standard deviations."""
        return self._raw_moments_at(self.instants)

    def _raw_moments_at(self, times: Array) -> Array:
        rows = []
        for t in times:
            mass, values = (
                self.at(t, self.masses),
                np.hstack([self.points(t), self.at(t, self.controls)]),
            )
            means = mass @ values
            rows.append(
                np.concatenate([means, mass @ (values - means) ** 2, self.at(t, self.statistics)])
            )
        return np.array(rows)

    @np.errstate(invalid="ignore")
    def moments_at(self, times: Array) -> tuple[Array, Array]:
        """Return the moments at those times, and their errors with that of the interpolation."""
        instants, table = self.instants, self.moments
        if not table.size:
            # One mesh alone shows nothing of its error.
            table = self._raw_moments_at(times)
            table[:, self.column_count : 2 * self.column_count] **= 0.5
            return table, np.full_like(table, np.inf)
        errors = np.nan_to_num(
            at_times(times, instants, self.moment_errors), nan=np.inf, posinf=np.inf
        )
        if len(instants) > 2:
            share = np.interp(times, instants, np.arange(len(instants))) % 1
            # A step's slope may differ from the true one by as much as from its neighbours'.
            turns = np.pad(
                abs(np.diff(np.diff(table, axis=0) / np.diff(instants)[:, None], axis=0)),
                ((1, 1), (0, 0)),
                "edge",
            )
            k = np.searchsorted(instants, times).clip(1, len(instants) - 1)
            reach = (share * (1 - share) * np.diff(instants)[k - 1])[:, None]
            errors += reach * np.maximum(turns[k - 1], turns[k])
            # A transition that was cut off is at rest only in the limit.
            is_late = (times >= instants[-1]) & np.isfinite(times) & math.isinf(self.problem.T)
            errors += is_late[:, None] * abs(table[-1] - table[-2])
        return at_times(times, instants, table), errors

    def at(self, t: float, rows: Array) -> Array:
        return at_times(np.array([t]), self.instants, rows)[0]

    def points(self, t: float) -> Array:
        """[nodes, d], with the prices at t."""
        priced = [isinstance(kind, Price) for kind in self.problem.named_coordinates.values()]
        points = self.mesh.points.copy()
        points[:, priced] = self.at(t, self.statistics)[: sum(priced)]
        return points

    @cached_property
    def _functions(self) -> tuple[Functions, Mesh]:
        return Functions(self.problem), Mesh(self.mesh.axes, self.mesh.d, len(self.mesh.moving) > 1)

    @np.errstate(all="ignore")
    def coefficients(self, name: str, t: float) -> Array:
        """[rows, nodes]: that function of the problem, under the solved law and control."""
        functions, mesh = self._functions
        prices = self.at(t, self.statistics)[None, : len(functions.markets)]
        mass, control = self.at(t, self.masses)[None], self.at(t, self.controls).T[:, None]
        return functions.evaluate(name, Scene(mesh, np.array([t]), prices, mass, control))[0][:, 0]

    def read(self, values: Array, x: Tensor) -> Tensor:
        """[batch, N, ...], from [nodes, ...]."""
        found = self.mesh.read(values, x.detach().flatten(0, 1).double().cpu().numpy())
        return torch.from_numpy(found).to(x).unflatten(0, x.shape[:2])

    def _slopes(self, values: Array) -> Array:
        """[nodes, ..., d], from [nodes, ...]. They are zero along what does not move."""
        mesh, slopes = self.mesh, np.zeros((*values.shape, self.mesh.d))
        table = values.reshape(*mesh.shape, *values.shape[1:])
        for n, axis in enumerate(mesh.axes):
            if axis.period:
                slope = (np.roll(table, -1, n) - np.roll(table, 1, n)) / (2 * axis.widths[0])
            elif axis.moves:
                slope = np.gradient(table, axis.nodes, axis=n, edge_order=2)
            else:
                continue
            slopes[..., axis.index] = slope.reshape(values.shape)
        return slopes

    def player_values(self, t: float, x: Tensor) -> Tensor:
        return self.read(self.at(t, self.values), x)

    def player_gradients(self, t: float, x: Tensor) -> Tensor:
        return self.read(self._slopes(self.at(t, self.values)), x)

    def value(self, t: float, x: Tensor) -> Tensor:
        return self.player_values(t, x).mean(1)

    def gradient(self, t: float, x: Tensor) -> Tensor:
        return self.player_gradients(t, x) / x.shape[1]

    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        return self.read(self._slopes(self._slopes(self.at(t, self.values))), x) / x.shape[1]

    def action(self, t: float, x: Tensor) -> Action:
        return Action(self.read(self.at(t, self.controls), x))

    def span(self, t: float) -> Tensor:
        """[2, 4, d]: the law's mean and deviation, and the ends of the box, twice."""
        points, mass = self.points(t), self.at(t, self.masses)
        mean = mass @ points
        rows = [mean, np.sqrt(mass @ (points - mean) ** 2), points.min(0), points.max(0)]
        return torch.from_numpy(np.array([rows, rows]))

    def evaluation_warning(self, t: float, x: Tensor) -> str | None:
        remote = self.remoteness(t, x)
        return remote and f"a grid's answer holds along its own law only, and at t = {t:g} {remote}"

    def simulation_warning(self, t: float, x: Tensor) -> str | None:
        """Each particle moves alone among the solved law, so only the grid's extent matters."""
        beyond = self.beyond_the_box(x)
        return beyond and f"{beyond}, where it takes the control and the costs of the grid's edge"

    def initial_clouds(self, problem: Problem, rng: Rng, batch: int) -> Tensor:
        """A stationary law is drawn from the nodes."""
        if not self.problem.starts_stationary:
            return problem.sample_initial(rng, batch)
        levels = rng.uniform(batch, problem.N).numpy()
        nodes = np.searchsorted(self.masses[0].cumsum()[:-1], levels)
        return torch.from_numpy(self.points(self.times[0])[nodes])

    def feedback(self, problem: ControlProblem, N: int) -> Feedback:
        return MeanField(problem, self.control, self)

    def _with_breaks(self, problem: ControlProblem, knots: list[float]) -> list[float]:
        """The grid's own times hold them already."""
        return knots

    def _least_steps(self, problem: ControlProblem, length: float) -> float:
        return LEAST_STEPS if problem.roams_freely else CONFINED_STEPS

    def laws(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> list[tuple[Array, Array]]:
        """The points are the nodes of the mesh."""
        return [
            (np.hstack([self.points(t), self.at(t, self.controls)]), self.at(t, self.masses))
            for t in times
        ]

    def moment_columns(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> dict[str, tuple[Array, Array]]:
        values, errors = self.moments_at(np.array(times, float))
        count, places = self.column_count, dict[str, int]()
        for n, name in enumerate(column_names(self.problem)):
            places |= {f"{name}_mean": n, f"{name}_std": count + n}
        places |= {name: 2 * count + n for n, name in enumerate(self.statistic_names)}
        return {name: (values[:, n], errors[:, n]) for name, n in places.items()}

    @property
    def has_moment_errors(self) -> bool:
        return bool(self.moments.size)

    @property
    def law_on_mesh(self) -> LawOnMesh:
        return self

    def loss_curve(self, losses: Sequence[Step]) -> LossCurve:
        points = list(enumerate((step.loss for step in losses), 1))
        return LossCurve(points, "best response, on ever finer meshes", "fixed-point residual")

    def fingerprint(self, problem: Problem) -> dict[str, Tensor]:
        """What a problem gives along the solved flow, to tell whether it is the solved one."""
        assert isinstance(problem, ControlProblem)
        functions, some = Functions(problem), slice(None, None, len(self.instants) // 3 + 1)
        prices, controls = (
            self.statistics[some, : len(functions.markets)],
            np.moveaxis(self.controls[some], 2, 0),
        )
        scene = Scene(self.mesh, self.instants[some], prices, self.masses[some], controls)
        found = {name: functions.evaluate(name, scene)[0] for name in functions.names}
        found["coordinates"] = np.array(
            list(repr((functions.named, problem.discount)).encode()), float
        )
        found["sample_initial"] = functions.sized(8).sample_initial(Rng("start"), 2).numpy()
        return {name: torch.tensor(np.array(values)) for name, values in found.items()}

    def remoteness(self, t: float, x: Tensor) -> str | None:
        """How the first of the clouds x that is far from the law at t differs from it."""
        (mean, deviation, _, _), names = self.span(t)[0], list(self.problem.named_coordinates)
        slack = (FAR + STANDARD_ERRORS / math.sqrt(x.shape[1])) * deviation + 1e-9 * mean.abs()
        for axis in (axis for axis in self.mesh.axes if not axis.period):
            i, cell = axis.index, axis.moves * float(np.median(axis.widths))
            own = x[..., i]
            for what, found, wanted in (
                ("mean", own.mean(1), mean[i]),
                ("deviation", own.std(1, correction=0), deviation[i]),
            ):
                if (far := (found - wanted).abs() > slack[i] + cell).any():
                    sizes = f"{found[far][0]:.4g} in a cloud, and {wanted:.4g} in the solved law"
                    return f"the {what} of {names[i]} is {sizes}"
        return self.beyond_the_box(x)

    def beyond_the_box(self, x: Tensor) -> str | None:
        """Return a description of a particle of the clouds x that lies beyond the grid, if any."""
        names = list(self.problem.named_coordinates)
        for axis in (axis for axis in self.mesh.axes if not axis.period):
            own, cell = x[..., axis.index], axis.moves * float(np.median(axis.widths))
            low, high = axis.nodes.min(), axis.nodes.max()
            if own.min() < low - cell or own.max() > high + cell:
                name = names[axis.index]
                return f"a particle's {name} lies beyond the grid, {low:.4g} to {high:.4g}"
        return None
