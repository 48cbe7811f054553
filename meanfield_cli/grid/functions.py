"""A problem's functions at the nodes of a mesh, under a given law.

Each node is a particle that carries its mass as a weight. Where controls enter the law, a second
copy of the nodes tries other controls, with no weight. The derivative of the mean cost in a
particle's weight is then what that particle costs all the others: a planner's externality.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.errors import MfsolveError
from meanfield_cli.grid.laws import MeshLaw, NodeLaw
from meanfield_cli.grid.mesh import Array, Mesh
from meanfield_cli.grid.weights import Weighted
from meanfield_cli.model.base import covariance, is_matrix
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import function_names
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Price, Regime
from meanfield_cli.model.laws import within
from meanfield_cli.model.resizing import with_size

# Numbers in one array of a call, which then stays in the processor's cache.
PIECE = 100_000
# A sort gives a multiple of this many quantiles. It has many divisors, as in N // 10.
QUANTILES = 600
# The particle axis is at least this long, and prime, so that no other axis has its length.
LEAST_PARTICLES = 37


@dataclass(frozen=True)
class Form:
    """What a function depends on: t, the law, the law of the controls, order statistics, the size
    of the cloud, and N x N arrays. `degree` is that in a; 3 stands for anything but a parabola.
    """

    timed: bool = True
    interacts: bool = True
    coupled: bool = False
    sorts: bool = False
    sized: bool = False
    pairs: bool = False
    degree: int = 3


class Scene(NamedTuple):
    """At each of `times`: the `prices` [steps, markets], the `mass` [steps, nodes], and the
    `control` [size, steps, nodes] that it uses.
    """

    mesh: Mesh
    times: Array
    prices: Array
    mass: Array
    control: Array


class Functions:
    """Each has a few rows: one for a cost, one for each moving axis for the drift, and so on."""

    def __init__(self, problem: ControlProblem) -> None:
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
        result = (torch.as_tensor(result, dtype=x.dtype) * x.new_ones(1, 1, x.shape[2]))[
            ..., moving
        ]
        if name == "drift":
            return result
        return torch.nn.functional.pad(result.square() / 2, (0, int(mesh.correlated)))

    def weighted(
        self, name: str, mesh: Mesh, t: Any, x: Tensor, a: Tensor, mode: Weighted, law: NodeLaw
    ) -> Tensor:
        with within(self.coordinates, law), mode:
            result = self.rows(name, mesh, t, x, a)
        return result.to(x.dtype).expand(*x.shape[:2], -1)

    def evaluate(
        self, name: str, scene: Scene, control: Array | None = None, price: Array | None = None
    ) -> tuple[Array, Array | float]:
        """[rows, steps, nodes] for one particle that uses `control`, or the scene's. With a `price`
        for each of those, also the derivative of their sum in that particle's weight.
        """
        form, n = self.forms.get(name, Form()), scene.mesh.size
        ghosts = control is not None and form.coupled
        N = _cloud_size(n * (1 + ghosts), form.sorts)
        # A term in 1 / N, as from quantiles or a sum over the others, is extrapolated away.
        sizes = {N: -1.0, 2 * N: 2.0} if form.sized else {N: 1.0}
        alike = not (form.timed or form.interacts or form.degree or self.priced)
        parts = [
            [self._call(name, scene, steps, size, control, ghosts, price) for size in sizes]
            for steps in _pieces(1 if alike else len(scene.times), max(sizes), form)
        ]
        rows, slopes = (
            np.concatenate(
                [
                    sum(w * call[i] for w, call in zip(sizes.values(), calls, strict=True))
                    for calls in parts
                ],
                -2,
            )
            for i in (0, 1)
        )
        rows = np.broadcast_to(rows, (len(rows), *scene.mass.shape))
        return rows, 0.0 if price is None else slopes

    def _call(
        self,
        name: str,
        scene: Scene,
        steps: slice,
        N: int,
        control: Array | None,
        ghosts: bool,
        price: Array | None,
    ) -> tuple[Array, Array]:
        mesh, n = scene.mesh, scene.mesh.size
        nodes, own = np.arange(N) % n, slice(n, 2 * n) if ghosts else slice(n)
        mass = scene.mass[steps]
        x = np.tile(mesh.points[nodes], (len(mass), 1, 1))
        x[..., self.priced] = scene.prices[steps, None]
        a = np.moveaxis(scene.control[:, steps], 0, 2)[:, nodes]
        if control is not None:
            a[:, own] = np.moveaxis(control[:, steps], 0, 2)
        a[:, ~mesh.alive[nodes]] = 0
        weights = torch.from_numpy(np.pad(mass, ((0, 0), (0, N - n))))
        if self.law is None or self.law.mesh is not mesh:
            self.law = MeshLaw(mesh, self.coordinates)
        with torch.set_grad_enabled(price is not None):
            mode = Weighted(weights.requires_grad_(price is not None))
            t, clouds = float(scene.times[steps.start]), torch.from_numpy(x)
            law = NodeLaw(self.law, clouds, torch.from_numpy(nodes), weights)
            try:
                rows = self.weighted(name, mesh, t, clouds, torch.from_numpy(a), mode, law)
                slopes = torch.zeros_like(weights)
                if price is not None and rows.requires_grad:
                    prices = torch.from_numpy(np.moveaxis(price[:, steps], 0, 2).copy())
                    (slopes,) = torch.autograd.grad(
                        rows[:, :n], weights, prices, materialize_grads=True
                    )
            except MfsolveError:
                raise
            except Exception as error:
                raise blame.raised(self.problem, name, error) from error
        return np.moveaxis(rows[:, own].detach().numpy(), 2, 0), slopes[:, own].numpy()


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
