"""A problem's functions at the nodes of a mesh, under a given law.

Each node is a particle that carries its mass as a weight. Where controls enter the law, a second
copy of the nodes tries other controls, with no weight. The derivative of the mean cost in a
particle's weight is then what that particle costs all the others: a planner's externality.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import MfsolveError, is_out_of_memory
from meanfield_cli.model.base import covariance, is_matrix
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import function_names
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Price, Regime
from meanfield_cli.model.laws import within
from meanfield_cli.model.resizing import with_size
from meanfield_cli.solvers.grid.laws import MeshLaw, NodeLaw
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.subcells import Subcells
from meanfield_cli.solvers.grid.weights import Weighted, own_lengths

# Numbers in one array of a call, which then stays in the processor's cache.
PIECE = 100_000
# A sort gives a multiple of this many quantiles. It has many divisors, as in N // 10.
QUANTILES = 600
# The particle axis is at least this long and prime, so that no product of lengths equals it.
LEAST_PARTICLES = 37
# The model's own lengths are those that occur with clouds of both of these sizes.
TRACED_SIZES = (41, 43)
OTHERWISE = "or use scheme=semi_lagrangian"


@dataclass(frozen=True)
class Form:
    """What a function depends on.

    In order, these are t, the law, the law of the controls, order statistics, the size of the cloud
    and N x N arrays. `degree` is that in the control, where 3 stands for anything but a parabola.
    `kernels` says that it uses `pair_mean`.
    """

    timed: bool = True
    interacts: bool = True
    coupled: bool = False
    sorts: bool = False
    sized: bool = False
    pairs: bool = False
    degree: int = 3
    kernels: bool = False

    @property
    def has_pairs(self) -> bool:
        """Whether the function's work grows with the square of the number of particles."""
        return self.pairs or self.kernels

    def joined(self, other: "Form") -> "Form":
        """Return the form that allows everything that either does."""
        return Form(*map(max, astuple(self), astuple(other)))


class Scene(NamedTuple):
    """At each of `times`: the `prices` [steps, markets], the `mass` [steps, nodes], and the
    `control` [size, steps, nodes] that it uses.
    """

    mesh: Mesh
    times: Array
    prices: Array
    mass: Array
    control: Array

    def at_the_end(self, time: float, final: Array) -> "Scene":
        """Return the scene at that last time, with the `final` law and the last step's control."""
        return Scene(
            self.mesh, np.array([time]), self.prices[-1:], final[None], self.control[:, -1:]
        )


