"""This module extrapolates the solves on three meshes, verifies the answer and sums its errors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import ErrorParts, Report
from meanfield_cli.numerics.richardson import (
    ERROR_FLOOR,
    FIRST_ERROR_FLOOR,
    amplification,
    three_mesh_limit,
)
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.grid import errors, moments
from meanfield_cli.solvers.grid.control_comparison import mesh_control_error
from meanfield_cli.solvers.grid.control_search import ControlSearch, search_controls
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.roughness import Roughness, roughness
from meanfield_cli.solvers.grid.solution import GridSolution, time_averaged_statistics

# A planner's optimality gap shows only what the next step would save, so it is multiplied by this.
GAP_MARGIN = 3
# This share of the goal is added to the error, for what the tolerances of the inner iterations
# leave.
LEAST_SHARE = 0.04
# A statistic may be off by this many times the relative error of the cost from the same cause.
STATISTIC_MARGIN = 3
# The error of an extrapolated statistic is multiplied by this, because a table has many of them and
# all should hold.
EXTRAPOLATION_MARGIN = 1.5
# If the stationary laws from two starts differ by more than this in the L1 norm, neither can be
# trusted, and the error is infinite.
UNRESOLVED = 0.01


@dataclass
class Assessment:
    """The extrapolation, verification and error estimate of one round. `result` gives its answer.

    The three `solves` run from coarse to fine, with the relative mesh widths `sizes`. Their fixed
    points were found to the relative `tolerance`, which was chosen for the relative accuracy
    `goal`. Two flags widen the error of the mesh: `is_first_in_plane` in the first round with two
    moving axes, and `is_too_coarse` if the user has set very small meshes.

    A statistic is a price or the mean of one of the model's observables. Each check is computed
    when it is first needed, on the finest solve unless it says otherwise.
    """

    limit: MeanFieldLimit
    solves: Sequence[MeshSolve]
    sizes: Sequence[float]
    tolerance: float
    goal: float
    is_first_in_plane: bool
    is_too_coarse: bool
    journal: Journal
    random: np.random.Generator

    def __post_init__(self) -> None:
        """Select the finest solve, the rule of extrapolation, and the two finer solves' parts."""
        self.best = self.solves[-1]
        self.discrete, self.flow = self.best.for_value.discrete, self.best.for_value.flow
        self.extrapolated = partial(
            three_mesh_limit,
            self.sizes,
            upwind=self.limit.concentrates or self.limit.is_monotone or errors.is_upwind(self.best),
            error_floor=FIRST_ERROR_FLOOR if self.is_first_in_plane else ERROR_FLOOR,
        )
        self.parts = [part for each in self.solves[1:] for part in each.parts]

    @cached_property
    def roughness(self) -> Roughness:
        """The errors from jumps and kinks of the model's functions between nodes and steps.

        For a transition, the errors of the statistics are those of its stationary state.
        """
        found = roughness(self.discrete, self.flow, len(self.limit.knots) - 1, self.random)
        if (stationary := self.best.stationary) and stationary.discrete is not self.discrete:
            found = found._replace(
                rows=roughness(stationary.discrete, stationary.flow, 1, self.random).rows
            )
        return found

    @cached_property
    def search(self) -> ControlSearch:
        """The result of trying random controls far from the solved ones."""
        return search_controls(self.discrete, self.flow, self.random)

    @cached_property
    def exploitability(self) -> float:
        """What a single particle could gain by deviating from the solved control."""
        # A planner's exploitability is no error, and a coarser mesh shows it well enough.
        played = (self.solves[1] if self.limit.planner else self.best).for_value
        return played.discrete.exploitability(played.flow, self.tolerance)

    @cached_property
    def gap(self) -> float:
        """What one more step would save: a planner's optimality gap, or a game's exploitability."""
        return (
            self.discrete.optimality_gap(self.flow) if self.limit.planner else self.exploitability
        )

    @property
    def search_error(self) -> float:
        """What distant controls would save, beyond what the solver's own next step would."""
        return max(self.search.gain - GAP_MARGIN * (self.gap + self.flow.residual_norm), 0.0)

    @cached_property
    def perturbed(self) -> MeshSolve | None:
        """The coarsest solve with one more initial sample in each rare regime, if there are any."""
        initial, coarse = self.limit.initial, self.solves[0]
        if not initial.uncertain_masses:
            return None
        limit = replace(self.limit, initial=initial.with_one_more_sample())
        journal = self.journal.stage("check of the initial law")
        return limit.solve(
            coarse.discrete.mesh, coarse.discrete.steps.count, coarse, self.tolerance, journal
        )

    @cached_property
    def unresolved_law(self) -> Array:
        """The difference [nodes] between the stationary laws that two starts lead to.

        It is negligible unless the chain mixes too slowly for rounding to resolve.
        """
        return errors.other_stationary_law(self.best) - self.flow.induced.final

    @cached_property
    def statistic_tails(self) -> dict[tuple[int, int], Array]:
        """What the mass beyond each edge of the box may change in the statistics."""
        return moments.statistic_tails(self.best)

    def edge_shares(self, report: Report) -> dict[tuple[int, int], float]:
        """Return the largest relative error that each edge causes, in the value or a statistic."""
        shares = {edge: e / report.size for edge, e in errors.edge_errors(self.best).items()}
        sizes = self._observable_sizes(report, report.observables)
        for edge, changes in self.statistic_tails.items():
            shares[edge] = max([shares[edge], *self._time_mean(changes) / sizes])
        return shares

    def _time_mean(self, rows: Array) -> Array:
        """Average `rows` [steps, count] over time. A transition has only its stationary row."""
        lengths = self.best.parts[-1].discrete.steps.lengths
        return (rows * lengths[:, None]).sum(0) / lengths.sum()

    def _observable_sizes(self, report: Report, names: Iterable[str]) -> Array:
        """Return the sizes to which the errors of those observables are relative."""
        sizes = [max(abs(report.observables[n].mean), report.observable_scales[n]) for n in names]
        return np.array(sizes)

    @cached_property
    def excess_error(self) -> float:
        """The largest error that jumps between the nodes or steps cause in an excess demand."""
        return float(self.roughness.rows.get("excess_demand", np.zeros(1)).max())

    def roughness_shares(self, report: Report) -> dict[str, float]:
        """Return the relative error that each function causes by jumping between the nodes."""
        found, functions = self.roughness, self.discrete.functions
        shares = {name: error / report.size for name, error in found.in_space.items()}
        if functions.markets:
            cost_sensitivity = self.best.for_value.clearing.cost_sensitivity
            shares["excess_demand"] = self.excess_error * cost_sensitivity / report.size
        if functions.observed:
            sizes = self._observable_sizes(report, functions.observed)
            shares["observables"] = max(found.rows["observables"] / sizes)
        return shares

    def _fixed_point_error(self) -> float:
        """Return the error of the value that comes from ending the fixed-point iteration.

        If the solution minimises a cost, this follows from the optimality gap. Otherwise the
        residual counts too, as the extrapolation amplifies it.
        """
        residual_norm = max(
            self.tolerance * self.flow.scale, *(part.flow.residual_norm for part in self.parts)
        )
        error = (
            GAP_MARGIN * self.gap
            if self.discrete.minimises_cost
            else self.gap + amplification(self.sizes) * residual_norm
        )
        return error + LEAST_SHARE * self.goal * self.flow.scale + 1e-12 * abs(self.flow.cost)

    def _hidden_residual(self) -> float:
        """Return a relative error of a game's law that the residual of the costs understates.

        If the best response makes up for any change of the law, the residual is of second order in
        the distance between the assumed and the induced law. The result is then the smaller of that
        distance and the square root of the relative residual. Otherwise it is 0.
        """
        flow = self.flow
        moved = errors.law_distance(self.discrete.mesh, flow.induced.mass, flow.assumed.mass)
        shown = math.sqrt(flow.residual_norm / flow.scale)
        return (
            min(moved, shown)
            if not self.limit.planner and shown < STATISTIC_MARGIN * moved
            else 0.0
        )

    def _error_parts(self, mesh: float) -> ErrorParts:
        """Return the value's error by cause, given the error of the extrapolation as `mesh`."""
        initial = self.limit.initial
        sampling = errors.sampling_error(
            self.best, initial.points[: initial.sobol_count * (not self.limit.origin)]
        )
        if self.perturbed:
            sampling += abs(self.perturbed.for_value.flow.cost - self.solves[0].for_value.flow.cost)
        prices = amplification(self.sizes) * max(part.clearing.cost_error for part in self.parts)
        cost_sensitivity = (
            self.best.for_value.clearing.cost_sensitivity if prices < math.inf else 0.0
        )
        rate = self.discrete.steps.weights[0] * self.flow.rows[COST][0, 0] @ self.unresolved_law
        return ErrorParts(
            0.0,
            0.0,
            sampling,
            mesh=mesh,
            box=errors.box_error(self.best),
            fixed_point=self._fixed_point_error(),
            horizon=math.inf if abs(self.unresolved_law).sum() > UNRESOLVED else abs(float(rate)),
            prices=prices,
            coefficients=self.roughness.total + cost_sensitivity * self.excess_error,
            search=self.search_error,
        )

    def _statistic_errors(self, parts: list[MeshSolve]) -> Array:
        """Return the absolute errors [steps, count] that are particular to each statistic.

        They come from market clearing in those `parts`, from jumps between the nodes, and from the
        mass beyond the box.
        """
        clearing = self.best.parts[-1].clearing
        price = amplification(self.sizes) * max(part.clearing.price_error for part in parts)
        price += clearing.price_sensitivity * self.excess_error if self.excess_error else 0.0
        rough = self.roughness.rows.get("observables", np.zeros(0))
        own = np.r_[np.full(len(self.discrete.functions.markets), price), rough]
        return sum(self.statistic_tails.values(), own[None])

    def result(self) -> tuple[Report, GridSolution]:
        """Return the report, and the finest solution with its extrapolated moments."""
        costs = [errors.cost_without_upwinding(each) for each in self.solves]
        raw = [each.for_value.flow.cost for each in self.solves]
        value, mesh = map(float, self.extrapolated(costs, uncorrected=raw))
        parts = self._error_parts(mesh)
        zero_scale = errors.mesh_zero_scale(self.best, self.search.usual_cost)
        # A correction that exceeds the value which it corrects shows that nothing converges yet.
        if self.is_too_coarse or abs(value - raw[-1]) > max(abs(raw[-1]), zero_scale):
            parts = replace(parts, mesh=mesh + abs(value - costs[1]) + abs(value - raw[-1]))
        # The residual of the fixed point enters a statistic at first order, although it enters a
        # planner's cost only by its square.
        residual = max(part.flow.residual_norm / part.flow.scale for part in self.parts)
        others = self.gap + parts.prices + parts.coefficients + parts.search
        others += sum(errors.edge_errors(self.best).values())
        relative_error = (
            STATISTIC_MARGIN * (residual + others / self.flow.scale) + LEAST_SHARE * self.goal
        )
        relative_error += abs(self.unresolved_law).sum() + self._hidden_residual()
        # A transition reports the statistics of its stationary state, and moments along its path.
        reported = self._statistic_errors([each.parts[-1] for each in self.solves[1:]])
        means = self._observables(relative_error, self._time_mean(reported))
        own_errors = self._statistic_errors(self.parts)
        solutions = [GridSolution.of(each, value) for each in self.solves]
        perturbed = self.perturbed and GridSolution.of(self.perturbed, value)
        solution = moments.with_moments(
            solutions, self._extrapolated_statistics, relative_error, own_errors.max(0), perturbed
        )
        report = Report(
            value,
            value_ci95=parts.sampling,
            value_error=parts.total,
            error_parts=parts,
            raw_value=self.flow.cost,
            optimality_gap=Estimate(self.gap, 0.0) if self.limit.planner else None,
            exploitability=Estimate(self.exploitability, 0.0),
            zero_scale=zero_scale,
            observables=means,
            observable_scales=dict(
                zip(means, moments.mesh_observable_scales(self.best).tolist(), strict=True)
            ),
            device="cpu",
            control_error=mesh_control_error(solutions, self.sizes),
        )
        return report, solution

    def _extrapolated_statistics(self, tables: Sequence[Array]) -> tuple[Array, Array]:
        """Return the limit and the error of statistics that are given on the three meshes."""
        # A statistic may converge at the first order where the cost does not, as at t0 and at T.
        limit, error = self.extrapolated(tables, upwind=True)
        error = EXTRAPOLATION_MARGIN * error
        return limit, error + self.is_too_coarse * (abs(limit - tables[1]) + abs(limit - tables[2]))

    def _observables(self, relative_error: float, own_errors: Array) -> dict[str, Estimate]:
        """Return the extrapolated time means of the prices and observables, with their errors.

        Each error is that of the extrapolation, plus the common `relative_error`, plus its entry of
        `own_errors`.
        """
        tables = [time_averaged_statistics(each) for each in self.solves]
        means, error = self._extrapolated_statistics(tables)
        error = error + relative_error * abs(means) + own_errors
        if self.perturbed:
            error += abs(time_averaged_statistics(self.perturbed) - tables[0])
        names = [*self.discrete.functions.markets, *self.discrete.functions.observed]
        return dict(zip(names, map(Estimate, means.tolist(), error.tolist()), strict=True))
