"""What one particle faces on a mesh while the others' flow is given: its costs and its rates."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import SolveError
from meanfield_cli.model.checks import blame
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime
from meanfield_cli.solvers.grid.functions import Functions, Scene
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.parabolas import Motion, Parabola, minimum

CoefficientRows = dict[str, Array]
COST, FINAL, EXIT = "running_cost", "terminal_cost", "exit_cost"
DYNAMICS = ("drift", "volatility", "switching_rates")
# A function that is no parabola is probed at this share of the control's size.
NEAR = 1e-3
# A step in the control is at most this many times its size, and the same for a parabola.
REACH, FAR = 1.0, 100.0
# Halvings of a step that a parabola has overrated.
BACKTRACKS = 4
# Long steps, in the control's size.
LEAPS = (-2.0, -0.5, 0.5, 2.0)
# Where there are several wells, a node also tries the controls of the nodes so far away.
STRIDES = (1, 6)


class Crowd(NamedTuple):
    """The others: their masses during each step and at the end, and their control.

    `loads` are the derivatives of their total cost in the rows of the dynamics that the law enters.
    `potential` [steps + 1, nodes] is the cost of each place among them, externality included. It
    is what a mixture of crowds mixes, since for a planner that step always descends.
    """

    mass: Array
    final: Array
    control: Array
    loads: CoefficientRows
    potential: Array | None = None


class Hamiltonian:
    """Rows are [rows, steps, nodes]. The running cost has two: the particle's own, and, for a
    `planner`, what it costs the others. `scene` is the crowd, with times and prices.
    """

    def __init__(self, functions: Functions, scene: Scene, crowd: Crowd, planner: bool) -> None:
        self.functions, self.scene, self.crowd, self.planner = functions, scene, crowd, planner
        self.mesh, self.forms = scene.mesh, functions.forms
        self.names = [name for name in self.forms if name in (COST, EXIT, *DYNAMICS)]
        self.loads = crowd.loads | {COST: crowd.mass[None]} if planner else {}
        self.loads = {name: load for name, load in self.loads.items() if self.forms[name].interacts}
        self.exact = all(self.forms[name].degree < 3 for name in self.names)
        self.limits = control_limits(functions)
        self.offset: Array | float = 0.0
        # A control that is only tried, and makes a rate negative, is then passed over.
        self.allows_negative_rates = False
        self.latest: CoefficientRows = {}
        self.fit: tuple[Array, dict[str, Parabola]] | None = None

    @cached_property
    def _own(self) -> dict[str, tuple[Array, Array | float]]:
        evaluate = self.functions.evaluate
        return {name: evaluate(name, self.scene, None, self.loads.get(name)) for name in self.names}

    def _function(self, name: str, a: Array | None) -> Array:
        """Its rows, and a last one for its externality."""
        if a is None or not self.forms[name].degree:
            rows, external = self._own[name]
        elif self.forms[name].coupled:
            rows, external = self.functions.evaluate(name, self.scene, a, self.loads.get(name))
        else:
            rows = self.functions.evaluate(name, self.scene, a)[0]
            external = self._own[name][1] if name in self.loads else 0.0
        rows = np.where(self.mesh.alive != (name == EXIT), rows, 0.0)
        return np.concatenate([rows, external + np.zeros_like(rows[:1])])

    def rows(self, a: Array | None = None) -> CoefficientRows:
        """At the controls a, or at the crowd's own."""
        if a is not None and self.exact:
            centre, parabolas = self._parabolas(a, {})
            return self._gathered({name: part.at(a - centre) for name, part in parabolas.items()})
        self.latest = {name: self._function(name, a) for name in self.names}
        return self._gathered(self.latest)

    def _gathered(self, functions: CoefficientRows) -> CoefficientRows:
        """All the externalities go into the running cost's last row."""
        external = sum((rows[-1] for rows in functions.values()), self.offset)
        costs = np.stack([functions[COST][0], external])
        return {name: rows[:-1] for name, rows in functions.items()} | {COST: costs}

    def potential(self, a: Array) -> Array:
        if not self.forms[COST].interacts:
            return np.zeros_like(self.crowd.mass)
        return self._function(COST, None if a is self.crowd.control else a).sum(0)

    def not_finite(self, rows: CoefficientRows) -> SolveError:
        """Return an error that names the first function that is not finite, and a place."""
        what, cure = f"{FINAL} is not finite on the grid", "Give a wall within its domain"
        if FINAL in self.forms:
            rows = rows | {FINAL: self.final(self.functions.problem.T)[:1, None]}
        walls = np.zeros(self.mesh.size, bool)
        for axis, kind in product(self.mesh.moving, ("reflect", "constrain", "absorb")):
            walls |= self.mesh.spread(axis, axis.at(kind)) != 0
        for name, values in reversed(rows.items()):
            wrong = ~np.isfinite(values).all((0, 1))
            for place in self.mesh.points[wrong][:1]:
                what = f"{name} is not finite on the grid, as at x = {place.round(4).tolist()}"
                cure = "Give a wall, control_bounds or an x0 within its domain"
                if walls[wrong].all():
                    cure = (
                        "That place is on a wall: move the wall a little inwards, or make the "
                        "function finite there"
                    )
        return SolveError(f"{what}. {cure}")

    def final(self, time: float) -> Array:
        """[2, nodes]: the terminal cost, and its externality."""
        scene = self.scene.at_the_end(time, self.crowd.final)
        mass = scene.mass
        load = (
            (mass * self.mesh.alive)[None] if self.planner and self.forms[FINAL].interacts else None
        )
        rows, external = self.functions.evaluate(FINAL, scene, None, load)
        return np.concatenate([np.where(self.mesh.alive, rows[0], 0.0), external + 0 * mass])

    def rates(self, rows: CoefficientRows) -> Array:
        """[moves, steps, nodes]."""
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
            for k, place in enumerate(axis.nodes):
                fixed = axis.coordinate.rates
                rate = next(chosen) if fixed is None else mesh.spread(axis, np.array(fixed)[:, k])
                rate = rate * mesh.alive * (mesh.points[:, axis.index] != place)
                if self.allows_negative_rates:
                    rate = np.where(rate < -1e-9 * np.nanmedian(abs(rate)) - 1e-12, np.nan, rate)
                elif rate.min() < -1e-9 * abs(rate).max():
                    reason = f"gives a negative rate, {rate.min():.3g}, to the value {place:g}"
                    raise blame.fault(self.functions.problem, "switching_rates", reason)
                moves.append(np.broadcast_to(rate, self.scene.mass.shape))
        return np.array(moves).reshape(-1, *self.scene.mass.shape)

    def costs(self, rows: CoefficientRows, rates: Array) -> Array:
        """[2, steps, nodes]: the running cost with that of being absorbed, and the externality."""
        if EXIT not in rows:
            return rows[COST]
        leaving = (rates * _read(self.mesh, rows[EXIT][0])).sum(0)
        return np.stack([rows[COST][0] + leaving, rows[COST][1]])

    def gains(self, rows: CoefficientRows, value: Array) -> Array:
        """[moves, steps, nodes]: the change of the value with each move."""
        value = value + rows[EXIT][0] if EXIT in rows else value
        return _read(self.mesh, value) - value

    def height(self, rows: CoefficientRows, gains: Array) -> Array:
        return rows[COST].sum(0) + (self.rates(rows) * gains).sum(0)

    def breach(self, rows: CoefficientRows) -> Array | float:
        """The drift and the noise through a constraint."""
        return sum(
            (rows["drift"][n] * stencil.outward).clip(0)
            + rows["volatility"][n] * abs(stencil.outward)
            for n, stencil in enumerate(self.mesh.stencils)
        )

    def sizes(self, a: Array) -> Array:
        """Of each control: its own, and a little of the crowd's usual one."""
        usual = (abs(self.crowd.control) * self.crowd.mass).sum(2).mean(1)[:, None, None]
        # A parabola is the same at any distance, and rounding would hide it at a tiny one.
        return abs(a) + (usual.clip(1) if self.exact else np.where(usual > 0, usual, 1.0))

    def _parabolas(self, a: Array, known: CoefficientRows) -> tuple[Array, dict[str, Parabola]]:
        """Their centre, and themselves. `known` has the functions at a."""
        if self.fit and self.exact:
            return self.fit
        (low, high), parabolas = self.limits, {}
        near = (self.sizes(a) * (1 if self.exact else NEAR)).clip(None, (high - low) / 3 + 1e-300)
        up, down = a + near <= high, a - near >= low
        probes = np.stack(
            [np.where(up, near, -near), np.where(up & down, -near, np.where(up, 2, -2) * near)]
        )
        for name in self.names:
            function = partial(self._function, name)
            value = known[name] if known else function(a)
            parabolas[name] = Parabola.fitted(function, a, value, probes, self.forms[name].degree)
        self.fit = a, parabolas
        return self.fit

    def effort(self, a: Array) -> Array:
        """Return a^2 f'' / 2 [steps, nodes], for the running cost f of the latest parabolas."""
        curves = self.fit[1][COST].curves if self.fit else {}
        terms = (abs(curve[0]) * a[i] ** 2 for (i, j), curve in curves.items() if i == j)
        return np.nan_to_num(sum(terms, 0 * a[0]), posinf=0)

    def pieces(self, parabolas: dict[str, Parabola], gains: Array) -> tuple[Parabola, list[Motion]]:
        """The terms that are smooth in the control, and those of each moving axis."""
        mesh, motions = self.mesh, []
        cost = parabolas[COST].mapped(lambda rows: rows.sum(0))
        for name in (name for name in self.names if name in DYNAMICS):
            factors = self.factors(name, gains)
            if factors or (name in self.loads and self.forms[name].coupled):
                cost = cost.plus(parabolas[name].mapped(partial(_summed, factors)))
        for n, stencil in enumerate(mesh.stencils):
            first, second = (
                (weights[:, None] * gains[2 * n : 2 * n + 2]).sum(0) for weights in stencil[:2]
            )
            drift, diffusion = (parabolas[name].row(n) for name in ("drift", "volatility"))
            motions.append(Motion(drift, diffusion, first, second, stencil))
        return cost, motions

    def factors(self, name: str, gains: Array) -> dict[int, Array]:
        """The Hamiltonian's derivative in those rows that it is linear in."""
        mesh = self.mesh
        if name == "volatility" and mesh.correlated:
            return {2: (mesh.corners[:, None] * gains[4:8]).sum(0)}
        chosen = [
            getattr(axis.coordinate, "rates", None) is None
            for axis in mesh.regimes
            for _ in axis.nodes
        ]
        return dict(enumerate(gains[-len(chosen) :][chosen])) if name == "switching_rates" else {}

    def improved(
        self, a: Array, rows: CoefficientRows, gains: Array
    ) -> tuple[Array, CoefficientRows]:
        """A step of policy iteration from the controls a, whose `rows` were the last to be made."""
        centre, parabolas = self._parabolas(a, {} if self.exact else self.latest)
        reach, (low, high) = self.sizes(a) * (FAR if self.exact else REACH), self.limits
        box = (np.maximum(a - reach, low) - centre, np.minimum(a + reach, high) - centre)
        better = (centre + minimum(*self.pieces(parabolas, gains), a - centre, *box)).clip(
            low, high
        )
        found = self.rows(better)
        if self.exact:
            return better, found
        height, breach = self.height(rows, gains), self.breach(rows)
        for tries in reversed(range(BACKTRACKS + 1)):
            margin = 1e-11 * (abs(height) + abs(rows[COST][0]))
            lower = self.height(found, gains) <= height + margin
            worse = ~(lower | (self.breach(found) < breach * (1 - 1e-6) - 1e-9 * abs(a).sum(0)))
            if not worse.any():
                break
            better = np.where(worse, a + (better - a) / 3 * bool(tries), better)
            found = self.rows(better)
        return better, found

    def best_of(
        self, a: Array, rows: CoefficientRows, gains: Array, others: Iterable[Array]
    ) -> tuple[Array, CoefficientRows]:
        """Return at each node the best of the controls a and the `others`, and its rows."""
        best, lowest, allowed = a, self.height(rows, gains), self.breach(rows)
        for tried in others:
            if (tried != a).any():
                height = self.height(found := self.rows(tried), gains)
                better = (height < lowest) & np.isfinite(height) & (self.breach(found) <= allowed)
                best, lowest = np.where(better, tried, best), np.where(better, height, lowest)
        return best, self.rows(best)

    def leaps(self, a: Array, value: Array) -> Iterator[Array]:
        """Yield distant controls: beyond a ridge, or on a kink or a jump at zero."""
        (low, high), size = self.limits, self.sizes(a)
        others = [
            0 * a,
            *(a + share * size for share in LEAPS),
            *(np.where(np.isfinite(end), end, a) for end in self.limits),
        ]
        for unit, other in product(np.eye(len(a), dtype=bool)[..., None, None], others):
            yield np.where(unit, other.clip(low, high), a)
        if self.functions.has_wells:
            yield from self.minimisers(value)
            yield from (other for stride in STRIDES for other in self.neighbours(a, stride))

    def neighbours(self, a: Array, stride: int) -> Iterator[Array]:
        """Yield the controls that are used so many nodes or steps away, in each direction."""
        table = a.reshape(*a.shape[:2], *self.mesh.shape)
        for axis, shift in product(range(1, table.ndim), (stride, -stride)):
            if stride < table.shape[axis]:
                yield np.roll(table, shift, axis).reshape(a.shape)

    def minimisers(self, value: Array) -> Iterator[Array]:
        """Yield the control of the model's own `minimiser`, if it has one."""
        problem, mesh = self.functions.problem, self.mesh
        if type(problem).minimiser is ControlProblem.minimiser:
            return
        gains, derivatives = (
            _read(mesh, value) - value,
            np.zeros((1 + mesh.d, mesh.d, *value.shape)),
        )
        for n, (axis, stencil) in enumerate(zip(mesh.moving, mesh.stencils, strict=True)):
            for row, weights in ((0, stencil.drift), (1 + axis.index, stencil.diffusion)):
                derivatives[row, axis.index] = (weights[:, None] * gains[2 * n : 2 * n + 2]).sum(0)
        scene = self.scene._replace(control=derivatives.reshape(-1, *value.shape))
        known = self.functions.evaluate("minimiser", scene)[0].clip(*self.limits)
        yield np.where(np.isfinite(known), known, self.crowd.control)


def control_limits(functions: Functions) -> tuple[Array, Array]:
    """[size, 1, 1] each."""
    problem = functions.problem
    bounds = problem.control_bounds() or (-np.inf, np.inf)
    low, high = (np.broadcast_to(np.array(b, float), problem.control_size) for b in bounds)
    return low[:, None, None], high[:, None, None]


def _summed(factors: dict[int, Array], rows: Array) -> Array:
    return sum((factor * rows[n] for n, factor in factors.items()), rows[-1])


def _read(mesh: Mesh, values: Array) -> Array:
    """[moves, steps, nodes]: at each move's target."""
    return values[:, mesh.targets].swapaxes(0, 1)
