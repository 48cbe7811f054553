"""This module defines a grid's solution: the law, control and value at its nodes and times."""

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
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.model.events import IMPULSES, rate_name
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.solvers.grid.best_response import to_probabilities
from meanfield_cli.solvers.grid.characteristics import is_deterministic, traced_laws
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.limit import MeshSolve
from meanfield_cli.solvers.grid.markets import prices_between_steps
from meanfield_cli.solvers.grid.mesh import Axis, Mesh, interpolate_in_time
from meanfield_cli.solvers.grid.particles import MeanFieldFeedback
from meanfield_cli.solvers.grid.transfers import Transfers
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LEAST_STEPS, Action, LawOnMesh, LossCurve, SolvedModel

# A cloud is far from the solved law if its mean or standard deviation is off by more than FAR of
# the law's standard deviation, plus STANDARD_ERRORS of its own standard errors.
FAR, STANDARD_ERRORS = 0.25, 4
# Unless the problem has a finite horizon on the whole space, a simulation takes at least this many
# steps, because walls and regimes make it only first-order accurate. The steps are cheap, since the
# coefficients are interpolated from the nodes.
CONFINED_STEPS = 400


def mesh_statistics(functions: ModelFunctions, mean_field: MeanField) -> Array:
    """Return the prices, followed by the means of the observables, as [times, count]."""
    if not functions.observed:
        return mean_field.prices
    rows = np.where(mean_field.mass > 0, functions.evaluate("observables", mean_field)[0], 0)
    return np.hstack([mean_field.prices, (rows * mean_field.mass).sum(2).T])


def time_averaged_statistics(solved: MeshSolve) -> Array:
    """Return the time means of the prices and observables, or for T = inf the stationary ones."""
    discrete, flow = solved.parts[-1].discrete, solved.parts[-1].flow
    lengths = discrete.steps.lengths
    return (
        lengths
        @ mesh_statistics(discrete.functions, discrete.mean_field(flow.induced, flow.prices))
        / lengths.sum()
    )


