"""This module computes an impulse response on several grids, and extrapolates it.

Each response is a deviation from the stationary state of its own mesh. The nonlinear response is
the linear one plus a correction, which is small for a small shock, and so needs only coarse grids.
If the law enters through too many channels for Jacobians, the linear response is a central
difference of the paths after two small shocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.devices import threads
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.shocks import Shock
from meanfield_cli.numerics.richardson import three_mesh_limit
from meanfield_cli.solvers.grid.functions import FunctionalForm
from meanfield_cli.solvers.grid.grading import charted_knots, piece_weights, transition_times
from meanfield_cli.solvers.grid.linear_response import LinearResponses, field_derivatives
from meanfield_cli.solvers.grid.mesh import interpolate_in_time
from meanfield_cli.solvers.grid.nonlinear_response import NonlinearResponses
from meanfield_cli.solvers.grid.response_levels import Levels, power_of_4
from meanfield_cli.solvers.grid.response_tables import ResponsePath
from meanfield_cli.solvers.grid.sensitivities import neighbourhood
from meanfield_cli.solvers.grid.shocked import forms_under, refuse_moving_jump
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.outcome import Outcome

# The first grid of times has STEPS steps while the time grows by the factor e, and LAGS lags while
# the lag doubles. There are at most MOST_GRIDS grids, and each is twice as fine as the one before.
STEPS, LAGS, MOST_GRIDS = 3, 2, 4
# The time steps are even up to the share QUICK of the law's relaxation time, or less for a quick
# shock. The lags are even up to the share FIRST_LAGS of that.
QUICK, FIRST_LAGS = 0.01, 1 / 8
# The horizon grows fourfold, at most MOST_GROWTHS times, while the response still moves by the
# share SETTLED of its size in the last three quarters of it.
MOST_GROWTHS, SETTLED = 4, 0.01
# A response may be off by this multiple of the solve's tolerance, as a share of its size, at all
# but the share EXCEPTIONS of the times. Those are for where it is singular, as at the start.
RESPONSE_MARGIN, EXCEPTIONS = 5, 0.1
# A shock counts as linear below the size TINY, relative to the solution. A central difference of
# two paths has the size SMALL.
TINY, SMALL = 1e-4, 3e-3
# No grid is refined for a part of the response that is itself within SLIGHT times that tolerance.
SLIGHT = 4
# If a response was computed on only two grids, its error is taken to be the difference between the
# two results, times this margin.
TWO_GRID_MARGIN = 1.5
# On three grids, a response converges irregularly if its second change is less than this share of
# what its first change and the scheme's order predict. The key is that order.
REGULAR_SHARES = {1: 0.8, 2: 0.6}
# The product of the corrections for the mesh and for the times is multiplied by this.
CROSS_MARGIN = 2
# This share of its size is added to a response's error, for the tolerances of the solves.
LEAST_ERROR = 2e-4

# A part of a response is a function of the numbers of the mesh and of the grid of times.
Part = Callable[[int, int], ResponsePath]


class _Response:
    """The computation of the response to one `shock`, to a relative `tolerance`."""

    def __init__(self, levels: Levels, shock: Shock, tolerance: float) -> None:
        self.levels, self.shock, self.tolerance = levels, shock, tolerance
        course = shock.settling
        quick = min(QUICK * levels.relaxation, course.half / 2 if course else math.inf)
        self.quick = power_of_4(quick, round)
        self.horizon = max(levels.horizon, power_of_4(4 * course.end, math.ceil) if course else 0)
        self.paths: dict[tuple[int, int, str], ResponsePath] = {}
        # This is by how much each column still moves late, if no horizon was long enough.
        self.unsettled: Array | float = 0.0

    def times(self, k: int) -> Array:
        """Return the times since the start of grid number k."""
        knots = [0.0, *self.shock.knots, self.horizon]
        charted = charted_knots(knots, self.quick)[0]
        unit = 2 * int(piece_weights(charted).sum())
        steps = unit * math.ceil((STEPS * charted[-1] + 4 * len(self.shock.knots)) / unit)
        return transition_times(knots, steps * 2**k, self.quick)

    def _jacobians(self, n: int, k: int) -> LinearResponses | None:
        return self.levels[n].jacobians(FIRST_LAGS * self.quick, self.horizon, LAGS * 2**k)

    @cached_property
    def unit(self) -> float:
        """The permanent change of the field that would change the solution by its own size."""
        linear = self.levels[0].linear
        effect = linear.norm(linear.first_step(field_derivatives(linear, self.shock.field)[0]))
        usual = abs(field_value(self.levels.limit.functions.problem, self.shock.field)) or 1.0
        return 1 / effect if effect * usual > TINY else usual

    @cached_property
    def forms(self) -> dict[str, FunctionalForm]:
        at_rest = self.levels[0].linear.equations.market
        return forms_under(self.levels.limit.functions, self.shock.field, self.shock.size, at_rest)

    def _transitions(self, n: int, k: int) -> NonlinearResponses:
        found = self._jacobians(n, k)
        news = (found.news.lags, found.columns) if found else None
        return NonlinearResponses(
            self.levels.limit,
            self.levels[n].linear,
            self.levels[n].rest,
            self.times(k),
            self.forms,
            news,
        )

    def _scaled(self, transitions: NonlinearResponses, shares: Sequence[float]) -> ResponsePath:
        """Return the mean path after shocks of those `shares` of the unit, at the true size."""
        parts = []
        for share in shares:
            times, *own = transitions.respond(
                replace(self.shock, size=share * self.unit), abs(share)
            )
            parts.append(self.shock.size / (share * self.unit) * np.array(own))
        return ResponsePath(times, *np.mean(parts, 0))

    def linear(self, n: int, k: int) -> ResponsePath:
        """Return the linear response on mesh n and grid k."""
        if (n, k, "linear") not in self.paths:
            if found := self._jacobians(n, k):
                path = found.respond(self.shock, self.times(k))
            else:
                path = self._scaled(self._transitions(n, k), [SMALL, -SMALL])
            self.paths[n, k, "linear"] = path
        return self.paths[n, k, "linear"]

    def correction(self, n: int, k: int) -> ResponsePath:
        """Return the nonlinear path minus the linear one, with the same time scheme for both."""
        if (n, k, "correction") not in self.paths:
            transitions = self._transitions(n, k)
            whole = transitions.respond(self.shock, abs(self.shock.size) / self.unit)
            small = (
                self._scaled(transitions, [TINY]) if self.levels[n].channels else self.linear(n, k)
            )
            self.paths[n, k, "correction"] = ResponsePath(
                whole.times, *np.subtract(whole[1:], small[1:])
            )
        return self.paths[n, k, "correction"]

    def prepare(self) -> None:
        """Refuse a shock that has no single response, and lengthen the horizon until it fits."""
        levels = self.levels
        refuse_moving_jump(levels.limit.functions, self.shock, levels[0].linear.equations.market)
        for growths in range(MOST_GROWTHS + 1):
            path = self.linear(0, 0)
            table = path.carried + path.instant
            late = np.ptp(table[path.times[1:] >= self.horizon / 4], axis=0)
            if not levels.is_determinate and (found := self._jacobians(0, 1)):
                found.require_determinacy()
                levels.is_determinate = True
            if growths == MOST_GROWTHS or (late <= SETTLED * levels.sizes(table)).all():
                break
            levels.horizon = self.horizon = 4 * self.horizon
            self.paths = {}
        self.unsettled = late if growths == MOST_GROWTHS else 0.0

    def refined(
        self, part: Part, least: int, times: Array, sizes: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the limit of that `part` at those `times`, its error, and the columns' `sizes`.

        The mesh is refined on the first grid of times, and the times on the first mesh, each at
        `least` that often. The two corrections are added, and their product counts as an error.
        """
        grid = np.convolve(self.times(1), [0.5, 0.5], "valid")
        own, asked = slice(len(grid)), slice(len(grid), None)

        @cache
        def table(n: int, k: int) -> Array:
            return part(n, k).at(np.r_[grid, times], self.shock.knots)

        first = table(0, 0)
        judges = self.levels.sizes(first[own]) if sizes is None else sizes

        def is_enough(limit: Array, error: Array) -> bool:
            size, usual = np.quantile(abs(np.array([limit, error]))[:, own], 1 - EXCEPTIONS, 1)
            is_small = np.minimum(usual, size / SLIGHT) <= self.tolerance * judges
            return bool(is_small[self.levels.is_judged].all())

        in_space, one = _extrapolated(
            lambda n: table(n, 0), self.levels.scales, self.levels.order, least, is_enough
        )
        in_time, other = _extrapolated(
            lambda k: table(0, k), 2 ** np.arange(MOST_GRIDS), 2, least, is_enough
        )
        crossed = abs(in_space - first) * abs(in_time - first)[own].max(0) / (judges + 1e-300)
        values, error = (in_space + in_time - first)[asked], one + other + CROSS_MARGIN * crossed
        # The differences between grids may pass through zero at a time when the error does not.
        nearby = interpolate_in_time(times, grid, ndimage.maximum_filter1d(error[own], 5, 0))
        return values, np.maximum(error[asked], nearby * (values != 0)), judges


