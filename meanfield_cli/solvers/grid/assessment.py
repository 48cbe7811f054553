"""This module extrapolates the solves on three meshes, verifies the answer and sums its errors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import OBSERVABLE_MARGIN, ErrorParts, Report
from meanfield_cli.numerics.richardson import (
    FIRST_MISSED,
    LEAST_MISSED,
    amplification,
    three_mesh_limit,
)
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.grid import errors, moments
from meanfield_cli.solvers.grid.hamiltonian import COST
from meanfield_cli.solvers.grid.limit import Limit, MeshSolve
from meanfield_cli.solvers.grid.roughness import Roughness, roughness
from meanfield_cli.solvers.grid.search import ControlSearch, searched_controls
from meanfield_cli.solvers.grid.solution import GridSolution, observed

# A planner's gap shows only what the next step would save.
GAP_MARGIN = 3
# The share of the goal for what the tolerances of the inner searches leave.
LEAST_SHARE = 0.04
# A statistic may be off by this many times the relative error of the cost from the same cause.
STATISTIC_MARGIN = 3
# The margin for the extrapolation of a statistic, of which there are many in a table.
EXTRAPOLATION_MARGIN = 1.5
# If two stationary laws differ by more, neither says anything about the true one.
UNRESOLVED = 0.01


@dataclass
class Assessment:
    """The `solves` have the mesh `sizes`, and their fixed points have the relative `tolerance`.

    `goal` is the relative accuracy that this tolerance was chosen for. The first three meshes of a
    plane are `is_coarse`, and meshes that the user has set very small are `is_rough`.
    """

    limit: Limit
    solves: Sequence[MeshSolve]
    sizes: Sequence[float]
    tolerance: float
    goal: float
    is_coarse: bool
    is_rough: bool
    journal: Journal
    random: np.random.Generator

    def __post_init__(self) -> None:
        self.best = self.solves[-1]
        self.stage, self.flow = self.best.valued.stage, self.best.valued.flow
        self.extrapolated = partial(
            three_mesh_limit,
            self.sizes,
            upwind=self.limit.gathers or errors.is_upwind(self.best),
            least_missed=FIRST_MISSED if self.is_coarse else LEAST_MISSED,
        )
        self.parts = [part for each in self.solves[1:] for part in each.parts]

    @cached_property
    def roughness(self) -> Roughness:
        found = roughness(self.stage, self.flow, len(self.limit.knots) - 1, self.random)
        if (rest := self.best.rest) and rest.stage is not self.stage:
            found = found._replace(rows=roughness(rest.stage, rest.flow, 1, self.random).rows)
        return found

    @cached_property
    def search(self) -> ControlSearch:
        return searched_controls(self.stage, self.flow, self.random)

    @cached_property
    def exploitability(self) -> float:
        # A planner's exploitability is no error, and a coarser mesh shows it well enough.
        played = (self.solves[1] if self.limit.planner else self.best).valued
        return played.stage.exploitability(played.flow, self.tolerance)

    @cached_property
    def gap(self) -> float:
        """What the solver's own next step would save."""
        return self.stage.optimality_gap(self.flow) if self.limit.planner else self.exploitability

    @property
    def search_error(self) -> float:
        """What distant controls would save, beyond what the solver's own next step would."""
        return max(self.search.gain - GAP_MARGIN * (self.gap + self.flow.miss), 0.0)

    @cached_property
    def perturbed(self) -> MeshSolve | None:
        """The coarsest solve again, with one more initial sample in each rare regime."""
        initial, coarse = self.limit.initial, self.solves[0]
        if not initial.doubts:
            return None
        limit = replace(self.limit, initial=initial.with_one_more_sample())
        journal = self.journal.stage("check of the initial law")
        return limit.solved(
            coarse.stage.mesh, coarse.stage.steps.count, coarse, self.tolerance, journal
        )

    @cached_property
    def unresolved_law(self) -> Array:
        """How the stationary law may differ, if it mixes too slowly to be resolved."""
        return errors.other_stationary_law(self.best) - self.flow.caused.final

    @cached_property
    def statistic_tails(self) -> dict[tuple[int, int], Array]:
        return moments.statistic_tails(self.best)

    def edge_shares(self, report: Report) -> dict[tuple[int, int], float]:
        """Return the relative error from each edge, of the value or else of an observable."""
        shares = {edge: e / report.size for edge, e in errors.edge_errors(self.best).items()}
        sizes = self._observable_sizes(report, report.observables)
        for edge, changes in self.statistic_tails.items():
            shares[edge] = max([shares[edge], *self._time_mean(changes) / sizes])
        return shares

    def _time_mean(self, rows: Array) -> Array:
        lengths = self.best.parts[-1].stage.steps.lengths
        return (rows * lengths[:, None]).sum(0) / lengths.sum()

    def _observable_sizes(self, report: Report, names: Iterable[str]) -> Array:
        """Return the sizes of those observables, times the margin that they are allowed."""
        sizes = [max(abs(report.observables[n].mean), report.observable_scales[n]) for n in names]
        return OBSERVABLE_MARGIN * np.array(sizes)

    @cached_property
    def excess_error(self) -> float:
        return float(self.roughness.rows.get("excess_demand", np.zeros(1)).max())

    def roughness_shares(self, report: Report) -> dict[str, float]:
        """Return the relative error that each function's detail in space causes."""
        found, functions = self.roughness, self.stage.functions
        shares = {name: error / report.size for name, error in found.in_space.items()}
        if functions.markets:
            leverage = self.best.valued.clearing.leverage
            shares["excess_demand"] = self.excess_error * leverage / report.size
        if functions.observed:
            sizes = self._observable_sizes(report, functions.observed)
            shares["observables"] = max(found.rows["observables"] / sizes)
        return shares

    def _fixed_point_error(self) -> float:
        miss = max(self.tolerance * self.flow.scale, *(part.flow.miss for part in self.parts))
        error = (
            GAP_MARGIN * self.gap
            if self.stage.descends
            else self.gap + amplification(self.sizes) * miss
        )
        return error + LEAST_SHARE * self.goal * self.flow.scale + 1e-12 * abs(self.flow.cost)

    def _hidden_residual(self) -> float:
        """Return how far a game's law is from causing itself, if the costs hardly show that.

        Where the best response makes up for any change of the law, the residual is of second order.
        """
        flow = self.flow
        moved = float(abs(flow.caused.mass - flow.faced.mass).sum(1).max())
        shown = math.sqrt(flow.miss / flow.scale)
        return (
            min(moved, shown)
            if not self.limit.planner and shown < STATISTIC_MARGIN * moved
            else 0.0
        )

    def _error_parts(self, mesh: float) -> ErrorParts:
        initial = self.limit.initial
        sampling = errors.sampling_error(self.best, initial.points[: initial.evenly])
        if self.perturbed:
            sampling += abs(self.perturbed.valued.flow.cost - self.solves[0].valued.flow.cost)
        prices = amplification(self.sizes) * max(part.clearing.cost_error for part in self.parts)
        leverage = self.best.valued.clearing.leverage if prices < math.inf else 0.0
        rate = self.stage.steps.weights[0] * self.flow.rows[COST][0, 0] @ self.unresolved_law
        return ErrorParts(
            0.0,
            0.0,
            sampling,
            mesh=mesh,
            box=errors.box_error(self.best),
            fixed_point=self._fixed_point_error(),
            horizon=math.inf if abs(self.unresolved_law).sum() > UNRESOLVED else abs(float(rate)),
            prices=prices,
            coefficients=self.roughness.total + leverage * self.excess_error,
            search=self.search_error,
        )

    def _statistic_errors(self) -> Array:
        """Return the errors [steps, count] of the prices and observables that do not scale."""
        clearing = self.best.parts[-1].clearing
        price = amplification(self.sizes) * max(part.clearing.price_error for part in self.parts)
        price += clearing.elasticity * self.excess_error if self.excess_error else 0.0
        rough = self.roughness.rows.get("observables", np.zeros(0))
        own = np.r_[np.full(len(self.stage.functions.markets), price), rough]
        return sum(self.statistic_tails.values(), own[None])

    def result(self) -> tuple[Report, GridSolution]:
        """Return the report, and the finest solution with its extrapolated moments."""
        costs = [errors.corrected_cost(each) for each in self.solves]
        raw = [each.valued.flow.cost for each in self.solves]
        value, mesh = map(float, self.extrapolated(costs, uncorrected=raw))
        if self.is_rough:
            mesh += abs(value - costs[1]) + abs(value - self.flow.cost)
        parts = self._error_parts(mesh)
        # Unlike a planner's cost, a statistic feels the residual of the fixed point in full.
        residual = max(part.flow.miss / part.flow.scale for part in self.parts)
        others = self.gap + parts.prices + parts.coefficients + parts.search
        others += sum(errors.edge_errors(self.best).values())
        doubt = STATISTIC_MARGIN * (residual + others / self.flow.scale) + LEAST_SHARE * self.goal
        doubt += abs(self.unresolved_law).sum() + self._hidden_residual()
        own_errors = self._statistic_errors()
        means = self._observables(doubt, self._time_mean(own_errors))
        solutions = [GridSolution.of(each, value) for each in self.solves]
        perturbed = self.perturbed and GridSolution.of(self.perturbed, value)
        solution = moments.with_moments(
            solutions, self._extrapolated_statistics, doubt, own_errors.max(0), perturbed
        )
        report = Report(
            value,
            value_ci95=parts.sampling,
            value_error=parts.total,
            error_parts=parts,
            raw_value=self.flow.cost,
            optimality_gap=Estimate(self.gap, 0.0) if self.limit.planner else None,
            exploitability=Estimate(self.exploitability, 0.0),
            zero_scale=errors.mesh_zero_scale(self.best, self.search.usual_cost),
            observables=means,
            observable_scales=dict(
                zip(means, moments.mesh_observable_scales(self.best).tolist(), strict=True)
            ),
            device="cpu",
        )
        return report, solution

    def _extrapolated_statistics(self, tables: Sequence[Array]) -> tuple[Array, Array]:
        # A statistic may converge at the first order where the cost does not, as at t0 and at T.
        limit, error = self.extrapolated(tables, upwind=True)
        error = EXTRAPOLATION_MARGIN * error
        return limit, error + self.is_rough * (abs(limit - tables[1]) + abs(limit - tables[2]))

    def _observables(self, doubt: float, own_errors: Array) -> dict[str, Estimate]:
        """Return the means over time of the prices and observables."""
        tables = [observed(each) for each in self.solves]
        means, error = self._extrapolated_statistics(tables)
        error = error + doubt * abs(means) + own_errors
        if self.perturbed:
            error += abs(observed(self.perturbed) - tables[0])
        names = [*self.stage.functions.markets, *self.stage.functions.observed]
        return dict(zip(names, map(Estimate, means.tolist(), error.tolist()), strict=True))
