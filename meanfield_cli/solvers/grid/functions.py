"""This module evaluates the user's functions at the nodes of a mesh, under a given law.

Those functions take a cloud of particles [batch, N, d]. Here each node is a particle that carries
its mass as a weight, and the batch runs over time steps. If the law of the controls enters a
function, a second copy of the nodes, with no weight, tries other controls without changing that
law. The derivative of the mean cost in a particle's weight is what that particle costs all the
others, which is a planner's externality.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import astuple, dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import MfsolveError, is_out_of_memory
from meanfield_cli.model import events
from meanfield_cli.model.base import covariance, is_matrix
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import allowed_states, function_names
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime, is_continuous, is_market
from meanfield_cli.model.events import IMPULSES, JUMPS, Event
from meanfield_cli.model.laws import within
from meanfield_cli.model.resizing import with_size
from meanfield_cli.solvers.grid.interactions import MeshInteractions, NodeLaw
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.subcells import Subcells
from meanfield_cli.solvers.grid.weights import WeightedReductions, own_lengths

# Time steps are batched so that an array has about this many numbers, and stays in the processor's
# cache.
PIECE = 100_000
# The cloud of a function that sorts has a multiple of this many particles. The number has many
# divisors, so that an expression such as N // 10 is exact.
QUANTILES = 600
# Any other cloud has a prime number of particles, and at least this many. The particle axis is
# recognised by its length, which no product of other lengths can then equal.
LEAST_PARTICLES = 37
# A function is traced on clouds of these two sizes. An axis length that occurs with both is the
# model's own, and not the number of particles.
TRACED_SIZES = (41, 43)
OTHER_SCHEME_ADVICE = "or use scheme=semi_lagrangian"


@dataclass(frozen=True)
class FunctionalForm:
    """What one of the user's functions depends on. The solver skips work that it does not need.

    uses_time         it reads t
    uses_law          it depends on the other particles
    uses_control_law  it depends on the other particles' controls
    sorts             it uses order statistics, such as a sort or a quantile
    uses_size         it has a term in 1 / N, which must be extrapolated away
    pairs             it builds N x N arrays of its own
    degree            its degree as a polynomial in the control, or 3 if it is no quadratic
    kernels           it calls `pair_mean`
    uses_density      it calls `density` with no smoothing
    """

    uses_time: bool = True
    uses_law: bool = True
    uses_control_law: bool = False
    sorts: bool = False
    uses_size: bool = False
    pairs: bool = False
    degree: int = 3
    kernels: bool = False
    uses_density: bool = False

    @property
    def has_pairs(self) -> bool:
        """Whether the function's work grows with the square of the number of particles."""
        return self.pairs or self.kernels

    def joined(self, other: "FunctionalForm") -> "FunctionalForm":
        """Return the form that allows everything that either does."""
        return FunctionalForm(*map(max, astuple(self), astuple(other)))


class MeanField(NamedTuple):
    """The state of the population, under which the user's functions are evaluated.

    For each of the `times` [steps], it has the `prices` [steps, markets], the `mass` at each node
    [steps, nodes], and the `control` that is used there [control_size, steps, nodes].

    `crowding` [steps, nodes] is further mass that only the unsmoothed `density` sees. It lets the
    dependence on the local density be differentiated apart from that on the rest of the law.
    """

    mesh: Mesh
    times: Array
    prices: Array
    mass: Array
    control: Array
    crowding: Array | None = None

    def repeated(self, count: int) -> "MeanField":
        """Return the mean field with all its steps repeated that often."""
        times, (prices, mass) = (
            np.tile(self.times, count),
            (np.tile(each, (count, 1)) for each in self[2:4]),
        )
        crowding = None if self.crowding is None else np.tile(self.crowding, (count, 1))
        return MeanField(
            self.mesh, times, prices, mass, np.tile(self.control, (1, count, 1)), crowding
        )

    def at_the_end(self, time: float, final: Array) -> "MeanField":
        """Return the mean field at the terminal `time`, where the law is `final` [nodes].

        The prices and the control are those of the last step.
        """
        return MeanField(
            self.mesh, np.array([time]), self.prices[-1:], final[None], self.control[:, -1:]
        )