class Functions:
    """Each has a few rows: one for a cost, one for each moving axis for the drift, and so on.

    A solve is `strict`: it refuses any operation on the particles that cannot take the weights.
    `rough` has the functions that are averaged over the cells in which they jump, each with the
    number of points for a cell, and `averaged` holds those points on each mesh. `has_wells` says
    that the Hamiltonian was found to have several minima in the control.
    """

    def __init__(self, problem: ControlProblem, strict: bool = False) -> None:
        self.strict, self.has_wells = strict, False
        self.rough: dict[str, int] = {}
        self.averaged: WeakKeyDictionary[Mesh, dict[str, Subcells]] = WeakKeyDictionary()
        self.lengths: dict[str, set[int]] = {}
        self.problem, self.named = problem, problem.named_coordinates
        self.coordinates = list(self.named.values())
        self.markets = problem.price_coordinates
        self.priced = [i for i, c in enumerate(self.coordinates) if isinstance(c, Price)]
        self.switched = {
            name: c for name, c in self.named.items() if isinstance(c, Regime) and c.rates is None
        }
        self.forms: dict[str, Form] = {}
        self.observed: list[str] = []
        # For each market, whether its excess demand depends on states alone.
        self.stocks = np.zeros(0, bool)
        self.sized: Callable[[int], ControlProblem] = cache(lambda N: with_size(problem, N))
        self.law: MeshLaw | None = None

    @property
    def names(self) -> list[str]:
        """The names of the functions that a grid evaluates."""
        unused = {"common_volatility"} | ({"observables"} if not self.observed else set())
        if len(self.problem.type_axes) == sum(
            isinstance(c, Line | Circle) for c in self.coordinates
        ):
            unused |= {"drift", "volatility"}
        return [
            "terminal_cost" if name == "terminal" else name
            for name in function_names(self.problem)
            if name not in unused
        ]

    @property
    def effort(self) -> int:
        """The work of one node's step, in those of one particle of the simplest problem."""
        forms = self.forms.values()
        return 1 + max(
            form.timed + 2 * form.sized + 3 * form.pairs + form.degree // 3 for form in forms
        )

    def rows(self, name: str, mesh: Mesh, t: Any, x: Tensor, a: Tensor) -> Tensor:
        """[batch, N, rows], or what broadcasts to that."""
        problem, moving = self.sized(x.shape[1]), [axis.index for axis in mesh.moving]
        if name == "terminal_cost":
            shared = problem.has_shared_terminal
            return (problem.terminal(x)[:, None] if shared else problem.terminal_cost(x))[..., None]
        if name == "exit_cost":
            return problem.exit_cost(t, x)[..., None]
        if name == "minimiser":
            # The place of the control holds the value's gradient, and then its Hessian.
            p, gamma = a[..., : problem.d], a[..., problem.d :].unflatten(2, (problem.d, -1))
            best = problem.minimiser(t, x, p, gamma if problem.fully_nonlinear else None)
            return x.new_full((1, 1, problem.control_size), math.nan) if best is None else best
        result = getattr(problem, name)(t, x, a)
        if name == "running_cost":
            return result[..., None]
        if name == "switching_rates":
            each = [result[n].expand(*x.shape[:2], len(c.values)) for n, c in self.switched.items()]
            return torch.cat(each, 2)
        if name in ("excess_demand", "observables"):
            names = self.markets if name == "excess_demand" else self.observed
            each = [result[n].to(x).reshape(len(x), -1).expand(x.shape[:2]) for n in names]
            return torch.stack(each, 2)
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

    def weighted(
        self, name: str, mesh: Mesh, t: Any, x: Tensor, a: Tensor, mode: Weighted, law: NodeLaw
    ) -> Tensor:
        with within(self.coordinates, law), mode:
            result = self.rows(name, mesh, t, x, a)
        if self.strict and mode.missed:
            what = ", ".join(dict.fromkeys(mode.missed)).replace("__getitem__", "an index")
            raise self.unweighted(name, what)
        return result.to(x.dtype).expand(*x.shape[:2], -1)

    def unweighted(self, name: str, operation: str) -> MfsolveError:
        return blame.fault(
            self.problem,
            name,
            f"reads the law through {operation}, which cannot take the weights of a grid: write it "
            f"with means, sums, pair_mean, density, sort or quantile over axis 1, {OTHERWISE}",
        )

    def cloud_size(self, name: str, scene: Scene, count: int, sorts: bool) -> int:
        """Return a size of at least `count` that divides no length of the function's own."""
        if name not in self.lengths:
            calls = [partial(self._on_a_small_cloud, name, scene, N) for N in TRACED_SIZES]
            self.lengths[name] = own_lengths(calls)
        size = _cloud_size(count, sorts)
        while any(length % size == 0 for length in self.lengths[name]):
            size = _cloud_size(size + 1, sorts)
        return size

    def _on_a_small_cloud(self, name: str, scene: Scene, N: int) -> None:
        nodes = np.linspace(0, scene.mesh.size - 1, N).astype(int)
        x, a = scene.mesh.points[None, nodes], scene.control[:, 0].T[None, nodes]
        x[..., self.priced] = scene.prices[0]
        with within(self.coordinates):
            self.rows(name, scene.mesh, float(scene.times[0]), *map(torch.from_numpy, (x, a)))

    def evaluate(
        self, name: str, scene: Scene, control: Array | None = None, price: Array | None = None
    ) -> tuple[Array, Array | float]:
        """Return the rows [rows, steps, nodes] of a particle that uses `control`, or the scene's.

        With a `price` for each of those, also return the derivative of their sum in that
        particle's weight.
        """
        cells = self.averaged.get(scene.mesh, {}).get(name) or Subcells.at_nodes(scene.mesh)
        rows, slopes = self.sampled(name, scene, cells, control, price)
        rows = self.average(name, cells, rows)
        if rows.shape[1:] != scene.mass.shape:
            rows = np.broadcast_to(rows, (len(rows), *scene.mass.shape))
        return rows, 0.0 if price is None else cells.averaged(slopes)

    def average(self, name: str, cells: Subcells, rows: Array) -> Array:
        """Return the means of `rows` [rows, steps, particles] for each node.

        The product of the diffusion D and the value's curvature is continuous where D jumps, so
        an uncontrolled D takes the harmonic mean.
        """
        means = cells.averaged(rows)
        if means is not rows and name == "volatility" and not self.forms[name].degree:
            harmonic = 1 / cells.averaged(1 / rows[:2].clip(0))
            means[:2] = np.where(harmonic > 0, harmonic, means[:2])
        return means

    def sampled(
        self,
        name: str,
        scene: Scene,
        cells: Subcells,
        control: Array | None = None,
        price: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return what `evaluate` does for each particle of `cells`, in place of each node."""
        form = self.forms.get(name, Form())
        ghosts = control is not None and form.coupled
        N = self.cloud_size(name, scene, len(cells.nodes) * (1 + ghosts), form.sorts)
        alike = not (form.timed or form.interacts or form.degree or self.priced)
        parts = []
        for steps in _pieces(1 if alike else len(scene.times), N * (1 + form.sized), form):
            call = partial(self._call, name, scene, cells, steps, control, ghosts, price)
            part = call(N)
            if form.sized:
                # A term in 1 / N, as from quantiles or a sum over the others, is extrapolated away.
                rows, slopes = call(2 * N)
                part = 2 * rows - part[0], 2 * slopes - part[1]
            parts.append(part)
        rows, slopes = (np.concatenate(each, -2) for each in zip(*parts, strict=True))
        return rows, slopes

    def _call(
        self,
        name: str,
        scene: Scene,
        cells: Subcells,
        steps: slice,
        control: Array | None,
        ghosts: bool,
        price: Array | None,
        N: int,
    ) -> tuple[Array, Array]:
        mesh, n = scene.mesh, len(cells.nodes)
        particles, own = np.arange(N) % n, slice(n, 2 * n) if ghosts else slice(n)
        nodes, mass = cells.nodes[particles], scene.mass[steps]
        weights = torch.from_numpy(mass[:, nodes] * cells.shares[particles])
        weights[:, n:] = 0
        x = cells.points[particles][None].repeat(len(mass), 0)
        if self.priced:
            x[..., self.priced] = scene.prices[steps, None]
        a = scene.control[:, steps].transpose(1, 2, 0).take(nodes, 1)
        if cells.controls is not None:
            a = cells.controls[:, steps].transpose(1, 2, 0).take(particles, 1)
        if control is not None:
            a[:, own] = control[:, steps].transpose(1, 2, 0).take(cells.nodes, 1)
        if not mesh.alive.all():
            a[:, ~mesh.alive[nodes]] = 0
        if self.law is None or self.law.mesh is not mesh:
            self.law = MeshLaw(mesh, self.coordinates)
        with torch.set_grad_enabled(price is not None):
            mode = Weighted(weights.requires_grad_(price is not None), cells.frozen)
            t, clouds = float(scene.times[steps.start]), torch.from_numpy(x)
            law = NodeLaw(self.law, clouds, torch.from_numpy(nodes), weights, n)
            try:
                rows = self.weighted(name, mesh, t, clouds, torch.from_numpy(a), mode, law)
                slopes = torch.zeros_like(weights)
                if price is not None and rows.requires_grad:
                    prices = np.moveaxis(price[:, steps][..., cells.nodes] * cells.shares, 0, 2)
                    (slopes,) = torch.autograd.grad(
                        rows[:, :n], weights, torch.from_numpy(prices), materialize_grads=True
                    )
            except (MfsolveError, MemoryError):
                raise
            except Exception as error:
                if is_out_of_memory(error):
                    raise MemoryError(str(error)) from error
                raise blame.raised(self.problem, name, error) from error
        return rows.detach().numpy()[:, own].transpose(2, 0, 1), slopes.numpy()[:, own]


@cache
def _cloud_size(count: int, sorts: bool) -> int:
    if sorts:
        return QUANTILES * math.ceil(count / QUANTILES)
    size = max(count, LEAST_PARTICLES)
    while not all(size % k for k in range(2, math.isqrt(size) + 1)):
        size += 1
    return size


def _pieces(steps: int, N: int, form: Form) -> Iterator[slice]:
    """Time steps share a call if t is not used."""
    most = 1 if form.timed else min(max(PIECE // (N * N // 4 if form.pairs else N), 1), N - 1)
    return (slice(k, min(k + most, steps)) for k in range(0, steps, most))
