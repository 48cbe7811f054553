"""This module solves for the whole nonlinear path after a shock, on one mesh."""

from contextlib import suppress
from dataclasses import replace

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import SolveError
from meanfield_cli.model.shocks import Shock
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, to_probabilities
from meanfield_cli.solvers.grid.chain import TimeSteps
from meanfield_cli.solvers.grid.coupled import Equations, Start, Unknowns, point_of
from meanfield_cli.solvers.grid.equilibrium import find_equilibrium
from meanfield_cli.solvers.grid.fake_news import Columns, price_jacobian
from meanfield_cli.solvers.grid.functions import FunctionalForm, MeanField
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.newton import newton
from meanfield_cli.solvers.grid.prices import Clearing
from meanfield_cli.solvers.grid.response_tables import ResponsePath, moment_table
from meanfield_cli.solvers.grid.shocked import ShockedFunctions, shifted, with_regimes_of
from meanfield_cli.solvers.grid.watch import Watch

# A path is solved until its last step is this share of the whole response. That step is then taken
# too, which leaves a far smaller error.
LAST_STEP = 3e-3
# A stationary state after a permanent shock is solved to this relative tolerance.
STATIONARY_TOLERANCE = 1e-8
NOT_FOUND = (
    "no equilibrium path was found after this shock. Try a smaller size, or wider ranges of the "
    "prices, or linear=True"
)


class NonlinearResponses:
    """The paths on a grid of `times` since the start, from the stationary state of `linear`.

    `rest` is that state, solved to rounding. `forms` are those of the functions under the shock.
    The fake-news `columns` of the prices, at those `lags`, precondition Newton's method.
    """

    def __init__(
        self,
        limit: MeanFieldLimit,
        linear: Linearisation,
        rest: Unknowns,
        times: Array,
        forms: dict[str, FunctionalForm],
        news: tuple[Array, Columns] | None,
    ) -> None:
        self.limit, self.linear, self.times, self.forms = limit, linear, times, forms
        self.rest = rest
        self.price_jacobian = None
        if news and limit.functions.markets:
            self.price_jacobian = price_jacobian(
                linear, *news, self._steps(linear.discrete.steps.discount)
            )

    def _steps(self, discount: float) -> TimeSteps:
        return TimeSteps(self.limit.knots[0] + self.times, discount, self.limit.is_monotone)

    def _end(self, shock: Shock) -> tuple[Unknowns, float]:
        """Return the stationary state in which the path ends, and the discount rate there."""
        discrete = self.linear.discrete
        if abs(shock.limit) < STATIONARY_TOLERANCE:
            return self.rest, discrete.steps.discount
        functions = shifted(self.limit.functions, shock.field, shock.size * shock.limit)
        functions.forms = {
            name: replace(form, uses_time=False) for name, form in self.forms.items()
        }
        mesh = with_regimes_of(discrete.mesh, functions)
        near = MeshSolve(discrete, self.linear.equations.flow(), Clearing()).guess._replace(
            mesh=mesh
        )
        solved = replace(self.limit, functions=functions).solve(
            mesh, 0, near, STATIONARY_TOLERANCE, Journal()
        )
        if not solved.has_converged(1e3 * STATIONARY_TOLERANCE):
            raise SolveError("no stationary state was found after this permanent shock")
        return point_of(solved.discrete, solved.flow), functions.problem.discount

    def respond(self, shock: Shock, scale: float) -> ResponsePath:
        """Return the response to the `shock`, whose size relative to the solution is `scale`."""
        (end, discount), rest, stationary = self._end(shock), self.rest, self.linear.discrete
        steps = self._steps(discount)
        functions = ShockedFunctions(stationary.functions, shock, steps.times)
        functions.forms = self.forms
        discrete = replace(
            stationary,
            functions=functions,
            steps=steps,
            start=to_probabilities(rest.law[0]),
            continuation_value=end.value[0],
            reference_control=None,
            first_prices=rest.prices[0],
            price_jacobian=self.price_jacobian,
            tactics=replace(stationary.tactics),
        )
        first = Unknowns(
            end.value.repeat(steps.count + 1, 0),
            discrete.start[None].repeat(steps.count + 1, 0),
            rest.control.repeat(steps.count, 1),
            rest.prices.repeat(steps.count, 0),
            {name: each.repeat(steps.count, 1) for name, each in rest.adjoints.items()},
        )
        return self._tabulated(discrete, _solved(discrete, first, scale))

    def _tabulated(self, discrete: DiscreteProblem, point: Unknowns) -> ResponsePath:
        rest, steps, functions = self.rest, discrete.steps, self.limit.functions

        def at_rest(laws: Array) -> Array:
            control, prices = rest.control.repeat(len(laws), 1), rest.prices.repeat(len(laws), 0)
            return moment_table(
                functions, MeanField(discrete.mesh, steps.times[: len(laws)], prices, laws, control)
            )

        middle, carried = (point.law[1:] + point.law[:-1]) / 2, at_rest(point.law)
        during = MeanField(discrete.mesh, steps.middles, point.prices, middle, point.control)
        instant = moment_table(discrete.functions, during) - at_rest(middle)
        return ResponsePath(self.times, carried[1:] - carried[0], instant)


def _solved(discrete: DiscreteProblem, first: Unknowns, scale: float) -> Unknowns:
    """Solve by Newton's method from the `first` point, or else by the solver's safer methods."""
    watch, tolerance = Watch(Journal()), LAST_STEP * min(scale, 0.1)
    equations = Equations(discrete, first)
    with suppress(SolveError):
        result = newton(equations, tolerance, watch, is_rough=True)
        if result.error <= tolerance:
            return result.equations.point.plus(1, result.step)
    discrete.price_jacobian = None
    start = Start(equations.population, first.prices, first.value)
    solved = MeshSolve(discrete, *find_equilibrium(discrete, start, tolerance / 100, watch))
    if not solved.has_converged(tolerance):
        raise SolveError(NOT_FOUND)
    return point_of(discrete, solved.flow)