class ModelFunctions:
    """The user's functions, with what is known about them, ready to be evaluated on a mesh.

    The components of a function's result are called its rows. `rows` lists them for each function.

    A solve is `strict`: it refuses any operation on the particles that cannot take the weights.
    `forms` says what each function depends on, and `observed` names the observables. `markets` has
    the aggregates, which a grid treats all as prices, and `priced` has their indices. `switched`
    has the regimes whose rates come from `switching_rates`.

    Three attributes hold findings of the verification. `rough` maps each function that jumps
    between the nodes to the number of points over which it should be averaged in such a cell.
    `averaged` holds those points for each mesh. `has_local_minima` says that the Hamiltonian has
    several minima in the control.
    """

    def __init__(self, problem: ControlProblem, strict: bool = False) -> None:
        self.strict, self.has_local_minima = strict, False
        self.rough: dict[str, int] = {}
        self.averaged: WeakKeyDictionary[Mesh, dict[str, Subcells]] = WeakKeyDictionary()
        self.lengths: dict[str, set[int]] = {}
        self.problem, self.named = problem, problem.named_coordinates
        self.coordinates = list(self.named.values())
        self.markets = problem.aggregate_coordinates
        self.priced = [i for i, name in enumerate(self.named) if name in self.markets]
        self.switched = {
            name: c for name, c in self.named.items() if isinstance(c, Regime) and c.rates is None
        }
        self.forms: dict[str, FunctionalForm] = {}
        self.observed: list[str] = []
        # For each market, this says whether the excess demand is a stock, which depends on states
        # alone and not on controls or prices.
        self.stocks = np.zeros(0, bool)
        self.problem_of_size: Callable[[int], ControlProblem] = cache(
            lambda N: with_size(problem, N)
        )
        self.interactions: MeshInteractions | None = None

    def like(self, other: "ModelFunctions") -> "ModelFunctions":
        """Give the `other` functions, of a nearby problem, what is known of these. Return them."""
        for name in (
            "forms",
            "observed",
            "stocks",
            "lengths",
            "rough",
            "averaged",
            "has_local_minima",
            "events",
        ):
            setattr(other, name, getattr(self, name))
        return other

    def problem_at(self, t: Any, N: int) -> ControlProblem:
        """Return the problem of N particles whose methods hold at the time t."""
        return self.problem_of_size(N)

    def states(self, mesh: Mesh, t: float, x: Tensor) -> Tensor:
        """Return the states that the points x of the mesh stand for at the time t."""
        return x

    def given_rates(self, axis: Axis, times: Array) -> Array:
        """Return the `rates` of a regime that has them, as [times or 1, values, values]."""
        assert isinstance(axis.coordinate, Regime)
        return np.array([axis.coordinate.rates])

    @property
    def names(self) -> list[str]:
        """The names of the functions that a grid evaluates."""
        unused = {"common_volatility"} | ({"observables"} if not self.observed else set())
        if len(self.problem.type_axes) == sum(map(is_continuous, self.coordinates)):
            unused |= {"drift", "volatility"}
        names = dict.fromkeys(
            [*function_names(self.problem), *["excess_demand"] * bool(self.markets), "observables"]
        )
        return [
            "terminal_cost" if name == "terminal" else name for name in names if name not in unused
        ]

    @cached_property
    def events(self) -> dict[str, list[Event]]:
        """The events of each of the methods `jumps` and `impulses` that the model defines."""
        problem, found = self.problem_of_size(LEAST_PARTICLES), {}
        for name in events.event_methods(problem):
            x = allowed_states(problem, problem.sample_initial(Rng("events"), 1).double())
            with within(self.named):
                if name == JUMPS:
                    table = events.jump_table(
                        problem, problem.t0, x, problem.nominal_control(problem.t0, x)
                    )
                else:
                    table = events.impulse_table(
                        problem, problem.t0, x, events.usual_size(problem, x)
                    )
            found[name] = table.events
        return found

    @property
    def may_stop(self) -> bool:
        return any(event.stops for event in self.events.get(IMPULSES, ()))

    @cached_property
    def size(self) -> int:
        """The number of the model's own entries of the control."""
        return self.problem.control_size

    @cached_property
    def impulse_entries(self) -> slice:
        """The entries of the control that hold the rates of the impulses."""
        return slice(self.size, self.size + len(self.events.get(IMPULSES, ())))

    @cached_property
    def control_limits(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the control, each as [entries, 1, 1].

        The model's own entries are followed by the rates of any impulses, and then by their size.
        """
        bounds = self.problem.control_bounds() or (-np.inf, np.inf)
        ends = np.array([np.broadcast_to(np.array(each, float), self.size) for each in bounds])
        if IMPULSES in self.events:
            sizes = [own] if (own := self.problem.impulse_bounds()) else []
            ends = np.c_[ends, np.transpose([(0, np.inf)] * len(self.events[IMPULSES]) + sizes)]
        return ends[0, :, None, None], ends[1, :, None, None]

    @property
    def uses_law(self) -> bool:
        """Whether the costs or the dynamics depend on the other particles."""
        return any(form.uses_law for form in self.felt_forms)

    @property
    def uses_density(self) -> bool:
        """Whether the costs or the dynamics read the unsmoothed `density`."""
        return any(form.uses_density for form in self.felt_forms)

    @property
    def felt_forms(self) -> list[FunctionalForm]:
        """The forms of the costs and the dynamics, which are what a particle feels."""
        return [
            form
            for name, form in self.forms.items()
            if name not in ("excess_demand", "observables")
        ]

    @property
    def work_per_node(self) -> int:
        """The estimated work of one node for one step, where the simplest problem counts as 1."""
        forms = self.forms.values()
        return 1 + max(
            form.uses_time + 2 * form.uses_size + 3 * form.pairs + form.degree // 3
            for form in forms
        )

    def rows(self, name: str, mesh: Mesh, t: Any, x: Tensor, a: Tensor) -> Tensor:
        """Call the named function on the clouds x with the controls a, and arrange its result.

        The result broadcasts to [batch, N, rows], and the rows are:

            any cost          one row
            drift             one for each moving axis
            volatility        the diagonal of sigma sigma' / 2 on the moving axes, followed by the
                              off-diagonal entry if the mesh is correlated
            switching_rates   one for each value of each regime in `switched`
            jumps, impulses   the rate, the cost and the destination of each event
            excess_demand     one for each market. For any other aggregate, the row is its drift
            observables       one for each observable
            minimiser         one for each entry of the control, or NaN if it gives none
        """
        problem, moving = self.problem_at(t, x.shape[1]), [axis.index for axis in mesh.moving]
        if name == "terminal_cost":
            shared = problem.has_shared_terminal
            return (problem.terminal(x)[:, None] if shared else problem.terminal_cost(x))[..., None]
        if name == "exit_cost":
            return problem.exit_cost(t, x)[..., None]
        if name == "minimiser":
            # For this function, `a` carries the value's gradient followed by its Hessian.
            p, gamma = a[..., : problem.d], a[..., problem.d :].unflatten(2, (problem.d, -1))
            best = problem.minimiser(t, x, p, gamma if problem.fully_nonlinear else None)
            return x.new_full((1, 1, problem.control_size), math.nan) if best is None else best
        a, chosen = (
            (a[..., : self.size], a[..., self.size :]) if IMPULSES in self.events else (a, a)
        )
        if name in self.events:
            return self._event_rows(name, problem, mesh, t, x, chosen if name == IMPULSES else a)
        if name == "observables":
            found = dict(events.statistics(problem, t, x, a))
            for n, event in enumerate(self.events.get(IMPULSES, ())):
                found[events.rate_name(event)] = chosen[..., n] * problem.alive(x)
            return _stacked(found, self.observed, x)
        if name == "excess_demand":
            return _stacked(self._imbalances(problem, t, x, a), self.markets, x)
        result = getattr(problem, name)(t, x, a)
        if name == "running_cost":
            return result[..., None]
        if name == "switching_rates":
            each = [result[n].expand(*x.shape[:2], len(c.values)) for n, c in self.switched.items()]
            return torch.cat(each, 2)
        if is_matrix(result):
            halves, (i, j) = covariance(result, x) / 2, (moving[0], moving[-1])
            pairs = [(k, k) for k in moving] + [(i, j)] * mesh.correlated
            return torch.stack([halves[..., i, j] for i, j in pairs], 2)
        with torch._C.DisableTorchFunction():
            result = torch.as_tensor(result, dtype=x.dtype).expand(x.shape)
            result = result if len(moving) == x.shape[2] else result[..., moving]
            if name == "drift":
                return result
            return torch.nn.functional.pad(result.square() / 2, (0, int(mesh.correlated)))

    def _event_rows(
        self, name: str, problem: ControlProblem, mesh: Mesh, t: Any, x: Tensor, a: Tensor
    ) -> Tensor:
        """Return the rows of `Transfers`. For the impulses, a has their rates and their size."""
        if name == JUMPS:
            table = events.jump_table(problem, t, x, a)
        else:
            count = len(self.events[name])
            size = a[..., count:] if a.shape[2] > count else 0 * a[..., :1]
            table = events.impulse_table(problem, t, x, size)
            table = table._replace(rate=table.rate * a[..., :count])
        if table.events != self.events[name]:
            raise blame.fault(self.problem, name, "must return the same entries at every call")
        with torch._C.DisableTorchFunction():
            to = table.to[..., [axis.index for axis in mesh.shown]]
            return torch.cat([table.rate[..., None], table.cost[..., None], to], 3).flatten(2)

    def _imbalances(
        self, problem: ControlProblem, t: Any, x: Tensor, a: Tensor
    ) -> dict[str, Tensor]:
        """Return the excess demand of each `Price`, and the drift of each other aggregate."""
        markets = [name for name, kind in self.markets.items() if is_market(kind)]
        found = problem.excess_demand(t, x, a) if markets else {}
        if len(markets) == len(self.markets):
            return found
        drift = problem.drift(t, x, a)
        with torch._C.DisableTorchFunction():
            drifts = torch.as_tensor(drift, dtype=x.dtype).expand(x.shape).unbind(2)
        return dict(zip(self.named, drifts, strict=True)) | found

    def weighted(
        self,
        name: str,
        mesh: Mesh,
        t: Any,
        x: Tensor,
        a: Tensor,
        mode: WeightedReductions,
        law: NodeLaw,
    ) -> Tensor:
        """Return `rows` as [batch, N, rows], with the weights of `mode` in every reduction.

        `law` answers the function's calls of `density` and `pair_mean`.
        """
        # A function that the probes have shown to combine no particles runs faster without `mode`.
        is_watched = self.forms.get(name, FunctionalForm()).uses_law
        with within(self.named, law), mode if is_watched else nullcontext():
            result = self.rows(name, mesh, t, x, a)
        if self.strict and mode.unweighted:
            what = ", ".join(dict.fromkeys(mode.unweighted)).replace("__getitem__", "an index")
            raise self.unweighted_error(name, what)
        return result.to(x.dtype).expand(*x.shape[:2], -1)

    def unweighted_error(self, name: str, operation: str) -> MfsolveError:
        """Return the error for a function whose `operation` ignores the particles' weights."""
        return blame.fault(
            self.problem,
            name,
            f"reads the law through {operation}, which cannot take the weights of a grid: write it "
            f"with means, sums, pair_mean, density, sort or quantile over axis 1, "
            f"{OTHER_SCHEME_ADVICE}",
        )

    def cloud_size(self, name: str, mean_field: MeanField, count: int, sorts: bool) -> int:
        """Return a number of particles, at least `count`, for the clouds of the named function.

        The number divides the length of none of the function's own axes, so that the particle axis
        can be recognised by its length.
        """
        if name not in self.lengths:
            calls = [partial(self._on_a_small_cloud, name, mean_field, N) for N in TRACED_SIZES]
            self.lengths[name] = own_lengths(calls)
        size = _cloud_size(count, sorts)
        while any(length % size == 0 for length in self.lengths[name]):
            size = _cloud_size(size + 1, sorts)
        return size

    def _on_a_small_cloud(self, name: str, mean_field: MeanField, N: int) -> None:
        """Call the function on N of the nodes, so that the shapes of its tensors can be traced."""
        nodes = np.linspace(0, mean_field.mesh.size - 1, N).astype(int)
        x, a = mean_field.mesh.points[None, nodes], mean_field.control[:, 0].T[None, nodes]
        x[..., self.priced] = mean_field.prices[0]
        with within(self.named):
            self.rows(
                name, mean_field.mesh, float(mean_field.times[0]), *map(torch.from_numpy, (x, a))
            )

    def evaluate(
        self,
        name: str,
        mean_field: MeanField,
        control: Array | None = None,
        adjoint: Array | None = None,
        in_controls: bool = False,
    ) -> tuple[Array, Array | float]:
        """Return the named function at the nodes, as [rows, steps, nodes], and its externality.

        The function is that of a single particle which uses `control` [control_size, steps, nodes],
        or else the population's control, while the population stays as `mean_field` has it. A rough
        function is averaged over the cells in which it jumps.

        `adjoint` [rows, steps, nodes] is the derivative of the population's cost in this function's
        values. The externality [steps, nodes] is the derivative of sum(adjoint * rows) in the mass
        at each node. Without an `adjoint` it is 0. With `in_controls`, the derivatives in the
        population's controls follow it, in an array [1 + control_size, steps, nodes].
        """
        cells = self.averaged.get(mean_field.mesh, {}).get(name) or Subcells.at_nodes(
            mean_field.mesh
        )
        rows, slopes = self.sampled(name, mean_field, cells, control, adjoint, in_controls)
        rows = self.average(name, cells, rows)
        if rows.shape[1:] != mean_field.mass.shape:
            rows = np.broadcast_to(rows, (len(rows), *mean_field.mass.shape))
        return rows, 0.0 if adjoint is None else cells.averaged(slopes)

    def average(self, name: str, cells: Subcells, rows: Array) -> Array:
        """Average `rows` [rows, steps, particles] over each node's particles in `cells`.

        Where the diffusion D jumps, its product with the value's second derivative stays
        continuous. So a D that does not depend on the control takes the harmonic mean.
        """
        means = cells.averaged(rows)
        if means is not rows and name == "volatility" and not self.forms[name].degree:
            harmonic = 1 / cells.averaged(1 / rows[:2].clip(0))
            means[:2] = np.where(harmonic > 0, harmonic, means[:2])
        return means

    def sampled(
        self,
        name: str,
        mean_field: MeanField,
        cells: Subcells,
        control: Array | None = None,
        adjoint: Array | None = None,
        in_controls: bool = False,
    ) -> tuple[Array, Array]:
        """Return the two results of `evaluate` for each particle of `cells`, with no averaging."""
        form = self.forms.get(name, FunctionalForm())
        has_copies = control is not None and form.uses_control_law
        N = self.cloud_size(name, mean_field, len(cells.nodes) * (1 + has_copies), form.sorts)
        alike = not (form.uses_time or form.uses_law or form.degree or self.priced or in_controls)
        parts = []
        for steps in _pieces(1 if alike else len(mean_field.times), N * (1 + form.uses_size), form):
            call = partial(
                self._call,
                name,
                mean_field,
                cells,
                steps,
                control,
                has_copies,
                adjoint,
                in_controls,
            )
            part = call(N)
            if form.uses_size:
                # A term in 1 / N, as from quantiles or a sum over the others, is extrapolated away.
                rows, slopes = call(2 * N)
                part = 2 * rows - part[0], 2 * slopes - part[1]
            parts.append(part)
        rows, slopes = (np.concatenate(each, -2) for each in zip(*parts, strict=True))
        return rows, slopes

    def _call(
        self,
        name: str,
        mean_field: MeanField,
        cells: Subcells,
        steps: slice,
        control: Array | None,
        has_copies: bool,
        adjoint: Array | None,
        in_controls: bool,
        N: int,
    ) -> tuple[Array, Array]:
        """Call the function once for those `steps`, on clouds of N particles.

        The first n particles are those of `cells`, and carry all the weight. The others repeat them
        with no weight, to fill the cloud. With `has_copies`, the first set of repeats uses the
        trial `control`, and its results are returned. The results are the rows [rows, steps, n] and
        the externality [steps, n].
        """
        mesh, n, crowding = mean_field.mesh, len(cells.nodes), mean_field.crowding
        particles, own = np.arange(N) % n, slice(n, 2 * n) if has_copies else slice(n)
        # An externality is that of a particle with the trial control on the population. A
        # derivative in the controls is that of the population on such a particle.
        felt, causing = (own, slice(n)) if in_controls else (slice(n), own)
        nodes, mass = cells.nodes[particles], mean_field.mass[steps]
        weights = torch.from_numpy(mass[:, nodes] * cells.shares[particles])
        weights[:, n:] = 0
        x = cells.points[particles][None].repeat(len(mass), 0)
        if self.priced:
            x[..., self.priced] = mean_field.prices[steps, None]
        a = mean_field.control[:, steps].transpose(1, 2, 0).take(nodes, 1)
        if cells.controls is not None:
            a = cells.controls[:, steps].transpose(1, 2, 0).take(particles, 1)
        if control is not None:
            a[:, own] = control[:, steps].transpose(1, 2, 0).take(cells.nodes, 1)
        if not mesh.alive.all():
            a[:, ~mesh.alive[nodes]] = 0
        if self.interactions is None or self.interactions.mesh is not mesh:
            self.interactions = MeshInteractions(mesh, self.coordinates)
        with torch.set_grad_enabled(adjoint is not None):
            mode = WeightedReductions(weights.requires_grad_(adjoint is not None), cells.frozen)
            t, clouds = float(mean_field.times[steps.start]), torch.from_numpy(x)
            extra = None if crowding is None else torch.from_numpy(crowding[steps])
            law = NodeLaw(self.interactions, clouds, torch.from_numpy(nodes), weights, n, extra)
            controls = torch.from_numpy(a).requires_grad_(in_controls)
            try:
                rows = self.weighted(name, mesh, t, clouds, controls, mode, law)
                inputs = [weights, controls][: 1 + in_controls]
                found: Sequence[Tensor] = [torch.zeros_like(each) for each in inputs]
                if adjoint is not None and rows.requires_grad:
                    adjoints = np.moveaxis(adjoint[:, steps][..., cells.nodes] * cells.shares, 0, 2)
                    found = torch.autograd.grad(
                        rows[:, felt], inputs, torch.from_numpy(adjoints), materialize_grads=True
                    )
            except (MfsolveError, MemoryError):
                raise
            except Exception as error:
                if is_out_of_memory(error):
                    raise MemoryError(str(error)) from error
                raise blame.raised(self.problem, name, error) from error
        slopes = found[0].numpy()[:, causing]
        if in_controls:
            slopes = np.r_[
                slopes[None], found[1].numpy()[:, causing].transpose(2, 0, 1) / cells.shares
            ]
        return rows.detach().numpy()[:, own].transpose(2, 0, 1), slopes


def _stacked(entries: dict[str, Tensor], names: Iterable[str], x: Tensor) -> Tensor:
    """Return the named `entries`, each [batch] or [batch, N], as [batch, N, names]."""
    return torch.stack([entries[n].to(x).reshape(len(x), -1).expand(x.shape[:2]) for n in names], 2)


@cache
def _cloud_size(count: int, sorts: bool) -> int:
    """Return the first multiple of QUANTILES from `count` on if `sorts`, and otherwise a prime."""
    if sorts:
        return QUANTILES * math.ceil(count / QUANTILES)
    size = max(count, LEAST_PARTICLES)
    while not all(size % k for k in range(2, math.isqrt(size) + 1)):
        size += 1
    return size


def _pieces(steps: int, N: int, form: FunctionalForm) -> Iterator[slice]:
    """Yield the slices of time steps that are batched into one call, with N particles each.

    A function that reads t needs a call for each step. A batch is always shorter than N, so that
    its axis is not mistaken for that of the particles.
    """
    most = 1 if form.uses_time else min(max(PIECE // (N * N // 4 if form.pairs else N), 1), N - 1)
    return (slice(k, min(k + most, steps)) for k in range(0, steps, most))