@dataclass(eq=False)
class GridSolution(SolvedModel):
    """The solution of the mean-field limit on the finest mesh, along one flow of laws.

    Each array has a row for each of the times `instants`. After the last time, nothing changes.
    `masses` and `values` are [times, nodes], and `controls` is [times, nodes, control_size].

    `values` is the value of one particle. In a game it is a player's own cost to go. For a planner
    it is the first variation of the cost in the law. Its constant is chosen so that its mean under
    the law is the cost to go. `statistics` has the prices, and then the means of the observables.
    `names` holds their names as UTF-8 bytes, separated by newlines, so that they can be stored as a
    tensor.

    `moments` has the mean of each coordinate and control, then their standard deviations, and then
    the statistics. Unlike the other arrays, these are extrapolated to mesh size zero, and have the
    errors `moment_errors`. Both are empty if there was no extrapolation.

    If the model has impulses, `choices` [times, nodes, entries] has their rates and their size. If
    particles may stop, `stopped` [times, nodes] is the part of the `masses` that has. The mesh has
    no hidden flag, and the controls and the values are those of the living.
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
    choices: Array = field(default_factory=lambda: np.zeros(0))
    stopped: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, solved: MeshSolve, value: float) -> Self:
        """Build the solution from a solve on one mesh, with the mean `value` at the start.

        `value` is usually the extrapolated cost. Its difference from the mesh's own cost is added
        to the value function, and fades to zero at a finite horizon.
        """
        discrete, flow, steps = solved.discrete, solved.flow, solved.discrete.steps
        functions, times, values = discrete.functions, steps.times, flow.value.at
        masses = (
            traced_laws(discrete, flow)
            if is_deterministic(discrete, flow)
            else to_probabilities(flow.law.at)
        )
        paid = np.r_[steps.weights, steps.final_weight] * flow.costs
        to_go = (paid[::-1].cumsum()[::-1][: len(times)] / steps.discount_factors.clip(1e-300))[
            :, None
        ]
        fading = np.linspace(1, 0, len(times))[:, None] if math.inf > functions.problem.T else 1
        if discrete.has_deaths:
            to_go = (values * masses).sum(1, keepdims=True)
        if solved.for_value is not solved:
            to_go = 0 * to_go + solved.for_value.flow.cost
        to_go = to_go + (value - to_go[0]) * fading
        shift = to_go - (values * masses).sum(1, keepdims=True)
        values = values + shift
        # A step's control belongs to the time at which the theta scheme evaluates it. That is the
        # start of an implicit step, and about the middle of any other.
        decided = (
            steps.middles
            if discrete.is_stationary
            else times[:-1] + (1 - steps.theta) * steps.lengths
        )
        controls = (
            interpolate_in_time(times, decided, np.moveaxis(flow.induced.control, 0, 2))
            * discrete.mesh.alive[:, None]
        )
        if math.inf > functions.problem.T and steps.count > 1:
            # No step has its control at T, so that control is extrapolated from the two times
            # before.
            ahead = (controls[-2] - controls[-3]) * steps.lengths[-1] / steps.lengths[-2]
            low, high = (end[:, 0, 0] for end in functions.control_limits)
            ahead[:, functions.size :] = 0
            controls[-1] = (controls[-2] + ahead).clip(low, high) * discrete.mesh.alive[:, None]
        prices = prices_between_steps(discrete, flow.prices)
        if solved.stationary:
            stationary = solved.stationary.flow
            masses[-1], prices[-1] = stationary.induced.final, stationary.prices[0]
            controls[-1] = stationary.induced.control[:, 0].T * discrete.mesh.alive[:, None]
        mean_field = MeanField(discrete.mesh, times, prices, masses, np.moveaxis(controls, 2, 0))
        found = mesh_statistics(functions, mean_field)
        if (count := len(functions.events.get(IMPULSES, ()))) and not discrete.is_stationary:
            # An impulse's rate is huge where the mass is tiny, so both must come from the same
            # step.
            during = mesh_statistics(functions, discrete.mean_field(flow.induced, flow.prices))
            rows = slice(-1 if solved.stationary else None)
            found[rows, -count:] = interpolate_in_time(times, steps.middles, during[:, -count:])[
                rows
            ]
        names = np.frombuffer(
            "\n".join([*functions.markets, *functions.observed]).encode(), np.uint8
        )
        mesh, stopped = discrete.mesh.with_axes(discrete.mesh.shown), np.zeros(0)
        if discrete.mesh.has_flag:
            masses, stopped = np.split(masses, 2, 1)
            masses = masses + stopped
        controls, choices = np.split(controls[:, : mesh.size], [functions.size], 2)
        arrays = times, masses, controls, values[:, : mesh.size], found, names
        return cls(functions.problem, mesh, *arrays, choices=choices, stopped=stopped)

    def with_hidden_parts(self, times: Array) -> MeanField:
        """Return the solved mean field at those `times`, with the flag and the chosen impulses."""
        functions, mesh = self._functions
        mass, control, statistics = (
            interpolate_in_time(times, self.instants, each)
            for each in (self.masses, self.controls, self.statistics)
        )
        if self.choices.size:
            control = np.concatenate(
                [control, interpolate_in_time(times, self.instants, self.choices)], 2
            )
        if self.stopped.size:
            stopped, mesh = (
                interpolate_in_time(times, self.instants, self.stopped),
                mesh.with_flag(),
            )
            mass, control = (
                np.hstack([(mass - stopped).clip(0), stopped]),
                np.hstack([control, 0 * control]),
            )
        return MeanField(
            mesh, times, statistics[:, : len(functions.markets)], mass, np.moveaxis(control, 2, 0)
        )

    def _points_and_masses(self, t: float) -> tuple[Array, Array]:
        """Return the states and controls at t, and their masses. The stopped come last, if any."""
        points, mass = (
            np.hstack([self.points(t), self.at(t, self.controls)]),
            self.at(t, self.masses),
        )
        if not self.stopped.size:
            return points, mass
        stopped, is_state = self.at(t, self.stopped), np.arange(self.column_count) < self.mesh.d
        return np.vstack([points, points * is_state]), np.r_[(mass - stopped).clip(0), stopped]

    def state(self) -> dict[str, Tensor]:
        """Return the arrays and the nodes of each axis as tensors, for `restored` to read."""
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
            for i, (name, kind) in enumerate(problem.named_coordinates.items())
            if name not in problem.aggregate_coordinates
        ]
        arrays = {each.name: state[each.name].numpy() for each in fields(cls) if each.name in state}
        return cls(problem, Mesh(axes, problem.d), **arrays)

    def __post_init__(self) -> None:
        self.times = self.instants.tolist()

    @property
    def statistic_names(self) -> list[str]:
        """The names of the prices, and then of the observables."""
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
        """Return the mesh's own means, variances and statistics, with a row for each time."""
        rows = []
        for t in times:
            values, mass = self._points_and_masses(t)
            means = mass @ values
            rows.append(
                np.concatenate([means, mass @ (values - means) ** 2, self.at(t, self.statistics)])
            )
        return np.array(rows)

    @np.errstate(invalid="ignore")
    def moments_at(self, times: Array) -> tuple[Array, Array]:
        """Return the `moments` at those times, and errors that include that of interpolation."""
        instants, table = self.instants, self.moments
        if not table.size:
            # One mesh alone shows nothing of its error.
            table = self._raw_moments_at(times)
            table[:, self.column_count : 2 * self.column_count] **= 0.5
            return table, np.full_like(table, np.inf)
        errors = np.nan_to_num(
            interpolate_in_time(times, instants, self.moment_errors), nan=np.inf, posinf=np.inf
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
            # A transition is cut off before it reaches the stationary state in the last row, so at
            # a finite later time the law lies somewhere between the last two rows.
            is_late = (times >= instants[-1]) & np.isfinite(times) & math.isinf(self.problem.T)
            errors += is_late[:, None] * abs(table[-1] - table[-2])
        return interpolate_in_time(times, instants, table), errors

    def at(self, t: float, rows: Array) -> Array:
        """Interpolate to the time t an array that has a row for each of the `instants`."""
        return interpolate_in_time(np.array([t]), self.instants, rows)[0]

    def points(self, t: float) -> Array:
        """Return the state at each node, as [nodes, d], with the prices at the time t."""
        priced = [i for i in range(self.mesh.d) if all(i != axis.index for axis in self.mesh.axes)]
        points = self.mesh.points.copy()
        points[:, priced] = self.at(t, self.statistics)[: len(priced)]
        return points

    @cached_property
    def _functions(self) -> tuple[ModelFunctions, Mesh]:
        """The model's functions, and a mesh on which the volatility includes any correlation."""
        return ModelFunctions(self.problem), Mesh(
            self.mesh.axes, self.mesh.d, len(self.mesh.moving) > 1
        )

    @np.errstate(all="ignore")
    def coefficients(self, name: str, t: float) -> Array:
        """Return the named function at t under the solved law and control, as [rows, nodes].

        For "volatility", the rows are the entries of sigma sigma' / 2.
        """
        rows = self._functions[0].evaluate(name, self.with_hidden_parts(np.array([t])))[0]
        return rows[:, 0, : self.mesh.size]

    def events_at(self, t: float) -> Transfers | None:
        """Return any jumps and impulses at t, under the solved law and control."""
        if not (named := self._functions[0].events):
            return None
        rows = np.concatenate([self.coefficients(name, t) for name in named])[:, None]
        return Transfers(self.mesh, [each for own in named.values() for each in own], rows, True)

    def choice_columns(self, t: float) -> dict[str, Array]:
        columns = {"stopped": self.at(t, self.stopped)} if self.stopped.size else {}
        impulses, names = (
            self._functions[0].events.get(IMPULSES, []),
            list(self.problem.named_coordinates),
        )
        events = self.events_at(t) if impulses else None
        for n, event in enumerate(impulses, -len(impulses)):
            assert events
            columns[rate_name(event)] = events.rate[n, 0]
            for axis, to in (
                zip(self.mesh.axes, events.to[n, :, 0], strict=True) if not event.stops else ()
            ):
                columns[f"{event.name}_to_{names[axis.index]}"] = np.where(
                    events.rate[n, 0] > 0, to, np.nan
                )
        return columns

    def interpolate(self, values: Array, x: Tensor) -> Tensor:
        """Interpolate `values` [nodes, ...] to the particles x, which gives [batch, N, ...]."""
        found = self.mesh.interpolate(values, x.detach().flatten(0, 1).double().cpu().numpy())
        return torch.from_numpy(found).to(x).unflatten(0, x.shape[:2])

    def _slopes(self, values: Array) -> Array:
        """Return the finite-difference gradient [nodes, ..., d] of `values` [nodes, ...].

        It is zero along regimes, types and prices.
        """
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
        return self.interpolate(self.at(t, self.values), x)

    def player_gradients(self, t: float, x: Tensor) -> Tensor:
        return self.interpolate(self._slopes(self.at(t, self.values)), x)

    def value(self, t: float, x: Tensor) -> Tensor:
        return self.player_values(t, x).mean(1)

    def gradient(self, t: float, x: Tensor) -> Tensor:
        return self.player_gradients(t, x) / x.shape[1]

    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        return self.interpolate(self._slopes(self._slopes(self.at(t, self.values))), x) / x.shape[1]

    def action(self, t: float, x: Tensor) -> Action:
        controls = self.filled_at_absorbing_walls(self.at(t, self.controls).T).T
        return Action(self.interpolate(controls, x) * self.problem.alive(x)[..., None])

    def filled_at_absorbing_walls(self, rows: Array) -> Array:
        """Give each node on an absorbing wall its inner neighbour's entries of `rows`.

        Such a node has no control of its own, and its entries would spoil the interpolation for
        particles next to the wall.
        """
        mesh = self.mesh
        for n, axis in enumerate(mesh.moving):
            side, (down, up) = mesh.spread(axis, axis.at("absorb")), mesh.targets[2 * n : 2 * n + 2]
            rows = np.where(side == 0, rows, rows[:, np.where(side < 0, up, down)])
        return rows

    def span(self, t: float) -> Tensor:
        """Return the law's mean and standard deviation and the box's two ends, as [2, 4, d].

        The interface asks for the least and the largest of these over the solve. A grid has only
        one law at each time, so the two halves are the same.
        """
        points, mass = self.points(t), self.at(t, self.masses)
        mean = mass @ points
        rows = [mean, np.sqrt(mass @ (points - mean) ** 2), points.min(0), points.max(0)]
        return torch.from_numpy(np.array([rows, rows]))

    def evaluation_warning(self, t: float, x: Tensor) -> str | None:
        """Return a warning if one of the clouds x is far from the solved law at t."""
        remote = self.difference_from_law(t, x)
        return remote and (
            f"a grid's solution holds only for the law that it solved, and at t = {t:g} {remote}"
        )

    def simulation_warning(self, t: float, x: Tensor) -> str | None:
        """Return a warning if a particle lies beyond the box.

        Simulated particles interact with the solved law and not with their cloud, so the cloud's
        distribution does not matter.
        """
        beyond = self.beyond_the_box(x)
        return beyond and f"{beyond}, where it takes the control and the costs of the grid's edge"

    def initial_clouds(self, problem: Problem, rng: Rng, batch: int) -> Tensor:
        """Draw clouds from the initial law, or from the nodes if it is the stationary law."""
        if not self.problem.starts_stationary:
            return problem.sample_initial(rng, batch)
        levels = rng.uniform(batch, problem.N).numpy()
        nodes = np.searchsorted(self.masses[0].cumsum()[:-1], levels)
        return torch.from_numpy(self.points(self.times[0])[nodes])

    def feedback(self, problem: ControlProblem, N: int) -> Feedback:
        return MeanFieldFeedback(problem, self.control, self)

    def _with_breaks(self, problem: ControlProblem, knots: list[float]) -> list[float]:
        """Return the `knots` unchanged, since the grid's times include every abrupt change."""
        return knots

    def _least_steps(self, problem: ControlProblem, length: float) -> float:
        return LEAST_STEPS if problem.is_finite_on_whole_space else CONFINED_STEPS

    def laws(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> list[tuple[Array, Array]]:
        """Return the law at each time, as the nodes' states and controls, and their masses."""
        return [
            (np.hstack([self.points(t), self.at(t, self.controls)]), self.at(t, self.masses))
            for t in times
        ]

    def moment_columns(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> dict[str, tuple[Array, Array]]:
        """Return the values and errors of each moment at those times, by the column's name."""
        return self.named_columns(*self.moments_at(np.array(times, float)))

    def named_columns(self, values: Array, errors: Array) -> dict[str, tuple[Array, Array]]:
        """Return the columns of two tables that are arranged like `moments`, by their names."""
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
        """Return that problem's functions along the solved flow, at a few times.

        With its coordinates, its discount and a few initial samples, these show whether it is the
        problem that was solved.
        """
        assert isinstance(problem, ControlProblem)
        functions, times = ModelFunctions(problem), self.instants[:: len(self.instants) // 3 + 1]
        mean_field = self.with_hidden_parts(times)
        mean_field = mean_field._replace(mesh=Mesh(mean_field.mesh.axes, problem.d))
        found = {name: functions.evaluate(name, mean_field)[0] for name in functions.names}
        found["coordinates"] = np.array(
            list(repr((functions.named, problem.discount)).encode()), float
        )
        found["sample_initial"] = (
            functions.problem_of_size(8).sample_initial(Rng("start"), 2).numpy()
        )
        return {name: torch.tensor(np.array(values)) for name, values in found.items()}

    def difference_from_law(self, t: float, x: Tensor) -> str | None:
        """Describe how one of the clouds x differs from the solved law at t, or return None.

        The mean and the standard deviation of each coordinate are compared, except on a circle. A
        particle beyond the box counts as a difference too.
        """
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
