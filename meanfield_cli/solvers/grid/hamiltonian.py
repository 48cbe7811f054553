"""This module defines the discrete Hamiltonian of one particle, and improves controls against it.

While the population is held fixed, a particle at a node that uses the control a has

    H(a) = f(a) + sum over moves of q(a) (v(target) - v(node)),

where f is its running cost, q are the rates of the Markov chain, and v is its value. The HJB
equation takes the minimum of H over a, at each node and time step. For a planner, f includes the
externality: the cost that the particle imposes on the others.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import SolveError
from meanfield_cli.model.checks import blame
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.model.events import IMPULSES, JUMPS
from meanfield_cli.model.states import misplaced
from meanfield_cli.solvers.grid.chain import MarkovChain
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.impulses import with_best_impulses
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.parabolas import AxisTerms, Parabola, minimise_hamiltonian
from meanfield_cli.solvers.grid.transfers import Transfers

# This maps the name of each of the model's functions to its components, as [rows, steps, nodes].
CoefficientRows = dict[str, Array]
COST, TERMINAL, EXIT = "running_cost", "terminal_cost", "exit_cost"
DYNAMICS = ("drift", "volatility", "switching_rates", JUMPS, IMPULSES)
# A function that is not quadratic in the control is fitted by a parabola through points at this
# distance, as a share of the control's scale.
PROBE_DISTANCE = 1e-3
# One improvement moves the control by at most these multiples of its scale: in general, and if all
# functions are quadratic in it.
STEP_LIMIT, QUADRATIC_STEP_LIMIT = 1.0, 100.0
# A step that raises the Hamiltonian is cut to a third at most this often, and then given up.
BACKTRACKS = 4
# These steps, in units of the control's scale, are tried in order to leave a local minimum.
DISTANT_STEPS = (-2.0, -0.5, 0.5, 2.0)
# If the Hamiltonian has several local minima, each node also tries the controls that are used this
# many nodes or time steps away.
STRIDES = (1, 6)


class Population(NamedTuple):
    """The flow of distributions and controls of all the other particles.

    `mass` [steps, nodes] is the distribution during each step, `final` [nodes] is that at the end,
    and `control` is [control_size, steps, nodes]. For each function other than the running and
    terminal costs that depends on the law, `adjoints` has the derivative of the population's total
    cost in that function's values.

    `cost_field` [steps + 1, nodes] is the running cost of each node among this population, at a
    fixed reference control and with the externality. Its last row is the terminal cost. A mixture
    of populations mixes their cost fields, in place of evaluating the costs of the mixed
    distribution, because for a planner that step always descends.

    `crowding` [steps + 1, nodes] is as in `MeanField`, and its last row is for the final law.
    """

    mass: Array
    final: Array
    control: Array
    adjoints: CoefficientRows
    cost_field: Array | None = None
    crowding: Array | None = None


class Smoothing(NamedTuple):
    """Terms that make the equations easier to solve, and that vanish in the limit.

    `diffusion` [moving axes, steps or 1, nodes] is added to sigma^2 / 2. `curvature` [control_size]
    adds the cost sum_i curvature_i (a_i - middle_i)^2 / 2, where the middle is that of the
    control's bounds. That makes the best response continuous where the Hamiltonian is linear in the
    control. `penalty` [1, nodes] is that of the rate of an impulse, as in `impulses`. Each open
    impulse is taken at the `least_rate` or more.
    """

    diffusion: Array | None = None
    curvature: Array | None = None
    penalty: Array | None = None
    least_rate: float = 0.0

    def plus(self, diffusion: Array | float) -> "Smoothing":
        """Return the smoothing with that much more diffusion."""
        if not np.any(diffusion):
            return self
        return self._replace(
            diffusion=np.add(diffusion, 0 if self.diffusion is None else self.diffusion)
        )

    def at_steps(self, steps: Array) -> "Smoothing":
        """Return the smoothing for those time steps alone."""
        if self.diffusion is None:
            return self
        return self._replace(diffusion=self.diffusion.take(steps, 1, mode="clip"))


NO_SMOOTHING = Smoothing()


class Hamiltonian:
    """The costs and transition rates of one particle among a fixed `population`.

    `mean_field` is that same population, with its times and prices. The methods share these arrays:

        a           controls, [control_size, steps, nodes]
        rows        the components of each of the model's functions, [rows, steps, nodes]
        increments  the change of the value along each move, [moves, steps, nodes]. If the model has
                    jumps or impulses, the value itself follows as a last row

    The running cost has two rows. The first is the particle's own cost. The second is the
    externality, if there is a `planner`, plus any `offset` that the caller sets. `is_quadratic`
    says that all functions are at most quadratic in the control, so that one fit of parabolas is
    exact.
    """

    def __init__(
        self,
        functions: ModelFunctions,
        mean_field: MeanField,
        population: Population,
        planner: bool,
        smoothing: Smoothing = NO_SMOOTHING,
    ) -> None:
        self.smoothing = smoothing
        self.functions, self.mean_field, self.population, self.planner = (
            functions,
            mean_field,
            population,
            planner,
        )
        self.mesh, self.forms = mean_field.mesh, functions.forms
        self.names = [name for name in self.forms if name in (COST, EXIT, *DYNAMICS)]
        self.adjoints = population.adjoints | {COST: population.mass[None]} if planner else {}
        self.adjoints = {
            name: adjoint for name, adjoint in self.adjoints.items() if self.forms[name].uses_law
        }
        self.is_quadratic = all(self.forms[name].degree < 3 for name in self.names)
        self.limits = functions.control_limits
        if smoothing.least_rate:
            self.limits = (self.limits[0].copy(), self.limits[1])
            self.limits[0][functions.impulse_entries] = smoothing.least_rate
        self.offset: Array | float = 0.0
        # If this is set, a trial control that makes a switching rate negative gets a Hamiltonian of
        # NaN and is passed over. Otherwise it raises an error.
        self.allows_negative_rates = False
        # These are the functions as they were last evaluated, and the last parabolas with their
        # centre.
        self.latest: CoefficientRows = {}
        self.at_own_control: dict[str, tuple[Array, Array | float]] = {}
        self.fit: tuple[Array, dict[str, Parabola]] | None = None
        # These are the offsets from that centre at which the functions were called for the fit.
        self.probes = np.zeros(0)
        # The events of the last call are kept, since their destinations seldom change.
        self.latest_transfers: Transfers | None = None

    def _own(self, name: str) -> tuple[Array, Array | float]:
        """Return a function's rows and externality at the population's own control."""
        if name not in self.at_own_control:
            self.at_own_control[name] = self.functions.evaluate(
                name, self.mean_field, None, self.adjoints.get(name)
            )
        return self.at_own_control[name]

    def _function(self, name: str, a: Array | None) -> Array:
        """Return the named function's rows at the controls a, and its externality as a last row.

        None stands for the population's control. The exit cost is kept only on absorbing walls, and
        every other function only off them.
        """
        is_own = a is self.population.control and not self.forms[name].uses_control_law
        if a is None or is_own or not self.forms[name].degree:
            rows, externality = self._own(name)
        elif self.forms[name].uses_control_law:
            rows, externality = self.functions.evaluate(
                name, self.mean_field, a, self.adjoints.get(name)
            )
        else:
            rows = self.functions.evaluate(name, self.mean_field, a)[0]
            externality = self._own(name)[1] if name in self.adjoints else 0.0
        diffusion, curvature, *_ = self.smoothing
        if name == "volatility" and diffusion is not None:
            rows = rows + np.pad(diffusion, ((0, len(rows) - len(diffusion)), (0, 0), (0, 0)))
        if name == COST and curvature is not None:
            middle = np.nan_to_num(np.mean(self.limits, 0), posinf=0, neginf=0)
            offsets = (self.population.control if a is None else a) - middle
            externality = externality + np.tensordot(curvature, offsets**2, 1) / 2 * self.mesh.alive
        if name == IMPULSES and self.smoothing.penalty is not None:
            table = rows.reshape(len(self.functions.events[name]), -1, *rows.shape[1:]).copy()
            table[:, 1] += self.smoothing.penalty * table[:, 0] / 2
            rows = table.reshape(rows.shape)
        rows = np.where(self.mesh.absorbed if name == EXIT else self.mesh.alive, rows, 0.0)
        return np.concatenate([rows, externality + np.zeros_like(rows[:1])])

    def rows(self, a: Array | None = None) -> CoefficientRows:
        """Return the coefficients at the controls a, or at the population's own if a is None."""
        if a is not None and self.is_quadratic:
            centre, parabolas = self.parabolas(a)
            return self._gathered({name: part.at(a - centre) for name, part in parabolas.items()})
        self.latest = {name: self._function(name, a) for name in self.names}
        return self._gathered(self.latest)

    def _gathered(self, functions: CoefficientRows) -> CoefficientRows:
        """Move the externality of every function into the second row of the running cost."""
        externality = sum((rows[-1] for rows in functions.values()), self.offset)
        costs = np.stack([functions[COST][0], externality])
        return {name: rows[:-1] for name, rows in functions.items()} | {COST: costs}

    def cost_field(self, a: Array) -> Array:
        """Return the running cost plus its externality at the controls a, as [steps, nodes].

        It is zero if the running cost does not depend on the law.
        """
        if not self.forms[COST].uses_law:
            return np.zeros_like(self.population.mass)
        return self._function(COST, None if a is self.population.control else a).sum(0)

    def not_finite(self, rows: CoefficientRows) -> SolveError:
        """Return an error that names a function that is not finite, and a place where it is not."""
        what, advice = f"{TERMINAL} is not finite on the grid", "Give a wall within its domain"
        if TERMINAL in self.forms:
            rows = rows | {TERMINAL: self.terminal_costs(self.functions.problem.T)[:1, None]}
        walls = np.zeros(self.mesh.size, bool)
        for axis, kind in product(self.mesh.moving, ("reflect", "constrain", "absorb")):
            walls |= self.mesh.spread(axis, axis.at(kind)) != 0
        for name, values in reversed(rows.items()):
            wrong = ~np.isfinite(values).all((0, 1))
            for place in self.mesh.points[wrong][:1]:
                what = f"{name} is not finite on the grid, as at x = {place.round(4).tolist()}"
                advice = "Give a wall, control_bounds or an x0 within its domain"
                if walls[wrong].all():
                    advice = (
                        "That place is on a wall: move the wall a little inwards, or make the "
                        "function finite there"
                    )
        return SolveError(f"{what}. {advice}")

    def terminal_costs(self, time: float) -> Array:
        """Return the terminal cost and its externality under the final law, as [2, nodes]."""
        mean_field = self.mean_field.at_the_end(time, self.population.final)
        if (crowding := self.population.crowding) is not None:
            mean_field = mean_field._replace(crowding=crowding[-1:])
        mass = mean_field.mass
        adjoint = (
            (mass * self.mesh.alive)[None]
            if self.planner and self.forms[TERMINAL].uses_law
            else None
        )
        rows, externality = self.functions.evaluate(TERMINAL, mean_field, None, adjoint)
        return np.concatenate([np.where(self.mesh.alive, rows[0], 0.0), externality + 0 * mass])

    def rates(self, rows: CoefficientRows) -> Array:
        """Return the rates [moves, steps, nodes] of the jumps to `mesh.targets`.

        They come from the drift and the diffusion, with upwinding, and from the regimes' switching
        rates.
        """
        mesh, moves = self.mesh, []
        for n, stencil in enumerate(mesh.stencils):
            b = rows["drift"][n]
            D = np.maximum(
                rows["volatility"][n], np.maximum(*(b * side for side in stencil.upwind))
            )
            moves += [
                (b * stencil.drift[side] + D * stencil.diffusion[side]).clip(0) for side in (0, 1)
            ]
        if mesh.correlated:
            moves += [rows["volatility"][2] * corner for corner in mesh.corners]
        chosen = iter(rows.get("switching_rates", ()))
        for axis in mesh.regimes:
            assert isinstance(axis.coordinate, Regime)
            is_given, own = (
                axis.coordinate.rates is not None,
                mesh.spread(axis, np.arange(len(axis.nodes))),
            )
            given = self.functions.given_rates(axis, self.mean_field.times) if is_given else None
            for k, place in enumerate(axis.nodes):
                rate = next(chosen) if given is None else given[:, own, k]
                rate = rate * mesh.alive * (mesh.points[:, axis.index] != place)
                if self.allows_negative_rates:
                    rate = np.where(rate < -1e-9 * np.nanmedian(abs(rate)) - 1e-12, np.nan, rate)
                elif rate.min() < -1e-9 * abs(rate).max() - 1e-12:
                    reason = f"gives a negative rate, {rate.min():.3g}, to the value {place:g}"
                    raise blame.fault(self.functions.problem, "switching_rates", reason)
                moves.append(np.broadcast_to(rate, self.mean_field.mass.shape))
        return np.array(moves).reshape(-1, *self.mean_field.mass.shape)

    def transfers(self, rows: CoefficientRows) -> Transfers | None:
        """Return the jumps and the impulses that are among the `rows`, if there are any."""
        if not (names := [name for name in self.functions.events if name in rows]):
            return None
        events = [event for name in names for event in self.functions.events[name]]
        joined = np.concatenate([rows[name] for name in names])
        latest = self.latest_transfers
        if latest and latest.events == events:
            found = latest.with_rows(joined)
        else:
            found = Transfers(self.mesh, events, joined, self.planner)
        if self.allows_negative_rates:
            found.rate[found.rate < 0] = np.nan
        self.latest_transfers = found
        return found

    def chain(self, rows: CoefficientRows) -> MarkovChain:
        """Return the Markov chain of those coefficients, or refuse an event that cannot happen."""
        found, problem = self.transfers(rows), self.functions.problem
        for n, event in enumerate(found.events if found else ()):
            assert found
            name, rate = (
                JUMPS if n < len(self.functions.events.get(JUMPS, ())) else IMPULSES,
                found.rate[n],
            )
            if rate.min() < -1e-9 * abs(rate).max() - 1e-12:
                raise blame.fault(
                    problem, name, f"gives '{event.name}' a negative rate, {rate.min():.3g}"
                )
            points = np.zeros(((rate > 0).sum(), self.mesh.d))
            points[:, [axis.index for axis in self.mesh.shown]] = found.to[n][:, rate > 0].T
            if fault := misplaced(problem, points, name == JUMPS or not problem.impulse_bounds()):
                raise blame.fault(problem, name, f"leads '{event.name}' to {fault}")
        return MarkovChain(self.mesh, self.rates(rows), found)

    def costs(self, rows: CoefficientRows, chain: MarkovChain) -> Array:
        """Return the particle's own cost rate and its externality, as [2, steps, nodes].

        The own cost includes those of the events, and the exit cost, each times its rate.
        """
        own, events = rows[COST][0], chain.transfers
        if EXIT in rows:
            own = own + (chain.rates * _at_targets(self.mesh, rows[EXIT][0])).sum(0)
        if events:
            paid = events.cost + (events.at_destinations(rows[EXIT][0]) if EXIT in rows else 0)
            own = own + (events.rate * paid).sum(0)
        return np.stack([own, rows[COST][1]])

    def increments(self, rows: CoefficientRows, value: Array) -> Array:
        """Return v(target) - v(node) for each move, as [moves, steps, nodes].

        On an absorbing wall, the exit cost is added to the `value` [steps, nodes].
        """
        value = value + rows[EXIT][0] if EXIT in rows else value
        increments = _at_targets(self.mesh, value) - value
        return np.concatenate([increments, value[None]]) if self.functions.events else increments

    def evaluate(self, rows: CoefficientRows, increments: Array) -> Array:
        """Return H = costs + sum over moves of rate * increment, as [steps, nodes]."""
        rates, events = self.rates(rows), self.transfers(rows)
        H = rows[COST].sum(0) + (rates * increments[: len(rates)]).sum(0)
        return H + events.hamiltonian(increments[-1]) if events else H

    def violation(self, rows: CoefficientRows) -> Array | float:
        """Return how far the coefficients violate the state constraints, as [steps, nodes].

        This is the outward drift plus the diffusion, on constraining walls and on the edges of the
        box. It is zero where the control is admissible.
        """
        return sum(
            (rows["drift"][n] * stencil.outward).clip(0)
            + rows["volatility"][n] * abs(stencil.outward)
            for n, stencil in enumerate(self.mesh.stencils)
        )

    def control_scales(self, a: Array) -> Array:
        """Return the scale for steps from the controls a: |a| plus the population's mean of it."""
        usual = (abs(self.population.control) * self.population.mass).sum(2).mean(1)[:, None, None]
        if self.is_quadratic:
            # A quadratic can be fitted over any distance, but rounding would spoil the fit over a
            # tiny one.
            return abs(a) + usual.clip(1)
        usual = np.where(usual > 0, usual, 1.0)
        if self.mesh.has_margins:
            # Towards an infinite cost the control nears its bound, and the cost bends ever more.
            room = np.minimum(a - self.limits[0], self.limits[1] - a)
            return np.where(room > 0, np.minimum(abs(a) + usual, 2 * room), abs(a) + usual)
        return abs(a) + usual

    def parabolas(self, a: Array) -> tuple[Array, dict[str, Parabola]]:
        """Fit each function by a parabola in the control, and return the centre and the fits.

        The centre is a, unless an exact fit already exists. Otherwise the latest call of `rows`
        must have been for a. The probes lie on both sides of a, or on one side next to a bound.
        """
        if self.fit and self.is_quadratic:
            return self.fit
        (low, high), parabolas = self.limits, {}
        distance = (self.control_scales(a) * (1 if self.is_quadratic else PROBE_DISTANCE)).clip(
            None, (high - low) / 3 + 1e-300
        )
        up, down = a + distance <= high, a - distance >= low
        probes = np.stack(
            [
                np.where(up, distance, -distance),
                np.where(up & down, -distance, np.where(up, 2, -2) * distance),
            ]
        )
        for name in self.names:
            value = None if self.is_quadratic else self.latest[name]
            if name == IMPULSES and value is not None:
                # The impulses are chosen apart, so only a linearisation needs their parabola.
                parabolas[name] = Parabola(value, {}, {})
            else:
                parabolas[name] = self.fitted(name, a, probes, value)
        self.fit, self.probes = (a, parabolas), probes
        return self.fit

    def fitted(self, name: str, a: Array, probes: Array, value: Array | None = None) -> Parabola:
        """Fit the named function by a parabola around the controls a, where it has that `value`."""
        function, degree = partial(self._function, name), self.forms[name].degree
        degree = max(degree, 2 * (name == COST and self.smoothing.curvature is not None))
        size = self.functions.size
        entries = range(size, len(a)) if name == IMPULSES else range(size)
        return Parabola.fitted(
            function, a, function(a) if value is None else value, probes, degree, entries
        )

    def event_parabola(self, parabolas: dict[str, Parabola], name: str, value: Array) -> Parabola:
        """Return the parabola of the named events' part of H, from their rows' `parabolas`."""
        own = parabolas[name]

        def function(s: Array) -> Array:
            rows = own.at(s)
            events = self.transfers({name: rows[:-1]})
            assert events
            return events.hamiltonian(value) + rows[-1]

        s, entries = (
            np.zeros_like(self.probes[0]),
            range(min(own.slopes, default=0), 1 + max(own.slopes, default=-1)),
        )
        return Parabola.fitted(
            function, s, function(s) if entries else 0 * value, self.probes, 2, entries
        )

    def control_cost(self, a: Array) -> Array:
        """Return the quadratic part of the running cost f, as [steps, nodes].

        This is sum_i |d^2 f / da_i^2| a_i^2 / 2 by the latest parabolas, or 0 before any fit.
        """
        quadratic = self.fit[1][COST].quadratic if self.fit else {}
        terms = (abs(curve[0]) * a[i] ** 2 for (i, j), curve in quadratic.items() if i == j)
        return np.nan_to_num(sum(terms, 0 * a[0]), posinf=0)

    def decomposed(
        self, parabolas: dict[str, Parabola], increments: Array
    ) -> tuple[Parabola, list[AxisTerms]]:
        """Split the Hamiltonian into one smooth parabola in the control, and each axis's terms.

        The parabola has the costs, the switching between regimes and the mixed derivative. The
        drift and diffusion of each moving axis stay apart, because upwinding gives them kinks.
        """
        mesh, axis_terms = self.mesh, []
        cost = parabolas[COST].mapped(lambda rows: rows.sum(0))
        if JUMPS in parabolas and parabolas[JUMPS].slopes:
            cost = cost.plus(self.event_parabola(parabolas, JUMPS, increments[-1]))
        for name in (name for name in self.names if name in DYNAMICS[:3]):
            factors = self.linear_coefficients(name, increments)
            if factors or (name in self.adjoints and self.forms[name].uses_control_law):
                cost = cost.plus(parabolas[name].mapped(partial(_summed, factors)))
        for n, stencil in enumerate(mesh.stencils):
            first, second = (
                (weights[:, None] * increments[2 * n : 2 * n + 2]).sum(0) for weights in stencil[:2]
            )
            drift, diffusion = (parabolas[name].row(n) for name in ("drift", "volatility"))
            axis_terms.append(AxisTerms(drift, diffusion, first, second, stencil))
        return cost, axis_terms

    def linear_coefficients(self, name: str, increments: Array) -> dict[int, Array]:
        """Return dH / d(row), by row number, for the rows of a function in which H is linear.

        These are the off-diagonal entry of the diffusion, and all the switching rates.
        """
        mesh = self.mesh
        if name == "volatility" and mesh.correlated:
            return {2: (mesh.corners[:, None] * increments[4:8]).sum(0)}
        return dict(enumerate(increments[mesh.chosen_moves])) if name == "switching_rates" else {}

    def improved(
        self,
        a: Array,
        rows: CoefficientRows,
        increments: Array,
        inertia: float = 0.0,
        holds_impulses: bool = False,
    ) -> tuple[Array, CoefficientRows]:
        """Take one step of policy improvement from a, and return the new controls and rows.

        The step minimises the parabolas within the control's bounds and a trust region. If the
        parabolas are not exact, it is shortened wherever it neither lowers H nor reduces the
        violation of a constraint. `inertia` is as in `minimise_hamiltonian`. The impulses are
        chosen first, unless it `holds_impulses`.

        `rows` must be the result of the latest call of `rows`, and for the controls a, because the
        fit reuses that evaluation.
        """
        if IMPULSES in self.forms and not holds_impulses:
            a = with_best_impulses(self, a, increments[-1])
            rows = self.rows(a)
        centre, parabolas = self.parabolas(a)
        reach, (low, high) = (
            self.control_scales(a) * (QUADRATIC_STEP_LIMIT if self.is_quadratic else STEP_LIMIT),
            self.limits,
        )
        box = (np.maximum(a - reach, low) - centre, np.minimum(a + reach, high) - centre)
        own, better = slice(self.functions.size), a.copy()
        step = minimise_hamiltonian(
            *self.decomposed(parabolas, increments),
            (a - centre)[own],
            box[0][own],
            box[1][own],
            inertia,
        )
        better[own] = (centre[own] + step).clip(low[own], high[own])
        found = self.rows(better)
        if self.is_quadratic:
            return better, found
        H, violation = self.evaluate(rows, increments), self.violation(rows)
        for tries in reversed(range(BACKTRACKS + 1)):
            margin = 1e-11 * (abs(H) + abs(rows[COST][0]))
            lower = self.evaluate(found, increments) <= H + margin
            worse = ~(
                lower | (self.violation(found) < violation * (1 - 1e-6) - 1e-9 * abs(a).sum(0))
            )
            if not worse.any():
                break
            better = np.where(worse, a + (better - a) / 3 * bool(tries), better)
            found = self.rows(better)
        return better, found

    def best_of(
        self, a: Array, rows: CoefficientRows, increments: Array, others: Iterable[Array]
    ) -> tuple[Array, CoefficientRows]:
        """Return at each node the control with the lowest H among a and `others`, and its rows.

        No control is taken that violates a state constraint more than a does.
        """
        best, lowest, allowed = a, self.evaluate(rows, increments), self.violation(rows)
        for tried in others:
            if (tried != a).any():
                level = self.evaluate(found := self.rows(tried), increments)
                better = (level < lowest) & np.isfinite(level) & (self.violation(found) <= allowed)
                best, lowest = np.where(better, tried, best), np.where(better, level, lowest)
        return best, self.rows(best)

    def distant_controls(self, a: Array, value: Array) -> Iterator[Array]:
        """Yield trial controls that a local step from a would not reach.

        One component at a time is set to zero, where a cost may have a kink or a jump, moved by a
        long step, or set to a bound. If H has several local minima, the model's own minimiser and
        the controls of other nodes follow.
        """
        (low, high), size = self.limits, self.control_scales(a)
        others = [
            0 * a,
            *(a + share * size for share in DISTANT_STEPS),
            *(np.where(np.isfinite(end), end, a) for end in self.limits),
        ]
        units = np.eye(len(a), dtype=bool)[: self.functions.size, :, None, None]
        for unit, other in product(units, others):
            yield np.where(unit, other.clip(low, high), a)
        if self.functions.has_local_minima:
            yield from self.model_minimiser(value)
            yield from (
                other for stride in STRIDES for other in self.neighbouring_controls(a, stride)
            )

    def neighbouring_controls(self, a: Array, stride: int) -> Iterator[Array]:
        """Yield the controls that are used `stride` nodes or steps away, in each direction."""
        table = a.reshape(*a.shape[:2], *self.mesh.shape)
        for axis, shift in product(range(1, table.ndim), (stride, -stride)):
            if stride < table.shape[axis]:
                yield np.roll(table, shift, axis).reshape(a.shape)

    def model_minimiser(self, value: Array) -> Iterator[Array]:
        """Yield the control of the model's own `minimiser`, or nothing if it defines none.

        The minimiser gets the finite-difference gradient of the `value`, and the diagonal of its
        Hessian. Where it gives no finite control, the population's is used.
        """
        problem, mesh = self.functions.problem, self.mesh
        if type(problem).minimiser is ControlProblem.minimiser:
            return
        increments, derivatives = (
            _at_targets(mesh, value) - value,
            np.zeros((1 + mesh.d, mesh.d, *value.shape)),
        )
        for n, (axis, stencil) in enumerate(zip(mesh.moving, mesh.stencils, strict=True)):
            for row, weights in ((0, stencil.drift), (1 + axis.index, stencil.diffusion)):
                derivatives[row, axis.index] = (
                    weights[:, None] * increments[2 * n : 2 * n + 2]
                ).sum(0)
        mean_field = self.mean_field._replace(control=derivatives.reshape(-1, *value.shape))
        known = self.functions.evaluate("minimiser", mean_field)[0]
        known = np.r_[known, self.population.control[len(known) :]].clip(*self.limits)
        yield np.where(np.isfinite(known), known, self.population.control)


def _summed(factors: dict[int, Array], rows: Array) -> Array:
    """Return the sum of factors[n] * rows[n], plus the externality in the last row."""
    return sum((factor * rows[n] for n, factor in factors.items()), rows[-1])


def _at_targets(mesh: Mesh, values: Array) -> Array:
    """Return `values` [steps, nodes] at the target of each move, as [moves, steps, nodes]."""
    return values[:, mesh.targets].swapaxes(0, 1)
