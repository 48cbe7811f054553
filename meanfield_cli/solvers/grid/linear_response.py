"""This module solves for the linear response to a shock, on one mesh, in the space of sequences.

The unknowns are the paths of the aggregates and of the channels. `fake_news` gives the Jacobians of
their equations, which are then solved as one dense linear system.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.shocks import Shock
from meanfield_cli.solvers.grid.chain import StationarySteps, TimeSteps
from meanfield_cli.solvers.grid.channels import Channels
from meanfield_cli.solvers.grid.coupled import Equations, Sources
from meanfield_cli.solvers.grid.determinacy import require_determinacy
from meanfield_cli.solvers.grid.fake_news import Columns, FakeNews, Outputs, Timing, market_outputs
from meanfield_cli.solvers.grid.impulses import acting_shares, wanted_rates
from meanfield_cli.solvers.grid.linearisation import NUDGE, Linearisation
from meanfield_cli.solvers.grid.markets import market_means, market_residuals, price_scales
from meanfield_cli.solvers.grid.response_tables import ResponsePath, moment_outputs, moment_table
from meanfield_cli.solvers.grid.shocked import forms_under, shifted, with_regimes_of

# Under the midpoint rule, a price that acts only through expectations would oscillate from step to
# step. The rule is shifted by DAMPING / steps to stop that, which keeps its second order.
DAMPING = 1.0
# The factors of this many earlier grids of times are kept.
KEPT_GRIDS = 2


def field_derivatives(
    linear: Linearisation, field: str, change: float = 0.0
) -> tuple[Sources, Array]:
    """Return the derivatives in that field of the stationary residuals, and of the table.

    The law and the control are fixed in the table and in the `excess`. These are differences over
    that `change` of the field, or by default over a tiny one.
    """
    equations, discrete = linear.equations, linear.discrete
    change = change or NUDGE * (abs(field_value(discrete.functions.problem, field)) or 1)
    functions = shifted(discrete.functions, field, change)
    if not field_value(discrete.functions.problem, field):
        # A field that is zero may hide a dependence on the control or on the law.
        forms = forms_under(discrete.functions, field, change, equations.market)
        functions.forms = {name: replace(form, uses_time=False) for name, form in forms.items()}
    mesh = with_regimes_of(discrete.mesh, functions)
    steps = StationarySteps(discrete.steps.times[0], functions.problem.discount)
    other = replace(discrete, functions=functions, mesh=mesh, steps=steps)
    market, law = equations.market._replace(mesh=mesh), equations.point.law
    changed = Equations(other, equations.point)
    after, before = changed.residual, equations.residual
    excess = market_means(other, market, law) - before.excess
    costs, final, flows, control = (each / change for each in after.plus(-1, before)[:4])
    if linear.is_stiff:
        missing = _at_free_boundaries(equations, changed, change, control)
        flows, control = flows + linear.flow_change(missing), control + missing
    table = moment_table(functions, market) - moment_table(discrete.functions, equations.market)
    return Sources(costs, final, flows, control, excess / change, {}), table[0] / change


def _at_free_boundaries(before: Equations, after: Equations, change: float, found: Array) -> Array:
    """Return what the derivative of the control that was `found` by a difference still lacks.

    It must count the same share of each cell as `LocalResponse.average_free_boundaries` does.
    """
    a, value, own = before.a, before.increments[-1], before.discrete.functions.impulse_entries
    old, new = (wanted_rates(each.hamiltonian, a, value)[1] for each in (before, after))
    slopes, missing = np.nan_to_num((new - old) / change, posinf=0, neginf=0), np.zeros_like(a)
    missing[own] = acting_shares(before.hamiltonian, a, value) * slopes - found[own]
    return missing


class LinearResponses:
    """The responses around the stationary state of `linear`, whose law enters through `channels`.

    The outputs of the `news` are the markets, the channels and the table. The `columns` are for the
    aggregates and the channels. Those of each field, and the factors for each grid of times, are
    kept, so a further shock costs little.
    """

    def __init__(self, linear: Linearisation, channels: Channels, lags: Array) -> None:
        self.linear, self.functions = linear, linear.discrete.functions
        market, functions = linear.equations.market, self.functions
        outputs = [market_outputs(linear), channels.outputs, moment_outputs(functions, market)]
        self.news = FakeNews(linear, Outputs.joined(outputs), lags)
        self.markets, self.count = (
            len(functions.markets),
            len(functions.markets) + len(channels.sources),
        )
        self.is_stock = np.r_[functions.stocks, [False] * len(channels.sources)].astype(bool)
        self.fields: dict[str, Columns] = {}
        self.systems: dict[bytes, tuple[Timing, tuple[Array, Array]]] = {}
        direct, rest = (
            np.zeros((len(self.news.outputs.mass), self.count)),
            moment_table(functions, market),
        )
        for n, nudge in enumerate(NUDGE * price_scales(functions, market.prices)):
            other = market._replace(prices=market.prices + nudge * np.eye(self.markets)[n])
            direct[: self.markets, n] = linear.price_sources[n].excess[0]
            direct[self.count :, n] = (moment_table(functions, other) - rest)[0] / nudge
        self.columns = self.news.columns([*linear.price_sources, *channels.sources], direct)

    def require_determinacy(self) -> None:
        require_determinacy(self.functions, self.news.lags, self.columns.part(slice(self.count)))

    def _columns_of(self, field: str) -> Columns:
        if field not in self.fields:
            sources, table = field_derivatives(self.linear, field)
            direct = np.r_[sources.excess[0], np.zeros(self.count - self.markets), table]
            self.fields[field] = self.news.columns([sources], direct[:, None])
        return self.fields[field]

    def _residuals(self, steps: TimeSteps, outputs: Array, unknowns: Array) -> Array:
        """Return the residuals of the equations, with arrays that are all [steps, count, ...]."""
        own = slice(self.markets)
        markets = market_residuals(self.functions, steps, outputs[:, own], unknowns[:, own])
        return np.concatenate([markets, (outputs - unknowns)[:, self.markets :]], 1)

    def _system(self, times: Array) -> tuple[Timing, tuple[Array, Array]]:
        """Return the weights for those `times`, and the LU factors of the equations' Jacobian."""
        if (key := times.tobytes()) not in self.systems:
            steps = TimeSteps(times, 0.0, monotone=False)
            steps.theta = steps.phi = np.full(steps.count, 0.5 + DAMPING / steps.count)
            timing, size = Timing(self.news.lags, steps), steps.count * self.count
            outputs = timing.jacobian(self.columns.part(slice(self.count)), self.is_stock)
            jacobian = self._residuals(steps, outputs, np.eye(size).reshape(outputs.shape))
            self.systems = dict(list(self.systems.items())[-KEPT_GRIDS:])
            self.systems[key] = timing, linalg.lu_factor(jacobian.reshape(size, size))
        return self.systems[key]

    def respond(self, shock: Shock, times: Array) -> ResponsePath:
        """Return the response to the `shock`, on the grid of those `times` since the start."""
        (timing, factors), own = self._system(times), self._columns_of(shock.field)
        path = shock.size * shock.course(timing.steps.middles)[:, None]
        outputs = np.add(*timing.response(own.part(slice(self.count)), path, self.is_stock))
        residuals = self._residuals(timing.steps, outputs, 0 * outputs)
        unknowns = -linalg.lu_solve(factors, residuals.ravel(), check_finite=False).reshape(
            outputs.shape
        )
        # The rate of an impulse and the mass at which it acts change in opposite ways, and must be
        # taken at the same time.
        is_stiff, table = self.linear.is_stiff, slice(self.count, None)
        at_ends = np.full(len(own.instant) - self.count, not is_stiff)
        parts = [
            timing.response(each.part(table), inputs, at_ends)
            for each, inputs in ((own, path), (self.columns, unknowns))
        ]
        carried, instant = np.sum(parts, 0)
        return ResponsePath(times, carried * (not is_stiff), instant + carried * is_stiff)