def _extrapolated(
    table: Callable[[int], Array],
    scales: Sequence[float] | Array,
    order: int,
    least: int,
    is_enough: Callable[[Array, Array], bool],
) -> tuple[Array, Array]:
    """Return the limit of the tables on ever finer grids, with those `scales`, and its error.

    At `least` that many grids are used, and more until the error `is_enough`. Convergence faster
    than the scheme's `order` is an accident, which finer grids will not repeat.
    """
    limit, error = table(0), 0 * table(0)
    for count in range(least, len(scales) + 1):
        numbers = range(max(count - 3, 0), count)
        tables, sizes = [table(n) for n in numbers], [1 / scales[n] for n in numbers]
        *earlier, last = np.diff(tables, axis=0)
        limit, error = tables[-1], TWO_GRID_MARGIN * abs(last)
        if earlier:
            limit, error = three_mesh_limit(sizes, tables, upwind=True)
            # Mass at a kink of the upwinding makes a derivative converge irregularly.
            ratio = (last * earlier[0]).sum(0) / ((earlier[0] ** 2).sum(0) + 1e-300)
            is_irregular = ratio < REGULAR_SHARES[order] * (sizes[1] / sizes[0]) ** order
            error = np.maximum(error, is_irregular * (abs(earlier[0]) / 2 + abs(last)))
        if is_enough(limit, error):
            break
    return limit, error


# The levels of a solution are kept for as long as it lives.
_levels = WeakKeyDictionary[GridSolution, Levels]()


@np.errstate(all="ignore")
def grid_response(
    outcome: Outcome, shock: Shock, times: Array | None, is_linear: bool
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Return the `times` since the start, and each moment's response there with its error.

    Without `times`, the solver's own are used.
    """
    model = outcome.model
    assert isinstance(model, GridSolution)
    with threads(outcome.settings.threads or 1):
        if model not in _levels:
            near = neighbourhood(outcome)
            _levels[model] = Levels(near.limit, near.solves[0])
        response = _Response(_levels[model], shock, RESPONSE_MARGIN * outcome.settings.tolerance)
        response.prepare()
        times = response.times(2) if times is None else times
        values, errors, sizes = response.refined(response.linear, 3, times)
        if not is_linear and abs(shock.size) > TINY * response.unit:
            more, other, _ = response.refined(response.correction, 2, times, sizes)
            values, errors = values + more, errors + other
    errors = errors + (LEAST_ERROR * sizes + response.unsettled) * (values != 0)
    return times, model.named_columns(values, errors)
